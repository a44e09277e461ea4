//! Incremental 4D-Var. The strong constraint is the weak one without model error, and 3D-Var is a
//! window of no length at each step. The background covariance may be fixed, carried on from the
//! last cycle, or blended with an ensemble's.

mod cost;
mod cycle;
mod linearised;
mod meter;
mod outer;
mod posterior;
mod preconditioner;
mod reduced;
mod solver;

use super::cache::Session;
use super::ensemble::{Filter, Localisation, Scheme, members};
use super::forecast::Outlook;
use super::inflation::Carrying;
use super::projection::Projection;
use super::{Analysis, Checkpoint, Method, Problem};
use crate::covariance::flow::{Blend, Localised, Outside};
use crate::covariance::{self, Covariance, CovarianceRef};
use crate::error::{Context, Result, bail};
use crate::formats::settings::Table;
use crate::linalg::memory;
use crate::observation::Window;
use cost::Errors;
use cycle::Cycle;
use outer::Limits;
use posterior::Uncertainty;
use solver::{Setting, Solver};

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Weak,
    Strong,
    ThreeD,
    Hybrid,
    /// The weak constraint with the direct solver and a carried covariance.
    KalmanSmoother,
}

impl Kind {
    fn errors(self, problem: &Problem) -> Result<Errors<'_>> {
        let Some(background) = &problem.background.covariance else {
            bail!(Invalid, "this method needs `background.covariance`");
        };
        Ok(Errors {
            background,
            model: problem.model_error.as_ref().filter(|_| !matches!(self, Self::Strong | Self::ThreeD)),
        })
    }
}

/// Where each cycle's background covariance comes from.
enum Flow {
    Fixed,
    Carried {
        /// The directions that are carried, where the covariance is not known exactly.
        rank: usize,
        inflation: f64,
    },
    Hybrid {
        filter: Filter,
        localisation: Covariance,
        /// The ensemble's share.
        weight: f64,
    },
}

impl Flow {
    fn read(table: &Table, problem: &Problem, kind: Kind) -> Result<Self> {
        Ok(match (kind, problem.background.carry == Some(true)) {
            (Kind::ThreeD, true) => {
                bail!(Invalid, "3D-Var with `background.carry` is the Kalman filter; use method \"kalman\"")
            }
            (Kind::Hybrid, true) => bail!(
                Invalid,
                "the hybrid's ensemble takes the place of `background.carry`; remove it, or use \"weak-4dvar\""
            ),
            (Kind::Hybrid, false) => {
                let filter = Filter::read(table, problem, Scheme::Transform, Localisation::Optional, 10)?;
                let weight = table.fraction("weight")?.unwrap_or(0.5);
                Self::Hybrid {
                    localisation: covariance::localisation(&problem.grid, filter.radius)
                        .at(table.name("radius"))?,
                    filter,
                    weight,
                }
            }
            (Kind::KalmanSmoother, _) | (_, true) => {
                Self::Carried { rank: 0, inflation: table.positive("inflation", Some(1.0))? }
            }
            (_, false) => Self::Fixed,
        })
    }
}

struct Variational {
    kind: Kind,
    flow: Flow,
    limits: Limits,
    solver: Solver,
    projection: Option<Projection>,
    /// Whether a projection's answer is only where the full solve starts.
    refine: bool,
    uncertainty: Uncertainty,
    /// Changes with any of the above.
    fingerprint: blake3::Hash,
}

