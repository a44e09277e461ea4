//! `x' = x`.

use super::{Dynamics, LinearMap};
use crate::error::Result;
use crate::formats::settings::Table;
use crate::grid::Grid;

struct Persistence;

pub fn read(_: &Table, grid: &Table) -> Result<Dynamics> {
    Ok(Dynamics::new(Persistence, Grid::read(grid)?))
}

impl LinearMap for Persistence {
    fn apply(&self, block: &[f64], out: &mut [f64]) {
        out.copy_from_slice(block);
    }

    fn apply_transpose(&self, block: &[f64], out: &mut [f64]) {
        out.copy_from_slice(block);
    }
}
