//! Preconditioned MINRES, for a symmetric operator and a positive definite preconditioner.

use super::cg::{Solved, Stop};
use super::gmres::{Krylov, Monitor, require_finite};
use super::vector::Vector;
use crate::error::Result;

impl<V: Vector> Krylov<'_, V> {
    /// Solves `A x = b` from `x = 0`. The residual is measured in the preconditioner's norm.
    pub fn minres(&self, right_side: &V, monitor: Monitor<V>) -> Result<Solved<V>> {
        // A Lanczos vector, its preconditioned twin, and the norm that both were divided by.
        let normalised = |mut vector: V| -> Result<(V, V, f64)> {
            let mut twin = (self.preconditioner)(0, &vector)?.unwrap_or_else(|| vector.clone());
            let norm = require_finite(vector.dot(&twin))?.max(0.0).sqrt();
            [&mut vector, &mut twin]
                .into_iter()
                .for_each(|each| each.scale(if norm > 0.0 { norm.recip() } else { 0.0 }));
            Ok((vector, twin, norm))
        };
        let (mut current, mut twin, mut residual) = normalised(right_side.clone())?;
        let [mut solution, mut previous, mut direction, mut older, mut image] =
            [(); 5].map(|()| right_side.zero_like());
        let (target, mut above, mut rotations) = (self.tolerance * residual, 0.0, [(1.0, 0.0); 2]);
        for _ in 0..self.max_iterations {
            if residual.abs() <= target {
                return Ok(Solved { solution, stop: Stop::Converged });
            }
            (self.operator)(&twin, &mut image)?;
            image.combine(1.0, -above, &previous);
            let diagonal = image.dot(&twin);
            image.combine(1.0, -diagonal, &current);
            let (next, next_twin, below) = normalised(image)?;

            // The tridiagonal matrix's new column, through the last two rotations and a new one.
            let [(older_cos, older_sin), (cos, sin)] = rotations;
            let (far, partly) = (older_sin * above, older_cos * above);
            let (near, unrotated) = (cos * partly + sin * diagonal, cos * diagonal - sin * partly);
            let pivot = unrotated.hypot(below);
            if pivot == 0.0 {
                return Ok(Solved { solution, stop: Stop::RoundOff });
            }
            rotations = [(cos, sin), (unrotated / pivot, below / pivot)];
            older.combine(-far / pivot, -near / pivot, &direction);
            older.combine(1.0, pivot.recip(), &twin);
            std::mem::swap(&mut older, &mut direction);
            solution.combine(1.0, rotations[1].0 * residual, &direction);
            residual *= -rotations[1].1;
            (image, previous, current, twin, above) = (previous, current, next, next_twin, below);
            monitor(&|| solution.clone(), 9 * solution.stored());
        }
        let stop = if residual.abs() <= target { Stop::Converged } else { Stop::MaxIterations };
        Ok(Solved { solution, stop })
    }
}
