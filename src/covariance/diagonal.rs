//! Independent errors.

use super::{Covariance, Root};
use crate::error::Result;
use crate::formats::settings::Table;
use crate::grid::Grid;
use crate::linalg::vector;

struct Diagonal {
    sigma: Vec<f64>,
}

pub fn read(table: &Table, grid: &Grid) -> Result<Covariance> {
    Ok(Covariance::new(Diagonal { sigma: super::read_sigma(table, grid)? }))
}

impl Root for Diagonal {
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

    fn apply(&self, states: &[f64], out: &mut [f64]) {
        self.root(states, out);
        vector::scale_each(out, &self.sigma);
    }

    fn solve(&self, states: &[f64], out: &mut [f64]) -> Result<()> {
        for (state, out) in states.chunks_exact(self.size()).zip(out.chunks_exact_mut(self.size())) {
            out.iter_mut()
                .zip(state)
                .zip(&self.sigma)
                .for_each(|((out, value), sigma)| *out = value / (sigma * sigma));
        }
        Ok(())
    }
}
