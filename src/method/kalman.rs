//! The Kalman filter and its reduced-rank forms (Freitag 2020, sections 2.2 and 4; Green 2019,
//! section 2.1).
//!
//! All carry a square root of the covariance, which therefore stays symmetric and positive, and all
//! update it alike. They differ in how they keep it small through a model step.

use super::cache::Session;
use super::ensemble::members;
use super::forecast::Outlook;
use super::inflation::Inflation;
use super::projection::{Projection, Reduction, Subject};
use super::transform::Transform;
use super::{Analysis, Checkpoint, Diagnostics, Estimate, Method, Problem};
use crate::covariance::{Compact, Covariance};
use crate::error::{Result, bail};
use crate::formats::settings::Table;
use crate::linalg::dense::{self, multiply_add, product};
use crate::linalg::{Block, memory, vector};
use crate::model;
use crate::observation::Window;

enum Form {
    /// With a projection, the covariance lives in its subspace (Green 2019, section 2.1.3).
    Full(Option<Projection>),
    /// The columns evolve by the nonlinear model, and take only the noise that lies in their span.
    Seek { rank: usize },
    /// The leading part of the noise joins the columns, and the leading part of the sum stays.
    Rrsqrt { rank: usize, noise: Option<Block> },
}

struct Kalman {
    form: Form,
    inflation: Inflation,
}

fn read(table: &Table, problem: &Problem, form: Form) -> Result<Box<dyn Method>> {
    if matches!(form, Form::Full(Some(_))) {
        problem.background.warn_of_an_unused_ensemble();
        problem.background.warn_if_not_carried();
    } else {
        problem.background.warn_of_what_a_filter_ignores();
    }
    problem.require_adjoints(!matches!(form, Form::Seek { .. }))?;
    if problem.background.covariance.is_none() && problem.background.ensemble.is_none() {
        bail!(Invalid, "a Kalman filter needs `background.covariance` or `background.ensemble`");
    }
    Ok(Box::new(Kalman { form, inflation: Inflation::read(table)? }))
}

pub fn read_full(table: &Table, problem: &Problem, _: usize) -> Result<Box<dyn Method>> {
    let projection = Projection::read(table, problem)?;
    match &projection {
        Some(projection) if projection.starts_in_full() => {
            bail!(Invalid, "a Kalman filter needs its subspace from the start; set method.projection.file")
        }
        Some(_) if problem.background.covariance.is_none() => {
            bail!(Invalid, "a projection needs `background.covariance`")
        }
        Some(_) => {}
        None => {
            let widest = [&problem.background.covariance, &problem.model_error]
                .into_iter()
                .flatten()
                .map(|root| root.controls())
                .fold(problem.size(), usize::max);
            memory::require(
                problem.size() as f64 * (9.0 * problem.size() as f64 + 3.0 * widest as f64),
                "method \"kalman\"",
                "use \"letkf\" or \"rrsqrt\"",
            )?;
        }
    }
    read(table, problem, Form::Full(projection))
}

fn read_rank(table: &Table, problem: &Problem) -> Result<usize> {
    let rank = table.at_least("rank", 1, Some(40))?.min(problem.size());
    memory::require(
        12.0 * (rank + 10) as f64 * problem.size() as f64,
        "this rank",
        "lower method.rank, or use \"3dvar\"",
    )
    .map(|()| rank)
}

pub fn read_seek(table: &Table, problem: &Problem, _: usize) -> Result<Box<dyn Method>> {
    read(table, problem, Form::Seek { rank: read_rank(table, problem)? })
}

pub fn read_rrsqrt(table: &Table, problem: &Problem, _: usize) -> Result<Box<dyn Method>> {
    let rank = read_rank(table, problem)?;
    read(
        table,
        problem,
        Form::Rrsqrt {
            rank,
            noise: problem.model_error.as_ref().map(|noise| noise.leading(rank)).transpose()?,
        },
    )
}

/// The best root of at most `rank` columns.
fn truncated(root: Block, rank: usize) -> Result<Block> {
    if root.columns() <= rank {
        return Ok(root);
    }
    let dense::Svd { mut left, values, .. } = dense::svd(&root)?;
    left.truncate(rank);
    left.scale_columns(|j| values[j]);
    Ok(left)
}

impl Kalman {
    /// The covariance that a checkpoint has, in whatever form, or else the background's.
    fn resume(&self, problem: &Problem, prior: &Checkpoint) -> Result<Block> {
        let rank = match &self.form {
            Form::Full(projection) => {
                projection.as_ref().map_or(problem.size(), |projection| projection.rank)
            }
            Form::Seek { rank } | Form::Rrsqrt { rank, .. } => *rank,
        };
        let carried =
            prior.get(Checkpoint::CARRIED).filter(|_| prior.get(Checkpoint::CARRIED_BASIS).is_none());
        let ensemble = prior.get(Checkpoint::MEMBERS).or(problem.background.ensemble.as_ref());
        let mut root = match (carried, ensemble, &problem.background.covariance) {
            (Some(root), ..) => root.clone(),
            (None, Some(ensemble), _) => members::root(ensemble),
            (None, None, Some(covariance)) if rank < problem.size() => covariance.leading(rank)?,
            (None, None, Some(covariance)) => covariance.compact().root.clone(),
            (None, None, None) => bail!(Invalid, "there is no covariance to start from"),
        };
        root = truncated(root, rank)?;
        if matches!(self.form, Form::Seek { .. }) {
            // Spare columns give the noise somewhere to go.
            root.append(&vec![0.0; problem.size() * (rank - root.columns())]);
        }
        Ok(root)
    }

