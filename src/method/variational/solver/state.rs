//! The inner loop in state space: conjugate gradients on `Lᵀ D⁻¹ L + Hᵀ R⁻¹ H`, preconditioned by
//! `L̃⁻¹ D L̃⁻ᵀ` (Green 2019, eq. 5.34).

use super::best_step;
use super::blocks::{Approximation, Blocks};
use crate::error::Result;
use crate::linalg::Block;
use crate::linalg::cg::{ConjugateGradients, Iterate};
use crate::linalg::field::Direction::{Backward, Forward};
use crate::linalg::vector::Vector;
use crate::method::variational::linearised::Linearised;
use crate::method::variational::outer::{Limits, Step};

pub fn solve(window: &Linearised, limits: Limits, approximation: Option<Approximation>) -> Result<Step> {
    let blocks = Blocks::new(window);
    // Lᵀ D⁻¹, which takes a forcing to its share of the gradient by the trajectory.
    let weighted =
        |forcing: &Block| blocks.constraint(&blocks.precision(forcing)?, Approximation::Exact, Backward);
    let hessian = |x: &Block, out: &mut Block| {
        window.meter.counted(1, || {
            *out = weighted(&blocks.constraint(x, Approximation::Exact, Forward)?)?;
            out.combine(1.0, 1.0, &blocks.observe_transpose(&blocks.inverse_error(&blocks.observe(x)?)?)?);
            Ok(())
        })
    };
    let prior = |x: &Block, out: &mut Block| {
        blocks.prior(x, approximation.unwrap_or(Approximation::Zero)).map(|image| *out = image)
    };
    let solver = ConjugateGradients::new(&hessian, limits.max_iterations);
    let solver = if approximation.is_some() { solver.preconditioned(&prior) } else { solver };

    let mut right_side = weighted(&blocks.root(&window.gradient))?;
    right_side.scale(-1.0);
    let target = limits.inner_reduction(window) * right_side.norm();
    let solved = solver.solve(right_side, &mut |iterate: Iterate<Block>| {
        window.iterated(4 * iterate.solution.stored(), || blocks.control_of(iterate.solution));
        iterate.residual_norm <= target
    })?;
    Ok(Step { increment: best_step(window, [blocks.control_of(&solved.solution)?])?, stop: solved.stop })
}
