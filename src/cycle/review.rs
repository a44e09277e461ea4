//! After a cycle: each observation's departures, and the errors of the forecasts that led to it.
//!
//! No forecast is stored. The checkpoint carries the model's runs from the last few analyses, and
//! each cycle takes them one window further.

use std::collections::BTreeMap;

use super::{Cycler, Verdict};
use crate::error::Result;
use crate::formats::settings::Table;
use crate::linalg::{Block, memory, scratch};
use crate::method::{Analysis, Checkpoint, Problem};
use crate::model;
use crate::observation::{Observation, Window};

#[derive(Clone, Copy)]
pub struct Monitoring {
    /// How many windows ahead forecasts are scored.
    windows: usize,
    /// The cycles without a station after which it counts as silent, at the least.
    pub silence: u64,
    /// The chi-squared per observation above which the filter counts as diverging.
    pub divergence: f64,
}

impl Monitoring {
    pub fn read(table: &Table, problem: &Problem) -> Result<Self> {
        let windows = table.at_least("forecast_windows", 1, Some(3))?;
        memory::require(
            6.0 * windows as f64 * problem.size() as f64,
            "scoring forecasts",
            "lower monitor.forecast_windows",
        )?;
        Ok(Self {
            windows,
            silence: table.at_least("silent_cycles", 1, Some(5))? as u64,
            divergence: table.positive("divergence", Some(4.0))?,
        })
    }
}

/// What cannot be computed is NaN.
pub struct Outcome {
    pub observation: Observation,
    pub verdict: Verdict,
    pub background_departure: f64,
    pub analysis_departure: f64,
    pub influence: f64,
}

/// Sums of squared errors.
#[derive(Default)]
pub struct Score {
    pub count: u64,
    pub forecast: f64,
    pub persistence: f64,
}

#[derive(Default)]
pub struct Review {
    pub outcomes: Vec<Outcome>,
    /// By variable, and then by lead in steps.
    pub scores: BTreeMap<String, BTreeMap<u64, Score>>,
}

/// `window` has all the `observations`, used or not.
pub(super) fn review(
    cycler: &Cycler,
    prior: &Checkpoint,
    window: &Window,
    observations: Vec<Observation>,
    verdicts: Vec<Verdict>,
    analysis: &mut Analysis,
) -> Result<Review> {
    let (problem, windows, mut review) = (&cycler.problem, cycler.monitoring.windows, Review::default());
    let [mut runs, mut held] = [Checkpoint::RUNS, Checkpoint::HELD].map(|name| {
        let mut states = Block::column_of(prior.state().to_vec());
        prior
            .get(name)
            .into_iter()
            .flat_map(Block::each_column)
            .take(windows - 1)
            .for_each(|state| states.append(state));
        states
    });
    let mut judged = observations.into_iter().zip(verdicts);
    for ((k, observed), estimate) in
        window.steps.iter().enumerate().skip(window.first_output()).zip(&analysis.estimates)
    {
        // A run that blows up is no failure of the cycle. The oldest is the likeliest to.
        while k > 0 && !runs.is_empty() {
            let mut stepped = scratch::take(runs.len());
            if model::advance(&*problem.model, estimate.step - 1, &runs, &mut stepped).is_ok() {
                problem.bounds.clamp(&mut stepped);
                runs.copy_from_slice(&stepped);
                break;
            }
            runs.truncate(runs.columns() - 1);
            held.truncate(runs.columns());
        }
        if observed.is_empty() {
            continue;
        }
        let predict = |states: &[f64]| {
            let mut predicted = Block::zeros(observed.len(), states.len() / problem.size());
            if !states.is_empty() && observed.predict(states, &mut predicted).is_err() {
                predicted.fill(f64::NAN);
            }
            predicted
        };
        let (forecasts, persisted, analysed) = (predict(&runs), predict(&held), predict(&estimate.mean));
        let spread =
            (!estimate.std.is_empty()).then(|| observed.spread(&estimate.mean, &estimate.std).ok()).flatten();
        for (i, (observation, verdict)) in judged.by_ref().take(observed.len()).enumerate() {
            let Observation { value, sigma, identity, .. } = &observation;
            if k > 0 && !verdict.is_rejection() {
                let by_lead = review.scores.entry(identity.variable.clone()).or_default();
                for age in 0..runs.columns() {
                    let score = by_lead.entry(age as u64 * cycler.schedule.window + k as u64).or_default();
                    score.count += 1;
                    score.forecast += (value - forecasts.at(i, age)).powi(2);
                    score.persistence += (value - persisted.at(i, age)).powi(2);
                }
            }
            review.outcomes.push(Outcome {
                verdict,
                background_departure: forecasts.get(i).map_or(f64::NAN, |forecast| value - forecast),
                analysis_departure: value - analysed[i],
                influence: spread
                    .as_ref()
                    .filter(|_| verdict == Verdict::Used)
                    .map_or(f64::NAN, |spread| (spread[i] / sigma).powi(2).min(1.0)),
                observation,
            });
        }
    }
    for (name, mut states) in [(Checkpoint::RUNS, runs), (Checkpoint::HELD, held)] {
        states.truncate(states.columns().min(windows - 1));
        analysis.checkpoint.arrays.extend((!states.is_empty()).then(|| (name.into(), states)));
    }

    let used = review.outcomes.iter().filter(|outcome| outcome.verdict == Verdict::Used);
    let mean = |term: fn(&Outcome) -> f64| {
        let sum: f64 = used.clone().map(|outcome| term(outcome) / outcome.observation.sigma.powi(2)).sum();
        Some(sum / used.clone().count() as f64).filter(|mean| mean.is_finite()).unwrap_or(0.0)
    };
    analysis.diagnostics.background_misfit = mean(|outcome| outcome.background_departure.powi(2)).sqrt();
    analysis.diagnostics.analysis_misfit = mean(|outcome| outcome.analysis_departure.powi(2)).sqrt();
    analysis.diagnostics.chi_squared =
        mean(|outcome| outcome.background_departure * outcome.analysis_departure);
    Ok(review)
}
