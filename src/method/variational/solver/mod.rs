//! The inner-loop solvers, which all solve the same linearised window, and the choice among them.

mod blocks;
pub mod direct;
mod dual;
mod forcing;
mod saddle;
mod saddle_preconditioner;
mod saddle_product;
mod state;

use super::cost::{Cost, Errors};
use super::linearised::Linearised;
use super::outer::{Limits, Step};
use super::posterior;
use super::preconditioner::{self, Preconditioner};
use crate::error::{Result, bail};
use crate::formats::settings::Table;
use crate::linalg::cg::Stop;
use crate::linalg::{Block, memory, vector};
use crate::method::Problem;
use blocks::Approximation;
use direct::Factorisation;
use saddle::Saddle;
use saddle_preconditioner::{SHAPES, Shape};

pub enum Solver {
    Forcing(preconditioner::Settings),
    Dual,
    /// `Dual` for a window with few observations, and otherwise this.
    ForcingOrDual(preconditioner::Settings),
    State(Option<Approximation>),
    Saddle(Saddle),
    Direct,
}

const NAMES: [&str; 7] = ["auto", "forcing", "dual", "state", "saddle", "low-rank", "direct"];

/// Up to this many elements, the exact solution costs no more than an iterative one.
const SMALL: usize = 16;

/// The sizes and the structure that a solver is chosen for.
#[derive(Clone, Copy)]
pub struct Setting<'a> {
    pub problem: &'a Problem,
    pub errors: Errors<'a>,
    /// Model steps in a window.
    pub steps: usize,
    pub limits: Limits,
    /// Whether the background covariance is the same in every cycle.
    pub is_fixed: bool,
}

impl Setting<'_> {
    /// Whether a fixed network gives the same Hessian in every cycle.
    pub fn repeats(self) -> bool {
        self.is_fixed
            && (self.problem.model.is_linear() || self.steps == 0)
            && self.problem.instruments.are_linear()
    }

    /// An error finishes the sentence "it needs the inverse of ...".
    fn require_invertible(self) -> Result<()> {
        match self.errors.model.map(|error| error.require_invertible()) {
            _ if !self.is_fixed => {
                bail!(Invalid, "the background covariance, which changes from cycle to cycle")
            }
            _ if self.steps == 0 => {}
            None => bail!(Invalid, "the model error covariance, which is zero"),
            Some(Err(cause)) => bail!(Invalid, "the model error covariance, which {cause}"),
            Some(Ok(())) => {}
        }
        self.errors
            .background
            .require_invertible()
            .or_else(|cause| bail!(Invalid, "the background covariance, which {cause}"))
    }
}

impl Solver {
    pub fn read(table: &Table, setting: Setting) -> Result<Self> {
        let (size, times) = (setting.problem.size(), setting.steps + 1);
        let preconditioner = table.table("preconditioner")?;
        let kind: String = preconditioner.get("kind")?.unwrap_or_else(|| "auto".into());
        let is_for_saddle = SHAPES.iter().any(|shape| shape.0 == kind);
        let is_for_forcing = preconditioner::KINDS.iter().any(|known| known.0 == kind);
        let forcing = || preconditioner::Settings::read(table, setting);

        let mut name = table.choice("solver", &NAMES.map(|name| (name, name)), Some("auto"))?;
        if name == "auto" {
            let reason;
            (name, reason) = if is_for_saddle {
                ("saddle", "the preconditioner is one of its own")
            } else if kind == "prior" {
                ("state", "the preconditioner is its own")
            } else if preconditioner.exists() {
                ("forcing", "a preconditioner is set")
            } else if size <= SMALL
                && table.value("max_iterations").is_none()
                && memory::fits(100.0 * direct::numbers(setting.errors, size, times))
            {
                ("direct", "the state is so small that the exact solution is the cheapest")
            } else if forcing()?.kind != preconditioner::Kind::None {
                ("forcing", "the problem is linear, so eigenpairs from one cycle serve the next")
            } else {
                ("forcing or dual", "each window takes the cheaper, which is dual where observations are few")
            };
            tracing::info!("the solver is {name}: {reason}");
        }
        if is_for_saddle && !["saddle", "low-rank"].contains(&name) || is_for_forcing && name != "forcing" {
            bail!(
                Invalid,
                "preconditioner {kind:?} does not fit solver {name:?}; use solver {:?}",
                if is_for_saddle { "saddle" } else { "forcing" }
            );
        }
        Ok(match name {
            "forcing" => Self::Forcing(forcing()?),
            "forcing or dual" => Self::ForcingOrDual(forcing()?),
            "state" => {
                if let Err(cause) = setting.require_invertible() {
                    bail!(
                        Invalid,
                        "solver \"state\" needs the inverse of {cause}; use solver \"forcing\", \"dual\" or \"direct\""
                    );
                }
                let is_preconditioned = preconditioner.choice(
                    "kind",
                    &[("auto", true), ("prior", true), ("none", false)],
                    Some(true),
                )?;
                Self::State(is_preconditioned.then(|| Approximation::read(&preconditioner)).transpose()?)
            }
            "saddle" | "low-rank" => {
                let invertible = setting.require_invertible();
                let saddle = Saddle::read(
                    table,
                    name == "low-rank",
                    [size, times],
                    setting.limits,
                    invertible.is_ok(),
                )?;
                if let (Shape::Diagonal | Shape::Triangular, Err(cause)) =
                    (saddle.preconditioner.shape, invertible)
                {
                    bail!(
                        Invalid,
                        "a diagonal or triangular preconditioner needs the inverse of {cause}; use preconditioner \"constraint\" with krylov \"gmres\""
                    );
                }
                Self::Saddle(saddle)
            }
            _ => {
                preconditioner.choice("kind", &[("auto", ()), ("none", ())], Some(()))?;
                if name == "dual" {
                    return Ok(Self::Dual);
                }
                memory::require(
                    direct::numbers(setting.errors, size, times),
                    "solver \"direct\"",
                    "use solver \"forcing\" or \"dual\"",
                )?;
                Self::Direct
            }
        })
    }

