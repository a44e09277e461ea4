//! Windows, and running one cycle.

mod admission;
mod keeping;
mod output;
mod products;
mod quality;
mod review;
mod schedule;

pub use admission::{Admitted, admit, refuse_long_gap};
pub use keeping::Keeping;
pub use output::Output;
pub use products::{Products, Tracker};
pub use quality::{Quality, Verdict};
pub use review::{Monitoring, Outcome, Review, Score};
pub use schedule::{Lead, Schedule, Trigger};

use std::time::Instant;

use crate::error::{Context, Result, bail, catching_panics};
use crate::linalg::Block;
use crate::linalg::vector;
use crate::method::cache::{Cache, Session};
use crate::method::forecast::{self, Emit, Members};
use crate::method::{Analysis, Checkpoint, Diagnostics, Estimate, Method, Problem};
use crate::observation::{Observation, Observed, Window};

/// A system, as far as cycling is concerned.
pub struct Cycler {
    pub name: String,
    pub schedule: Schedule,
    pub problem: Problem,
    pub method: Box<dyn Method>,
    pub quality: Quality,
    pub monitoring: Monitoring,
    pub keeping: Keeping,
    pub output: Output,
}

impl Cycler {
    /// Runs a cycle from its predecessor's checkpoint. The order of `observations` has no effect.
    pub fn run(
        &self,
        cycle: u64,
        prior: &Checkpoint,
        observations: Vec<Observation>,
        cache: &dyn Cache,
    ) -> Result<Analysis> {
        self.run_with(cycle, prior, observations, cache, |_, _, _, _| Ok(())).map(|(analysis, ())| analysis)
    }

    /// The same analysis, with what became of each observation and how earlier forecasts did.
    pub fn run_and_review(
        &self,
        cycle: u64,
        prior: &Checkpoint,
        observations: Vec<Observation>,
        cache: &dyn Cache,
    ) -> Result<(Analysis, Review)> {
        self.run_with(cycle, prior, observations, cache, |all, observations, verdicts, analysis| {
            review::review(self, prior, all, observations, verdicts, analysis)
        })
    }

    fn run_with<T>(
        &self,
        cycle: u64,
        prior: &Checkpoint,
        mut observations: Vec<Observation>,
        cache: &dyn Cache,
        afterwards: impl FnOnce(&Window, Vec<Observation>, Vec<Verdict>, &mut Analysis) -> Result<T>,
    ) -> Result<(Analysis, T)> {
        let _span = tracing::info_span!("cycle", system = self.name, cycle).entered();
        let began = Instant::now();
        observations.sort_by(|a, b| a.identity.cmp(&b.identity));
        let work = || {
            let all = self.window(cycle, &observations)?;
            let (verdicts, sensors) = self.quality.screen(self, prior, &all, &observations)?;
            let count =
                |wanted: fn(Verdict) -> bool| verdicts.iter().filter(|verdict| wanted(**verdict)).count();
            let (used, rejected) = (count(|verdict| verdict == Verdict::Used), count(Verdict::is_rejection));
            let screened = (used < observations.len()).then(|| {
                let used =
                    observations.iter().zip(&verdicts).filter(|(_, verdict)| **verdict == Verdict::Used);
                self.window(cycle, &used.map(|(observation, _)| observation.clone()).collect::<Vec<_>>())
            });
            let (screened, session) = (screened.transpose()?, Session::new(cache, &prior.cached));
            let mut analysis =
                self.method.analyse(&self.problem, prior, screened.as_ref().unwrap_or(&all), &session)?;
            analysis.estimates.iter().try_for_each(require_finite)?;
            if !(analysis.diagnostics.cost_before + analysis.diagnostics.cost_after).is_finite() {
                bail!(Numerical, "the estimate blew up: its cost is not finite");
            }
            analysis.checkpoint.cached = session.finish(&mut analysis.diagnostics);
            analysis.checkpoint.arrays.extend(sensors.map(|sensors| (Checkpoint::SENSORS.into(), sensors)));
            let diagnostics = &mut analysis.diagnostics;
            (diagnostics.observations, diagnostics.rejected) = (used as u64, rejected as u64);
            diagnostics.seconds = began.elapsed().as_secs_f64();
            afterwards(&all, observations, verdicts, &mut analysis).map(|more| (analysis, more))
        };
        catching_panics(work)
            .at(format_args!("cycle {cycle}"))
            .inspect(|(analysis, _)| log(&analysis.diagnostics))
    }

    /// `observations` must be in order of time.
    fn window(&self, cycle: u64, observations: &[Observation]) -> Result<Window> {
        let first_step = cycle * self.schedule.window;
        let before = |step: u64| observations.partition_point(|observation| observation.step < step);
        let (mut steps, mut latest): (Vec<Observed>, Option<usize>) = (Vec::new(), None);
        for step in first_step..=first_step + self.schedule.window {
            let observations = &observations[before(step)..before(step + 1)];
            let earlier = latest.map(|latest| &steps[latest]);
            let mut observed =
                Observed::new(&self.problem.grid, &self.problem.instruments, observations, earlier)?;
            observed.huber = self.quality.huber_limits(observations);
            steps.push(observed);
            latest = if observations.is_empty() { latest } else { Some(steps.len() - 1) };
        }
        Ok(Window { cycle, first_step, steps })
    }

    /// Forecasts from the checkpoint that `completed` cycles left, and emits each step in turn.
    pub fn forecast(
        &self,
        completed: u64,
        from: &Checkpoint,
        lead: Lead,
        members: Members,
        emit: Emit,
    ) -> Result<()> {
        let first_step = completed * self.schedule.window;
        let steps = first_step..first_step + self.schedule.lead_steps(first_step, lead)?;
        let mut checked =
            |estimate, members: &Block| require_finite(&estimate).and_then(|()| emit(estimate, members));
        catching_panics(|| {
            forecast::run(
                &self.problem,
                self.method.outlook(&self.problem, from, completed)?,
                from.state(),
                completed,
                steps,
                members,
                &mut checked,
            )
        })
    }
}

fn require_finite(estimate: &Estimate) -> Result<()> {
    if !(vector::is_finite(&estimate.mean) && vector::is_finite(&estimate.std)) {
        bail!(Numerical, "the estimate blew up: it is not finite at step {}", estimate.step);
    }
    Ok(())
}

fn log(diagnostics: &Diagnostics) {
    for warning in &diagnostics.warnings {
        tracing::warn!("{warning}");
    }
    let solver = Some(diagnostics.solver.as_str()).filter(|solver| !solver.is_empty());
    let Diagnostics { observations, cost_before, cost_after, iterations, cache_hits, seconds, .. } =
        *diagnostics;
    tracing::info!(
        observations,
        rejected = Some(diagnostics.rejected).filter(|&rejected| rejected > 0),
        cost_before,
        cost_after,
        solver,
        iterations,
        cache_hits,
        seconds,
        "analysed"
    );
}
