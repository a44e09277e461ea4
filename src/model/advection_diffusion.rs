//! `uₜ = c_d u_zz + c_a u_z` on `[0, 1]`, zero beyond both ends: Crank-Nicolson diffusion, and
//! explicit centred advection (Green 2019, section 3.3.1).

use super::{Dynamics, LinearMap};
use crate::error::Result;
use crate::formats::settings::Table;
use crate::grid::Axis;
use crate::linalg::{Tridiagonal, scratch};

struct AdvectionDiffusion {
    size: usize,
    /// The explicit half's weights on the cell before, the cell itself and the cell after.
    explicit: [f64; 3],
    /// It is symmetric.
    implicit: Tridiagonal,
}

pub fn read(table: &Table, grid: &Table) -> Result<Dynamics> {
    let (size, dt) = (table.at_least("size", 3, Some(500))?, table.positive("dt", Some(1e-3))?);
    let diffusion = table.checked("diffusion", "at least 0", |&diffusion| diffusion >= 0.0)?.unwrap_or(0.1);
    let (advection, spacing) = (table.get("advection")?.unwrap_or(1.4), ((size - 1) as f64).recip());
    let (spread, carry) = (diffusion * dt / (2.0 * spacing * spacing), advection * dt / (2.0 * spacing));
    let model = || {
        let implicit = Tridiagonal::factorise(vec![[-spread, 1.0 + 2.0 * spread, -spread]; size]);
        AdvectionDiffusion { size, explicit: [spread - carry, 1.0 - 2.0 * spread, spread + carry], implicit }
    };
    Ok(super::on_own_grid(&[Axis { size, spacing, periodic: false }], &[], grid, model)?
        .starting_as(|[z, _], _| (std::f64::consts::PI * z).sin()))
}

impl AdvectionDiffusion {
    fn weigh(&self, [before, own, after]: [f64; 3], block: &[f64], out: &mut [f64]) {
        let last = self.size - 1;
        for (u, out) in block.chunks_exact(self.size).zip(out.chunks_exact_mut(self.size)) {
            (out[0], out[last]) = (own * u[0] + after * u[1], before * u[last - 1] + own * u[last]);
            out[1..]
                .iter_mut()
                .zip(u.windows(3))
                .for_each(|(out, u)| *out = before * u[0] + own * u[1] + after * u[2]);
        }
    }
}

impl LinearMap for AdvectionDiffusion {
    fn apply(&self, block: &[f64], out: &mut [f64]) {
        self.weigh(self.explicit, block, out);
        self.implicit.solve(out);
    }

    fn apply_transpose(&self, block: &[f64], out: &mut [f64]) {
        let ([before, own, after], mut solved) = (self.explicit, scratch::take(block.len()));
        solved.copy_from_slice(block);
        self.implicit.solve(&mut solved);
        self.weigh([after, own, before], &solved, out);
    }
}

#[cfg(test)]
mod tests {
    use crate::formats::settings;
    use crate::linalg::{Block, dense};

    /// Green 2019, table 4.2: the extreme singular values of `[Lᵀ Hᵀ]` over 30 times.
    #[test]
    fn the_constraint_has_the_published_singular_values() {
        let (n, times) = (30, 30);
        let dynamics =
            settings::with("model.size = 30", |top| super::read(&top.table("model")?, &top.table("grid")?))
                .unwrap();
        let mut model = Block::zeros(n, n);
        dynamics.model.step(0, &Block::identity(n), &mut model).unwrap();
        let l = Block::from_fn(n * times, n * times, |i, j| {
            if i / n == j / n + 1 { -model.at(i % n, j % n) } else { f64::from(i == j) }
        });
        for (stride, published) in [(1, ["2.2329", "1.0014"]), (10, ["2.1364", "0.0567"])] {
            let mut gram = dense::product(l.t(), l.view());
            (stride - 1..n * times)
                .step_by(stride)
                .for_each(|observed| gram.column_mut(observed)[observed] += 1.0);
            let (squares, _) = dense::eigen(&gram).unwrap();
            assert_eq!(
                [squares[0], squares[n * times - 1]].map(|square| format!("{:.4}", square.sqrt())),
                published
            );
        }
    }
}
