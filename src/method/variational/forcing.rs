//! The inner loop in control space: conjugate gradients on `(I + Gᵀ G) δv = -∇J`.

use super::linearised::Linearised;
use super::outer::{Limits, Step};
use super::preconditioner::Preconditioner;
use crate::error::Result;
use crate::linalg::cg::{ConjugateGradients, Iterate};
use crate::linalg::{Block, vector};

pub fn solve(window: &Linearised, limits: Limits, preconditioner: &mut Preconditioner) -> Result<Step> {
    let wanted = preconditioner.prepare(window)?;
    let (mut directions, mut images) =
        (Block::zeros(window.controls(), 0), Block::zeros(window.controls(), 0));
    let control = vector::norm(&window.point.control);
    let mut converged = |iterate: Iterate<Vec<f64>>| {
        if directions.columns() < wanted {
            directions.append(iterate.direction);
            images.append(iterate.image);
        }
        iterate.residual_norm <= limits.inner_target(control, vector::norm(iterate.solution))
    };
    let precondition = |residual: &Vec<f64>, out: &mut Vec<f64>| {
        out.copy_from_slice(residual);
        preconditioner.apply(out);
        Ok(())
    };
    let solver = ConjugateGradients {
        operator: &|direction: &Vec<f64>, out: &mut Vec<f64>| window.hessian(direction, out),
        preconditioner: (!preconditioner.is_identity()).then_some(&precondition),
        max_iterations: limits.max_iterations,
    };
    let solved = solver.solve(window.gradient.iter().map(|g| -g).collect(), &mut converged)?;
    preconditioner.learn(directions, images)?;
    Ok(Step { increment: solved.solution, iterations: solved.iterations, stop: solved.stop })
}
