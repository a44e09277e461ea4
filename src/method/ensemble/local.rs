//! The local ETKF: each element has its own transform, from the observations near it.
//!
//! With `x` the element's anomalies and `A = I + Yᵀ Y`, the mean moves by `xᵀ A⁻¹ Yᵀ d` and the
//! anomalies become `A^(-1/2) x`. Both need `A` only as it acts on `x`, so it is not decomposed.

use faer::MatMut;

use super::transform::Departures;
use crate::error::Result;
use crate::grid::correlation::gaspari_cohn;
use crate::grid::{Grid, Metric, Neighbours, Position};
use crate::linalg::simd::{Lanes, kernel};
use crate::linalg::{Block, chebyshev, parallel, scratch, vector};
use crate::method::transform::Transform;

/// Elements per piece of parallel work.
const BAND: usize = 128;

pub fn update(
    members: &mut Block,
    departures: &Departures,
    positions: &[Position],
    grid: &Grid,
    radius: f64,
    inflation: f64,
) -> Result<()> {
    let neighbours = Neighbours::new(positions, grid.metric());
    let local = Local { departures, positions, neighbours, grid, radius, inflation };
    let work = 100 * members.len();
    parallel::try_each(parallel::row_bands(members.view_mut(), BAND), work, |(first, band)| {
        local.update_band(first, band)
    })
}

struct Local<'a> {
    departures: &'a Departures,
    positions: &'a [Position],
    neighbours: Neighbours,
    grid: &'a Grid,
    radius: f64,
    inflation: f64,
}

/// The observations that may be near a run of elements, so that one search serves them all.
#[derive(Default)]
struct Candidates {
    centre: Option<Position>,
    indices: Vec<usize>,
    positions: Vec<Position>,
    /// For the element in hand, the square root of each one's weight.
    weights: Vec<f64>,
}

impl Local<'_> {
    fn update_band(&self, first: usize, mut band: MatMut<f64>) -> Result<()> {
        let (count, padded) = (band.ncols(), self.departures.anomalies.rows());
        let mut elements = scratch::zeros(padded * band.nrows());
        let mut transposed = crate::linalg::dense::view_mut(&mut elements, padded).subrows_mut(0, count);
        transposed.copy_from(band.as_ref().transpose());
        let mut candidates = Candidates::default();
        for (element, values) in (first..).zip(elements.chunks_exact_mut(padded)) {
            self.weigh(self.grid.position(element), &mut candidates);
            self.update_element(&candidates, values, count)?;
        }
        band.copy_from(crate::linalg::dense::view(&elements, padded).subrows(0, count).transpose());
        Ok(())
    }

    fn weigh(&self, position: Position, candidates: &mut Candidates) {
        let (metric, slack) = (self.grid.metric(), self.radius / 2.0);
        if candidates.centre.is_none_or(|centre| metric.arc(centre, position) > slack) {
            candidates.centre = Some(position);
            candidates.indices.clear();
            candidates.indices.extend(self.neighbours.candidates(position, self.radius + slack));
            candidates.positions.clear();
            candidates.positions.extend(candidates.indices.iter().map(|&i| self.positions[i]));
            candidates.weights.resize(candidates.indices.len(), 0.0);
        }
        root_weights(metric, position, self.radius, &candidates.positions, &mut candidates.weights);
    }

    /// `values` holds the element's `count` members, then padding.
    fn update_element(&self, candidates: &Candidates, values: &mut [f64], count: usize) -> Result<()> {
        let (padded, most) = (values.len(), candidates.indices.len());
        let mut space = scratch::take(padded * (most + 3) + most);
        let (vectors, rest) = space.split_at_mut(3 * padded);
        let (rows, innovations) = rest.split_at_mut(padded * most);
        let (projected, rest) = vectors.split_at_mut(padded);
        let (inverse, root) = rest.split_at_mut(padded);
        let used = gather(self.departures, candidates, rows, innovations, projected);
        if used == 0 {
            return Ok(());
        }
        let (rows, innovations) = (&rows[..used * padded], &innovations[..used]);
        let mean = values.iter().sum::<f64>() / count as f64;
        values[..count].iter_mut().for_each(|value| *value -= mean);

        // With far more members than observations, the small decomposition is the cheaper way.
        let shift = if padded <= 64 + 4 * used && chebyshev::inverse_and_root(rows, values, inverse, root) {
            vector::dot(inverse, projected)
        } else {
            let transform = Transform::new(&Block::new(padded, used, rows.to_vec()))?;
            let mut row = Block::new(1, padded, values.to_vec());
            transform.shrink(&mut row);
            root.copy_from_slice(&row);
            vector::dot(values, &transform.weights(innovations))
        };
        let mean = mean + shift / ((count - 1) as f64).sqrt();
        values[..count]
            .iter_mut()
            .zip(&*root)
            .for_each(|(value, anomaly)| *value = mean + self.inflation * anomaly);
        Ok(())
    }
}

kernel! {
    fn root_weights(_, metric: Metric, centre: Position, radius: f64, positions: &'a [Position], out: &'a mut [f64]) {
        match metric {
            // The same loop twice, so that the flat one is compiled by itself and vectorised.
            Metric::Flat { periods } => for (out, &position) in out.iter_mut().zip(positions) {
                *out = gaspari_cohn(Metric::Flat { periods }.arc(centre, position) / radius).sqrt();
            },
            Metric::Sphere => for (out, &position) in out.iter_mut().zip(positions) {
                *out = gaspari_cohn(metric.arc(centre, position) / radius).sqrt();
            },
        }
    }
}

kernel! {
    /// Collects the weighted `Y` and `d` of the observations in range, and `Yᵀ d`. Returns their number.
    fn gather(simd, departures: &'a Departures, candidates: &'a Candidates, rows: &'a mut [f64], innovations: &'a mut [f64], projected: &'a mut [f64]) -> usize {
        let (padded, mut used) = (projected.len(), 0);
        projected.fill(0.0);
        for (&i, &weight) in candidates.indices.iter().zip(&candidates.weights) {
            if weight > 0.0 {
                innovations[used] = weight * departures.innovations[i];
                let (anomalies, row) = (departures.anomalies.column(i), &mut rows[used * padded..][..padded]);
                for at in (0..padded).step_by(Lanes::<S>::WIDTH) {
                    let weighted = Lanes::load(simd, anomalies, at) * Lanes::splat(simd, weight);
                    weighted.store(row, at);
                    weighted.mul_add(Lanes::splat(simd, innovations[used]), Lanes::load(simd, projected, at)).store(projected, at);
                }
                used += 1;
            }
        }
        used
    }
}
