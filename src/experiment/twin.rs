//! Cycles a system on observations of a simulated truth, and scores it against that truth.

use std::collections::VecDeque;
use std::time::Instant;

use serde::Serialize;

use super::nature::Nature;
use crate::cycle::Lead;
use crate::error::{Result, bail};
use crate::linalg::vector;
use crate::method::Estimate;
use crate::method::cache::{Cache, InMemory};
use crate::method::forecast::Members;
use crate::model;
use crate::system::System;

/// Nine tenths of a normal distribution lie within this many standard deviations.
const NINETY_PERCENT: f64 = 1.644_853_626_951_472_7;

/// Means over time of root mean squares over the state.
#[derive(Clone, Copy, Default, Serialize)]
pub struct Score {
    pub rmse: Option<f64>,
    pub spread: Option<f64>,
    /// How often the truth lies within the central 90% of the estimate's normal distribution.
    pub coverage: Option<f64>,
    #[serde(skip)]
    count: f64,
}

impl Score {
    pub fn add(&mut self, estimate: &Estimate, truth: &[f64]) {
        self.count += 1.0;
        let (count, size) = (self.count, truth.len() as f64);
        let average = |mean: &mut Option<f64>, value: f64| {
            *mean = Some(mean.map_or(value, |mean| mean + (value - mean) / count))
        };
        average(&mut self.rmse, vector::rms_difference(&estimate.mean, truth));
        if !estimate.std.is_empty() {
            let covered = estimate
                .mean
                .iter()
                .zip(&estimate.std)
                .zip(truth)
                .filter(|((mean, std), truth)| (*mean - *truth).abs() <= NINETY_PERCENT * *std);
            average(&mut self.spread, vector::norm(&estimate.std) / size.sqrt());
            average(&mut self.coverage, covered.count() as f64 / size);
        }
    }
}

#[derive(Default, Serialize)]
pub struct Report {
    pub cycles: u64,
    pub burn_in: u64,
    /// At the steps that have observations.
    pub analysis: Score,
    /// At every step.
    pub window: Score,
    /// From the end of each cycle, `lead_steps` ahead.
    pub forecast: Score,
    pub lead_steps: u64,
    /// The model from the background, with no observations.
    pub free_run: Score,
    pub iterations: u64,
    pub hessian_products: u64,
    pub seconds: f64,
}

/// `finished` hears of each cycle.
pub fn run(system: &System, finished: impl Fn()) -> Result<Report> {
    let (twin, began) = (&system.twin, Instant::now());
    let burn_in = twin.burn_in.unwrap_or(twin.cycles / 10);
    if burn_in >= twin.cycles {
        bail!(Invalid, "`twin.burn_in` is {burn_in}, and must be less than the {} cycles", twin.cycles);
    }
    let mut report =
        Report { cycles: twin.cycles, burn_in, lead_steps: twin.lead_steps, ..Report::default() };
    let (mut nature, mut checkpoint, cache) =
        (Nature::new(system), system.problem.first_checkpoint(), InMemory::default());
    let mut free_run = Some(Estimate { step: 0, mean: checkpoint.state().to_vec(), std: Vec::new() });
    let mut forecasts: VecDeque<Estimate> = VecDeque::new();
    for cycle in 0..twin.cycles {
        let (mut observations, mut truths) = (Vec::new(), Vec::new());
        for step in system.schedule.steps_of(cycle) {
            let observed = nature.advance()?;
            truths.push((nature.truth.clone(), !observed.is_empty()));
            observations.extend(observed);
            if let Some(forecast) = forecasts.pop_front_if(|forecast| forecast.step == step) {
                report.forecast.add(&forecast, &nature.truth);
            }
            // An unstable model may blow up without observations, which is not the method's failure.
            free_run.take_if(|free| {
                step > 0
                    && model::advance(&*system.problem.model, step - 1, &free.mean.clone(), &mut free.mean)
                        .is_err()
            });
            free_run
                .iter()
                .filter(|_| cycle >= burn_in)
                .for_each(|free| report.free_run.add(free, &nature.truth));
        }
        let analysis = system.run(cycle, &checkpoint, observations, &cache)?;
        checkpoint = analysis.checkpoint;
        cache.release_all_but(&checkpoint.cached);
        report.iterations += analysis.diagnostics.iterations;
        report.hessian_products += analysis.diagnostics.hessian_products;
        finished();
        if cycle < burn_in {
            continue;
        }
        for (estimate, (truth, is_observed)) in analysis.estimates.iter().zip(&truths) {
            report.window.add(estimate, truth);
            if *is_observed {
                report.analysis.add(estimate, truth);
            }
        }
        if twin.lead_steps > 0
            && twin.lead_steps <= (twin.cycles - cycle - 1).saturating_mul(system.schedule.window)
        {
            let mut last = None;
            system.forecast(
                cycle + 1,
                &checkpoint,
                Lead::Steps(twin.lead_steps),
                Members::None,
                &mut |estimate, _| {
                    last = Some(estimate);
                    Ok(())
                },
            )?;
            forecasts.extend(last);
        }
    }
    report.seconds = began.elapsed().as_secs_f64();
    Ok(report)
}
