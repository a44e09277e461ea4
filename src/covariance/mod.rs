//! Covariances, known by a square root: `C = S Sᵀ`.

mod circulant;
mod diagonal;
mod factor;
mod stationary;

use std::sync::Arc;

use crate::error::Result;
use crate::formats::settings::Table;
use crate::grid::Grid;
use crate::linalg::random::{self, Stream};
use crate::linalg::scratch;

/// `S` takes [`Self::controls`] independent unit variables to the state's elements. It need not
/// be square. Methods take blocks, and overwrite `out`.
pub trait Covariance: Send + Sync {
    /// The number of rows of `S`.
    fn size(&self) -> usize;

    /// The number of columns of `S`, at least one.
    fn controls(&self) -> usize;

    /// `out = S controls`.
    fn root(&self, controls: &[f64], out: &mut [f64]);

    /// `out = Sᵀ states`.
    fn root_transpose(&self, states: &[f64], out: &mut [f64]);

    /// Overwrites each vector of `out` with a draw from its own stream.
    fn sample(&self, streams: &mut [Stream], out: &mut [f64]) {
        let mut controls = scratch::take(self.controls() * streams.len());
        for (stream, controls) in streams.iter_mut().zip(controls.chunks_exact_mut(self.controls())) {
            random::fill_normal(stream, controls);
        }
        self.root(&controls, out);
    }
}

type Reader = fn(&Table, &Grid) -> Result<Arc<dyn Covariance>>;

const KINDS: &[(&str, Reader)] = &[
    ("diagonal", diagonal::read),
    ("factor", factor::read_factor),
    ("matrix", factor::read_matrix),
    ("soar", |table, grid| stationary::read(table, grid, |r| (1.0 + r) * (-r).exp())),
];

/// The covariance that a table describes, if the table exists.
pub fn read(table: &Table, grid: &Grid) -> Result<Option<Arc<dyn Covariance>>> {
    table.exists().then(|| table.choice("kind", KINDS, None)?(table, grid)).transpose()
}

/// The standard deviation of each element.
fn read_sigma(table: &Table, grid: &Grid) -> Result<Vec<f64>> {
    let sigma = grid.field(table, "sigma", None)?.ok_or_else(|| table.missing("sigma"))?;
    match sigma.iter().find(|sigma| !(0.0..1e150).contains(*sigma)) {
        Some(bad) => Err(table.invalid("sigma", format_args!("{bad:?} is not between 0 and 1e150"))),
        None => Ok(sigma),
    }
}

/// `S Sᵀ`, entry by entry.
#[cfg(test)]
pub fn to_matrix(covariance: &dyn Covariance) -> crate::linalg::Block {
    use crate::linalg::{Block, dense};
    let size = covariance.size();
    let mut transpose = Block::zeros(covariance.controls(), size);
    covariance.root_transpose(&Block::from_fn(size, size, |i, j| f64::from(i == j)), &mut transpose);
    dense::product(transpose.t(), transpose.view())
}
