//! What is known before any observation: the model, the background and their errors.

use std::sync::Arc;

use super::Checkpoint;
use super::ensemble::members;
use crate::covariance::{self, Covariance};
use crate::error::{Context, Result, bail};
use crate::formats::settings::Table;
use crate::grid::Grid;
use crate::linalg::{Block, memory};
use crate::model::{Derivative, Dynamics, Model, Start};
use crate::observation::{Instruments, Operator};

pub struct Problem {
    pub grid: Grid,
    pub model: Box<dyn Model>,
    pub background: Background,
    /// `Q`; a perfect model has none.
    pub model_error: Option<Covariance>,
    pub instruments: Instruments,
    pub bounds: Bounds,
    pub seed: u64,
    /// Changes when the grid, the model or a covariance does. Cache keys start from it.
    pub fingerprint: blake3::Hash,
    /// What to measure besides the analysis.
    pub inspection: Inspection,
}

/// Costly measurements, for studying a solver.
#[derive(Clone, Copy, Default)]
pub struct Inspection {
    /// The cost after every iteration.
    pub costs: bool,
    /// How near the preconditioner is to the inverse Hessian.
    pub distance: bool,
}

pub struct Background {
    pub state: Vec<f64>,
    /// `B`.
    pub covariance: Option<Covariance>,
    /// A member in each column, centred on `state`.
    pub ensemble: Option<Block>,
    /// Whether a variational method hands its posterior covariance to the next cycle.
    pub carry: Option<bool>,
}

impl Problem {
    pub fn read(
        top: &Table,
        Dynamics { model, grid, start, version }: Dynamics,
        operators: Vec<(String, Arc<dyn Operator>)>,
    ) -> Result<Self> {
        let background = Background::read(&top.table("background")?, &grid, start)?;
        let table = top.table("model_error")?;
        let model_error = covariance::read(&table.table("covariance")?, &grid)?;
        if table.exists() && model_error.is_none() {
            return Err(table.missing("covariance"));
        }
        let instruments = Instruments::read(top, &grid, operators)?;
        let bounds = Bounds::read(&top.table("bounds")?, &grid)?;
        let seed = top.get::<usize>("seed")?.unwrap_or(0) as u64;
        let fingerprint = top.fingerprint(&[
            "grid",
            "model",
            "background",
            "model_error",
            "observation_error",
            "observed",
            "seed",
        ]);
        Ok(Self {
            grid,
            model,
            background,
            model_error,
            instruments,
            bounds,
            seed,
            fingerprint: blake3::keyed_hash(fingerprint.as_bytes(), version.as_bytes()),
            inspection: Inspection::default(),
        })
    }

    pub fn size(&self) -> usize {
        self.grid.size()
    }

    /// Whether the model and all that can be observed are linear.
    pub fn is_linear(&self) -> bool {
        self.model.is_linear() && self.instruments.are_linear()
    }

    /// Refuses a method that linearises the observations, and the model too if `of_model`.
    pub fn require_adjoints(&self, of_model: bool) -> Result<()> {
        if of_model && self.model.derivative() == Derivative::None {
            bail!(
                Invalid,
                "this method needs the model's tangent and adjoint, and it has none; use an ensemble method, such as \"letkf\", \"ienks\" or \"4denvar\""
            );
        }
        match self.instruments.without_adjoint() {
            Some(name) => bail!(
                Invalid,
                "this method needs the adjoint of the operator {name:?}, and it has none; use an ensemble method, such as \"etkf\" or \"ienks\""
            ),
            None => Ok(()),
        }
    }

    /// The checkpoint that cycle 0 starts from.
    pub fn first_checkpoint(&self) -> Checkpoint {
        let mut state = self.background.state.clone();
        self.bounds.clamp(&mut state);
        Checkpoint::of_state(state)
    }
}

impl Background {
    fn read(table: &Table, grid: &Grid, start: Start) -> Result<Self> {
        let size = grid.size();
        let covariance = covariance::read(&table.table("covariance")?, grid)?;
        let read_ensemble = |_| {
            if let Some(members) = grid.stored(table, "ensemble")? {
                return if members.columns() < 2 {
                    Err(table.invalid("ensemble", "it must have at least 2 members"))
                } else {
                    Ok(members)
                };
            }
            table.matrix("ensemble", |matrix| {
                let (rows, columns) = (matrix.rows, matrix.columns);
                if columns != size || rows < 2 {
                    bail!(Invalid, "it is {rows} x {columns}, and must have at least 2 members, one a row, of {size} elements each");
                }
                memory::require(rows as f64 * columns as f64, "this ensemble", "use fewer members")?;
                Ok(Block::new(size, rows, matrix.into_row_major()))
            })
        };
        let mut ensemble = table.value("ensemble").map(read_ensemble).transpose()?;
        let state = match (grid.field(table, "state", None)?, &mut ensemble) {
            (Some(state), Some(ensemble)) => {
                members::centre_on(ensemble, &state);
                state
            }
            (Some(state), None) => state,
            (None, Some(ensemble)) => members::mean(ensemble),
            (None, None) => start(grid).at("the model's own starting state")?,
        };
        Ok(Self { state, covariance, ensemble, carry: table.get("carry")? })
    }

    /// The background describes the system, and so may say more than one method can use.
    pub(super) fn warn_of_what_a_filter_ignores(&self) {
        if self.ensemble.is_some() && self.covariance.is_some() {
            tracing::warn!(
                "this method starts from background.ensemble, and has no use for background.covariance"
            );
        }
        self.warn_if_not_carried();
    }

    pub(super) fn warn_of_an_unused_ensemble(&self) {
        if self.ensemble.is_some() {
            tracing::warn!(
                "this method starts from background.covariance, and has no use for the spread of background.ensemble"
            );
        }
    }

    pub(super) fn warn_if_not_carried(&self) {
        if self.carry == Some(false) {
            tracing::warn!("this method always carries its covariance, whatever background.carry says");
        }
    }
}

/// The lowest and the highest value of each element, if any has one.
pub struct Bounds(Option<[Vec<f64>; 2]>);

impl Bounds {
    fn read(table: &Table, grid: &Grid) -> Result<Self> {
        let read = |key: &str, none: f64| {
            grid.field(table, key, Some(none)).map(|field| field.unwrap_or_else(|| vec![none; grid.size()]))
        };
        if !table.exists() {
            return Ok(Self(None));
        }
        let (lower, upper) = (read("lower", f64::NEG_INFINITY)?, read("upper", f64::INFINITY)?);
        match lower.iter().zip(&upper).position(|(lower, upper)| lower > upper) {
            Some(element) => {
                Err(table.invalid("lower", format_args!("it is above `upper` at element {element}")))
            }
            None => Ok(Self(Some([lower, upper]))),
        }
    }

    pub fn clamp(&self, states: &mut [f64]) {
        let Some([lower, upper]) = &self.0 else { return };
        for state in states.chunks_exact_mut(lower.len()) {
            state
                .iter_mut()
                .zip(lower.iter().zip(upper))
                .for_each(|(value, (lower, upper))| *value = value.clamp(*lower, *upper));
        }
    }
}
