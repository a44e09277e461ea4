//! One cycle of a variational method, once its background covariance is known.

use super::cost::{Cost, Errors, Point};
use super::linearised::Linearised;
use super::meter::Meter;
use super::outer;
use super::posterior::{self, Posterior, Uncertainty};
use super::preconditioner::Preconditioner;
use super::reduced::Reduced;
use super::solver::{Solver, Work};
use super::{Flow, Kind, Variational};
use crate::error::Result;
use crate::linalg::{Block, vector};
use crate::method::cache::Session;
use crate::method::projection::{Projection, Reduction, Subject};
use crate::method::{Analysis, Checkpoint, Estimate, Problem};
use crate::model;
use crate::observation::{Observed, Window};

pub struct Cycle<'a> {
    method: &'a Variational,
    problem: &'a Problem,
    prior: &'a Checkpoint,
    cache: &'a Session<'a>,
    full: Work<'a>,
    reduced: Work<'a>,
    /// The last posterior, and a hash of all that it depends on. A linear model with a fixed
    /// network has the same one in every cycle.
    posterior: Option<(Block, Posterior)>,
    /// What the next cycle's background covariance is made from.
    carried: Vec<Block>,
}

impl<'a> Cycle<'a> {
    pub fn new(
        method: &'a Variational,
        problem: &'a Problem,
        prior: &'a Checkpoint,
        cache: &'a Session<'a>,
    ) -> Self {
        let stale_cycles = prior.number(Checkpoint::STALE_CYCLES).unwrap_or(0.0) as u64;
        let work = |settings, space: &[u8]| {
            let preconditioner = Preconditioner::new(
                settings,
                problem,
                &[&[method.kind as u8], space].concat(),
                stale_cycles,
                cache,
            );
            Work { solver: &method.solver, limits: method.limits, preconditioner, factorised: None }
        };
        let settings = method.solver.preconditioner();
        let reduced = work(
            settings.filter(|settings| settings.multilevel.is_none()),
            method.projection.as_ref().map_or(&[0], Projection::fingerprint),
        );
        let stored = |name: &str| prior.get(name).cloned();
        let posterior = stored(Checkpoint::STD_OF).and_then(|of| {
            Some((of, Posterior { std: stored(Checkpoint::STD)?, root: stored(Checkpoint::ROOT)? }))
        });
        Self {
            method,
            problem,
            prior,
            cache,
            full: work(settings, &[]),
            reduced,
            posterior,
            carried: Vec::new(),
        }
    }

