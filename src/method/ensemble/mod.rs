//! Ensemble filters and smoothers: run the members forward, and update them at each step that has
//! observations.

pub mod envar;
mod global;
pub mod iterative;
mod local;
pub mod members;
mod serial;

use super::cache::Session;
use super::forecast::Outlook;
use super::inflation::{Inflating, Inflation};
use super::{Analysis, Checkpoint, Diagnostics, Method, Problem};
use crate::error::{Context, Result, bail};
use crate::formats::settings::Table;
use crate::linalg::random::Purpose;
use crate::linalg::{Block, memory, vector};
use crate::observation::{Observed, Window};
use global::Departures;
use members::Propagator;

/// What an update does to the anomalies.
#[derive(Clone, Copy, PartialEq)]
pub enum Scheme {
    /// The symmetric square root.
    Transform,
    /// Each member assimilates its own perturbed observations.
    Stochastic,
    /// Half the gain, and no perturbations (DEnKF).
    HalfGain,
    /// A square root, one observation at a time.
    Serial,
}

impl Scheme {
    /// The factor on the anomalies, for an eigenvalue of `(I + Yᵀ Y)⁻¹`.
    fn of_inverse(self, inverse: f64) -> f64 {
        match self {
            Self::Transform | Self::Serial => inverse.sqrt(),
            Self::Stochastic => inverse,
            Self::HalfGain => (1.0 + inverse) / 2.0,
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Localisation {
    None,
    Optional,
    Required,
}

pub struct Filter {
    pub members: usize,
    scheme: Scheme,
    /// Where the weight of an observation reaches zero; without it, the update is global.
    pub radius: Option<f64>,
    inflation: Inflation,
    rotation: bool,
    /// Whether an update also reaches back to the window's earlier steps.
    smooths: bool,
}

pub fn read_filter(
    table: &Table,
    problem: &Problem,
    scheme: Scheme,
    localisation: Localisation,
) -> Result<Box<dyn Method>> {
    problem.background.warn_of_what_a_filter_ignores();
    Ok(Box::new(Filter::read(table, problem, scheme, localisation, 1)?))
}

pub fn read_smoother(table: &Table, problem: &Problem, window: usize) -> Result<Box<dyn Method>> {
    problem.background.warn_of_what_a_filter_ignores();
    Ok(Box::new(Filter {
        smooths: true,
        ..Filter::read(table, problem, Scheme::Transform, Localisation::Optional, window + 1)?
    }))
}

impl Filter {
    /// `held` is the number of steps whose members are in memory at once.
    pub fn read(
        table: &Table,
        problem: &Problem,
        scheme: Scheme,
        localisation: Localisation,
        held: usize,
    ) -> Result<Self> {
        let is_local = localisation == Localisation::Required
            || localisation == Localisation::Optional && table.value("radius").is_some();
        let radius = is_local.then(|| table.positive("radius", None)).transpose()?;
        if is_local {
            problem.grid.require_coordinates("localisation").at(table.name("radius"))?;
            problem.instruments.require_local()?;
        }
        let given = problem.background.ensemble.as_ref().map(Block::columns);
        let members = table.at_least("members", 2, given.or(Some(40)))?;
        match (given, &problem.background.covariance) {
            (Some(given), _) if given != members => {
                bail!(Invalid, "`method.members` is {members}, and `background.ensemble` has {given}")
            }
            (None, None) => {
                bail!(Invalid, "an ensemble method needs `background.ensemble` or `background.covariance`")
            }
            _ => {}
        }
        let numbers = members as f64 * ((2.0 + held as f64) * problem.size() as f64 + 4.0 * members as f64);
        let advice = if held > 1 {
            "use fewer members, a shorter window, or \"letkf\""
        } else {
            "use fewer members, or \"3dvar\""
        };
        memory::require(numbers, "this ensemble", advice).at(table.name("members"))?;
        Ok(Self {
            members,
            scheme,
            radius,
            inflation: Inflation::read(table)?,
            rotation: table.get("rotation")?.unwrap_or(false),
            smooths: false,
        })
    }

    pub fn start<'a>(
        &'a self,
        problem: &'a Problem,
        prior: &Checkpoint,
        cycle: u64,
    ) -> Result<(Run<'a>, Block)> {
        let (propagator, inflating) = (
            Propagator::new(problem, self.members, cycle, Purpose::ModelNoise),
            self.inflation.resume(prior),
        );
        Ok((
            Run { filter: self, problem, propagator, inflating, diagnostics: Diagnostics::default() },
            members::resume(problem, prior, self.members, cycle)?,
        ))
    }

    pub fn outlook(&self, problem: &Problem, from: &Checkpoint, cycle: u64) -> Result<Outlook> {
        members::resume(problem, from, self.members, cycle).map(Outlook::Ensemble)
    }
}

/// A filter in the course of one cycle.
pub struct Run<'a> {
    filter: &'a Filter,
    problem: &'a Problem,
    propagator: Propagator<'a>,
    inflating: Inflating,
    diagnostics: Diagnostics,
}

impl Run<'_> {
    /// Updates some ensembles with the same weights, and inflates the last, which is at `step`.
    fn update(
        &mut self,
        ensembles: &mut [Block],
        mut departures: Departures,
        step: u64,
        observed: &[Observed],
    ) -> Result<()> {
        let (&Filter { members: count, scheme, radius, .. }, grid, last) =
            (self.filter, &self.problem.grid, ensembles.len() - 1);
        if scheme == Scheme::Stochastic {
            departures.perturb(self.problem.seed, step, count);
        }
        self.inflating.adapt(&departures.innovations, &departures.anomalies);
        let before = self.inflating.is_active().then(|| members::anomaly_norms(&ensembles[last]));
        let mut reached = vec![true; grid.size()];
        match (scheme, radius) {
            (Scheme::Serial, _) => reached = serial::update(&mut ensembles[last], &departures, grid, radius),
            (_, Some(radius)) => local::update(ensembles, &departures, grid, radius, scheme, &mut reached)?,
            (_, None) => global::update(ensembles, &departures, scheme)?,
        }
        self.restore(ensembles, before, &reached, step, observed);
        Ok(())
    }

