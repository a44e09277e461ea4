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
        members.each_column_mut().for_each(|member| vector::add(member, 1.0, &mean));
    }
    Ok(())
}