    /// The root one step on from `state`, whose successor is `next`.
    fn predict(
        &self,
        problem: &Problem,
        step: u64,
        [state, next]: [&[f64]; 2],
        root: Block,
        reduction: Option<&Reduction>,
    ) -> Result<Block> {
        let noise = problem.model_error.as_ref();
        let tangent = |root: &Block| {
            let mut stepped = root.clone();
            problem.model.tangent(step, state, root, &mut stepped).map(|()| stepped)
        };
        // Adds noise to a root that is given by its weights on a basis.
        let within = |basis: &Block, mut weights: Block, noise: Option<&Block>| {
            weights.append(noise.map_or(&[], |noise| noise));
            product(basis.view(), Compact::of_sum(weights, None).root.view())
        };
        match (&self.form, reduction) {
            (Form::Full(_), None) => Ok(Compact::of_sum(tangent(&root)?, noise).root),
            (Form::Full(_), Some(Reduction { restriction, prolongation, model, model_error, .. })) => {
                let weights = match problem.model.is_linear() {
                    true => product(model.view(), product(restriction.t(), root.view()).view()),
                    false => product(restriction.t(), tangent(&root)?.view()),
                };
                Ok(within(prolongation, weights, model_error.as_ref().map(|compact| &compact.root)))
            }
            (Form::Seek { .. }, _) => {
                let (mut displaced, mut stepped) = (root.clone(), root);
                displaced.add_to_columns(1.0, state);
                model::advance(&*problem.model, step, &displaced, &mut stepped)?;
                stepped.add_to_columns(-1.0, next);
                let (basis, triangle) = dense::qr(&stepped);
                Ok(within(&basis, triangle, noise.map(|noise| noise.restricted(&basis).root).as_ref()))
            }
            (Form::Rrsqrt { rank, noise }, _) => {
                let mut stepped = tangent(&root)?;
                stepped.append(noise.as_ref().map_or(&[], |noise| noise));
                truncated(stepped, *rank)
            }
        }
    }

    fn projection(&self) -> Option<&Projection> {
        if let Form::Full(projection) = &self.form { projection.as_ref() } else { None }
    }
}

impl Method for Kalman {
    fn analyse(
        &self,
        problem: &Problem,
        prior: &Checkpoint,
        window: &Window,
        cache: &Session,
    ) -> Result<Analysis> {
        let (mut state, mut root, mut diagnostics) =
            (prior.state().to_vec(), self.resume(problem, prior)?, Diagnostics::default());
        let reduce = |(projection, background): (&Projection, &Covariance)| {
            let about = (window.first_step, prior.state());
            projection.reduce(
                &Subject {
                    problem,
                    background,
                    model_error: problem.model_error.as_ref(),
                    about,
                    steps: &window
                        .steps
                        .iter()
                        .map(|observed| observed.linearised(prior.state()))
                        .collect::<Result<Vec<_>>>()?,
                    prior,
                },
                cache,
            )
        };
        let reduction =
            self.projection().zip(problem.background.covariance.as_ref()).map_or(Ok(None), reduce)?;
        if let Some(reduction) = &reduction {
            reduction.report(&mut diagnostics);
            let weights = if prior.get(Checkpoint::CARRIED).is_some() {
                product(reduction.restriction.t(), root.view())
            } else {
                reduction.background.root.clone()
            };
            root = product(reduction.prolongation.view(), weights.view());
        }
        let (mut inflating, mut estimates) = (self.inflation.resume(prior), Vec::new());
        for (step, observed) in (window.first_step..).zip(&window.steps).skip(window.first_output()) {
            if step > 0 {
                let before = state.clone();
                model::advance(&*problem.model, step - 1, &before, &mut state)?;
                root = self.predict(problem, step - 1, [&before, &state], root, reduction.as_ref())?;
                // Until a projection has seen an observation, it has no subspace to stay in.
                root = truncated(root, self.projection().map_or(usize::MAX, |projection| projection.rank))?;
            }
            if !observed.is_empty() {
                let (mut seen, mut innovations, before) = (
                    Block::zeros(observed.len(), root.columns()),
                    vec![0.0; observed.len()],
                    root.row_norms(),
                );
                observed.linearised(&state)?.tangent(&root, &mut seen);
                observed.innovations(&state, &mut innovations)?;
                let transform = Transform::new(&Block::from_view(seen.t()))?;
                let weights = transform.weights(&innovations);
                multiply_add(
                    dense::view_mut(&mut state, problem.size()),
                    1.0,
                    root.view(),
                    dense::view(&weights, weights.len()),
                );
                transform.shrink(&mut root);
                if inflating.is_active() {
                    let reached: Vec<bool> = root
                        .row_norms()
                        .iter()
                        .zip(&before)
                        .map(|(after, before)| *after < (1.0 - 1e-12) * before)
                        .collect();
                    inflating.adapt(&innovations, &seen);
                    inflating.apply(&mut root, &before, &reached, problem, std::slice::from_ref(observed));
                }
                diagnostics.cost_before += vector::dot(&innovations, &innovations) / 2.0;
            }
            problem.bounds.clamp(&mut state);
            diagnostics.cost_after += observed.misfit(&state)?;
            estimates.push(Estimate { step, mean: state.clone(), std: root.row_norms() });
        }
        diagnostics.inflation = inflating.factor;
        Ok(Analysis {
            estimates,
            checkpoint: inflating.remember(Checkpoint::of_state(state).with(Checkpoint::CARRIED, root)),
            diagnostics,
        })
    }

    fn outlook(&self, problem: &Problem, from: &Checkpoint, _: u64) -> Result<Outlook> {
        Ok(Outlook::Normal {
            root: Some(self.resume(problem, from)?),
            is_dense: matches!(self.form, Form::Full(None)),
            with_std: true,
        })
    }
}
