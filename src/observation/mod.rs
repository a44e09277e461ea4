//! Observations, and the operator that predicts them from a state.

mod correlation;
mod derived;
mod instruments;

pub use derived::{Derived, Operator};
pub use instruments::Instruments;

use std::cmp::Ordering;
use std::sync::Arc;

use jiff::Timestamp;

use crate::error::Result;
use crate::grid::{Grid, Position, Site};
use crate::linalg::dense::{self, Cholesky};
use crate::linalg::{Block, Sparse, vector};
use derived::Row;

/// What makes two reports the same observation. Its order is the order of assimilation.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Identity {
    pub time: Timestamp,
    pub variable: String,
    /// `=` and a station that the grid does not have, `#` and an element, or `@` and coordinates.
    pub place: String,
    pub source: String,
}

impl Ord for Identity {
    fn cmp(&self, other: &Self) -> Ordering {
        // `memcmp` is very slow on the dangling pointer of an empty string, and most names are empty.
        let text = |a: &str, b: &str| a.bytes().cmp(b.bytes());
        self.time
            .cmp(&other.time)
            .then_with(|| text(&self.variable, &other.variable))
            .then_with(|| text(&self.place, &other.place))
            .then_with(|| text(&self.source, &other.source))
    }
}

impl PartialOrd for Identity {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Identity {
    /// The place of a report at this site that names no station.
    pub fn place_of(site: Site) -> String {
        match site {
            Site::Element(element) => format!("#{element}"),
            Site::Between { position: [a, b], .. } => format!("@{a},{b}"),
        }
    }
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

impl Observation {
    /// Its station's name, or empty text.
    pub fn station<'a>(&'a self, grid: &'a Grid) -> &'a str {
        match (self.identity.place.strip_prefix('='), self.site) {
            (Some(name), _) => name,
            (None, Site::Element(element)) if element < grid.size() => grid.station(element),
            _ => "",
        }
    }
}

/// The observations of one step: `y`, `H` and `R`.
///
/// Everything comes out *whitened*, multiplied by `R^(-1/2)`, so that methods need not know `R`.
#[derive(Clone)]
pub struct Observed {
    network: Arc<Network>,
    values: Vec<f64>,
    step: u64,
    /// Where `H` is not linear: its derivative, once there is a state to take it at.
    jacobian: Option<Arc<Sparse>>,
    /// For each, the whitened departure beyond which its cost grows only linearly. Empty for none.
    pub huber: Vec<f64>,
    /// Further factors on the whitened values. Empty for none.
    weights: Vec<f64>,
}

/// `H` and `R`. Steps that have the same ones share them.
struct Network {
    /// Each observation's site, sigma, and derived quantity if it is of one.
    sites: Vec<(Site, f64, Option<usize>)>,
    operator: Sparse,
    /// The rows that `operator` leaves empty.
    nonlinear: Vec<(usize, Row)>,
    inverse_sigma: Vec<f64>,
    /// Of the correlations between the errors.
    cholesky: Option<Cholesky>,
    positions: Vec<Position>,
}

impl Observed {
    /// `before` is an earlier step, whose network may be the same.
    pub fn new(
        grid: &Grid,
        instruments: &Instruments,
        observations: &[Observation],
        before: Option<&Self>,
    ) -> Result<Self> {
        let sites = || {
            observations.iter().map(|observation| {
                (observation.site, observation.sigma, instruments.find(&observation.identity.variable))
            })
        };
        let (values, step) = (
            observations.iter().map(|observation| observation.value).collect(),
            observations.first().map_or(0, |first| first.step),
        );
        if let Some(before) = before.filter(|before| before.network.sites.iter().copied().eq(sites())) {
            return Ok(Self::of(before.network.clone(), values, step));
        }
        let (mut operator, mut nonlinear, mut positions) = (Sparse::new(grid.size()), Vec::new(), Vec::new());
        for (i, observation) in observations.iter().enumerate() {
            let (derived, site) = (instruments.of(observation), observation.site);
            match derived
                .map_or_else(|| grid.stencil(site).map(Row::Linear), |derived| derived.row(grid, site))?
            {
                Row::Linear(stencil) => operator.push_row(&stencil),
                row => {
                    operator.push_row(&[]);
                    nonlinear.push((i, row));
                }
            }
            positions.push(grid.site_position(derived.map_or(site, |derived| derived.centre(site))));
        }
        let correlation = instruments.correlation.as_ref().filter(|_| observations.len() > 1);
        let cholesky = correlation
            .map(|correlation| correlation.factorise(grid.metric(), observations, &positions))
            .transpose()?;
        let inverse_sigma = sites().map(|site| site.1.recip()).collect();
        let network =
            Network { sites: sites().collect(), operator, nonlinear, inverse_sigma, cholesky, positions };
        Ok(Self::of(network.into(), values, step))
    }

