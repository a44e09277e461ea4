//! The inner loop in observation space, with the iterates of the one in control space (RPCG).
//!
//! Every vector that conjugate gradients forms there is `Gᵀ a`, plus a multiple of the gradient
//! after the first outer loop. So it is enough to keep `a`, and `K a` with `K = G Gᵀ` for the inner
//! products. Such vectors are short, and many residuals can be kept orthogonal.

use crate::error::Result;
use crate::linalg::cg::{ConjugateGradients, Iterate};
use crate::linalg::scratch;
use crate::linalg::vector::{self, Vector};
use crate::method::variational::linearised::Linearised;
use crate::method::variational::outer::{Limits, Step};

/// The control `Eᵀ weights`, where `E` is `G` with the gradient as a last row.
#[derive(Clone)]
struct Dual {
    weights: Vec<f64>,
    /// `E Eᵀ weights`.
    image: Vec<f64>,
}

impl Vector for Dual {
    fn zero_like(&self) -> Self {
        Self { weights: self.weights.zero_like(), image: self.image.zero_like() }
    }

    fn dot(&self, other: &Self) -> f64 {
        vector::dot(&self.weights, &other.image)
    }

    fn combine(&mut self, keep: f64, factor: f64, other: &Self) {
        vector::combine(&mut self.weights, keep, factor, &other.weights);
        vector::combine(&mut self.image, keep, factor, &other.image);
    }

    fn scale(&mut self, factor: f64) {
        vector::scale(&mut self.weights, factor);
        vector::scale(&mut self.image, factor);
    }

    fn stored(&self) -> usize {
        2 * self.weights.len()
    }
}

pub fn solve(window: &Linearised, limits: Limits) -> Result<Step> {
    let last = window.observations();
    let expand = |weights: &[f64], control: &mut [f64]| {
        let mut departures = scratch::take(last);
        departures.copy_from_slice(&weights[..last]);
        window.observe_adjoint(1, &mut departures, control)?;
        if weights[last] != 0.0 {
            vector::add(control, weights[last], &window.gradient);
        }
        Ok(())
    };
    let control_of = |weights: &[f64]| {
        let mut control = vec![0.0; window.controls()];
        expand(weights, &mut control).map(|()| control)
    };
    let image_of = |control: &[f64], image: &mut [f64]| {
        image[last] = vector::dot(control, &window.gradient);
        window.observe(1, control, &mut image[..last])
    };
    // Gᵀ G Eᵀ a is Eᵀ of the image without its last entry.
    let hessian = |x: &Dual, out: &mut Dual| {
        let mut control = scratch::take(window.controls());
        out.weights.copy_from_slice(&x.image);
        out.weights[last] = 0.0;
        window.meter.counted(1, || {
            expand(&out.weights, &mut control).and_then(|()| image_of(&control, &mut out.image))
        })?;
        out.combine(1.0, 1.0, x);
        Ok(())
    };

    let mut right_side = Dual { weights: vec![0.0; last + 1], image: vec![0.0; last + 1] };
    match window.control_norm == 0.0 {
        true => right_side.weights[..last].copy_from_slice(&window.point.innovations),
        false => right_side.weights[last] = -1.0,
    }
    image_of(&window.gradient, &mut right_side.image)?;
    vector::scale(&mut right_side.image, -1.0);
    // Where `E` has dependent rows, a norm is the root of a sum that cancels, and has half its
    // digits. The next outer loop gains as many again.
    // Orthogonalising against old residuals may cost a small part of a product.
    let (floor, remembered) =
        (1e-7 * right_side.norm(), (2 * window.size() * window.times() / right_side.stored()).min(200));
    let mut iterations = 0;
    let mut converged = |iterate: Iterate<Dual>| {
        iterations += 1;
        window.iterated((4 + remembered.min(iterations)) * iterate.solution.stored(), || {
            control_of(&iterate.solution.weights)
        });
        iterate.residual_norm <= limits.inner_target(window, iterate.solution.norm()).max(floor)
    };
    let solved = ConjugateGradients::new(&hessian, limits.max_iterations)
        .reorthogonalised(remembered)
        .solve(right_side, &mut converged)?;
    Ok(Step { increment: control_of(&solved.solution.weights)?, stop: solved.stop })
}
