//! The inner loop in control space: conjugate gradients on `(I + Gᵀ G) δv = -∇J`.

use crate::error::Result;
use crate::linalg::cg::{ConjugateGradients, Iterate};
use crate::linalg::{Block, memory, vector};
use crate::method::variational::linearised::Linearised;
use crate::method::variational::outer::{Limits, Step};
use crate::method::variational::preconditioner::{Preconditioner, distance};

pub fn solve(window: &Linearised, limits: Limits, preconditioner: &mut Preconditioner) -> Result<Step> {
    let wanted = preconditioner.prepare(window)?;
    let (mut directions, mut images) =
        (Block::zeros(window.controls(), 0), Block::zeros(window.controls(), 0));
    let inverse = preconditioner.inverse();
    if window.meter.inspection.distance {
        memory::require(10.0 * (window.controls() as f64).powi(2), "--distance", "use a smaller problem")?;
        let distance = window.meter.aside(|| distance(window, inverse))?;
        window.meter.note(|diagnostics| diagnostics.distance = Some(distance));
    }
    let mut converged = |iterate: Iterate<Vec<f64>>| {
        if directions.columns() < wanted {
            directions.append(iterate.direction);
            images.append(iterate.image);
        }
        let stored =
            4 * window.controls() + 2 * directions.len() + inverse.map_or(0, |inverse| inverse.stored());
        window.iterated(stored, || Ok(iterate.solution.clone()));
        iterate.residual_norm <= limits.inner_target(window, vector::norm(iterate.solution))
    };
    let precondition = |residual: &Vec<f64>, out: &mut Vec<f64>| {
        out.copy_from_slice(residual);
        inverse.inspect(|inverse| inverse.apply(out));
        Ok(())
    };
    let hessian = |direction: &Vec<f64>, out: &mut Vec<f64>| window.hessian(direction, out);
    let solver = ConjugateGradients::new(&hessian, limits.max_iterations);
    let solver = if inverse.is_some() { solver.preconditioned(&precondition) } else { solver };
    let solved = solver.solve(window.gradient.iter().map(|g| -g).collect(), &mut converged)?;
    preconditioner.learn(window, directions, images)?;
    Ok(Step { increment: solved.solution, stop: solved.stop })
}
