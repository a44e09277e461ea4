//! The exact solution of the linearised window, by a square-root filter and a sweep back.
//!
//! At each step the increment is `mean + S η`, with `η` standard normal. An observation turns `η`
//! into `w + T ξ`. A model step stacks `ξ` on the step's noise, and a QR factorisation splits that
//! into the next `η` and a rest that nothing later can see. Going back through the same relations
//! gives every step's noise, which is the control. Nothing is inverted, so `B`, `Q` and the model
//! may all be singular, and the work is linear in the window's length.

use crate::covariance::Compact;
use crate::error::Result;
use crate::linalg::cg::Stop;
use crate::linalg::dense::{self, multiply_add, product};
use crate::linalg::{Block, vector};
use crate::method::transform::Transform;
use crate::method::variational::cost::Errors;
use crate::method::variational::linearised::Linearised;
use crate::method::variational::outer::Step;
use crate::method::variational::posterior::Posterior;

/// Roughly the numbers that it holds, for a state of `size` elements.
pub fn numbers(errors: Errors, size: usize, times: usize) -> f64 {
    let roots = [Some(errors.background), errors.model].into_iter().flatten();
    let width = size.min(errors.controls(times - 1)) as f64;
    (3.0 * times as f64 + 6.0) * size as f64 * width
        + roots.map(|root| 3.0 * root.controls() as f64 * root.controls().min(size) as f64).sum::<f64>()
}

struct Stage {
    /// Before this step's observations. Its basis takes `η` to the last `ξ` and this step's noise.
    forecast: Compact,
    transform: Transform,
}

impl Stage {
    fn unstack(&self, weights: &[f64]) -> Vec<f64> {
        let mut stacked = vec![0.0; self.forecast.basis.as_ref().map_or(weights.len(), Block::rows)];
        self.forecast.lift(weights, &mut stacked);
        stacked
    }

    fn analysis_root(&self) -> Block {
        let mut root = self.forecast.root.clone();
        self.transform.shrink(&mut root);
        root
    }
}

/// All that does not depend on the observed values.
pub struct Factorisation(Vec<Stage>);

impl Factorisation {
    pub fn new(window: &Linearised) -> Result<Self> {
        let mut stages: Vec<Stage> = Vec::new();
        for (k, observed) in window.steps.iter().enumerate() {
            let forecast = match stages.last().map(Stage::analysis_root) {
                None => Compact { root: window.errors.background.compact().root.clone(), basis: None },
                Some(root) => {
                    let mut stepped = root.clone();
                    window.tangent(k - 1, &root, &mut stepped)?;
                    Compact::of_sum(stepped, window.errors.model)
                }
            };
            let mut seen = Block::zeros(observed.len(), forecast.root.columns());
            observed.tangent(&forecast.root, &mut seen);
            vector::scale(&mut seen, window.scale);
            stages.push(Stage { forecast, transform: Transform::new(&Block::from_view(seen.t()))? });
        }
        Ok(Self(stages))
    }

    pub fn solve(&self, window: &Linearised) -> Result<Step> {
        // The unknown is the whole control, v + δv, whose data are d + G v.
        let control = window.control();
        let mut data = window.observed(&control)?;
        vector::add(&mut data, 1.0, &window.point.innovations);
        let mut increment = self.estimate(window, &data)?;
        vector::add(&mut increment, -1.0, &control);
        let stored = self.0.iter().map(|stage| {
            stage.forecast.root.len() + stage.forecast.basis.as_ref().map_or(0, |basis| basis.len())
        });
        window.meter.note(|diagnostics| diagnostics.solver_bytes = 8 * stored.sum::<usize>() as u64);
        if self.0.iter().any(|stage| stage.transform.is_lopsided()) {
            window.meter.stop_short(
                "the observations' precisions differ by more than double precision can hold".into(),
            );
        }
        Ok(Step { increment, stop: Stop::Converged })
    }

    /// `(I + Gᵀ G)⁻¹ Gᵀ data`.
    fn estimate(&self, window: &Linearised, data: &[f64]) -> Result<Vec<f64>> {
        let (mut mean, mut filtered) = (vec![0.0; window.size()], Vec::new());
        for (k, stage) in self.0.iter().enumerate() {
            if k > 0 {
                window.tangent(k - 1, &mean.clone(), &mut mean)?;
            }
            let mut innovations = vec![0.0; window.steps[k].len()];
            window.steps[k].tangent(&mean, &mut innovations);
            vector::combine(&mut innovations, -window.scale, 1.0, &data[window.observed_at(k)]);
            let weights = stage.transform.weights(&innovations);
            multiply_add(
                dense::view_mut(&mut mean, window.size()),
                1.0,
                stage.forecast.root.view(),
                dense::view(&weights, weights.len()),
            );
            filtered.push(weights);
        }
        let (mut control, mut later) = (vec![0.0; window.controls()], None);
        for (k, (stage, mut weights)) in self.0.iter().zip(filtered).enumerate().rev() {
            if let Some(mut later) = later.take() {
                stage.transform.shrink(&mut later);
                vector::add(&mut weights, 1.0, &later);
            }
            let mut stacked = stage.unstack(&weights);
            let noise = stacked
                .split_off(k.checked_sub(1).map_or(0, |before| self.0[before].forecast.root.columns()));
            if let Some(covariance) =
                if k == 0 { Some(window.errors.background) } else { window.errors.model }
            {
                covariance.compact().lift(&noise, &mut control[window.controls_at(k)]);
            }
            later = Some(Block::new(1, stacked.len(), stacked));
        }
        Ok(control)
    }

    /// The error at each step, given the whole window.
    pub fn posterior(&self) -> Posterior {
        let last = self.0[self.0.len() - 1].analysis_root();
        let mut std = Block::zeros(last.rows(), self.0.len());
        // The covariance of ξ.
        let mut covariance = Block::identity(last.columns());
        for (k, stage) in self.0.iter().enumerate().rev() {
            let root = stage.analysis_root();
            let (weighted, mut variances) = (product(root.view(), covariance.view()), vec![0.0; root.rows()]);
            for (a, b) in weighted.each_column().zip(root.each_column()) {
                variances.iter_mut().zip(a.iter().zip(b)).for_each(|(variance, (a, b))| *variance += a * b);
            }
            std.column_mut(k)
                .iter_mut()
                .zip(variances)
                .for_each(|(std, variance)| *std = variance.max(0.0).sqrt());
            let Some(carried) = k.checked_sub(1).map(|before| self.0[before].forecast.root.columns()) else {
                break;
            };

            // What the observations took from the covariance of η, they take from the last ξ's.
            stage.transform.shrink(&mut covariance);
            let mut taken = Block::from_view(covariance.t());
            stage.transform.shrink(&mut taken);
            let identity = Block::identity(taken.rows());
            vector::combine(&mut taken, -1.0, 1.0, &identity);
            let top = stage.forecast.basis.as_ref().unwrap_or(&identity).view().subrows(0, carried);
            covariance = Block::identity(carried);
            multiply_add(covariance.view_mut(), -1.0, product(top, taken.view()).view(), top.transpose());
        }
        Posterior { std, root: last }
    }
}
