//! A covariance whose square root is a dense matrix: given as such, or found from the covariance.

use std::sync::OnceLock;

use super::{Covariance, Root};
use crate::error::{Result, bail};
use crate::formats::settings::Table;
use crate::grid::Grid;
use crate::linalg::{Block, dense, memory, vector};

pub struct Factor {
    root: Block,
    /// `C⁻¹`, if it exists, for the solvers that use it.
    inverse: OnceLock<Option<Block>>,
}

/// A negative eigenvalue down to this part of the largest is put down to rounding in the file.
const ROUNDING: f64 = 1e-5;

pub fn read_factor(table: &Table, grid: &Grid) -> Result<Covariance> {
    let size = grid.size();
    let root = table.matrix("file", |matrix| {
        let (rows, columns) = if (matrix.rows, matrix.columns) == (1, size) {
            (size, 1)
        } else {
            (matrix.rows, matrix.columns)
        };
        if rows != size {
            bail!(
                Invalid,
                "it is {rows} x {columns}, and must have a row for each of the state's {size} elements"
            );
        }
        memory::require(2.0 * rows as f64 * columns as f64, "this factor", "use fewer columns")?;
        Ok(Block::from_view(Block::new(columns, rows, matrix.into_row_major()).t()))
    })?;
    Ok(Covariance::new(Factor::new(root)))
}

pub fn read_matrix(table: &Table, grid: &Grid) -> Result<Covariance> {
    let size = grid.size();
    Ok(Covariance::new(table.matrix("file", |matrix| {
        if (matrix.rows, matrix.columns) != (size, size) {
            bail!(
                Invalid,
                "it is {} x {}, and must be {size} x {size} to fit the grid",
                matrix.rows,
                matrix.columns
            );
        }
        Factor::require_room(size)?;
        let matrix = Block::new(size, size, matrix.into_row_major());
        require_symmetric(&matrix)?;
        Factor::of(&matrix)
    })?))
}

fn require_symmetric(matrix: &Block) -> Result<()> {
    let largest = matrix.iter().fold(0.0, |largest, entry| entry.abs().max(largest));
    for (i, j) in (0..matrix.rows()).flat_map(|i| (0..i).map(move |j| (i, j))) {
        let scale = matrix.at(i, i).abs().sqrt() * matrix.at(j, j).abs().sqrt();
        if (matrix.at(i, j) - matrix.at(j, i)).abs() > ROUNDING * scale + 1e-14 * largest {
            bail!(
                Invalid,
                "it is not symmetric: entry [{i}, {j}] is {}, and [{j}, {i}] is {}",
                matrix.at(j, i),
                matrix.at(i, j)
            );
        }
    }
    Ok(())
}

impl Factor {
    pub fn new(root: Block) -> Self {
        Self { root, inverse: OnceLock::new() }
    }

    pub fn require_room(size: usize) -> Result<()> {
        memory::require(
            6.0 * (size as f64).powi(2),
            "a dense covariance",
            "use a `factor`, a `diagonal` or a regular grid",
        )
    }

    /// The root of a symmetric, positive semi-definite matrix.
    pub fn of(covariance: &Block) -> Result<Self> {
        // Variables may differ in scale by more than the digits that an eigenvalue has, so the
        // correlations are decomposed. That fails where a variance is itself only round-off.
        let size = covariance.rows();
        let largest = (0..size).map(|i| covariance.at(i, i)).fold(f64::MIN_POSITIVE, f64::max);
        let sigma: Vec<f64> = (0..size)
            .map(|i| covariance.at(i, i))
            .map(|variance| if variance > 0.0 { variance } else { largest }.sqrt())
            .collect();
        Self::of_scaled(covariance, &sigma, ROUNDING)
            .or_else(|refusal| Self::of_scaled(covariance, &vec![1.0; size], 1e-13).map_err(|_| refusal))
    }

    fn of_scaled(covariance: &Block, sigma: &[f64], rounding: f64) -> Result<Self> {
        let size = sigma.len();
        let correlation = |i, j| (covariance.at(i, j) + covariance.at(j, i)) / 2.0 / sigma[i] / sigma[j];
        let (values, mut vectors) = dense::eigen(&Block::from_fn(size, size, correlation))?;
        let (largest, smallest) = (values[0], values[size - 1]);
        if smallest < -rounding * largest {
            bail!(
                Invalid,
                "it is not positive semi-definite: scaled to unit variances, its eigenvalues run from {smallest:.3e} to {largest:.3e}"
            );
        }
        let rank = values.partition_point(|&value| value > 8.0 * f64::EPSILON * largest);
        vectors.truncate(rank.max(1));
        let mut root = vectors.clone();
        root.scale_columns(|j| values[j].max(0.0).sqrt());
        if rank == size {
            // The symmetric root keeps each control beside its own element.
            root = dense::product(root.view(), vectors.t());
        }
        vector::scale_each(&mut root, sigma);
        Ok(Self::new(root))
    }
}

impl Root for Factor {
    fn size(&self) -> usize {
        self.root.rows()
    }

    fn controls(&self) -> usize {
        self.root.columns()
    }

    fn root(&self, controls: &[f64], out: &mut [f64]) {
        dense::apply(self.root.view(), controls, out);
    }

    fn root_transpose(&self, states: &[f64], out: &mut [f64]) {
        dense::apply(self.root.t(), states, out);
    }

    fn solve(&self, states: &[f64], out: &mut [f64]) -> Result<()> {
        if self.inverse.get().is_none() {
            let cholesky = dense::Cholesky::of(&dense::product(self.root.view(), self.root.t()));
            let _another_was_first = self.inverse.set(cholesky.map(|cholesky| cholesky.inverse()));
        }
        let Some(Some(inverse)) = self.inverse.get() else { bail!(Numerical, "a covariance is singular") };
        dense::apply(inverse.view(), states, out);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::covariance::to_matrix;

    #[test]
    fn variables_of_very_different_scales_keep_their_covariance() {
        let matrix = Block::new(3, 3, vec![1e12, 0.5e-3, 0.0, 0.5e-3, 1e-18, 0.0, 0.0, 0.0, 0.0]);
        let rebuilt = to_matrix(&Factor::of(&matrix).unwrap());
        for (i, j) in [(0, 0), (0, 1), (1, 1)] {
            assert!((rebuilt.at(i, j) / matrix.at(i, j) - 1.0).abs() < 1e-12);
        }
        assert_eq!(rebuilt.at(2, 2), 0.0);
    }

    #[test]
    fn an_indefinite_matrix_is_refused_at_any_scale() {
        for values in [vec![1.0, 2.0, 2.0, 1.0], vec![1e-20, 0.0, 0.0, -1e-20], vec![1e6, 2.0, 2.0, 1e-6]] {
            let refusal = Factor::of(&Block::new(2, 2, values)).err().unwrap();
            assert!(refusal.to_string().contains("not positive semi-definite"));
        }
    }
}