    fn of(network: Arc<Network>, values: Vec<f64>, step: u64) -> Self {
        Self { network, values, step, jacobian: None, huber: Vec::new(), weights: Vec::new() }
    }

    /// The same observations, weighted so that at this state their quadratic cost has the slope of
    /// their Huber cost. Also returns how far the Huber cost lies above it there.
    pub fn reweighted(&self, state: &[f64]) -> Result<(Self, f64)> {
        let (mut innovations, mut rest) = (vec![0.0; self.len()], 0.0);
        self.innovations(state, &mut innovations)?;
        let weight = |(innovation, limit): (&f64, &f64)| {
            rest += if innovation.abs() > *limit { limit * (innovation.abs() - limit) / 2.0 } else { 0.0 };
            (limit / innovation.abs()).min(1.0).sqrt()
        };
        let weights: Vec<f64> = innovations.iter().zip(&self.huber).map(weight).collect();
        Ok((Self { weights: if rest > 0.0 { weights } else { Vec::new() }, ..self.clone() }, rest))
    }

    /// The standard deviation of each prediction, taking the errors of the elements that it combines
    /// as fully correlated. It is not whitened.
    pub fn spread(&self, mean: &[f64], std: &[f64]) -> Result<Vec<f64>> {
        let linear = |i: usize| {
            self.network.operator.row(i).iter().map(|&(element, weight)| weight.abs() * std[element]).sum()
        };
        let mut spread: Vec<f64> = (0..self.len()).map(linear).collect();
        let mut both = Vec::new();
        if self.network.nonlinear.iter().any(|(_, row)| matches!(row, Row::Outside(..))) {
            let mut states = mean.repeat(2);
            vector::add(&mut states[mean.len()..], 1.0, std);
            both.resize(2 * self.len(), 0.0);
            self.predict(&states, &mut both)?;
        }
        for (i, row) in &self.network.nonlinear {
            spread[*i] = match row {
                Row::Function(function, inputs) => {
                    function.spread(inputs_of(inputs, mean), inputs_of(inputs, std))
                }
                _ => (both[*i] - both[self.len() + i]).abs(),
            };
        }
        Ok(spread)
    }

    pub fn is_linear(&self) -> bool {
        self.network.nonlinear.is_empty()
    }

    /// The same observations, with `H` linearised about a state. Without that, its tangent and
    /// adjoint leave out the rows that are not linear.
    pub fn linearised(&self, state: &[f64]) -> Result<Self> {
        if self.is_linear() {
            return Ok(self.clone());
        }
        let (mut jacobian, mut nonlinear) =
            (Sparse::new(state.len()), self.network.nonlinear.iter().peekable());
        for i in 0..self.len() {
            match nonlinear.next_if(|row| row.0 == i).map(|row| &row.1) {
                Some(Row::Function(function, inputs)) => {
                    let slopes = function.at(inputs_of(inputs, state)).1;
                    jacobian.push_row(
                        &inputs
                            .iter()
                            .zip(slopes)
                            .flat_map(|(stencil, slope)| {
                                stencil.iter().map(move |&(element, weight)| (element, slope * weight))
                            })
                            .collect::<Vec<_>>(),
                    );
                }
                Some(Row::Outside(operator, index)) => {
                    let mut gradient = vec![0.0; state.len()];
                    operator.adjoint(
                        self.step,
                        state,
                        &(0..operator.size()).map(|j| f64::from(j == *index)).collect::<Vec<_>>(),
                        &mut gradient,
                    )?;
                    jacobian.push_row(
                        &gradient.into_iter().enumerate().filter(|entry| entry.1 != 0.0).collect::<Vec<_>>(),
                    );
                }
                _ => jacobian.push_row(self.network.operator.row(i)),
            }
        }
        Ok(Self { jacobian: Some(jacobian.into()), ..self.clone() })
    }

    fn derivative(&self) -> &Sparse {
        self.jacobian.as_deref().unwrap_or(&self.network.operator)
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
        let (sites, positions) =
            (vec![(Site::Element(0), 1.0, None); count], vec![Position::default(); count]);
        let network = Network {
            sites,
            operator,
            nonlinear: Vec::new(),
            inverse_sigma: vec![1.0; count],
            cholesky: None,
            positions,
        };
        Self::of(network.into(), vec![0.0; count], 0)
    }

    pub fn positions(&self) -> &[Position] {
        &self.network.positions
    }

