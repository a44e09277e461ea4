//! Orthonormal bases that need no Gramian: random, coarse, or from snapshots.
//!
//! The thesis takes the pseudo-inverse of `V` as `Uᵀ`. The reduced problem then depends only on the
//! range of `V`, so an orthonormal basis of it serves as both.

use rand::RngExt;

use super::Subject;
use crate::error::Result;
use crate::grid::Grid;
use crate::grid::correlation::gaspari_cohn;
use crate::linalg::dense::{self, product};
use crate::linalg::random::{self, Purpose};
use crate::linalg::{Block, vector};
use crate::method::ensemble::members;

/// Green 2019, eqs. 5.31 to 5.33. The Gaussian has the background's covariance.
#[derive(Clone, Copy)]
pub enum Distribution {
    Gaussian,
    Uniform,
    Rademacher,
}

pub fn random(subject: &Subject, distribution: Distribution, rank: usize) -> Block {
    let mut basis = Block::zeros(subject.problem.size(), rank);
    for (j, column) in basis.each_column_mut().enumerate() {
        let mut stream = random::stream(subject.problem.seed, 0, j, Purpose::Projection);
        match distribution {
            Distribution::Gaussian => subject.background.sample(&mut [stream], column),
            Distribution::Uniform => column.fill_with(|| stream.random()),
            Distribution::Rademacher => column.fill_with(|| if stream.random() { 1.0 } else { -1.0 }),
        }
    }
    dense::orthonormalise(&mut basis);
    basis
}

/// Smooth bumps, each in one variable, about elements that lie as far apart as they can. Without
/// coordinates, the distance is that of the indices.
pub fn coarse(grid: &Grid, rank: usize) -> Block {
    let is_placed = grid.require_coordinates("").is_ok();
    let distance = |i: usize, j: usize| match grid.variable(i) == grid.variable(j) {
        true if is_placed => grid.metric().arc(grid.position(i), grid.position(j)),
        true => i.abs_diff(j) as f64,
        false => f64::INFINITY,
    };
    let (mut centres, mut gaps) = (Vec::new(), vec![f64::INFINITY; grid.size()]);
    for _ in 0..rank {
        let furthest = (0..grid.size()).rev().max_by(|&i, &j| gaps[i].total_cmp(&gaps[j])).unwrap_or(0);
        centres.push(furthest);
        gaps.iter_mut().enumerate().for_each(|(i, gap)| *gap = gap.min(distance(i, furthest)));
    }
    let radius = 6.0 * gaps.into_iter().filter(|gap| gap.is_finite()).fold(1e-100, f64::max);
    let mut basis =
        Block::from_fn(grid.size(), rank, |i, j| gaspari_cohn((distance(i, centres[j]) / radius).min(1.0)));
    dense::orthonormalise(&mut basis);
    basis
}

pub fn anomalies(snapshots: &Block) -> Block {
    let mut anomalies = snapshots.clone();
    members::remove_mean(&mut anomalies);
    anomalies
}

/// The proper orthogonal decomposition: the leading left singular vectors.
pub fn principal(snapshots: &Block, rank: usize) -> Result<Block> {
    let dense::Svd { mut left, values, .. } = dense::svd(snapshots)?;
    left.truncate(values.partition_point(|&value| value > 1e-12 * values[0]).min(rank));
    Ok(left)
}

/// The part of the snapshots' variation that lies outside a basis.
pub fn unexplained(basis: &Block, snapshots: &Block) -> f64 {
    let anomalies = anomalies(snapshots);
    let explained =
        vector::norm(&product(basis.t(), anomalies.view())) / vector::norm(&anomalies).max(f64::MIN_POSITIVE);
    (1.0 - explained * explained).max(0.0).sqrt()
}
