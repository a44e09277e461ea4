//! Windows, and running one cycle.

mod admission;
mod products;
mod schedule;

pub use admission::{Admitted, admit, refuse_long_gap};
pub use products::{Products, Tracker};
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
}

impl Cycler {
    /// Runs a cycle from its predecessor's checkpoint. The order of `observations` has no effect.
    pub fn run(
        &self,
        cycle: u64,
        prior: &Checkpoint,
        mut observations: Vec<Observation>,
        cache: &dyn Cache,
    ) -> Result<Analysis> {
        let _span = tracing::info_span!("cycle", system = self.name, cycle).entered();
        let began = Instant::now();
        observations.sort_by(|a, b| a.identity.cmp(&b.identity));
        let mut analysis = catching_panics(|| {
            let window = self.window(cycle, &observations)?;
            let session = Session::new(cache, &prior.cached);
            let mut analysis = self.method.analyse(&self.problem, prior, &window, &session)?;
            analysis.estimates.iter().try_for_each(require_finite)?;
            if !(analysis.diagnostics.cost_before + analysis.diagnostics.cost_after).is_finite() {
                bail!(Numerical, "the estimate blew up: its cost is not finite");
            }
            analysis.checkpoint.cached = session.finish(&mut analysis.diagnostics);
            Ok(analysis)
        })
        .at(format_args!("cycle {cycle}"))?;
        analysis.diagnostics.observations = observations.len() as u64;
        analysis.diagnostics.seconds = began.elapsed().as_secs_f64();
        log(&analysis.diagnostics);
        Ok(analysis)
    }

    /// `observations` must be in order of time.
    fn window(&self, cycle: u64, observations: &[Observation]) -> Result<Window> {
        let first_step = cycle * self.schedule.window;
        let before = |step: u64| observations.partition_point(|observation| observation.step < step);
        let (mut steps, mut latest): (Vec<Observed>, Option<usize>) = (Vec::new(), None);
        for step in first_step..=first_step + self.schedule.window {
            let observations = &observations[before(step)..before(step + 1)];
            let earlier = latest.map(|latest| &steps[latest]);
            steps.push(Observed::new(&self.problem.grid, &self.problem.instruments, observations, earlier)?);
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
        cost_before,
        cost_after,
        solver,
        iterations,
        cache_hits,
        seconds,
        "analysed"
    );
}
