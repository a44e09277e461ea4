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
    /// `M = left rightᵀ`, with both transposed.
    Factored([Block; 2]),
}

pub fn read(table: &Table, grid: &Table) -> Result<Dynamics> {
    let grid = Grid::read(grid)?;
    let size = grid.size();
    if table.value("matrix").is_none() && table.value("left").is_some() {
        let factor = |key: &str, rank: Option<usize>| {
            table.matrix(key, |matrix| match (matrix.rows, matrix.columns) {
                (rows, columns)
                    if rows == size && columns <= size && rank.is_none_or(|rank| rank == columns) =>
                {
                    Ok(Block::new(columns, size, matrix.into_row_major()))
                }
                (rows, columns) => bail!(
                    Invalid,
                    "it is {rows} x {columns}; both factors must have {size} rows, and the same few columns"
                ),
            })
        };
        let left = factor("left", None)?;
        let right = factor("right", Some(left.rows()))?;
        return Ok(Dynamics::new(Linear::Factored([left, right]), grid));
    }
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
            Self::Factored([left, right]) => dense::apply(
                left.t(),
                &dense::product(right.view(), dense::view(block, right.columns())),
                out,
            ),
            Self::Sparse(matrix) => matrix.apply(block, out),
        }
    }

    fn apply_transpose(&self, block: &[f64], out: &mut [f64]) {
        match self {
            Self::Dense(transpose) => dense::apply(transpose.view(), block, out),
            Self::Factored([left, right]) => {
                dense::apply(right.t(), &dense::product(left.view(), dense::view(block, left.columns())), out)
            }
            Self::Sparse(matrix) => {
                out.fill(0.0);
                matrix.add_transpose(block, out);
            }
        }
    }
}
