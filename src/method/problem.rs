//! What is known before any observation: the model, the background and their errors.

use super::Checkpoint;
use super::ensemble::members;
use crate::covariance::{self, Covariance};
use crate::error::{Context, Result, bail};
use crate::formats::settings::Table;
use crate::grid::Grid;
use crate::linalg::{Block, memory};
use crate::model::{self, Dynamics, Model, Start};
use crate::observation::Correlation;

pub struct Problem {
    pub grid: Grid,
    pub model: Box<dyn Model>,
    pub background: Background,
    /// `Q`; a perfect model has none.
    pub model_error: Option<Covariance>,
    /// How observation errors at one step are correlated, if they are.
    pub observation_error: Option<Correlation>,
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
}

impl Problem {
    pub fn read(top: &Table) -> Result<Self> {
        let Dynamics { model, grid, start } = model::read(&top.table("model")?, &top.table("grid")?)?;
        let background = Background::read(&top.table("background")?, &grid, start)?;
        let table = top.table("model_error")?;
        let model_error = covariance::read(&table.table("covariance")?, &grid)?;
        if table.exists() && model_error.is_none() {
            return Err(table.missing("covariance"));
        }
        let observation_error = Correlation::read(&top.table("observation_error")?, &grid)?;
        let seed = top.get::<usize>("seed")?.unwrap_or(0) as u64;
        let fingerprint =
            top.fingerprint(&["grid", "model", "background", "model_error", "observation_error", "seed"]);
        Ok(Self {
            grid,
            model,
            background,
            model_error,
            observation_error,
            seed,
            fingerprint,
            inspection: Inspection::default(),
        })
    }

    pub fn size(&self) -> usize {
        self.grid.size()
    }

    /// The checkpoint that cycle 0 starts from.
    pub fn first_checkpoint(&self) -> Checkpoint {
        Checkpoint::of_state(self.background.state.clone())
    }
}

impl Background {
    fn read(table: &Table, grid: &Grid, start: Start) -> Result<Self> {
        let size = grid.size();
        let covariance = covariance::read(&table.table("covariance")?, grid)?;
        let read_ensemble = |_| {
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
        Ok(Self { state, covariance, ensemble })
    }
}
