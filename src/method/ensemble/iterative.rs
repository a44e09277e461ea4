//! The iterative ensemble Kalman smoother: Gauss-Newton in the space of the members, with the
//! ensemble's own run in place of a tangent linear model.
//!
//! It adjusts the members as they were `lag` windows back, and their model noise since, to the
//! newest window's observations. Older observations are in those members already.

use super::global::Departures;
use super::{Filter, Localisation, Scheme, members};
use crate::error::Result;
use crate::formats::settings::Table;
use crate::linalg::dense::{self, multiply_add};
use crate::linalg::{Block, vector};
use crate::method::cache::Session;
use crate::method::forecast::Outlook;
use crate::method::transform::Transform;
use crate::method::{Analysis, Checkpoint, Method, Problem};
use crate::model;
use crate::observation::Window;

struct Iterative {
    filter: Filter,
    lag: usize,
    max_iterations: usize,
    /// The change of the weights, in standard deviations of the prior, at which to stop.
    tolerance: f64,
}

pub fn read(table: &Table, problem: &Problem, window: usize) -> Result<Box<dyn Method>> {
    problem.background.warn_of_what_a_filter_ignores();
    let lag = table.at_least("lag", 1, Some(1))?;
    let held =
        window.saturating_add(if problem.model_error.is_some() { lag.saturating_mul(4 * window) } else { 4 });
    let filter = Filter::read(table, problem, Scheme::Transform, Localisation::None, held)?;
    Ok(Box::new(Iterative {
        filter,
        lag,
        max_iterations: table.at_least("max_iterations", 1, Some(20))?,
        tolerance: table.positive("tolerance", Some(1e-3))?,
    }))
}

/// Rows `part * size..` of a stack of states and noises.
fn part(stack: &Block, size: usize, part: usize) -> Block {
    Block::from_view(stack.view().subrows(part * size, size))
}

fn stacked(parts: &[Block]) -> Block {
    let (size, count) = (parts[0].rows(), parts[0].columns());
    Block::from_fn(size * parts.len(), count, |i, member| parts[i / size].at(i % size, member))
}

/// Runs a stack's members from `first_step`, and shows `visit` each of the `steps + 1` times.
fn integrate(
    problem: &Problem,
    stack: &Block,
    first_step: u64,
    steps: usize,
    mut visit: impl FnMut(usize, &Block) -> Result<()>,
) -> Result<()> {
    let mut members = part(stack, problem.size(), 0);
    for k in 0..=steps {
        if k > 0 {
            model::advance(&*problem.model, first_step + k as u64 - 1, &members.clone(), &mut members)?;
        }
        if k > 0 && problem.model_error.is_some() {
            vector::add(&mut members, 1.0, &part(stack, problem.size(), k));
        }
        problem.bounds.clamp(&mut members);
        visit(k, &members)?;
    }
    Ok(())
}