    pub fn run(mut self, errors: Errors, window: &Window) -> Result<Analysis> {
        let (problem, meter, mut estimates) = (self.problem, Meter::new(self.problem.inspection), Vec::new());
        let is_fixed = matches!(self.method.flow, Flow::Fixed);
        if self.method.kind == Kind::ThreeD {
            let mut state = self.prior.state().to_vec();
            for (step, observed) in
                (window.first_step..).zip(window.steps.chunks(1)).skip(window.first_output())
            {
                if step > 0 {
                    model::advance(&*problem.model, step - 1, &state.clone(), &mut state)?;
                }
                estimates.extend(self.analyse(&Cost::new(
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
            let mut cost = Cost::new(
                &*problem.model,
                self.prior.state(),
                errors,
                window.first_step,
                &window.steps,
                &meter,
            );
            if !is_fixed {
                cost.varying = blake3::hash(&window.cycle.to_le_bytes());
            }
            estimates = self.analyse(&cost)?;
            estimates.drain(..window.first_output());
        }

        let stale_cycles = self.full.preconditioner.finish().max(self.reduced.preconditioner.finish());
        let mut checkpoint = Checkpoint::of_state(estimates[estimates.len() - 1].mean.clone())
            .with_number(Checkpoint::STALE_CYCLES, stale_cycles as f64);
        if let Some((of, Posterior { std, root })) =
            self.posterior.filter(|_| self.method.uncertainty != Uncertainty::None)
        {
            if is_fixed && (problem.model.is_linear() || self.method.kind == Kind::ThreeD) {
                checkpoint = checkpoint.with(Checkpoint::STD_OF, of).with(Checkpoint::STD, std);
            }
            let is_carried = matches!(self.method.flow, Flow::Carried { .. }) && self.carried.is_empty();
            checkpoint =
                checkpoint.with(if is_carried { Checkpoint::CARRIED } else { Checkpoint::ROOT }, root);
        }
        checkpoint.arrays.extend(
            [Checkpoint::CARRIED, Checkpoint::CARRIED_BASIS].map(String::from).into_iter().zip(self.carried),
        );
        if let Some(projection) = &self.method.projection {
            checkpoint = projection.remember(
                problem,
                self.cache,
                self.prior,
                estimates.iter().map(|estimate| &estimate.mean[..]),
                checkpoint,
            );
        }
        Ok(Analysis { estimates, checkpoint, diagnostics: meter.finish() })
    }

    /// The estimate at each of the cost's steps.
    fn analyse(&mut self, cost: &Cost) -> Result<Vec<Estimate>> {
        let (start, meter) = (cost.evaluate(vec![0.0; cost.controls()])?, cost.meter);
        let mut point = if cost.steps.iter().any(|step| !step.huber.is_empty()) {
            self.solve_robustly(cost, start)?
        } else {
            meter.note(|diagnostics| diagnostics.cost_before += start.cost);
            meter.trace(false, || Ok(start.cost));
            let (point, reduction) = self.solve(cost, start)?;
            self.find_posterior(cost, &point, reduction.as_ref()).map(|()| point)?
        };
        meter.note(|diagnostics| diagnostics.cost_after += point.cost);
        self.problem.bounds.clamp(&mut point.trajectory);
        let posterior = self.posterior.as_ref().filter(|_| self.method.uncertainty != Uncertainty::None);
        let std =
            |k: usize| posterior.map_or_else(Vec::new, |(_, posterior)| posterior.std.column(k).to_vec());
        Ok(point
            .trajectory
            .each_column()
            .enumerate()
            .map(|(k, state)| Estimate {
                step: cost.first_step + k as u64,
                mean: state.to_vec(),
                std: std(k),
            })
            .collect())
    }

    fn solve(&mut self, cost: &Cost, mut point: Point) -> Result<(Point, Option<Reduction>)> {
        let (mut reduction, limits) = (self.reduce(cost, &point)?, self.method.limits);
        if let Some(reduction) = &reduction {
            cost.meter.note(|diagnostics| reduction.report(diagnostics));
            point = outer::descend(cost, point, limits, &mut |window| {
                Reduced::new(window, reduction)?.step(&mut |reduced| self.reduced.solve(reduced))
            })?;
        }
        reduction.take_if(|_| self.method.refine);
        if reduction.is_none() && cost.observations() > 0 {
            let is_direct = matches!(self.method.solver, Solver::Direct);
            point = outer::minimise(cost, point, limits, is_direct, &mut |window| self.full.solve(window))?;
        }
        Ok((point, reduction))
    }

    /// Minimises the Huber cost by reweighted least squares, in which each round lowers it.
    fn solve_robustly(&mut self, plain: &Cost, mut point: Point) -> Result<Point> {
        let (limits, mut moved, mut reduction) = (self.method.limits, f64::INFINITY, None);
        for round in 0.. {
            let reweighted = plain
                .steps
                .iter()
                .zip(point.trajectory.each_column())
                .map(|(step, state)| step.reweighted(state));
            let (steps, rests): (Vec<Observed>, Vec<f64>) = reweighted.collect::<Result<_>>()?;
            let mut cost =
                Cost::new(plain.model, plain.prior, plain.errors, plain.first_step, &steps, plain.meter);
            cost.varying = plain.varying;
            point = cost.evaluate(point.control)?;
            let huber_cost = point.cost + rests.iter().sum::<f64>();
            if round == 0 {
                cost.meter.note(|diagnostics| diagnostics.cost_before += huber_cost);
            }
            let is_settled = moved <= limits.tolerance * vector::norm(&point.control);
            if is_settled || round == 4 * limits.outer_loops {
                if !is_settled {
                    cost.meter.stop_short(format!(
                        "the Huber weights still moved after {round} rounds; raise method.outer_loops"
                    ));
                }
                self.find_posterior(&cost, &point, reduction.as_ref())?;
                point.cost = huber_cost;
                break;
            }
            let before = point.control.clone();
            (point, reduction) = self.solve(&cost, point)?;
            moved = vector::norm(&vector::difference(&point.control, &before));
        }
        Ok(point)
    }

    fn reduce(&self, cost: &Cost, point: &Point) -> Result<Option<Reduction>> {
        let Some(projection) = self.method.projection.as_ref().filter(|_| cost.observations() > 0) else {
            return Ok(None);
        };
        let last = cost.times().saturating_sub(2);
        let (about, Errors { background, model }) =
            ((cost.first_step + last as u64, point.trajectory.column(last)), cost.errors);
        projection.reduce(
            &Subject {
                problem: self.problem,
                background,
                model_error: model,
                about,
                steps: &cost.steps_about(&point.trajectory)?,
                prior: self.prior,
            },
            self.cache,
        )
    }

    fn find_posterior(&mut self, cost: &Cost, point: &Point, reduction: Option<&Reduction>) -> Result<()> {
        let (Variational { uncertainty, limits, flow, fingerprint, .. }, seed) =
            (self.method, self.problem.seed);
        if *uncertainty == Uncertainty::None {
            return Ok(());
        }
        // Its work is no part of the solve's.
        let meter = Meter::new(Default::default());
        let mut uncounted =
            Cost::new(cost.model, cost.prior, cost.errors, cost.first_step, cost.steps, &meter);
        uncounted.varying = cost.varying;
        let window = &Linearised::without_gradient(&uncounted, point)?;
        let mut hasher = blake3::Hasher::new();
        for part in [
            window.identify().as_bytes(),
            self.problem.fingerprint.as_bytes(),
            fingerprint.as_bytes(),
            bytemuck::cast_slice(reduction.map_or(&[], |reduction| &reduction.model[..])),
        ] as [&[u8]; 4]
        {
            hasher.update(part);
        }
        let of = Block::column_of(hasher.finalize().as_bytes().map(f64::from).to_vec());
        if self.posterior.as_ref().is_some_and(|known| known.0 == of) {
            return Ok(());
        }
        self.posterior = None;
        let posterior = match (*uncertainty, reduction) {
            (Uncertainty::Eigenpairs { rank, samples }, _) => {
                posterior::from_eigenpairs(window, seed, rank, samples)?
            }
            (Uncertainty::Samples(count), Some(reduction)) => {
                let (reduced, zero) = (Reduced::new(window, reduction)?, vec![0.0; window.controls()]);
                posterior::sample(window, seed, count, &mut |truths, noise| {
                    for (truth, noise) in truths.each_column_mut().zip(noise.each_column()) {
                        let mut data = window.observed(truth)?;
                        vector::add(&mut data, 1.0, noise);
                        let step = reduced
                            .solve(&zero, &data, &mut |reduced| self.reduced.solve_again(reduced))?
                            .increment;
                        // As far along it as the analysis itself goes.
                        let seen = window.observed(&step)?;
                        let curvature =
                            (vector::dot(&step, &step) + vector::dot(&seen, &seen)).max(f64::MIN_POSITIVE);
                        vector::add(truth, -vector::dot(&seen, &data) / curvature, &step);
                    }
                    Ok(())
                })?
            }
            (Uncertainty::Samples(count), None) => {
                let inverse = self.full.preconditioner.inverse();
                let posterior = posterior::sample(window, seed, count, &mut |truths, noise| {
                    posterior::optimal(window, inverse, limits.max_iterations, truths, noise)
                })?;
                if let &Flow::Carried { rank, .. } = flow {
                    self.carried =
                        posterior::leading(window, inverse, &posterior.root, rank, limits.max_iterations)?
                            .into();
                    self.carried.truncate(if rank < cost.size() { 2 } else { 1 });
                }
                posterior
            }
            _ => self.full.factorise(window)?.posterior(),
        };
        self.posterior = Some((of, posterior));
        Ok(())
    }
}
