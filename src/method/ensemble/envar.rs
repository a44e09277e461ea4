//! 4D ensemble-variational assimilation, which needs no adjoint.
//!
//! The members run freely through the window. The increment at each step is their anomalies there,
//! each times a smooth field of weights that is the same at all steps, and conjugate gradients
//! finds those weights. The ensemble's spread is then updated by the transform filter, and its
//! mean is moved to the variational analysis.

use super::global::Departures;
use super::{Filter, Localisation, Scheme, members};
use crate::covariance::flow::Localised;
use crate::covariance::{self, Covariance};
use crate::error::{Context, Result};
use crate::formats::settings::Table;
use crate::linalg::cg::{ConjugateGradients, Stop};
use crate::linalg::{Block, vector};
use crate::method::cache::Session;
use crate::method::forecast::Outlook;
use crate::method::{Analysis, Checkpoint, Method, Problem};
use crate::observation::{Observed, Window};

struct EnVar {
    filter: Filter,
    localisation: Covariance,
    tolerance: f64,
    max_iterations: usize,
    /// The most times that conjugate gradients starts.
    outer_loops: usize,
}

pub fn read(table: &Table, problem: &Problem, window: usize) -> Result<Box<dyn Method>> {
    problem.background.warn_of_what_a_filter_ignores();
    problem.require_adjoints(false)?;
    let filter = Filter::read(table, problem, Scheme::Transform, Localisation::Optional, 2 * window + 10)?;
    Ok(Box::new(EnVar {
        localisation: covariance::localisation(&problem.grid, filter.radius).at(table.name("radius"))?,
        filter,
        tolerance: table
            .checked("tolerance", "between 0 and 1", |&tolerance| tolerance > 0.0 && tolerance < 1.0)?
            .unwrap_or(1e-6),
        max_iterations: table.at_least("max_iterations", 1, Some(1000))?,
        outer_loops: table.at_least("outer_loops", 1, Some(50))?,
    }))
}

impl Method for EnVar {
    fn analyse(
        &self,
        problem: &Problem,
        prior: &Checkpoint,
        window: &Window,
        _: &Session,
    ) -> Result<Analysis> {
        let (mut run, mut members) = self.filter.start(problem, prior, window.cycle)?;
        let (first_step, steps) =
            (window.first_step + window.first_output() as u64, &window.steps[window.first_output()..]);
        let (mut ensembles, mut departures) = (Vec::new(), Departures::none(self.filter.members));
        for (step, observed) in (first_step..).zip(steps) {
            if step > 0 {
                run.propagator.advance(step - 1, &mut members)?;
            }
            departures.extend(&members, observed)?;
            ensembles.push(members.clone());
        }
        if !departures.innovations.is_empty() {
            let roots: Vec<Localised> =
                ensembles.iter().map(|members| Localised::new(members, &self.localisation)).collect();
            run.diagnostics.cost_before = vector::dot(&departures.innovations, &departures.innovations) / 2.0;
            let linearised = steps
                .iter()
                .zip(&ensembles)
                .map(|(observed, members)| observed.linearised(&members::mean(members)))
                .collect::<Result<Vec<_>>>()?;
            let fields = self.weights(&roots, &linearised, &departures.innovations, &mut run.diagnostics)?;
            let analysed = |(members, root): (&Block, &Localised)| {
                let mut state = members::mean(members);
                root.add_weighted(&fields, &mut state);
                state
            };
            let means: Vec<Vec<f64>> = ensembles.iter().zip(&roots).map(analysed).collect();
            drop(roots);
            run.update(&mut ensembles, departures, first_step, steps)?;
            for (members, mean) in ensembles.iter_mut().zip(&means) {
                members::centre_on(members, mean);
                problem.bounds.clamp(members);
            }
        }
        let estimates =
            (first_step..).zip(&ensembles).map(|(step, members)| members::estimate(step, members)).collect();
        run.finish(estimates, ensembles.pop().unwrap_or(members), window)
    }

    fn outlook(&self, problem: &Problem, from: &Checkpoint, cycle: u64) -> Result<Outlook> {
        self.filter.outlook(problem, from, cycle)
    }
}

impl EnVar {
    /// Solves `(I + Gᵀ G) α = Gᵀ d`, and returns each member's field of weights.
    fn weights(
        &self,
        roots: &[Localised],
        steps: &[Observed],
        innovations: &[f64],
        diagnostics: &mut crate::method::Diagnostics,
    ) -> Result<Block> {
        let (localisation, count, size) = (&self.localisation, self.filter.members, roots[0].size());
        let fields_of = |control: &[f64]| {
            let mut fields = Block::zeros(localisation.size(), count);
            localisation.root(control, &mut fields);
            fields
        };
        // `Gᵀ` of the departures that `departures` gives for each step.
        let gather = |departures: &mut dyn FnMut(&Localised, &Observed) -> Vec<f64>, out: &mut [f64]| {
            let mut fields = Block::zeros(localisation.size(), count);
            for (root, observed) in roots.iter().zip(steps).filter(|(_, observed)| !observed.is_empty()) {
                let mut gradient = vec![0.0; size];
                observed.add_adjoint(&mut departures(root, observed), &mut gradient);
                root.add_weighted_transpose(&gradient, &mut fields);
            }
            localisation.root_transpose(&fields, out);
        };
        let hessian = |control: &Vec<f64>, out: &mut Vec<f64>| {
            let fields = fields_of(control);
            let mut observe = |root: &Localised, observed: &Observed| {
                let (mut increment, mut departures) = (vec![0.0; size], vec![0.0; observed.len()]);
                root.add_weighted(&fields, &mut increment);
                observed.tangent(&increment, &mut departures);
                departures
            };
            gather(&mut observe, out);
            vector::add(out, 1.0, control);
            Ok(())
        };
        let (mut control, mut rest) = (vec![0.0; localisation.controls() * count], innovations);
        let mut right_side = control.clone();
        gather(
            &mut |_, observed| rest.split_off(..observed.len()).unwrap_or_default().to_vec(),
            &mut right_side,
        );

        let (mut residual, began) = (right_side.clone(), std::time::Instant::now());
        diagnostics.stopped_short = true;
        while diagnostics.stopped_short && diagnostics.outer_loops < self.outer_loops as u64 {
            let known = vector::norm(&control);
            let solved = ConjugateGradients::new(&hessian, self.max_iterations).solve(
                residual.clone(),
                &mut |iterate| {
                    diagnostics.iterations += 1;
                    iterate.residual_norm <= self.tolerance * vector::norm(iterate.solution).max(known)
                },
            )?;
            vector::add(&mut control, 1.0, &solved.solution);
            diagnostics.outer_loops += 1;
            diagnostics.stopped_short = solved.stop == Stop::MaxIterations;
            if diagnostics.stopped_short {
                hessian(&control, &mut residual)?;
                vector::combine(&mut residual, -1.0, 1.0, &right_side);
                diagnostics.hessian_products += 1;
            }
        }
        if diagnostics.hessian_products > 0 {
            let outcome = if diagnostics.stopped_short {
                "the solve stopped short of its tolerance"
            } else {
                "the solve was restarted"
            };
            diagnostics
                .warnings
                .push(format!("{outcome}: it reached method.max_iterations = {}", self.max_iterations));
        }
        diagnostics.hessian_products += diagnostics.iterations;
        diagnostics.hessian_seconds = began.elapsed().as_secs_f64();
        Ok(fields_of(&control))
    }
}
