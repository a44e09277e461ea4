//! Flexible, restarted GMRES. With factored vectors it is low-rank GMRES (Green 2019, algorithm 1).
//!
//! It keeps the preconditioned vectors, so the preconditioner may change from one iteration to
//! the next, as truncation makes it do.

use super::cg::{Solved, Stop};
use super::vector::{Map, Vector};
use crate::error::{Result, bail};

/// Sees each iteration: a way to form its iterate, and the numbers that the solver holds.
pub type Monitor<'a, V> = &'a mut dyn FnMut(&dyn Fn() -> V, usize);

/// What GMRES and MINRES are given.
pub struct Krylov<'a, V> {
    pub operator: Map<'a, V>,
    /// Takes the number of iterations so far. `None` stands for the vector itself.
    pub preconditioner: &'a dyn Fn(usize, &V) -> Result<Option<V>>,
    /// The residual at which to stop, relative to the right side.
    pub tolerance: f64,
    pub max_iterations: usize,
}

pub fn require_finite(norm: f64) -> Result<f64> {
    if !norm.is_finite() {
        bail!(Numerical, "the Krylov solver overflowed; check the scale of the values and sigmas");
    }
    Ok(norm)
}

/// The Arnoldi process since the last restart, with its least-squares problem in triangular form.
struct Arnoldi<V> {
    basis: Vec<V>,
    preconditioned: Vec<Option<V>>,
    triangle: Vec<Vec<f64>>,
    rotations: Vec<(f64, f64)>,
    /// The rotated right side. Its last entry is the residual.
    target: Vec<f64>,
}

impl<V: Vector> Arnoldi<V> {
    fn new(mut residual: V, norm: f64) -> Self {
        residual.scale(norm.recip());
        Self {
            basis: vec![residual],
            preconditioned: Vec::new(),
            triangle: Vec::new(),
            rotations: Vec::new(),
            target: vec![norm],
        }
    }

    /// Takes in the product of the last direction. Returns false where it adds nothing.
    fn extend(&mut self, direction: Option<V>, mut image: V) -> Result<bool> {
        let mut column = Vec::new();
        for known in &self.basis {
            column.push(image.dot(known));
            image.combine(1.0, -column[column.len() - 1], known);
        }
        let (last, below) = (self.rotations.len(), require_finite(image.norm())?);
        for (i, (cos, sin)) in self.rotations.iter().enumerate() {
            (column[i], column[i + 1]) =
                (cos * column[i] + sin * column[i + 1], cos * column[i + 1] - sin * column[i]);
        }
        let pivot = column[last].hypot(below);
        if pivot == 0.0 {
            return Ok(false);
        }
        let (cos, sin) = (column[last] / pivot, below / pivot);
        column[last] = pivot;
        self.target.push(-sin * self.target[last]);
        self.target[last] *= cos;
        image.scale(if below > 0.0 { below.recip() } else { 0.0 });
        self.rotations.push((cos, sin));
        self.triangle.push(column);
        self.preconditioned.push(direction);
        self.basis.push(image);
        Ok(true)
    }

    fn solution(&self, start: &V) -> V {
        let (mut solution, mut weights) = (start.clone(), self.target.clone());
        for (j, column) in self.triangle.iter().enumerate().rev() {
            let weight = weights[j] / column[j];
            weights.iter_mut().zip(column).for_each(|(rest, entry)| *rest -= weight * entry);
            solution.combine(1.0, weight, self.preconditioned[j].as_ref().unwrap_or(&self.basis[j]));
        }
        solution
    }
}

impl<V: Vector> Krylov<'_, V> {
    /// Solves `A x = b` from `x = 0`, starting afresh from the iterate every `restart` iterations.
    pub fn gmres(&self, right_side: &V, restart: usize, monitor: Monitor<V>) -> Result<Solved<V>> {
        let (mut solution, mut residual) = (right_side.zero_like(), right_side.clone());
        let (target, mut iterations) = (self.tolerance * right_side.norm(), 0);
        loop {
            let norm = require_finite(residual.norm())?;
            let mut stop = (norm <= target).then_some(Stop::Converged);
            let mut arnoldi = Arnoldi::new(residual, norm.max(f64::MIN_POSITIVE));
            while stop.is_none() && arnoldi.triangle.len() < restart {
                let latest = &arnoldi.basis[arnoldi.triangle.len()];
                let direction = (self.preconditioner)(iterations, latest)?;
                let mut image = latest.zero_like();
                (self.operator)(direction.as_ref().unwrap_or(latest), &mut image)?;
                iterations += 1;
                stop = match arnoldi.extend(direction, image)? {
                    false => Some(Stop::RoundOff),
                    true if arnoldi.target[arnoldi.triangle.len()].abs() <= target => Some(Stop::Converged),
                    true => (iterations == self.max_iterations).then_some(Stop::MaxIterations),
                };
                let held = arnoldi
                    .basis
                    .iter()
                    .chain(arnoldi.preconditioned.iter().flatten())
                    .chain([&solution, right_side]);
                monitor(&|| arnoldi.solution(&solution), held.map(V::stored).sum());
            }
            solution = arnoldi.solution(&solution);
            if let Some(stop) = stop {
                return Ok(Solved { solution, stop });
            }
            residual = arnoldi.basis.swap_remove(0);
            (self.operator)(&solution, &mut residual)?;
            residual.combine(-1.0, 1.0, right_side);
        }
    }
}
