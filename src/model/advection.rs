//! `uₜ + u_z = 0` on a ring of length one, by the upwind scheme (Daužickaitė et al. 2021, eq. 21).

use super::{Dynamics, LinearMap};
use crate::error::Result;
use crate::formats::settings::Table;
use crate::grid::Axis;

struct Upwind {
    size: usize,
    courant: f64,
}

pub fn read(table: &Table, grid: &Table) -> Result<Dynamics> {
    let size = table.at_least("size", 2, Some(40))?;
    let courant = table.fraction("courant")?.unwrap_or(0.8);
    let axis = Axis { size, spacing: (size as f64).recip(), periodic: true };
    Ok(super::on_own_grid(&[axis], &[], grid, || Upwind { size, courant })?
        .starting_as(|[z, _], _| 6.0 * (-50.0 * (z - 0.5).powi(2)).exp()))
}

impl Upwind {
    /// Mixes each cell with the one `offset` further round the ring.
    fn mix(&self, offset: usize, block: &[f64], out: &mut [f64]) {
        for (u, out) in block.chunks_exact(self.size).zip(out.chunks_exact_mut(self.size)) {
            let neighbours = u[offset..].iter().chain(&u[..offset]);
            out.iter_mut()
                .zip(u)
                .zip(neighbours)
                .for_each(|((out, u), neighbour)| *out = u + self.courant * (neighbour - u));
        }
    }
}

impl LinearMap for Upwind {
    fn apply(&self, block: &[f64], out: &mut [f64]) {
        self.mix(self.size - 1, block, out);
    }

    fn apply_transpose(&self, block: &[f64], out: &mut [f64]) {
        self.mix(1, block, out);
    }
}
