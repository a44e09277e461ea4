//! Incremental 4D-Var. The strong constraint is the weak one without model error, and 3D-Var is a
//! window of no length at each step.

mod cost;
mod linearised;
mod meter;
mod outer;
mod preconditioner;
mod solver;

use std::ops::Range;

use super::cache::Session;
use super::{Analysis, Checkpoint, Estimate, Method, Problem};
use crate::error::{Result, bail};
use crate::formats::settings::Table;
use crate::linalg::memory;
use crate::model;
use crate::observation::Window;
use cost::{Cost, Errors};
use linearised::Linearised;
use meter::Meter;
use outer::Limits;
use preconditioner::Preconditioner;
use solver::direct::Factorisation;
use solver::{Setting, Solver, dual, forcing, state};

#[derive(Clone, Copy, PartialEq)]
enum Constraint {
    Weak,
    Strong,
    /// 3D-Var, whose cost has no model in it.
    None,
}

impl Constraint {
    fn errors(self, problem: &Problem) -> Result<Errors<'_>> {
        let Some(background) = &problem.background.covariance else {
            bail!(Invalid, "a variational method needs `background.covariance`");
        };
        Ok(Errors { background, model: problem.model_error.as_ref().filter(|_| self == Self::Weak) })
    }
}

struct Variational {
    constraint: Constraint,
    limits: Limits,
    solver: Solver,
}

pub fn read_weak(table: &Table, problem: &Problem, window: usize) -> Result<Box<dyn Method>> {
    read(table, problem, window, Constraint::Weak)
}

pub fn read_strong(table: &Table, problem: &Problem, window: usize) -> Result<Box<dyn Method>> {
    read(table, problem, window, Constraint::Strong)
}

pub fn read_3dvar(table: &Table, problem: &Problem, _: usize) -> Result<Box<dyn Method>> {
    read(table, problem, 0, Constraint::None)
}

fn read(table: &Table, problem: &Problem, steps: usize, constraint: Constraint) -> Result<Box<dyn Method>> {
    let (errors, limits) = (constraint.errors(problem)?, Limits::read(table)?);
    let per_step = errors.model.map_or(0, |error| error.controls());
    memory::require(
        (steps + 1) as f64 * (8 * per_step + 4 * problem.size()) as f64,
        "4D-Var over this window",
        "shorten cycle.window",
    )?;
    Ok(Box::new(Variational {
        constraint,
        limits,
        solver: Solver::read(table, Setting { problem, errors, steps, limits })?,
    }))
}

impl Variational {
    /// The estimate at each of the cost's steps.
    fn minimise(&self, cost: &Cost, preconditioner: &mut Preconditioner) -> Result<Vec<Estimate>> {
        let (solver, meter) = (self.solver.for_window(cost), cost.meter);
        let mut point = cost.evaluate(vec![0.0; cost.controls()])?;
        meter.note(|diagnostics| {
            (diagnostics.solver, diagnostics.cost_before) =
                (solver.name().into(), diagnostics.cost_before + point.cost)
        });
        meter.trace(false, || Ok(point.cost));
        let mut factorisation = None;
        let mut inner = |window: &Linearised| {
            let began = meter.seconds();
            let step = match solver {
                Solver::Forcing(_) | Solver::ForcingOrDual(_) => {
                    forcing::solve(window, self.limits, preconditioner)
                }
                Solver::Dual => dual::solve(window, self.limits),
                Solver::State(approximation) => state::solve(window, self.limits, *approximation),
                Solver::Saddle(saddle) => saddle.solve(window, self.limits),
                Solver::Direct => {
                    let known =
                        factorisation.take().filter(|_| cost.model.is_linear() && window.scale == 1.0);
                    let current = known.map_or_else(|| Factorisation::new(window), Ok)?;
                    let step = current.solve(window);
                    factorisation = Some(current).filter(|_| window.scale == 1.0);
                    step
                }
            };
            let seconds = meter.seconds() - began;
            meter.note(|diagnostics| diagnostics.solver_seconds += seconds);
            step
        };
        let is_direct = matches!(solver, Solver::Direct);
        if cost.observations() > 0 {
            point = outer::minimise(cost, point, self.limits, is_direct, &mut inner)?;
        }
        meter.note(|diagnostics| diagnostics.cost_after += point.cost);

        let std = match factorisation.filter(|_| cost.model.is_linear()) {
            Some(factorisation) => factorisation.std(),
            None if is_direct => Factorisation::new(&Linearised::new(cost, &point)?)?.std(),
            None => vec![Vec::new(); cost.times()],
        };
        let states = (cost.first_step..).zip(point.trajectory.each_column()).zip(std);
        Ok(states.map(|((step, state), std)| Estimate { step, mean: state.to_vec(), std }).collect())
    }
}

impl Method for Variational {
    fn analyse(
        &self,
        problem: &Problem,
        prior: &Checkpoint,
        window: &Window,
        cache: &mut Session,
    ) -> Result<Analysis> {
        let (errors, meter) = (self.constraint.errors(problem)?, Meter::new(problem.inspection));
        let mut preconditioner =
            Preconditioner::new(self.solver.preconditioner(), problem, &[self.constraint as u8], cache);
        let mut estimates = Vec::new();
        if self.constraint == Constraint::None {
            let mut state = prior.state().to_vec();
            for (step, observed) in
                (window.first_step..).zip(window.steps.chunks(1)).skip(window.first_output())
            {
                if step > 0 {
                    model::advance(&*problem.model, step - 1, &state.clone(), &mut state)?;
                }
                estimates.extend(self.minimise(
                    &Cost::new(&*problem.model, &state, errors, step, observed, &meter),
                    &mut preconditioner,
                )?);
                state.copy_from_slice(&estimates[estimates.len() - 1].mean);
            }
        } else {
            estimates = self.minimise(
                &Cost::new(&*problem.model, prior.state(), errors, window.first_step, &window.steps, &meter),
                &mut preconditioner,
            )?;
            estimates.drain(..window.first_output());
        }
        preconditioner.finish();
        let checkpoint = Checkpoint::of_state(estimates[estimates.len() - 1].mean.clone());
        Ok(Analysis { estimates, checkpoint, diagnostics: meter.finish() })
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
