//! Which of a cycle's estimates are stored or written.

use super::Schedule;
use crate::error::{Context, Result};
use crate::formats::settings::Table;
use crate::grid::Grid;
use crate::method::Estimate;

pub struct Output {
    /// Every so many steps, besides each window's last.
    every: u64,
    /// For each of the grid's variables, whether it is kept.
    variables: Vec<bool>,
}

impl Output {
    pub fn read(table: &Table, grid: &Grid) -> Result<Self> {
        let names =
            table.checked("variables", "a list of at least one", |names: &Vec<String>| !names.is_empty())?;
        let mut variables = vec![names.is_none(); grid.variables().len()];
        for name in names.unwrap_or_default() {
            variables[grid.find_variable(&name).at(table.name("variables"))?] = true;
        }
        Ok(Self { every: table.at_least("every", 1, Some(1))? as u64, variables })
    }

    pub fn elements(&self, grid: &Grid) -> Vec<usize> {
        (0..grid.size()).filter(|&element| self.variables[grid.variable(element)]).collect()
    }

    pub fn drop_steps(&self, estimates: &mut Vec<Estimate>, schedule: &Schedule) {
        estimates.retain(|Estimate { step, .. }| step % self.every == 0 || step % schedule.window == 0);
    }

    /// Sets the means that are not kept to NaN, which is how the record knows them.
    pub fn blank_variables(&self, estimates: &mut [Estimate], grid: &Grid) {
        for estimate in estimates.iter_mut().filter(|_| self.variables.contains(&false)) {
            let dropped = estimate
                .mean
                .iter_mut()
                .enumerate()
                .filter(|(element, _)| !self.variables[grid.variable(*element)]);
            dropped.for_each(|(_, mean)| *mean = f64::NAN);
        }
    }
}