    /// The solver that this window gets.
    fn for_window(&self, cost: &Cost) -> &Self {
        match self {
            Self::ForcingOrDual(_) if 4 * cost.observations() < cost.controls() => &Self::Dual,
            _ => self,
        }
    }

    fn name(&self) -> &'static str {
        match self {
            Self::Forcing(_) | Self::ForcingOrDual(_) => "forcing",
            Self::Dual => "dual",
            Self::State(_) => "state",
            Self::Saddle(saddle) if saddle.rank.is_some() => "low-rank",
            Self::Saddle(_) => "saddle",
            Self::Direct => "direct",
        }
    }

    pub fn preconditioner(&self) -> Option<&preconditioner::Settings> {
        match self {
            Self::Forcing(settings) | Self::ForcingOrDual(settings) => Some(settings),
            _ => None,
        }
    }
}

/// A solver at work on the windows of one cycle, with what it keeps between them.
pub struct Work<'a> {
    pub solver: &'a Solver,
    pub limits: Limits,
    pub preconditioner: Preconditioner<'a>,
    /// The direct solver's last factorisation, and the Hessian that it is of.
    pub factorised: Option<(blake3::Hash, Factorisation)>,
}

impl Work<'_> {
    pub fn solve(&mut self, window: &Linearised) -> Result<Step> {
        let (solver, began) = (self.solver.for_window(window), window.meter.seconds());
        let step = match solver {
            Solver::Forcing(_) | Solver::ForcingOrDual(_) => {
                forcing::solve(window, self.limits, &mut self.preconditioner)
            }
            Solver::Dual => dual::solve(window, self.limits),
            Solver::State(approximation) => state::solve(window, self.limits, *approximation),
            Solver::Saddle(saddle) => saddle.solve(window, self.limits),
            Solver::Direct => self.factorise(window)?.solve(window),
        };
        let seconds = window.meter.seconds() - began;
        window.meter.note(|diagnostics| {
            (diagnostics.solver, diagnostics.solver_seconds) =
                (solver.name().into(), diagnostics.solver_seconds + seconds)
        });
        step
    }

    /// Solves roughly for other data, and learns nothing from it.
    pub fn solve_again(&self, window: &Linearised) -> Result<Step> {
        let right_side = Block::column_of(window.gradient.iter().map(|g| -g).collect());
        let solution = posterior::solve(
            window,
            self.preconditioner.inverse(),
            right_side,
            self.limits.max_iterations,
            0.1,
        )?;
        Ok(Step { increment: solution.into_values(), stop: Stop::Converged })
    }

    pub fn factorise(&mut self, window: &Linearised) -> Result<&Factorisation> {
        let hessian = window.identify();
        let known = self.factorised.take().filter(|known| known.0 == hessian);
        Ok(&self
            .factorised
            .insert(known.map_or_else(|| Factorisation::new(window).map(|new| (hessian, new)), Ok)?)
            .1)
    }
}

/// The mix of some increments that lowers the linearised cost most. Unlike them, it cannot raise it.
pub fn best_step(window: &Linearised, candidates: impl IntoIterator<Item = Vec<f64>>) -> Result<Vec<f64>> {
    use vector::Vector;
    // A vector and its image under G, so that the inner product is the Hessian's.
    let (mut step, mut conjugate) = (vec![0.0; window.controls()], Vec::<[Vec<f64>; 2]>::new());
    for candidate in candidates {
        let image = window.observed(&candidate)?;
        let mut pair = [candidate, image];
        let original = pair.norm();
        for known in &conjugate {
            pair.combine(1.0, -pair.dot(known), known);
        }
        let norm = pair.norm();
        if norm > 1e-7 * original {
            pair.scale(norm.recip());
            vector::add(&mut step, -vector::dot(&pair[0], &window.gradient), &pair[0]);
            conjugate.push(pair);
        }
    }
    Ok(step)
}
