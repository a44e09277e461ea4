//! Preconditioned conjugate gradients (Daužickaitė et al. 2021, algorithm 1, with `P = C Cᵀ`).

use super::vector::{Map, Vector};
use crate::error::{Result, bail};

/// What the caller sees after each iteration.
pub struct Iterate<'a, V> {
    pub solution: &'a V,
    pub residual_norm: f64,
    /// The search direction. The directions so far span the same space as the Lanczos vectors.
    pub direction: &'a V,
    /// `A direction`.
    pub image: &'a V,
}

/// Why a Krylov solver stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    Converged,
    /// Round-off leaves no direction in which to go on.
    RoundOff,
    MaxIterations,
}

pub struct Solved<V> {
    pub solution: V,
    pub stop: Stop,
}

pub struct ConjugateGradients<'a, V> {
    operator: Map<'a, V>,
    preconditioner: Option<Map<'a, V>>,
    max_iterations: usize,
    remembered: usize,
}

impl<'a, V: Vector> ConjugateGradients<'a, V> {
    /// The operator must be symmetric and positive definite.
    pub fn new(operator: Map<'a, V>, max_iterations: usize) -> Self {
        Self { operator, preconditioner: None, max_iterations, remembered: 0 }
    }

    /// With an approximation of the operator's inverse, also symmetric and positive definite.
    pub fn preconditioned(self, preconditioner: Map<'a, V>) -> Self {
        Self { preconditioner: Some(preconditioner), remembered: 0, ..self }
    }

    /// Keeps each residual orthogonal to the first few, which round-off would undo at a cost in
    /// iterations. It takes the place of a preconditioner.
    pub fn reorthogonalised(self, remembered: usize) -> Self {
        Self { preconditioner: None, remembered, ..self }
    }

    /// Solves `A x = b` from `x = 0`, until `converged` says so.
    pub fn solve(&self, right_side: V, converged: &mut dyn FnMut(Iterate<V>) -> bool) -> Result<Solved<V>> {
        let mut residual = right_side;
        let [mut solution, mut direction, mut image] = [(); 3].map(|()| residual.zero_like());
        let (mut previous, mut earlier) = (f64::INFINITY, Vec::new());
        for _ in 0..self.max_iterations {
            // `image` is free until the product below, and holds the preconditioned residual.
            let preconditioned = match self.preconditioner {
                Some(preconditioner) => preconditioner(&residual, &mut image).map(|()| &image)?,
                None => &residual,
            };
            let energy = residual.dot(preconditioned);
            if energy <= 0.0 {
                return Ok(Solved { solution, stop: Stop::RoundOff });
            }
            direction.combine(energy / previous, 1.0, preconditioned);
            previous = energy;
            if earlier.len() < self.remembered {
                earlier.push((residual.clone(), energy));
            }

            (self.operator)(&direction, &mut image)?;
            let curvature = direction.dot(&image);
            if !(curvature.is_finite() && energy.is_finite()) {
                bail!(Numerical, "conjugate gradients overflowed; check the scale of the values and sigmas");
            }
            if curvature <= 0.0 {
                return Ok(Solved { solution, stop: Stop::RoundOff });
            }
            let length = energy / curvature;
            solution.combine(1.0, length, &direction);
            residual.combine(1.0, -length, &image);
            for (other, square) in &earlier {
                residual.combine(1.0, -residual.dot(other) / square, other);
            }

            let residual_norm = residual.norm();
            if converged(Iterate { solution: &solution, residual_norm, direction: &direction, image: &image })
            {
                return Ok(Solved { solution, stop: Stop::Converged });
            }
        }
        Ok(Solved { solution, stop: Stop::MaxIterations })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn solve(diagonal: &[f64], max_iterations: usize) -> Solved<Vec<f64>> {
        let operator = |x: &Vec<f64>, out: &mut Vec<f64>| {
            *out = x.iter().zip(diagonal).map(|(x, d)| x * d).collect();
            Ok(())
        };
        let solver = ConjugateGradients::new(&operator, max_iterations);
        solver.solve(vec![1.0; diagonal.len()], &mut |iterate| iterate.residual_norm < 1e-10).unwrap()
    }

    #[test]
    fn three_distinct_eigenvalues_take_three_iterations() {
        let diagonal: Vec<f64> = (0..30).map(|i| [1.0, 4.0, 10.0][i % 3]).collect();
        let solved = solve(&diagonal, 3);
        assert_eq!(solved.stop, Stop::Converged);
        assert!(solved.solution.iter().zip(&diagonal).all(|(x, d)| (x * d - 1.0).abs() < 1e-12));
        assert_eq!(solve(&diagonal, 2).stop, Stop::MaxIterations);
    }
}
