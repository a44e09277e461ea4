//! Moving fields between a regular grid and one with half its resolution.
//!
//! The prolongation `S` is cubic interpolation made orthonormal, `P (Pᵀ P)^(-1/2)`. With `Sᵀ S = I`
//! a coarse eigenvector stays one on the fine grid (Brown et al. 2016, eq. 2.3); an error of a few
//! percent there would leave as much of each large eigenvalue in place.

use std::f64::consts::PI;

use crate::linalg::{Block, Sparse, dense, vector};

/// Some fields on one regular grid, end to end.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Shape {
    pub fields: usize,
    pub sides: [usize; 2],
    pub periodic: [bool; 2],
}

impl Shape {
    pub fn len(self) -> usize {
        self.fields * self.sides[0] * self.sides[1]
    }

    /// An axis of a few cells stays as it is.
    pub fn coarser(self) -> Self {
        Self { sides: self.sides.map(|side| if side < 6 { side } else { side.div_ceil(2) }), ..self }
    }
}

/// The spectrum of `Pᵀ P` lies well within these bounds, on which this many Chebyshev terms give
/// its inverse root to seven digits.
const SPECTRUM: [f64; 2] = [0.2, 1.4];
const TERMS: usize = 20;

struct AxisTransfer {
    interpolation: Sparse,
    coarse: usize,
}

impl AxisTransfer {
    fn new(fine: usize, coarse: usize, periodic: bool) -> Self {
        let (mut interpolation, ratio) = (Sparse::new(coarse), coarse as f64 / fine as f64);
        for cell in 0..fine {
            let at = (cell as f64 + 0.5) * ratio - 0.5;
            let (below, t) = (at.floor() as i64, at - at.floor());
            let weight = |node: i64| {
                (-1..=2)
                    .filter(|&other| other != node)
                    .map(|other| (t - other as f64) / (node - other) as f64)
                    .product::<f64>()
            };
            // Beyond an end, a field is its own mirror image.
            let index = |i: i64| if periodic { i.rem_euclid(coarse as i64) } else { i.max(-1 - i).min(2 * coarse as i64 - 1 - i) } as usize;
            interpolation
                .push_row(&[-1, 0, 1, 2].map(|node| (index(below + node), ratio.sqrt() * weight(node))));
        }
        Self { interpolation, coarse }
    }

    fn interpolate(&self, coarse: &[f64]) -> Vec<f64> {
        let mut fine = vec![0.0; coarse.len() / self.coarse * self.interpolation.rows()];
        self.interpolation.apply(coarse, &mut fine);
        fine
    }

    fn gather(&self, fine: &[f64]) -> Vec<f64> {
        let mut coarse = vec![0.0; fine.len() / self.interpolation.rows() * self.coarse];
        self.interpolation.add_transpose(fine, &mut coarse);
        coarse
    }

    /// `(Pᵀ P)^(-1/2) coarse`, by Clenshaw's recurrence.
    fn normalise(&self, coarse: &[f64]) -> Vec<f64> {
        let (centre, radius) = ((SPECTRUM[1] + SPECTRUM[0]) / 2.0, (SPECTRUM[1] - SPECTRUM[0]) / 2.0);
        let angles = || (0..TERMS).map(|j| PI * (j as f64 + 0.5) / TERMS as f64);
        let (mut latest, mut earlier) = (vec![0.0; coarse.len()], vec![0.0; coarse.len()]);
        for k in (0..TERMS).rev() {
            let twice = if k == 0 { 1.0 } else { 2.0 };
            let term: f64 =
                angles().map(|angle| (k as f64 * angle).cos() / (centre + radius * angle.cos()).sqrt()).sum();
            vector::combine(&mut earlier, -1.0, twice / radius, &self.gather(&self.interpolate(&latest)));
            vector::add(&mut earlier, -twice * centre / radius, &latest);
            vector::add(&mut earlier, twice * term / TERMS as f64, coarse);
            std::mem::swap(&mut latest, &mut earlier);
        }
        latest
    }
}

/// Between vectors that are several shapes end to end, and the same at the next coarser level.
pub struct Transfer(Vec<(Shape, [Option<AxisTransfer>; 2])>);

impl Transfer {
    pub fn new(fine: &[Shape]) -> Self {
        let along = |shape: Shape, axis: usize| {
            let (fine, coarse) = (shape.sides[axis], shape.coarser().sides[axis]);
            (coarse < fine).then(|| AxisTransfer::new(fine, coarse, shape.periodic[axis]))
        };
        Self(fine.iter().map(|&shape| (shape, [along(shape, 0), along(shape, 1)])).collect())
    }

    /// `S coarse`.
    pub fn prolong(&self, coarse: &[f64]) -> Vec<f64> {
        self.apply(
            coarse,
            |shape| [shape.coarser(), shape],
            |axis, lines| axis.interpolate(&axis.normalise(lines)),
        )
    }

    /// `Sᵀ fine`.
    pub fn restrict(&self, fine: &[f64]) -> Vec<f64> {
        self.apply(fine, |shape| [shape, shape.coarser()], |axis, lines| axis.normalise(&axis.gather(lines)))
    }

    fn apply(
        &self,
        mut values: &[f64],
        ends: fn(Shape) -> [Shape; 2],
        along: fn(&AxisTransfer, &[f64]) -> Vec<f64>,
    ) -> Vec<f64> {
        let mut out = Vec::new();
        for (shape, [x, y]) in &self.0 {
            let ([from, to], own);
            [from, to] = ends(*shape);
            (own, values) = values.split_at(from.len());
            let rows = x.as_ref().map_or_else(|| own.to_vec(), |x| along(x, own));
            let Some(y) = y else {
                out.extend(rows);
                continue;
            };
            for field in rows.chunks_exact(to.sides[0] * from.sides[1]) {
                let columns = along(y, &Block::from_view(dense::view(field, to.sides[0]).transpose()));
                out.extend_from_slice(&Block::from_view(dense::view(&columns, to.sides[1]).transpose()));
            }
        }
        out
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linalg::random;

    #[test]
    fn the_prolongation_is_orthonormal_and_keeps_smooth_fields() {
        for (side, periodic) in (1..40).chain([401]).flat_map(|side| [(side, true), (side, false)]) {
            let shapes = [
                Shape { fields: 2, sides: [side, 1], periodic: [periodic; 2] },
                Shape { fields: 1, sides: [7, side], periodic: [!periodic, periodic] },
            ];
            let transfer = Transfer::new(&shapes);
            let (coarse, fine) = (
                random::matrix(1, shapes.iter().map(|shape| shape.coarser().len()).sum(), 1),
                random::matrix(2, shapes.iter().map(|shape| shape.len()).sum(), 1),
            );
            assert!(
                vector::rms_difference(&transfer.restrict(&transfer.prolong(&coarse)), &coarse) < 1e-6,
                "{side}"
            );
            assert!(
                (vector::dot(&transfer.prolong(&coarse), &fine)
                    - vector::dot(&coarse, &transfer.restrict(&fine)))
                .abs()
                    < 1e-11
            );
        }
        let transfer = Transfer::new(&[Shape { fields: 1, sides: [101, 1], periodic: [false; 2] }]);
        let smooth: Vec<f64> = (0..101).map(|i| (PI * 3.0 * (f64::from(i) + 0.5) / 101.0).cos()).collect();
        assert!(vector::rms_difference(&transfer.prolong(&transfer.restrict(&smooth)), &smooth) < 1e-4);
    }
}