pub fn read(table: &Table, problem: &Problem, window: usize, kind: Kind) -> Result<Box<dyn Method>> {
    problem.require_adjoints(kind != Kind::ThreeD || table.value("projection").is_some())?;
    let (errors, limits, mut flow) =
        (kind.errors(problem)?, Limits::read(table)?, Flow::read(table, problem, kind)?);
    let (steps, is_fixed) = (if kind == Kind::ThreeD { 0 } else { window }, matches!(flow, Flow::Fixed));
    let (shape, per_step) = ([problem.size(), steps + 1], errors.model.map_or(0, |error| error.controls()));
    memory::require(
        shape[1] as f64 * (8 * per_step + 4 * problem.size()) as f64,
        "4D-Var over this window",
        "shorten cycle.window, or use \"letkf\"",
    )?;
    if kind != Kind::Hybrid {
        problem.background.warn_of_an_unused_ensemble();
    }
    let fingerprint = table.root().fingerprint(&["method"]);
    if kind == Kind::KalmanSmoother {
        problem.background.warn_if_not_carried();
        memory::require(
            solver::direct::numbers(errors, shape[0], shape[1]),
            "method \"kalman-smoother\"",
            "use \"weak-4dvar\" or \"enks\"",
        )?;
        return Ok(Box::new(Variational {
            kind,
            flow,
            limits,
            solver: Solver::Direct,
            projection: None,
            refine: false,
            uncertainty: Uncertainty::Exact,
            fingerprint,
        }));
    }

    let solver = Solver::read(table, Setting { problem, errors, steps, limits, is_fixed })?;
    let (projection, keys) = (Projection::read(table, problem)?, table.table("projection")?);
    let refine = keys.exists()
        && keys.get::<String>("kind")?.is_none_or(|kind| kind != "none")
        && keys.get("refine")?.unwrap_or(false);
    let is_projected = projection.is_some() && !refine;
    if projection.is_some() && !is_fixed {
        bail!(
            Invalid,
            "a projection is made for one background covariance; remove it, or use method \"kalman\", which can carry its covariance in one"
        );
    }
    if is_projected && solver.preconditioner().is_some_and(|settings| settings.multilevel.is_some()) {
        bail!(
            Invalid,
            "a projected problem has no grid for preconditioner \"multilevel\"; use \"lanczos\", or set method.projection.refine"
        );
    }
    let uncertainty = Uncertainty::read(
        &table.table("std")?,
        errors,
        shape,
        matches!(solver, Solver::Direct),
        is_projected,
    )?;
    match (&mut flow, uncertainty) {
        (Flow::Carried { rank, .. }, Uncertainty::Samples(samples)) => {
            *rank = table.at_least("carried_rank", 1, Some(samples.min(40)))?
        }
        (Flow::Carried { .. }, Uncertainty::None | Uncertainty::Eigenpairs { .. }) => {
            bail!(Invalid, "`background.carry` needs method.std.kind \"exact\" or \"samples\"")
        }
        _ => {}
    }
    Ok(Box::new(Variational { kind, flow, limits, solver, projection, refine, uncertainty, fingerprint }))
}

impl Method for Variational {
    fn analyse(
        &self,
        problem: &Problem,
        prior: &Checkpoint,
        window: &Window,
        cache: &Session,
    ) -> Result<Analysis> {
        let fixed = self.kind.errors(problem)?;
        let run = |background: &CovarianceRef| {
            Cycle::new(self, problem, prior, cache).run(Errors { background, ..fixed }, window)
        };
        match (&self.flow, prior.get(Checkpoint::CARRIED)) {
            (Flow::Fixed, _) | (Flow::Carried { .. }, None) => run(fixed.background),
            (&Flow::Carried { inflation, .. }, Some(root)) => {
                let mut root = root.clone();
                // An empty window only grows the covariance, and gets no more from inflation.
                let factor = if window.steps.iter().all(|step| step.is_empty()) { 1.0 } else { inflation };
                let carrying = (inflation != 1.0).then(|| Carrying::inflate(&mut root, factor, prior));
                let carried = Covariance::of_root(root);
                let mut analysis = match prior.get(Checkpoint::CARRIED_BASIS) {
                    Some(basis) => run(&CovarianceRef::new(Blend([
                        (1.0, &*carried),
                        (1.0, &Outside { covariance: &**fixed.background, basis }),
                    ]))),
                    None => run(&carried),
                }?;
                analysis.diagnostics.inflation = factor;
                if let Some(carrying) = carrying {
                    analysis.checkpoint = carrying.remember(analysis.checkpoint);
                }
                Ok(analysis)
            }
            (Flow::Hybrid { filter, localisation, weight }, _) => {
                let (mut beside, members) = filter.start(problem, prior, window.cycle)?;
                let blend = |ensemble: &Localised| {
                    run(&CovarianceRef::new(Blend([
                        (1.0 - weight, &**fixed.background),
                        (*weight, ensemble),
                    ])))
                };
                let mut analysis = blend(&Localised::new(&members, localisation))?;
                let (_, mut members) = beside.through(members, window)?;
                members::centre_on(&mut members, analysis.checkpoint.state());
                problem.bounds.clamp(&mut members);
                analysis.diagnostics.inflation = beside.inflation();
                analysis.checkpoint = beside.remember(members, analysis.checkpoint);
                Ok(analysis)
            }
        }
    }

    fn has_fixed_background(&self) -> bool {
        matches!(self.flow, Flow::Fixed)
    }

    fn takes_huber_norm(&self) -> bool {
        true
    }

    fn outlook(&self, _: &Problem, from: &Checkpoint, _: u64) -> Result<Outlook> {
        let root = from.get(Checkpoint::ROOT).or(from.get(Checkpoint::CARRIED)).cloned();
        Ok(Outlook::Normal {
            root,
            is_dense: self.uncertainty == Uncertainty::Exact,
            with_std: self.uncertainty != Uncertainty::None,
        })
    }
}
