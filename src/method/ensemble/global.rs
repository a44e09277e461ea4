//! Updates every element with every observation (Freitag 2020, algorithms 6 and 7).

use super::{Scheme, members};
use crate::error::Result;
use crate::grid::Position;
use crate::linalg::dense::{self, multiply_add};
use crate::linalg::random::{self, Purpose};
use crate::linalg::{Block, chebyshev, vector};
use crate::method::transform::Transform;
use crate::observation::Observed;

/// The ensemble in observation space, whitened. Its blocks have a column for each observation, and
/// a row for each member, padded with zeros.
pub struct Departures {
    /// `Yᵀ`: the members' anomalies over `sqrt(N - 1)`.
    pub anomalies: Block,
    /// `d`: the innovation of the members' mean.
    pub innovations: Vec<f64>,
    pub positions: Vec<Position>,
    /// The stochastic filter's centred draws of observation error, over `sqrt(N - 1)`.
    pub perturbations: Block,
}

impl Departures {
    pub fn none(count: usize) -> Self {
        Self {
            anomalies: Block::zeros(chebyshev::padded(count), 0),
            innovations: Vec::new(),
            positions: Vec::new(),
            perturbations: Block::default(),
        }
    }

    pub fn new(members: &Block, observed: &Observed) -> Result<Self> {
        let mut departures = Self::none(members.columns());
        departures.extend(members, observed).map(|()| departures)
    }

    /// Adds another step's observations.
    pub fn extend(&mut self, members: &Block, observed: &Observed) -> Result<()> {
        let mut each = Block::zeros(observed.len(), members.columns());
        observed.predict(members, &mut each)?;
        let mut innovations = members::remove_mean(&mut each);
        observed.whiten(&mut each);
        observed.compare(&mut innovations);
        self.anomalies.append(&by_observation(&each));
        self.innovations.append(&mut innovations);
        self.positions.extend_from_slice(observed.positions());
        Ok(())
    }

    pub fn perturb(&mut self, seed: u64, step: u64, count: usize) {
        let mut draws = Block::zeros(self.innovations.len(), count);
        for (member, draws) in draws.each_column_mut().enumerate() {
            random::fill_normal(&mut random::stream(seed, step, member, Purpose::Perturbation), draws);
        }
        members::remove_mean(&mut draws);
        self.perturbations = by_observation(&draws);
    }
}

fn by_observation(each: &Block) -> Block {
    let (count, scale) = (each.columns(), ((each.columns() - 1) as f64).sqrt().recip());
    Block::from_fn(chebyshev::padded(count), each.rows(), |member, i| {
        if member < count { scale * each.at(i, member) } else { 0.0 }
    })
}

/// With `A = I + Yᵀ Y`, the mean moves by `X A⁻¹ Yᵀ d`, and the scheme says what becomes of `X`.
pub fn update(ensembles: &mut [Block], departures: &Departures, scheme: Scheme) -> Result<()> {
    if let [members] = ensembles
        && update_by_inverse(members, departures, scheme)
    {
        return Ok(());
    }
    let transform = Transform::new(&departures.anomalies)?;
    let weights = transform.weights(&departures.innovations);
    for members in ensembles {
        let (size, count) = (members.rows(), members.columns());
        let mut mean = members::remove_mean(members);
        multiply_add(
            dense::view_mut(&mut mean, size),
            ((count - 1) as f64).sqrt().recip(),
            members.view(),
            dense::view(&weights[..count], count),
        );
        let noise = (scheme == Scheme::Stochastic)
            .then(|| transform.gain(members, departures.perturbations.t().subcols(0, count)));
        transform.apply(members, |inverse| scheme.of_inverse(inverse));
        noise.inspect(|noise| vector::add(members, 1.0, noise));
        members.add_to_columns(1.0, &mean);
    }
    Ok(())
}

/// The same at a fraction of the cost, for the schemes that take no root, where `A` is small and
/// well conditioned. Returns whether that was so.
fn update_by_inverse(members: &mut Block, departures: &Departures, scheme: Scheme) -> bool {
    let (count, observed) = (members.columns(), departures.anomalies.view().subrows(0, members.columns()));
    let is_tame =
        count <= 4 * observed.ncols() && vector::dot(&departures.anomalies, &departures.anomalies) < 1e3;
    if !(is_tame && matches!(scheme, Scheme::HalfGain | Scheme::Stochastic)) {
        return false;
    }
    let mut matrix = Block::identity(count);
    multiply_add(matrix.view_mut(), 1.0, observed, observed.transpose());
    let Some(inverse) = dense::Cholesky::of(&matrix).map(|cholesky| cholesky.inverse()) else { return false };
    // Each new member is the old mean, plus the anomalies times a column of this.
    let mut weights = Block::from_fn(count, count, |i, j| {
        if scheme == Scheme::HalfGain {
            (f64::from(i == j) + inverse.at(i, j)) / 2.0
        } else {
            inverse.at(i, j)
        }
    });
    let shift = dense::product(
        inverse.view(),
        dense::product(observed, dense::view(&departures.innovations, observed.ncols())).view(),
    );
    weights
        .each_column_mut()
        .for_each(|column| vector::add(column, ((count - 1) as f64).sqrt().recip(), &shift));
    if scheme == Scheme::Stochastic {
        multiply_add(
            weights.view_mut(),
            1.0,
            inverse.view(),
            dense::product(observed, departures.perturbations.t().subcols(0, count)).view(),
        );
    }
    let mean = members::remove_mean(members);
    *members = dense::product(members.view(), weights.view());
    members.add_to_columns(1.0, &mean);
    true
}
