//! Incremental 4D-Var. The strong constraint is the weak one without model error.

mod cost;
mod forcing;
mod linearised;
mod outer;
mod preconditioner;

use std::ops::Range;
use std::sync::Arc;

use super::cache::Session;
use super::{Analysis, Checkpoint, Diagnostics, Estimate, Method, Problem};
use crate::covariance::Covariance;
use crate::error::{Result, bail};
use crate::formats::settings::Table;
use crate::linalg::memory;
use crate::model;
use crate::observation::Window;
use cost::Cost;
use outer::Limits;
use preconditioner::Preconditioner;

struct FourDVar {
    background: Arc<dyn Covariance>,
    model_error: Option<Arc<dyn Covariance>>,
    limits: Limits,
    preconditioner: preconditioner::Settings,
}

pub fn read_weak(table: &Table, problem: &Problem, window: usize) -> Result<Box<dyn Method>> {
    read(table, problem, window, problem.model_error.clone())
}

pub fn read_strong(table: &Table, problem: &Problem, window: usize) -> Result<Box<dyn Method>> {
    read(table, problem, window, None)
}

fn read(
    table: &Table,
    problem: &Problem,
    window: usize,
    model_error: Option<Arc<dyn Covariance>>,
) -> Result<Box<dyn Method>> {
    let Some(background) = problem.background.covariance.clone() else {
        bail!(Invalid, "a variational method needs `background.covariance`");
    };
    table.choice("solver", &[("auto", ()), ("forcing", ())], Some(()))?;
    let per_step = model_error.as_ref().map_or(0, |error| error.controls());
    memory::require(
        (window + 1) as f64 * (8 * per_step + 4 * problem.size()) as f64,
        "4D-Var over this window",
        "shorten cycle.window",
    )?;
    let preconditioner = preconditioner::Settings::read(
        &table.table("preconditioner")?,
        problem,
        background.controls() + window * per_step,
    )?;
    Ok(Box::new(FourDVar { background, model_error, limits: Limits::read(table)?, preconditioner }))
}

impl Method for FourDVar {
    fn analyse(
        &self,
        problem: &Problem,
        prior: &Checkpoint,
        window: &Window,
        cache: &mut Session,
    ) -> Result<Analysis> {
        let cost =
            Cost::new(&*problem.model, prior.state(), &*self.background, self.model_error.as_deref(), window);
        let mut diagnostics = Diagnostics { solver: "forcing".into(), ..Diagnostics::default() };
        let mut preconditioner =
            Preconditioner::new(self.preconditioner, problem, &cost.controls().to_le_bytes(), cache);
        let point = outer::minimise(&cost, self.limits, &mut diagnostics, &mut |window| {
            forcing::solve(window, self.limits, &mut preconditioner)
        })?;
        preconditioner.finish();

        let states = (window.first_step..).zip(point.trajectory.each_column()).skip(window.first_output());
        let estimates =
            states.map(|(step, state)| Estimate { step, mean: state.to_vec(), std: Vec::new() }).collect();
        Ok(Analysis {
            estimates,
            checkpoint: Checkpoint::of_state(point.trajectory.column(window.length()).to_vec()),
            diagnostics,
        })
    }

    fn forecast(
        &self,
        problem: &Problem,
        from: &Checkpoint,
        _: u64,
        steps: Range<u64>,
        emit: &mut dyn FnMut(Estimate) -> Result<()>,
    ) -> Result<()> {
        let mut state = from.state().to_vec();
        for step in steps {
            let mut mean = vec![0.0; state.len()];
            model::advance(&*problem.model, step, &state, &mut mean)?;
            state.copy_from_slice(&mean);
            emit(Estimate { step: step + 1, mean, std: Vec::new() })?;
        }
        Ok(())
    }
}
