//! The Kalman update of a square root `S`, in the space of its columns (Green 2019, eqs. 2.3, 2.4).
//!
//! With `Y = R^(-1/2) H S`, the mean moves by `S (I + Yᵀ Y)⁻¹ Yᵀ d`, and the root becomes
//! `S (I + Yᵀ Y)^(-1/2)`. Both come from the singular values of `Y`, which keep their accuracy
//! however precise the observations are.

use crate::error::Result;
use crate::linalg::dense::{self, Svd, multiply_add, product};
use crate::linalg::{Block, vector};

pub struct Transform(Svd);

impl Transform {
    /// From `Yᵀ`.
    pub fn new(observed_root: &Block) -> Result<Self> {
        let mut svd = dense::svd(observed_root)?;
        // A singular value that is only round-off must gain nothing.
        svd.left.truncate(svd.values.partition_point(|&s| s > 1e-14 * svd.values[0]));
        Ok(Self(svd))
    }

    /// Whether some observations are so much more precise than others that these lose their digits.
    pub fn is_lopsided(&self) -> bool {
        let values = &self.0.values;
        values
            .first()
            .zip(values.last())
            .is_some_and(|(largest, smallest)| *largest > 1e10 * smallest.max(1.0))
    }

    /// `(I + Yᵀ Y)⁻¹ Yᵀ d`.
    pub fn weights(&self, innovations: &[f64]) -> Vec<f64> {
        let Svd { left, values, right } = &self.0;
        let mut weights = vec![0.0; left.rows()];
        for ((direction, observed), s) in left.each_column().zip(right.each_column()).zip(values) {
            vector::add(&mut weights, s / (1.0 + s * s) * vector::dot(observed, innovations), direction);
        }
        weights
    }

    /// `rows (I + Yᵀ Y)⁻¹ Yᵀ departures`. The rows may lack a padding of zeros.
    pub fn gain(&self, rows: &Block, departures: faer::MatRef<f64>) -> Block {
        let Svd { left, values, right } = &self.0;
        let mut along = product(rows.view(), left.view().subrows(0, rows.columns()));
        along.scale_columns(|j| values[j] / (1.0 + values[j].powi(2)));
        product(along.view(), product(right.t().subrows(0, left.columns()), departures).view())
    }

    /// Multiplies each row by `f((I + Yᵀ Y)⁻¹)`, where `f(1) = 1`. The rows may lack a padding of zeros.
    pub fn apply(&self, rows: &mut Block, f: impl Fn(f64) -> f64) {
        let directions = self.0.left.view().subrows(0, rows.columns());
        let mut along = product(rows.view(), directions);
        along.scale_columns(|j| f((1.0 + self.0.values[j].powi(2)).recip()) - 1.0);
        multiply_add(rows.view_mut(), 1.0, along.view(), directions.transpose());
    }

    /// Multiplies each row by `(I + Yᵀ Y)^(-1/2)`.
    pub fn shrink(&self, rows: &mut Block) {
        self.apply(rows, f64::sqrt);
    }
}