    /// Sets the mark of each of the grid's variables that is seen. An outside operator may see any.
    pub fn mark_variables(&self, grid: &Grid, marks: &mut [bool]) {
        let mut mark =
            |stencil: &[(usize, f64)]| stencil.iter().for_each(|entry| marks[grid.variable(entry.0)] = true);
        (0..self.len()).for_each(|i| mark(self.network.operator.row(i)));
        for (_, row) in &self.network.nonlinear {
            let Row::Function(_, inputs) = row else { return marks.fill(true) };
            inputs.iter().for_each(|stencil| mark(stencil));
        }
    }

    pub fn sigma(&self) -> impl Iterator<Item = f64> {
        self.network.sites.iter().map(|site| site.1)
    }

    /// Whether the two are known to have the same `H` and `R`.
    pub fn shares_network(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.network, &other.network)
            && self.is_linear()
            && self.weights.iter().eq(&other.weights)
    }

    pub fn len(&self) -> usize {
        self.values.len()
    }

    pub fn is_empty(&self) -> bool {
        self.values.is_empty()
    }

    /// `out = H x` for each state `x` of a block. This alone is not whitened.
    pub fn predict(&self, states: &[f64], out: &mut [f64]) -> Result<()> {
        self.network.operator.apply(states, out);
        let size = self.network.operator.columns();
        // An outside operator gives all its values at once.
        let mut computed: Vec<(&Arc<dyn Operator>, Vec<f64>)> = Vec::new();
        for (i, row) in &self.network.nonlinear {
            let out = out.iter_mut().skip(*i).step_by(self.len());
            match row {
                Row::Function(function, inputs) => out
                    .zip(states.chunks_exact(size))
                    .for_each(|(out, state)| *out = function.at(inputs_of(inputs, state)).0),
                Row::Outside(operator, index) => {
                    if computed.last().is_none_or(|known| !Arc::ptr_eq(known.0, operator)) {
                        let mut values = vec![0.0; states.len() / size * operator.size()];
                        operator.apply(self.step, states, &mut values)?;
                        computed.push((operator, values));
                    }
                    out.zip(computed[computed.len() - 1].1.iter().skip(*index).step_by(operator.size()))
                        .for_each(|(out, value)| *out = *value);
                }
                Row::Linear(_) => {}
            }
        }
        Ok(())
    }

    /// Multiplies a block by `R^(-1/2)`.
    pub fn whiten(&self, departures: &mut [f64]) {
        vector::scale_each(departures, &self.network.inverse_sigma);
        if let Some(cholesky) = &self.network.cholesky {
            cholesky.solve_lower(departures);
        }
        self.weigh(departures);
    }

    fn weigh(&self, whitened: &mut [f64]) {
        if !self.weights.is_empty() {
            vector::scale_each(whitened, &self.weights);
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
    pub fn innovations(&self, state: &[f64], out: &mut [f64]) -> Result<()> {
        self.predict(state, out).map(|()| self.compare(out))
    }

    /// Half the sum of a state's squared innovations.
    pub fn misfit(&self, state: &[f64]) -> Result<f64> {
        let mut innovations = vec![0.0; self.len()];
        self.innovations(state, &mut innovations).map(|()| vector::dot(&innovations, &innovations) / 2.0)
    }

    /// `out = R^(-1/2) H increments`.
    pub fn tangent(&self, increments: &[f64], out: &mut [f64]) {
        self.derivative().apply(increments, out);
        self.whiten(out);
    }

    /// `out += Hᵀ R^(-T/2) departures`. It spoils `departures`.
    pub fn add_adjoint(&self, departures: &mut [f64], out: &mut [f64]) {
        self.weigh(departures);
        if let Some(cholesky) = &self.network.cholesky {
            cholesky.solve_upper(departures);
        }
        vector::scale_each(departures, &self.network.inverse_sigma);
        self.derivative().add_transpose(departures, out);
    }

    /// Feeds the hasher with `H` and `R`, but not `y`.
    pub fn hash_network(&self, hasher: &mut blake3::Hasher) {
        let mut words = vec![self.len() as u64];
        for (i, inverse_sigma) in self.network.inverse_sigma.iter().enumerate() {
            // Errors are correlated only within a quantity.
            let quantity = self.network.sites[i].2.map_or(u64::MAX, |derived| derived as u64);
            words.extend([inverse_sigma.to_bits(), quantity, self.derivative().row(i).len() as u64]);
            words.extend(
                self.derivative()
                    .row(i)
                    .iter()
                    .flat_map(|&(element, weight)| [element as u64, weight.to_bits()]),
            );
        }
        hasher.update(bytemuck::cast_slice(&words)).update(bytemuck::cast_slice(&self.weights));
    }
}

fn inputs_of(stencils: &[crate::grid::Stencil], state: &[f64]) -> [f64; 2] {
    [0, 1].map(|input| {
        stencils
            .get(input)
            .map_or(0.0, |stencil| stencil.iter().map(|&(element, weight)| weight * state[element]).sum())
    })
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
