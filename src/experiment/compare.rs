//! One window, solved with one choice of settings, and measured.

use serde::Serialize;

use super::nature::Nature;
use super::twin::Score;
use crate::cycle::Lead;
use crate::error::Result;
use crate::method::cache::InMemory;
use crate::method::forecast::Members;
use crate::method::{Diagnostics, Estimate, TracePoint};
use crate::model;
use crate::observation::Observation;
use crate::system::System;

#[derive(Serialize)]
pub struct Outcome {
    #[serde(flatten)]
    pub diagnostics: Diagnostics,
    /// Against a simulated truth: over the window, over the forecast, and for the background's run.
    pub window_rmse: Option<f64>,
    pub forecast_rmse: Option<f64>,
    pub background_rmse: Option<f64>,
    pub trace: Vec<TracePoint>,
}

/// Solves the first window, on the given observations or else on those of a twin.
pub fn run(system: &System, given: Option<Vec<Observation>>) -> Result<Outcome> {
    let (mut nature, mut truths, is_twin) = (Nature::new(system), Vec::new(), given.is_none());
    let mut observations = given.unwrap_or_default();
    for _ in system.schedule.steps_of(0).filter(|_| is_twin) {
        observations.extend(nature.advance()?);
        truths.push(nature.truth.clone());
    }
    let mut analysis =
        system.run(0, &system.problem.first_checkpoint(), observations, &InMemory::default())?;
    let [mut window, mut forecast, mut background] = [Score::default(); 3];
    let mut free = Estimate { step: 0, mean: system.problem.background.state.clone(), std: Vec::new() };
    for (estimate, truth) in analysis.estimates.iter().zip(&truths) {
        window.add(estimate, truth);
        background.add(&free, truth);
        model::advance(&*system.problem.model, estimate.step, &free.mean.clone(), &mut free.mean)?;
    }
    if is_twin && system.twin.lead_steps > 0 {
        system.forecast(
            1,
            &analysis.checkpoint,
            Lead::Steps(system.twin.lead_steps),
            Members::None,
            &mut |estimate, _| nature.advance().map(|_| forecast.add(&estimate, &nature.truth)),
        )?;
    }
    let trace = std::mem::take(&mut analysis.diagnostics.trace);
    Ok(Outcome {
        diagnostics: analysis.diagnostics,
        window_rmse: window.rmse,
        forecast_rmse: forecast.rmse,
        background_rmse: background.rmse,
        trace,
    })
}
