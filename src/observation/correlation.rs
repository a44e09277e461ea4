//! Observation errors that are correlated within a step and a variable, by distance.

use super::Observation;
use crate::error::{Context, Result, error};
use crate::formats::settings::Table;
use crate::grid::{Grid, Metric, Position, correlation};
use crate::linalg::dense::Cholesky;
use crate::linalg::{Block, memory};

type Function = fn(f64) -> f64;

pub struct Correlation {
    function: Function,
    length: f64,
    /// The part of each variance that is the instrument's own. Without some, two observations at
    /// one place would have the same error, and `R` no inverse.
    independent: f64,
}

impl Correlation {
    pub fn read(table: &Table, grid: &Grid) -> Result<Option<Self>> {
        const KINDS: &[(&str, Function)] = &[
            ("exponential", correlation::exponential),
            ("gaussian", correlation::gaussian),
            ("soar", correlation::soar),
        ];
        if !table.exists() {
            return Ok(None);
        }
        grid.require_coordinates("a correlation length").at(table.path())?;
        let independent =
            table.checked("independent", "from 0 up to 1", |part| (0.0..1.0).contains(part))?.unwrap_or(0.01);
        Ok(Some(Self {
            function: table.choice("kind", KINDS, None)?,
            length: table.positive("length", None)?,
            independent,
        }))
    }

    pub(super) fn factorise(
        &self,
        metric: Metric,
        observations: &[Observation],
        positions: &[Position],
    ) -> Result<Cholesky> {
        let count = observations.len();
        memory::require(
            3.0 * (count as f64).powi(2),
            "correlating one step's observations",
            "thin them, or remove `observation_error`",
        )?;
        let entry = |i: usize, j: usize| {
            let is_alike = observations[i].identity.variable == observations[j].identity.variable;
            let shared = if is_alike {
                (self.function)(metric.chord(positions[i], positions[j]) / self.length)
            } else {
                0.0
            };
            if i == j { 1.0 } else { (1.0 - self.independent) * shared }
        };
        Cholesky::of(&Block::from_fn(count, count, entry)).ok_or_else(|| {
            error!(
                Numerical,
                "the observation errors' correlations are singular; raise observation_error.independent"
            )
        })
    }
}
