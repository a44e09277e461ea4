//! The ensemble transform Kalman filter's update (Freitag 2020, algorithm 7, with `V = I`).

use super::members;
use crate::error::Result;
use crate::linalg::dense::{self, multiply_add, product};
use crate::linalg::{Block, chebyshev, vector};
use crate::observation::Observed;

/// The ensemble in observation space, whitened.
pub struct Departures {
    /// `Yᵀ`: for each observation a column of the members' anomalies over `sqrt(N - 1)`, padded.
    pub anomalies: Block,
    /// `d`: the innovation of the members' mean.
    pub innovations: Vec<f64>,
}

impl Departures {
    pub fn new(members: &Block, observed: &Observed) -> Self {
        let count = members.columns();
        let mut each = Block::zeros(observed.len(), count);
        observed.predict(members, &mut each);
        let (mut innovations, scale) = (members::mean(&each), ((count - 1) as f64).sqrt().recip());
        each.each_column_mut().for_each(|predicted| vector::add(predicted, -1.0, &innovations));
        vector::scale(&mut each, scale);
        observed.whiten(&mut each);
        observed.compare(&mut innovations);
        let anomaly = |member, i: usize| if member < count { each.at(i, member) } else { 0.0 };
        Self { anomalies: Block::from_fn(chebyshev::padded(count), observed.len(), anomaly), innovations }
    }
}

/// The update in ensemble space, from the singular values of `Y`, which keep their accuracy
/// however precise the observations are.
pub struct Transform {
    /// `(I + Yᵀ Y)⁻¹ Yᵀ d`.
    pub weights: Vec<f64>,
    /// `(I + Yᵀ Y)^(-1/2) = I + directions shrunkᵀ`.
    directions: Block,
    shrunk: Block,
}

impl Transform {
    /// `anomalies` is `Yᵀ`.
    pub fn new(anomalies: &Block, innovations: &[f64]) -> Result<Self> {
        let dense::Svd { left, values, right } = dense::svd(anomalies)?;
        let (mut weights, mut shrunk) = (vec![0.0; anomalies.rows()], left.clone());
        // Anomalies sum to zero, so one singular value is only round-off, which must gain nothing.
        let rank = values.partition_point(|&s| s > 1e-14 * values[0]);
        for (j, s) in values[..rank].iter().enumerate() {
            vector::add(
                &mut weights,
                s / (1.0 + s * s) * vector::dot(right.column(j), innovations),
                left.column(j),
            );
        }
        shrunk.scale_columns(|j| if j < rank { values[j].hypot(1.0).recip() - 1.0 } else { 0.0 });
        Ok(Self { weights, directions: left, shrunk })
    }

    /// Multiplies each row by `(I + Yᵀ Y)^(-1/2)`. The rows may lack the padding.
    pub fn shrink(&self, rows: &mut Block) {
        let count = rows.columns();
        let along = product(rows.view(), self.directions.view().subrows(0, count));
        multiply_add(rows.view_mut(), 1.0, along.view(), self.shrunk.t().subcols(0, count));
    }
}

/// Updates every element with every observation.
pub fn update(members: &mut Block, departures: &Departures, inflation: f64) -> Result<()> {
    let (transform, count) =
        (Transform::new(&departures.anomalies, &departures.innovations)?, members.columns());
    let mut mean = members::mean(members);
    members.each_column_mut().for_each(|member| vector::add(member, -1.0, &mean));
    let weights = dense::view(&transform.weights[..count], count);
    multiply_add(
        dense::view_mut(&mut mean, members.rows()),
        ((count - 1) as f64).sqrt().recip(),
        members.view(),
        weights,
    );
    transform.shrink(members);
    members.each_column_mut().for_each(|member| vector::combine(member, inflation, 1.0, &mean));
    Ok(())
}
