//! Local analysis: each element has its own update, from the observations near it.
//!
//! With `x` the element's anomalies and `A = I + Yᵀ Y`, the mean moves by `xᵀ A⁻¹ Yᵀ d` and the
//! anomalies become `A^(-1/2) x`, or what the scheme makes of `A⁻¹ x`. All these
//! need `A` only as it acts on `x`, so it is not decomposed.

use faer::MatMut;

use super::Scheme;
use super::global::Departures;
use crate::error::Result;
use crate::grid::correlation::gaspari_cohn;
use crate::grid::{Grid, Metric, Neighbours, Position};
use crate::linalg::simd::{Lanes, kernel};
use crate::linalg::{Block, chebyshev, parallel, scratch, team, vector};
use crate::method::transform::Transform;

/// Elements per piece of parallel work.
const BAND: usize = 128;

/// Sets `reached` for the elements that have an observation in range.
pub fn update(
    ensembles: &mut [Block],
    departures: &Departures,
    grid: &Grid,
    radius: f64,
    scheme: Scheme,
    reached: &mut [bool],
) -> Result<()> {
    let local = Local {
        departures,
        neighbours: Neighbours::new(&departures.positions, grid.metric()),
        grid,
        radius,
        scheme,
    };
    // Bytes, which processes can exchange.
    let mut marks = vec![0u8; reached.len()];
    for members in ensembles {
        let size = members.rows();
        team::own_part(size, BAND, |part| {
            let (offset, work) = (part.start, 100 * part.len() * members.columns());
            let bands = parallel::row_bands(members.view_mut().subrows_mut(offset, part.len()), BAND);
            parallel::try_each(bands.zip(marks[part].chunks_mut(BAND)), work, |((first, band), marks)| {
                local.update_band(offset + first, band, marks)
            })
        })?;
        members.each_column_mut().for_each(|member| team::exchange(member, BAND));
        team::exchange(&mut marks[..size], BAND);
    }
    reached.iter_mut().zip(marks).for_each(|(reached, mark)| *reached = mark > 0);
    Ok(())
}

struct Local<'a> {
    departures: &'a Departures,
    neighbours: Neighbours,
    grid: &'a Grid,
    radius: f64,
    scheme: Scheme,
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
    fn update_band(&self, first: usize, mut band: MatMut<f64>, reached: &mut [u8]) -> Result<()> {
        let (count, padded) = (band.ncols(), self.departures.anomalies.rows());
        let mut elements = scratch::zeros(padded * band.nrows());
        for (member, values) in band.as_ref().col_iter().enumerate() {
            elements
                .chunks_exact_mut(padded)
                .zip(values.iter())
                .for_each(|(element, value)| element[member] = *value);
        }
        let mut candidates = Candidates::default();
        for ((element, values), reached) in (first..).zip(elements.chunks_exact_mut(padded)).zip(reached) {
            self.weigh(self.grid.position(element), &mut candidates);
            *reached = self.update_element(&candidates, values, count)?.into();
        }
        for (member, values) in band.as_mut().col_iter_mut().enumerate() {
            values
                .iter_mut()
                .zip(elements.chunks_exact(padded))
                .for_each(|(value, element)| *value = element[member]);
        }
        Ok(())
    }

    fn weigh(&self, position: Position, candidates: &mut Candidates) {
        let (metric, slack) = (self.grid.metric(), self.radius / 2.0);
        if candidates.centre.is_none_or(|centre| metric.arc(centre, position) > slack) {
            candidates.centre = Some(position);
            candidates.indices.clear();
            candidates.indices.extend(self.neighbours.candidates(position, self.radius + slack));
            candidates.positions.clear();
            candidates.positions.extend(candidates.indices.iter().map(|&i| self.departures.positions[i]));
            candidates.weights.resize(candidates.indices.len(), 0.0);
        }
        root_weights(metric, position, self.radius, &candidates.positions, &mut candidates.weights);
    }

    /// `values` holds the element's `count` members, then padding. Returns whether it was updated.
    fn update_element(&self, candidates: &Candidates, values: &mut [f64], count: usize) -> Result<bool> {
        let (padded, most) = (values.len(), candidates.indices.len());
        let mut space = scratch::take(padded * (most + 3) + most);
        let (vectors, rest) = space.split_at_mut(3 * padded);
        let (rows, innovations) = rest.split_at_mut(padded * most);
        let (projected, rest) = vectors.split_at_mut(padded);
        let (inverse, root) = rest.split_at_mut(padded);
        let used = gather(self.departures, candidates, rows, innovations, projected);
        if used == 0 {
            return Ok(false);
        }
        let (rows, innovations) = (&rows[..used * padded], &innovations[..used]);
        let mean = values.iter().sum::<f64>() / count as f64;
        values[..count].iter_mut().for_each(|value| *value -= mean);

        // With far more members than observations, the small decomposition is the cheaper way.
        let shift = if padded <= 64 + 4 * used && chebyshev::inverse_and_root(rows, values, inverse, root) {
            vector::dot(inverse, projected)
        } else {
            let transform = Transform::new(&Block::new(padded, used, rows.to_vec()))?;
            for (out, f) in
                [(&mut *inverse, std::convert::identity as fn(f64) -> f64), (&mut *root, f64::sqrt)]
            {
                let mut row = Block::new(1, padded, values.to_vec());
                transform.apply(&mut row, f);
                out.copy_from_slice(&row);
            }
            vector::dot(values, &transform.weights(innovations))
        };
        let mean = mean + shift / ((count - 1) as f64).sqrt();
        match self.scheme {
            Scheme::Transform | Scheme::Serial => values.copy_from_slice(root),
            Scheme::HalfGain => vector::combine(values, 0.5, 0.5, inverse),
            Scheme::Stochastic => {
                values.copy_from_slice(inverse);
                let in_range =
                    candidates.indices.iter().zip(&candidates.weights).filter(|(_, weight)| **weight > 0.0);
                for ((&i, _), row) in in_range.zip(rows.chunks_exact(padded)) {
                    vector::add(values, vector::dot(row, inverse), self.departures.perturbations.column(i));
                }
            }
        }
        values.iter_mut().for_each(|value| *value += mean);
        Ok(true)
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
