//! Observations, and the operator that predicts them from a state.

use jiff::Timestamp;

use crate::error::Result;
use crate::grid::{Grid, Position, Site};
use crate::linalg::{Sparse, vector};

/// What makes two reports the same observation. Its order is the order of assimilation.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Identity {
    pub time: Timestamp,
    pub variable: String,
    /// `=` and a station that the grid does not have, `#` and an element, or `@` and coordinates.
    pub place: String,
    pub source: String,
}

/// A report that was found to be valid.
#[derive(Clone, Debug, PartialEq)]
pub struct Observation {
    pub identity: Identity,
    pub step: u64,
    pub site: Site,
    pub value: f64,
    pub sigma: f64,
}

/// The observations of one step: `y`, `H` and `R`.
///
/// Everything comes out *whitened*, multiplied by `R^(-1/2)`, so that methods need not know `R`.
pub struct Observed {
    operator: Sparse,
    values: Vec<f64>,
    inverse_sigma: Vec<f64>,
    pub positions: Vec<Position>,
}

impl Observed {
    pub fn new(grid: &Grid, observations: &[Observation]) -> Result<Self> {
        let mut operator = Sparse::new(grid.size());
        for observation in observations {
            operator.push_row(&grid.stencil(observation.site)?);
        }
        Ok(Self {
            operator,
            values: observations.iter().map(|observation| observation.value).collect(),
            inverse_sigma: observations.iter().map(|observation| observation.sigma.recip()).collect(),
            positions: observations.iter().map(|observation| grid.site_position(observation.site)).collect(),
        })
    }

    pub fn len(&self) -> usize {
        self.values.len()
    }

    pub fn is_empty(&self) -> bool {
        self.values.is_empty()
    }

    /// `out = H x` for each state `x` of a block. This alone is not whitened.
    pub fn predict(&self, states: &[f64], out: &mut [f64]) {
        self.operator.apply(states, out);
    }

    /// Multiplies a block by `R^(-1/2)`.
    pub fn whiten(&self, departures: &mut [f64]) {
        vector::scale_each(departures, &self.inverse_sigma);
    }

    /// Turns a prediction `p` into `R^(-1/2) (y - p)`.
    pub fn compare(&self, predicted: &mut [f64]) {
        vector::combine(predicted, -1.0, 1.0, &self.values);
        self.whiten(predicted);
    }

    /// `out = R^(-1/2) (y - H state)`.
    pub fn innovations(&self, state: &[f64], out: &mut [f64]) {
        self.predict(state, out);
        self.compare(out);
    }

    /// `out = R^(-1/2) H increments`.
    pub fn tangent(&self, increments: &[f64], out: &mut [f64]) {
        self.operator.apply(increments, out);
        self.whiten(out);
    }

    /// `out += Hᵀ R^(-T/2) departures`. It spoils `departures`.
    pub fn add_adjoint(&self, departures: &mut [f64], out: &mut [f64]) {
        vector::scale_each(departures, &self.inverse_sigma);
        self.operator.add_transpose(departures, out);
    }

    /// Feeds the hasher with `H` and `R`, but not `y`.
    pub fn hash_network(&self, hasher: &mut blake3::Hasher) {
        let mut words = vec![self.len() as u64];
        for (i, inverse_sigma) in self.inverse_sigma.iter().enumerate() {
            words.extend([inverse_sigma.to_bits(), self.operator.row(i).len() as u64]);
            words.extend(
                self.operator.row(i).iter().flat_map(|&(element, weight)| [element as u64, weight.to_bits()]),
            );
        }
        hasher.update(bytemuck::cast_slice(&words));
    }
}

/// The observations of one cycle.
pub struct Window {
    pub cycle: u64,
    /// The step that this cycle shares with the one before.
    pub first_step: u64,
    /// An entry for each step from `first_step` to the last. After cycle 0, the first is empty.
    pub steps: Vec<Observed>,
}

impl Window {
    /// The number of model steps.
    pub fn length(&self) -> usize {
        self.steps.len() - 1
    }

    /// The first position in `steps` that this cycle outputs.
    pub fn first_output(&self) -> usize {
        usize::from(self.cycle > 0)
    }
}
