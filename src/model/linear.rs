//! `x' = M x`, with `M` from a file.

use super::{Dynamics, LinearMap};
use crate::error::{Result, bail};
use crate::formats::matrix::Entries;
use crate::formats::settings::Table;
use crate::grid::Grid;
use crate::linalg::{Block, Sparse, dense};

enum Linear {
    /// `Mᵀ`, which is `M` as the file has it, row by row.
    Dense(Block),
    Sparse(Sparse),
}

pub fn read(table: &Table, grid: &Table) -> Result<Dynamics> {
    let grid = Grid::read(grid)?;
    let size = grid.size();
    let model = table.matrix("matrix", |matrix| {
        if (matrix.rows, matrix.columns) != (size, size) {
            bail!(
                Invalid,
                "it is {} x {}, and must be {size} x {size} to fit the grid",
                matrix.rows,
                matrix.columns
            );
        }
        Ok(match matrix.entries {
            Entries::RowMajor(values) => Linear::Dense(Block::new(size, size, values)),
            Entries::Triplets(triplets) => Linear::Sparse(Sparse::from_triplets(size, size, triplets)),
        })
    })?;
    Ok(Dynamics::new(model, grid))
}

impl LinearMap for Linear {
    fn apply(&self, block: &[f64], out: &mut [f64]) {
        match self {
            Self::Dense(transpose) => dense::apply(transpose.t(), block, out),
            Self::Sparse(matrix) => matrix.apply(block, out),
        }
    }

    fn apply_transpose(&self, block: &[f64], out: &mut [f64]) {
        match self {
            Self::Dense(transpose) => dense::apply(transpose.view(), block, out),
            Self::Sparse(matrix) => {
                out.fill(0.0);
                matrix.add_transpose(block, out);
            }
        }
    }
}