impl Method for Iterative {
    fn analyse(
        &self,
        problem: &Problem,
        prior: &Checkpoint,
        window: &Window,
        _: &Session,
    ) -> Result<Analysis> {
        let (size, count, length) = (problem.size(), self.filter.members, window.steps.len() - 1);
        let (mut run, members) = self.filter.start(problem, prior, window.cycle)?;
        let noises = |steps: usize| if problem.model_error.is_some() { steps } else { 0 };
        let behind = prior.number(Checkpoint::LAG).map_or(0, |steps| steps as usize);
        let fits = |stack: &&Block| {
            behind / length < self.lag
                && (stack.rows(), stack.columns()) == (size * (1 + noises(behind)), count)
        };
        let (behind, mut parts) = match prior.get(Checkpoint::LAGGED).filter(fits) {
            Some(stack) => (behind, (0..=noises(behind)).map(|k| part(stack, size, k)).collect()),
            None => (0, vec![members]),
        };
        parts.extend((0..length).filter_map(|_| run.propagator.noise()));
        let (mut anomalies, first_step) = (stacked(&parts), window.first_step - behind as u64);
        let mean = members::remove_mean(&mut anomalies);

        // In a long window the cost has many minima, so the observations come in by stages.
        let observed: Vec<usize> = (0..=length).filter(|&k| !window.steps[k].is_empty()).collect();
        let stages = if problem.is_linear() { 1 } else { observed.len().min(4).min(self.max_iterations) };
        let (mut weights, mut transform) = (vec![0.0; count], None::<Transform>);
        let stack_at = |weights: &[f64], transform: &Option<Transform>| {
            let (mut stack, mut centre) = (anomalies.clone(), mean.clone());
            multiply_add(
                dense::view_mut(&mut centre, mean.len()),
                ((count - 1) as f64).sqrt().recip(),
                anomalies.view(),
                dense::view(weights, count),
            );
            transform.iter().for_each(|transform| transform.shrink(&mut stack));
            stack.add_to_columns(1.0, &centre);
            stack
        };
        for iteration in (1..=self.max_iterations).take_while(|_| !observed.is_empty()) {
            let (horizon, mut departures) = (
                observed[(observed.len() * iteration.min(stages)).div_ceil(stages) - 1],
                Departures::none(count),
            );
            integrate(
                problem,
                &stack_at(&weights, &transform),
                first_step,
                behind + horizon,
                |k, members| {
                    k.checked_sub(behind).map_or(Ok(()), |k| departures.extend(members, &window.steps[k]))
                },
            )?;
            if iteration == 1 {
                run.inflating.adapt(&departures.innovations, &departures.anomalies);
            }
            // Undoing the last shrinking gives the sensitivity to the prior's anomalies.
            let mut sensitivity = Block::from_view(departures.anomalies.t().subcols(0, count));
            transform
                .inspect(|transform| transform.apply(&mut sensitivity, |inverse| inverse.sqrt().recip()));
            let mut data = departures.innovations;
            multiply_add(
                dense::view_mut(&mut data, sensitivity.rows()),
                1.0,
                sensitivity.view(),
                dense::view(&weights, count),
            );
            if iteration <= stages {
                run.diagnostics.cost_before = vector::dot(&data, &data) / 2.0;
            }
            let next = Transform::new(&Block::from_view(sensitivity.t()))?;
            let before = std::mem::replace(&mut weights, next.weights(&data));
            transform = Some(next);
            run.diagnostics.iterations += 1;
            if problem.is_linear()
                || iteration >= stages && vector::rms_difference(&weights, &before) <= self.tolerance
            {
                break;
            }
            if iteration == self.max_iterations {
                run.diagnostics.stopped_short = true;
                run.diagnostics.warnings.push(format!("the solve stopped short of its tolerance: method.max_iterations = {iteration} was reached"));
            }
        }
        let mut stack = [stack_at(&weights, &transform)];
        if !observed.is_empty() {
            let before = run.inflating.is_active().then(|| anomalies.row_norms());
            run.restore(&mut stack, before, &vec![true; mean.len()], window.first_step, &window.steps);
        }

        let dropped = if behind / length + 1 < self.lag { 0 } else { length };
        let (mut estimates, mut lagged, mut last) = (Vec::new(), Vec::new(), Block::default());
        integrate(problem, &stack[0], first_step, behind + length, |k, members| {
            estimates.extend(
                (k >= behind + window.first_output())
                    .then(|| members::estimate(first_step + k as u64, members)),
            );
            lagged.extend((k == dropped).then(|| members.clone()));
            if k == behind + length {
                last = members.clone();
            }
            Ok(())
        })?;
        let mut analysis = run.finish(estimates, last, window)?;
        if self.lag > 1 {
            lagged.extend((dropped + 1..=noises(behind + length)).map(|k| part(&stack[0], size, k)));
            analysis.checkpoint = analysis
                .checkpoint
                .with(Checkpoint::LAGGED, stacked(&lagged))
                .with_number(Checkpoint::LAG, (behind + length - dropped) as f64);
        }
        Ok(analysis)
    }

    fn outlook(&self, problem: &Problem, from: &Checkpoint, cycle: u64) -> Result<Outlook> {
        self.filter.outlook(problem, from, cycle)
    }
}
