//! Runs an analysis forward, with its spread and, on request, members.

use std::ops::Range;

use super::ensemble::members::{self, Propagator};
use super::{Estimate, Problem};
use crate::covariance::{Compact, Covariance};
use crate::error::{Result, bail};
use crate::linalg::random::Purpose;
use crate::linalg::{Block, memory};
use crate::model;

/// What a method knows of the error that a forecast starts with.
pub enum Outlook {
    Ensemble(Block),
    Normal {
        /// Of its covariance; without one, that is the background's.
        root: Option<Block>,
        /// The method holds dense matrices anyway, so a linear model can carry this one exactly.
        is_dense: bool,
        with_std: bool,
    },
}

impl Outlook {
    /// The estimate that a forecast from `state` starts with.
    pub fn at_start(&self, problem: &Problem, step: u64, state: &[f64]) -> Estimate {
        let std = match (self, &problem.background.covariance) {
            (Self::Ensemble(members), _) => return members::estimate(step, members),
            (Self::Normal { root: Some(root), .. }, _) => root.row_norms(),
            (_, Some(covariance)) => {
                members::estimate(step, &members::draw(problem, covariance, 32, 0, Purpose::ForecastMembers))
                    .std
            }
            (_, None) => vec![0.0; state.len()],
        };
        Estimate { step, mean: state.to_vec(), std }
    }
}

/// The members that a caller wants.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Members {
    #[default]
    None,
    Usual,
    Count(usize),
}

/// Takes each step's estimate, and its members if any were asked for.
pub type Emit<'a> = &'a mut dyn FnMut(Estimate, &Block) -> Result<()>;

/// Up to this many elements, a linear model's covariance is always carried exactly.
const SMALL: usize = 300;

/// Steps on from each of `steps` in turn. `cycle` is the first one that has not run.
pub fn run(
    problem: &Problem,
    outlook: Outlook,
    state: &[f64],
    cycle: u64,
    steps: Range<u64>,
    wanted: Members,
    emit: Emit,
) -> Result<()> {
    let (root, is_dense, with_std) = match outlook {
        Outlook::Normal { root, is_dense, with_std } => (root, is_dense, with_std),
        Outlook::Ensemble(mut members) => {
            if matches!(wanted, Members::Count(count) if count != members.columns()) {
                bail!(
                    Invalid,
                    "an ensemble method forecasts with its own {} members; leave the number out",
                    members.columns()
                );
            }
            let mut propagator = Propagator::new(problem, members.columns(), cycle, Purpose::ForecastNoise);
            return steps.into_iter().try_for_each(|step| {
                propagator
                    .advance(step, &mut members)
                    .and_then(|()| emit(members::estimate(step + 1, &members), &members))
            });
        }
    };
    let (size, own) = (problem.size(), root.map(Covariance::of_root));
    let Some(covariance) = own.as_ref().or(problem.background.covariance.as_ref()) else {
        bail!(Invalid, "there is no covariance to forecast from")
    };
    let is_narrow = [Some(covariance), problem.model_error.as_ref()]
        .into_iter()
        .flatten()
        .all(|root| root.controls() <= 100 * SMALL);
    let is_exact = with_std && problem.model.is_linear() && (is_dense || size <= SMALL && is_narrow);
    let mut exact = is_exact.then(|| covariance.compact().root.clone());

    // The spread has its own members, so that asking for others does not change it.
    let affordable = |room: usize, most: usize| (room / size).clamp(16, most);
    let for_std = if with_std && !is_exact { affordable(1 << 20, 100) } else { 0 };
    let for_caller = match wanted {
        Members::None => 0,
        Members::Usual => affordable(1 << 24, 1000),
        Members::Count(count) => count,
    };
    memory::require(
        16.0 * size as f64 * for_caller as f64,
        "a forecast with this many members",
        "ask for fewer",
    )?;
    let start = |count: usize| {
        let mut drawn = members::draw(problem, covariance, count, cycle, Purpose::ForecastMembers);
        drawn.add_to_columns(1.0, state);
        problem.bounds.clamp(&mut drawn);
        (Propagator::new(problem, count, cycle, Purpose::ForecastNoise), drawn)
    };
    let (mut ensembles, mut mean) = ([for_std, for_caller].map(start), state.to_vec());
    for step in steps {
        let before = mean.clone();
        model::advance(&*problem.model, step, &before, &mut mean)?;
        problem.bounds.clamp(&mut mean);
        ensembles
            .iter_mut()
            .filter(|(_, members)| !members.is_empty())
            .try_for_each(|(propagator, members)| propagator.advance(step, members))?;
        let std = match &mut exact {
            Some(root) => {
                let mut stepped = root.clone();
                problem.model.tangent(step, &before, root, &mut stepped)?;
                *root = Compact::of_sum(stepped, problem.model_error.as_ref()).root;
                root.row_norms()
            }
            // About the forecast itself, which on a nonlinear model is not the members' mean.
            None if with_std => members::norms_about(&ensembles[0].1, &mean)
                .iter()
                .map(|norm| norm / (for_std as f64).sqrt())
                .collect(),
            None => Vec::new(),
        };
        emit(Estimate { step: step + 1, mean: mean.clone(), std }, &ensembles[1].1)?;
    }
    Ok(())
}
