//! The ensemble transform Kalman filter's update (Freitag 2020, algorithm 7, with `V = I`).

use super::members;
use crate::error::Result;
use crate::linalg::dense::{self, multiply_add};
use crate::linalg::{Block, chebyshev, vector};
use crate::method::transform::Transform;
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

/// Updates every element with every observation.
pub fn update(members: &mut Block, departures: &Departures, inflation: f64) -> Result<()> {
    let (transform, count) = (Transform::new(&departures.anomalies)?, members.columns());
    let mut mean = members::mean(members);
    members.each_column_mut().for_each(|member| vector::add(member, -1.0, &mean));
    let weights = transform.weights(&departures.innovations);
    let weights = dense::view(&weights[..count], count);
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
