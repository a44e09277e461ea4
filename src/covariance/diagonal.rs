//! Independent errors.

use std::sync::Arc;

use super::Covariance;
use crate::error::Result;
use crate::formats::settings::Table;
use crate::grid::Grid;
use crate::linalg::vector;

struct Diagonal {
    sigma: Vec<f64>,
}

pub fn read(table: &Table, grid: &Grid) -> Result<Arc<dyn Covariance>> {
    Ok(Arc::new(Diagonal { sigma: super::read_sigma(table, grid)? }))
}

impl Covariance for Diagonal {
    fn size(&self) -> usize {
        self.sigma.len()
    }

    fn controls(&self) -> usize {
        self.sigma.len()
    }

    fn root(&self, controls: &[f64], out: &mut [f64]) {
        out.copy_from_slice(controls);
        vector::scale_each(out, &self.sigma);
    }

    fn root_transpose(&self, states: &[f64], out: &mut [f64]) {
        self.root(states, out);
    }
}
