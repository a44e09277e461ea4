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

/// The thin Householder factors `(Q, R)`. `Q` is orthonormal even if the matrix lacks full rank.
pub fn qr(matrix: &Block) -> (Block, Block) {
    let qr = matrix.view().qr();
    (Block::from_view(qr.compute_thin_Q().as_ref()), Block::from_view(qr.thin_R()))
}

/// Replaces a skinny matrix by an orthonormal basis `Q` of its range, which may have fewer columns,
/// and returns `R` such that it was `Q R`. Gram-Schmidt, repeated where a column loses much of
/// its norm, is several times as fast as Householder's method for a few columns.
pub fn orthonormalise(matrix: &mut Block) -> Block {
    let (rows, columns) = (matrix.rows(), matrix.columns());
    let (mut triangle, mut rank) = (Block::zeros(columns, columns), 0);
    for j in 0..columns {
        matrix.copy_within(j * rows..(j + 1) * rows, rank * rows);
        let (basis, column) = matrix[..(rank + 1) * rows].split_at_mut(rank * rows);
        let original = vector::norm(column);
        let mut norm = original;
        for _ in 0..2 {
            for (known, overlap) in basis.chunks_exact(rows.max(1)).zip(triangle.column_mut(j)) {
                let along = vector::dot(known, column);
                vector::add(column, -along, known);
                *overlap += along;
            }
            if std::mem::replace(&mut norm, vector::norm(column)) < 2.0 * norm {
                break;
            }
        }
        if rank < rows && (norm.is_nan() || norm > 1e-14 * original) {
            vector::scale(column, norm.recip());
            triangle.column_mut(j)[rank] = norm;
            rank += 1;
        }
    }
    matrix.truncate(rank);
    Block::from_view(triangle.view().subrows(0, rank))
}

/// The lower triangle `L` of `L Lᵀ`.
pub struct Cholesky(Block);

impl Cholesky {
    /// `None` unless the matrix is positive definite.
    pub fn of(symmetric: &Block) -> Option<Self> {
        Some(Self(Block::from_view(symmetric.view().llt(Side::Lower).ok()?.L())))
    }

    pub fn lower(&self) -> &Block {
        &self.0
    }

    /// `block = L⁻¹ block`.
    pub fn solve_lower(&self, block: &mut [f64]) {
        self.0.view().solve_lower_triangular_in_place(view_mut(block, self.0.rows()));
    }

    /// `block = L⁻ᵀ block`.
    pub fn solve_upper(&self, block: &mut [f64]) {
        self.0.t().solve_upper_triangular_in_place(view_mut(block, self.0.rows()));
    }

    pub fn inverse(&self) -> Block {
        let mut inverse = Block::identity(self.0.rows());
        self.solve_lower(&mut inverse);
        self.solve_upper(&mut inverse);
        inverse
    }
}

fn require_finite(matrix: &Block) -> Result<()> {
    if !vector::is_finite(matrix) {
        bail!(Numerical, "a matrix overflowed; check the scale of the values, sigmas and covariances");
    }
    Ok(())
}
