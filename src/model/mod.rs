//! Forecast models, with their tangent linear and adjoint.

mod linear;
mod lorenz96;
mod persistence;

use std::sync::Arc;

use crate::error::{Result, bail};
use crate::formats::settings::Table;
use crate::grid::Grid;
use crate::linalg::vector;

/// One step of a dynamical system, from step `step` to the next.
///
/// Every method takes a block: any number of vectors of the state's length, end to end. It
/// overwrites `out`, which has the same length.
pub trait Model: Send + Sync {
    fn step(&self, step: u64, states: &[f64], out: &mut [f64]) -> Result<()>;

    /// The derivative of [`Self::step`] at the state `about`, applied to each increment.
    fn tangent(&self, step: u64, about: &[f64], increments: &[f64], out: &mut [f64]) -> Result<()>;

    /// The transpose of [`Self::tangent`].
    fn adjoint(&self, step: u64, about: &[f64], gradients: &[f64], out: &mut [f64]) -> Result<()>;

    /// Whether the tangent is one matrix, at every state and step.
    fn is_linear(&self) -> bool {
        false
    }
}

/// [`Model::step`], refusing a result that is not finite.
pub fn advance(model: &dyn Model, step: u64, states: &[f64], out: &mut [f64]) -> Result<()> {
    model.step(step, states, out)?;
    if !vector::is_finite(out) {
        bail!(Numerical, "the model blew up: its state is not finite at step {}", step + 1);
    }
    Ok(())
}

/// A model and the grid that it runs on.
pub struct Dynamics {
    pub model: Arc<dyn Model>,
    pub grid: Grid,
}

/// Takes the `model` table and the `grid` table.
type Reader = fn(&Table, &Table) -> Result<Dynamics>;

const KINDS: &[(&str, Reader)] =
    &[("linear", linear::read), ("lorenz96", lorenz96::read), ("persistence", persistence::read)];

pub fn read(model: &Table, grid: &Table) -> Result<Dynamics> {
    model.choice("kind", KINDS, None)?(model, grid)
}

/// A physical model on the grid that it brings.
fn on_own_grid(model: impl Model + 'static, own: Grid, given: &Table) -> Result<Dynamics> {
    if given.exists() && Grid::read(given)?.describe_layout() != own.describe_layout() {
        bail!(Invalid, "this model brings its own grid ({}); remove the `grid` table", own.describe_layout());
    }
    Ok(Dynamics { model: Arc::new(model), grid: own })
}
