//! Incremental 4D-Var. The strong constraint is the weak one without model error, and 3D-Var is a
//! window of no length at each step.

mod cost;
mod linearised;
mod meter;
mod outer;
mod preconditioner;
mod reduced;
mod solver;

use std::ops::Range;

use super::cache::Session;
use super::projection::{Projection, Subject};
use super::{Analysis, Checkpoint, Estimate, Method, Problem};
use crate::error::{Result, bail};
use crate::formats::settings::Table;
use crate::linalg::memory;
use crate::model;
use crate::observation::Window;
use cost::{Cost, Errors, Point};
use linearised::Linearised;
use meter::Meter;
use outer::Limits;
use preconditioner::Preconditioner;
use reduced::Reduced;
use solver::{Setting, Solver, Work};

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
    projection: Option<Projection>,
    /// Whether a projection's answer is only where the full solve starts.
    refine: bool,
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
    let solver =
        Solver::read(table, Setting { problem, errors, steps, limits, repeats: problem.model.is_linear() })?;
    let (projection, keys) = (Projection::read(table, problem)?, table.table("projection")?);
    let refine = keys.exists()
        && keys.get::<String>("kind")?.is_none_or(|kind| kind != "none")
        && keys.get("refine")?.unwrap_or(false);
    if projection.is_some()
        && !refine
        && solver.preconditioner().is_some_and(|settings| settings.multilevel.is_some())
    {
        bail!(
            Invalid,
            "a projected problem has no grid for preconditioner \"multilevel\"; use \"lanczos\", or set method.projection.refine"
        );
    }
    Ok(Box::new(Variational { constraint, limits, solver, projection, refine }))
}

/// One cycle in progress.
struct Cycle<'a> {
    method: &'a Variational,
    problem: &'a Problem,
    prior: &'a Checkpoint,
    cache: &'a Session<'a>,
    full: Work<'a>,
    reduced: Work<'a>,
}

impl<'a> Cycle<'a> {
    fn new(
        method: &'a Variational,
        problem: &'a Problem,
        prior: &'a Checkpoint,
        cache: &'a Session<'a>,
    ) -> Self {
        let work = |settings, space: &[u8]| {
            let preconditioner = Preconditioner::new(
                settings,
                problem,
                &[&[method.constraint as u8], space].concat(),
                prior.number(Checkpoint::STALE_CYCLES).unwrap_or(0.0) as u64,
                cache,
            );
            Work { solver: &method.solver, limits: method.limits, preconditioner, factorised: None }
        };
        let settings = method.solver.preconditioner();
        let reduced = work(
            settings.filter(|settings| settings.multilevel.is_none()),
            method.projection.as_ref().map_or(&[0], Projection::fingerprint),
        );
        Self { method, problem, prior, cache, full: work(settings, &[]), reduced }
    }

    /// The answer in the projection's subspace, if there is one.
    fn minimise_projected(&mut self, cost: &Cost, point: Point) -> Result<(Point, bool)> {
        let last = cost.times().saturating_sub(2);
        let (about, Errors { background, model }) =
            ((cost.first_step + last as u64, point.trajectory.column(last)), cost.errors);
        let subject = Subject {
            problem: self.problem,
            background,
            model_error: model,
            about,
            steps: cost.steps,
            prior: self.prior,
        };
        let Some(reduction) = self
            .method
            .projection
            .as_ref()
            .map_or(Ok(None), |projection| projection.reduce(&subject, self.cache))?
        else {
            return Ok((point, false));
        };
        cost.meter.note(|diagnostics| reduction.report(diagnostics));
        let mut inner = |window: &Linearised| {
            Reduced::new(window, &reduction)?.step(&mut |reduced| self.reduced.solve(reduced))
        };
        Ok((outer::descend(cost, point, self.method.limits, &mut inner)?, !self.method.refine))
    }

    /// The estimate at each of the cost's steps.
    fn minimise(&mut self, cost: &Cost) -> Result<Vec<Estimate>> {
        let (mut point, meter) = (cost.evaluate(vec![0.0; cost.controls()])?, cost.meter);
        meter.note(|diagnostics| diagnostics.cost_before += point.cost);
        meter.trace(false, || Ok(point.cost));
        let (is_direct, mut is_projected) = (matches!(self.method.solver, Solver::Direct), false);
        if cost.observations() > 0 {
            (point, is_projected) = self.minimise_projected(cost, point)?;
            if !is_projected {
                point = outer::minimise(cost, point, self.method.limits, is_direct, &mut |window| {
                    self.full.solve(window)
                })?;
            }
        }
        meter.note(|diagnostics| diagnostics.cost_after += point.cost);

        let std = match is_direct && !is_projected {
            true => self.full.factorise(&Linearised::new(cost, &point)?)?.std(),
            false => vec![Vec::new(); cost.times()],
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
        cache: &Session,
    ) -> Result<Analysis> {
        let (errors, meter) = (self.constraint.errors(problem)?, Meter::new(problem.inspection));
        let (mut cycle, mut estimates) = (Cycle::new(self, problem, prior, cache), Vec::new());
        if self.constraint == Constraint::None {
            let mut state = prior.state().to_vec();
            for (step, observed) in
                (window.first_step..).zip(window.steps.chunks(1)).skip(window.first_output())
            {
                if step > 0 {
                    model::advance(&*problem.model, step - 1, &state.clone(), &mut state)?;
                }
                estimates.extend(cycle.minimise(&Cost::new(
                    &*problem.model,
                    &state,
                    errors,
                    step,
                    observed,
                    &meter,
                ))?);
                state.copy_from_slice(&estimates[estimates.len() - 1].mean);
            }
        } else {
            estimates = cycle.minimise(&Cost::new(
                &*problem.model,
                prior.state(),
                errors,
                window.first_step,
                &window.steps,
                &meter,
            ))?;
            estimates.drain(..window.first_output());
        }
        let stale_cycles = cycle.full.preconditioner.finish().max(cycle.reduced.preconditioner.finish());
        let mut checkpoint = Checkpoint::of_state(estimates[estimates.len() - 1].mean.clone())
            .with_number(Checkpoint::STALE_CYCLES, stale_cycles as f64);
        if let Some(projection) = &self.projection {
            checkpoint = projection.remember(
                problem,
                cache,
                prior,
                estimates.iter().map(|estimate| &estimate.mean[..]),
                checkpoint,
            );
        }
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