    /// What follows every update: inflation, rotation and bounds.
    fn restore(
        &mut self,
        ensembles: &mut [Block],
        before: Option<Vec<f64>>,
        reached: &[bool],
        step: u64,
        observed: &[Observed],
    ) {
        if let (Some(before), Some(members)) = (before, ensembles.last_mut()) {
            let mean = members::remove_mean(members);
            self.inflating.apply(members, &before, reached, self.problem, observed);
            members.add_to_columns(1.0, &mean);
        }
        if self.filter.rotation {
            members::rotate(ensembles, self.problem.seed, step);
        }
        ensembles
            .iter_mut()
            .filter(|members| members.rows() == self.problem.size())
            .for_each(|members| self.problem.bounds.clamp(members));
    }

    /// Takes members through a window. Returns the estimates, and the members at its end.
    pub fn through(&mut self, members: Block, window: &Window) -> Result<(Vec<super::Estimate>, Block)> {
        // The ensembles that updates still reach, the present one last.
        let (mut ensembles, mut estimates) = (vec![members], Vec::new());
        for (step, observed) in (window.first_step..).zip(window.steps.chunks(1)).skip(window.first_output())
        {
            let is_first = step == window.first_step + window.first_output() as u64;
            if self.filter.smooths && !is_first {
                ensembles.push(ensembles[ensembles.len() - 1].clone());
            }
            let now = ensembles.len() - 1;
            if step > 0 {
                self.propagator.advance(step - 1, &mut ensembles[now])?;
            }
            if !observed[0].is_empty() {
                let departures = Departures::new(&ensembles[now], &observed[0])?;
                self.diagnostics.cost_before +=
                    vector::dot(&departures.innovations, &departures.innovations) / 2.0;
                self.update(&mut ensembles, departures, step, observed)?;
            }
            if !self.filter.smooths {
                estimates.push(members::estimate(step, &ensembles[now]));
            }
        }
        if self.filter.smooths {
            estimates.extend(
                (window.first_step + window.first_output() as u64..)
                    .zip(&ensembles)
                    .map(|(step, members)| members::estimate(step, members)),
            );
        }
        Ok((estimates, ensembles.pop().unwrap_or_default()))
    }

    pub fn inflation(&self) -> f64 {
        self.inflating.factor
    }

    /// Adds what the filter needs next time to a checkpoint.
    pub fn remember(self, members: Block, checkpoint: Checkpoint) -> Checkpoint {
        self.inflating.remember(checkpoint.with(Checkpoint::MEMBERS, members))
    }

    fn finish(
        mut self,
        estimates: Vec<super::Estimate>,
        members: Block,
        window: &Window,
    ) -> Result<Analysis> {
        let mut diagnostics = std::mem::take(&mut self.diagnostics);
        diagnostics.inflation = self.inflation();
        diagnostics.cost_after = estimates
            .iter()
            .zip(&window.steps[window.first_output()..])
            .map(|(estimate, observed)| observed.misfit(&estimate.mean))
            .sum::<Result<f64>>()?;
        let checkpoint =
            self.remember(members, Checkpoint::of_state(estimates[estimates.len() - 1].mean.clone()));
        Ok(Analysis { estimates, checkpoint, diagnostics })
    }
}

impl Method for Filter {
    fn analyse(
        &self,
        problem: &Problem,
        prior: &Checkpoint,
        window: &Window,
        _: &Session,
    ) -> Result<Analysis> {
        let (mut run, members) = self.start(problem, prior, window.cycle)?;
        let (estimates, members) = run.through(members, window)?;
        run.finish(estimates, members, window)
    }

    fn outlook(&self, problem: &Problem, from: &Checkpoint, cycle: u64) -> Result<Outlook> {
        Filter::outlook(self, problem, from, cycle)
    }
}
