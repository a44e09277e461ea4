//! The linearised shallow water equations `uₜ = -ηₓ`, `vₜ = -η_y`, `ηₜ = -(uₓ + v_y)` on a periodic
//! unit square, by centred differences and forward Euler steps (Green 2019, section 3.3.2).
//! That scheme is slightly unstable at any step length.

use std::f64::consts::TAU;

use super::{Dynamics, LinearMap};
use crate::error::Result;
use crate::formats::settings::Table;
use crate::grid::Axis;

struct ShallowWater {
    side: usize,
    /// `dt / 2h`.
    rate: f64,
}

pub fn read(table: &Table, grid: &Table) -> Result<Dynamics> {
    let (side, dt) = (table.at_least("side", 3, Some(13))?, table.positive("dt", Some(5e-4))?);
    let (axis, model) = (Axis { size: side, spacing: (side as f64).recip(), periodic: true }, || {
        ShallowWater { side, rate: dt * side as f64 / 2.0 }
    });
    let dynamics = super::on_own_grid(&[axis; 2], &["u", "v", "height"], grid, model)?;
    Ok(dynamics
        .starting_as(|[x, y], variable| if variable == 2 { (TAU * x).sin() * (TAU * y).sin() } else { 0.0 }))
}

impl ShallowWater {
    fn advance(&self, rate: f64, block: &[f64], out: &mut [f64]) {
        let (side, cells) = (self.side, self.side * self.side);
        let around = |i: usize| (if i == 0 { side } else { i } - 1, if i + 1 == side { 0 } else { i + 1 });
        for (state, out) in block.chunks_exact(3 * cells).zip(out.chunks_exact_mut(3 * cells)) {
            let (u, v, height) = (&state[..cells], &state[cells..2 * cells], &state[2 * cells..]);
            for (iy, ix) in (0..side).flat_map(|iy| (0..side).map(move |ix| (iy, ix))) {
                let (cell, (west, east), (south, north)) = (iy * side + ix, around(ix), around(iy));
                let along_x = |field: &[f64]| rate * (field[iy * side + east] - field[iy * side + west]);
                let along_y = |field: &[f64]| rate * (field[north * side + ix] - field[south * side + ix]);
                out[cell] = u[cell] - along_x(height);
                out[cells + cell] = v[cell] - along_y(height);
                out[2 * cells + cell] = height[cell] - along_x(u) - along_y(v);
            }
        }
    }
}

impl LinearMap for ShallowWater {
    fn apply(&self, block: &[f64], out: &mut [f64]) {
        self.advance(self.rate, block, out);
    }

    /// The tendency is skew-symmetric, so the transpose is a step back in time.
    fn apply_transpose(&self, block: &[f64], out: &mut [f64]) {
        self.advance(-self.rate, block, out);
    }
}
