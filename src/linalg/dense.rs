//! Dense products and decompositions, by faer on one thread.

use faer::linalg::matmul::matmul;
use faer::{Accum, MatMut, MatRef, Par, Side};

use super::{Block, parallel, vector};
use crate::error::{Result, bail, error};

/// A block of vectors of length `rows`, as a matrix.
pub fn view(block: &[f64], rows: usize) -> MatRef<'_, f64> {
    MatRef::from_column_major_slice(block, rows, block.len().checked_div(rows).unwrap_or(0))
}

pub fn view_mut(block: &mut [f64], rows: usize) -> MatMut<'_, f64> {
    let columns = block.len().checked_div(rows).unwrap_or(0);
    MatMut::from_column_major_slice_mut(block, rows, columns)
}

/// `out = a b`.
pub fn multiply(out: MatMut<f64>, a: MatRef<f64>, b: MatRef<f64>) {
    accumulate(out, Accum::Replace, 1.0, a, b);
}

/// `out = matrix block`.
pub fn apply(matrix: MatRef<f64>, block: &[f64], out: &mut [f64]) {
    multiply(view_mut(out, matrix.nrows()), matrix, view(block, matrix.ncols()));
}

/// `out += factor a b`.
pub fn multiply_add(out: MatMut<f64>, factor: f64, a: MatRef<f64>, b: MatRef<f64>) {
    accumulate(out, Accum::Add, factor, a, b);
}

fn accumulate(out: MatMut<f64>, mode: Accum, factor: f64, a: MatRef<f64>, b: MatRef<f64>) {
    const BAND: usize = 512;
    let work = a.nrows() * a.ncols() * b.ncols() / 8;
    if a.nrows() <= BAND || !parallel::worthwhile(work) {
        return matmul(out, mode, a, b, factor, Par::Seq);
    }
    parallel::each(parallel::row_bands(out, BAND), work, |(first, band)| {
        let rows = a.subrows(first, band.nrows());
        matmul(band, mode, rows, b, factor, Par::Seq);
    });
}

/// `a b`.
pub fn product(a: MatRef<f64>, b: MatRef<f64>) -> Block {
    let mut out = Block::zeros(a.nrows(), b.ncols());
    multiply(out.view_mut(), a, b);
    out
}

/// The eigenvalues of a symmetric matrix, largest first, and its eigenvectors.
pub fn eigen(symmetric: &Block) -> Result<(Vec<f64>, Block)> {
    if symmetric.is_empty() {
        return Ok(Default::default());
    }
    require_finite(symmetric)?;
    let eigen = symmetric.view().self_adjoint_eigen(Side::Lower);
    let eigen = eigen.map_err(|_| error!(Numerical, "an eigen-decomposition did not converge"))?;
    let values = eigen.S().column_vector().iter().rev().copied().collect();
    Ok((values, Block::from_view(eigen.U().reverse_cols())))
}

/// A thin singular value decomposition `left diag(values) rightᵀ`, largest value first.
pub struct Svd {
    pub left: Block,
    pub values: Vec<f64>,
    pub right: Block,
}

pub fn svd(matrix: &Block) -> Result<Svd> {
    if matrix.is_empty() {
        let (left, right) = (Block::zeros(matrix.rows(), 0), Block::zeros(matrix.columns(), 0));
        return Ok(Svd { left, values: Vec::new(), right });
    }
    require_finite(matrix)?;
    let svd = matrix.view().thin_svd();
    let svd = svd.map_err(|_| error!(Numerical, "a singular value decomposition did not converge"))?;
    Ok(Svd {
        left: Block::from_view(svd.U()),
        values: svd.S().column_vector().iter().copied().collect(),
        right: Block::from_view(svd.V()),
    })
}

fn require_finite(matrix: &Block) -> Result<()> {
    if !vector::is_finite(matrix) {
        bail!(Numerical, "a matrix overflowed; check the scale of the values, sigmas and covariances");
    }
    Ok(())
}
