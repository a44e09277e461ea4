//! Ensemble filters: run the members forward, and update them at each step that has observations.

mod local;
pub mod members;
mod transform;

use std::ops::Range;

use super::cache::Session;
use super::{Analysis, Checkpoint, Diagnostics, Estimate, Method, Problem};
use crate::error::{Context, Result, bail};
use crate::formats::settings::Table;
use crate::linalg::random::Purpose;
use crate::linalg::{Block, memory, vector};
use crate::observation::{Observed, Window};
use members::Propagator;
use transform::Departures;

struct Filter {
    members: usize,
    inflation: f64,
    /// Where the weight of an observation reaches zero; without it, the update is global.
    radius: Option<f64>,
}

pub fn read_etkf(table: &Table, problem: &Problem, _: usize) -> Result<Box<dyn Method>> {
    read(table, problem, None)
}

pub fn read_letkf(table: &Table, problem: &Problem, _: usize) -> Result<Box<dyn Method>> {
    let radius = table.positive("radius", None)?;
    problem.grid.require_coordinates("localisation").at(table.name("radius"))?;
    if problem.observation_error.is_some() {
        bail!(
            Invalid,
            "localisation needs independent observation errors; remove `observation_error`, or use \"etkf\" or \"weak-4dvar\""
        );
    }
    read(table, problem, Some(radius))
}

fn read(table: &Table, problem: &Problem, radius: Option<f64>) -> Result<Box<dyn Method>> {
    let given = problem.background.ensemble.as_ref().map(Block::columns);
    let members = table.at_least("members", 2, given.or(Some(40)))?;
    match (given, &problem.background.covariance) {
        (Some(given), _) if given != members => {
            bail!(Invalid, "`method.members` is {members}, and `background.ensemble` has {given}")
        }
        (Some(_), Some(_)) => tracing::warn!(
            "the members come from background.ensemble, so this method has no use for background.covariance"
        ),
        (None, None) => {
            bail!(Invalid, "an ensemble method needs `background.ensemble` or `background.covariance`")
        }
        _ => {}
    }
    let numbers = members as f64 * (3.0 * problem.size() as f64 + 4.0 * members as f64);
    memory::require(numbers, "this ensemble", "use fewer members").at(table.name("members"))?;
    Ok(Box::new(Filter { members, inflation: table.positive("inflation", Some(1.0))?, radius }))
}

impl Filter {
    fn update(&self, problem: &Problem, members: &mut Block, observed: &Observed) -> Result<()> {
        let departures = Departures::new(members, observed);
        match self.radius {
            Some(radius) => local::update(
                members,
                &departures,
                observed.positions(),
                &problem.grid,
                radius,
                self.inflation,
            ),
            None => transform::update(members, &departures, self.inflation),
        }
    }
}

/// Half the sum of the squared, whitened departures of a state.
fn misfit(observed: &Observed, state: &[f64]) -> f64 {
    let mut innovations = vec![0.0; observed.len()];
    observed.innovations(state, &mut innovations);
    vector::dot(&innovations, &innovations) / 2.0
}

impl Method for Filter {
    fn analyse(
        &self,
        problem: &Problem,
        prior: &Checkpoint,
        window: &Window,
        _: &Session,
    ) -> Result<Analysis> {
        let mut members = members::resume(problem, prior, self.members, window.cycle)?;
        let mut propagator = Propagator::new(problem, self.members, window.cycle, Purpose::ModelNoise);
        let (mut estimates, mut diagnostics) = (Vec::new(), Diagnostics::default());
        for (step, observed) in (window.first_step..).zip(&window.steps).skip(window.first_output()) {
            if step > 0 {
                propagator.advance(step - 1, &mut members)?;
            }
            if !observed.is_empty() {
                diagnostics.cost_before += misfit(observed, &members::mean(&members));
                self.update(problem, &mut members, observed)?;
            }
            let estimate = members::estimate(step, &members);
            diagnostics.cost_after += misfit(observed, &estimate.mean);
            estimates.push(estimate);
        }
        let checkpoint = Checkpoint::of_state(members::mean(&members)).with(Checkpoint::MEMBERS, members);
        Ok(Analysis { estimates, checkpoint, diagnostics })
    }

    fn forecast(
        &self,
        problem: &Problem,
        from: &Checkpoint,
        cycle: u64,
        steps: Range<u64>,
        emit: &mut dyn FnMut(Estimate) -> Result<()>,
    ) -> Result<()> {
        let mut members = members::resume(problem, from, self.members, cycle)?;
        let mut propagator = Propagator::new(problem, self.members, cycle, Purpose::ForecastNoise);
        for step in steps {
            propagator.advance(step, &mut members)?;
            emit(members::estimate(step + 1, &members))?;
        }
        Ok(())
    }
}
