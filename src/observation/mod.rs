//! Observations, and the operator that predicts them from a state.

mod correlation;

pub use correlation::Correlation;

use std::sync::Arc;

use jiff::Timestamp;

use crate::error::Result;
use crate::grid::{Grid, Position, Site};
use crate::linalg::dense::{self, Cholesky};
use crate::linalg::{Block, Sparse, vector};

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
#[derive(Clone)]
pub struct Observed {
    network: Arc<Network>,
    values: Vec<f64>,
}

/// `H` and `R`. Steps that have the same ones share them.
struct Network {
    sites: Vec<(Site, f64)>,
    operator: Sparse,
    inverse_sigma: Vec<f64>,
    /// Of the correlations between the errors.
    cholesky: Option<Cholesky>,
    positions: Vec<Position>,
}

impl Observed {
    /// `before` is an earlier step, whose network may be the same.
    pub fn new(
        grid: &Grid,
        correlation: Option<&Correlation>,
        observations: &[Observation],
        before: Option<&Self>,
    ) -> Result<Self> {
        let sites = || observations.iter().map(|observation| (observation.site, observation.sigma));
        let values = observations.iter().map(|observation| observation.value).collect();
        if let Some(before) = before.filter(|before| before.network.sites.iter().copied().eq(sites())) {
            return Ok(Self { network: before.network.clone(), values });
        }
        let mut operator = Sparse::new(grid.size());
        for (site, _) in sites() {
            operator.push_row(&grid.stencil(site)?);
        }
        let cholesky = correlation
            .filter(|_| observations.len() > 1)
            .map(|correlation| correlation.factorise(grid, observations));
        let network = Network {
            sites: sites().collect(),
            operator,
            inverse_sigma: sites().map(|(_, sigma)| sigma.recip()).collect(),
            cholesky: cholesky.transpose()?,
            positions: sites().map(|(site, _)| grid.site_position(site)).collect(),
        };
        Ok(Self { network: network.into(), values })
    }

    /// Observations of zero through this matrix, with unit errors and at no particular place.
    pub fn through(matrix: &Block) -> Self {
        let (count, mut operator) = (matrix.rows(), Sparse::new(matrix.columns()));
        for i in 0..count {
            operator.push_row(
                &(0..matrix.columns())
                    .map(|j| (j, matrix.at(i, j)))
                    .filter(|entry| entry.1 != 0.0)
                    .collect::<Vec<_>>(),
            );
        }
        let (sites, positions) = (vec![(Site::Element(0), 1.0); count], vec![Position::default(); count]);
        Self {
            network: Network { sites, operator, inverse_sigma: vec![1.0; count], cholesky: None, positions }
                .into(),
            values: vec![0.0; count],
        }
    }

    pub fn positions(&self) -> &[Position] {
        &self.network.positions
    }

    pub fn sites(&self) -> impl Iterator<Item = Site> {
        self.network.sites.iter().map(|&(site, _)| site)
    }

    pub fn sigma(&self) -> impl Iterator<Item = f64> {
        self.network.sites.iter().map(|&(_, sigma)| sigma)
    }

    /// Whether the two are known to have the same `H` and `R`.
    pub fn shares_network(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.network, &other.network)
    }

    pub fn len(&self) -> usize {
        self.values.len()
    }

    pub fn is_empty(&self) -> bool {
        self.values.is_empty()
    }

    /// `out = H x` for each state `x` of a block. This alone is not whitened.
    pub fn predict(&self, states: &[f64], out: &mut [f64]) {
        self.network.operator.apply(states, out);
    }

    /// Multiplies a block by `R^(-1/2)`.
    pub fn whiten(&self, departures: &mut [f64]) {
        vector::scale_each(departures, &self.network.inverse_sigma);
        if let Some(cholesky) = &self.network.cholesky {
            cholesky.solve_lower(departures);
        }
    }

    /// Turns independent unit noise into one draw of the errors.
    pub fn colour(&self, noise: &mut [f64]) {
        if let Some(cholesky) = &self.network.cholesky {
            dense::apply(cholesky.lower().view(), &Vec::from(&*noise), noise);
        }
        noise.iter_mut().zip(self.sigma()).for_each(|(noise, sigma)| *noise *= sigma);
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

    /// Half the sum of a state's squared innovations.
    pub fn misfit(&self, state: &[f64]) -> f64 {
        let mut innovations = vec![0.0; self.len()];
        self.innovations(state, &mut innovations);
        vector::dot(&innovations, &innovations) / 2.0
    }

    /// `out = R^(-1/2) H increments`.
    pub fn tangent(&self, increments: &[f64], out: &mut [f64]) {
        self.network.operator.apply(increments, out);
        self.whiten(out);
    }

    /// `out += Hᵀ R^(-T/2) departures`. It spoils `departures`.
    pub fn add_adjoint(&self, departures: &mut [f64], out: &mut [f64]) {
        if let Some(cholesky) = &self.network.cholesky {
            cholesky.solve_upper(departures);
        }
        vector::scale_each(departures, &self.network.inverse_sigma);
        self.network.operator.add_transpose(departures, out);
    }

    /// Feeds the hasher with `H` and the sigmas, but not `y`.
    pub fn hash_network(&self, hasher: &mut blake3::Hasher) {
        let mut words = vec![self.len() as u64];
        for (i, inverse_sigma) in self.network.inverse_sigma.iter().enumerate() {
            words.extend([inverse_sigma.to_bits(), self.network.operator.row(i).len() as u64]);
            words.extend(
                self.network
                    .operator
                    .row(i)
                    .iter()
                    .flat_map(|&(element, weight)| [element as u64, weight.to_bits()]),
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
    /// The first position in `steps` that this cycle outputs.
    pub fn first_output(&self) -> usize {
        usize::from(self.cycle > 0)
    }
}
