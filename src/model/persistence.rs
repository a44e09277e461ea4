//! `x' = x`.

use std::sync::Arc;

use super::{Dynamics, Model};
use crate::error::Result;
use crate::formats::settings::Table;
use crate::grid::Grid;

struct Persistence;

pub fn read(_: &Table, grid: &Table) -> Result<Dynamics> {
    Ok(Dynamics { model: Arc::new(Persistence), grid: Grid::read(grid)? })
}

impl Model for Persistence {
    fn step(&self, _: u64, states: &[f64], out: &mut [f64]) -> Result<()> {
        out.copy_from_slice(states);
        Ok(())
    }

    fn tangent(&self, step: u64, _: &[f64], increments: &[f64], out: &mut [f64]) -> Result<()> {
        self.step(step, increments, out)
    }

    fn adjoint(&self, step: u64, _: &[f64], gradients: &[f64], out: &mut [f64]) -> Result<()> {
        self.step(step, gradients, out)
    }

    fn is_linear(&self) -> bool {
        true
    }
}
