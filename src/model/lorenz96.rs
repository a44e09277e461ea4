//! Lorenz-96, `dxᵢ/dt = (xᵢ₊₁ - xᵢ₋₂) xᵢ₋₁ - xᵢ + F`, with one classical Runge-Kutta step per step
//! (Daužickaitė et al. 2021, eq. 22).
//!
//! The ring is cut into tiles that stay in the first-level cache through all four stages. The
//! tangent and the adjoint recompute the stages there, which is faster than reading stored ones.

use super::{Derivative, Dynamics, Model, NODES, WEIGHTS};
use crate::error::Result;
use crate::formats::settings::Table;
use crate::grid::Axis;
use crate::linalg::random::{self, Purpose};
use crate::linalg::simd::{Lanes, MAX_LANES, Simd, kernel};
use crate::linalg::{parallel, scratch};

#[derive(Clone, Copy)]
struct Lorenz96 {
    size: usize,
    forcing: f64,
    dt: f64,
}

pub fn read(table: &Table, grid: &Table) -> Result<Dynamics> {
    let size = table.at_least("size", 4, Some(40))?;
    let model = Lorenz96 {
        size,
        forcing: table.get("forcing")?.unwrap_or(8.0),
        dt: table.positive("dt", Some(0.05))?,
    };
    let dynamics = super::on_own_grid(&[Axis { size, spacing: 1.0, periodic: true }], &[], grid, || model)?;
    // Twenty units of time take any start but the uniform one to the attractor.
    Ok(Dynamics {
        start: Box::new(move |_| {
            let (mut state, mut next) =
                (random::normal(&mut random::stream(0, 0, 0, Purpose::Truth), size), vec![0.0; size]);
            for step in 0..400 {
                super::advance(&Lorenz96 { dt: 0.05, ..model }, step, &state, &mut next)?;
                std::mem::swap(&mut state, &mut next);
            }
            Ok(state)
        }),
        ..dynamics
    })
}

impl Model for Lorenz96 {
    fn step(&self, _: u64, states: &[f64], out: &mut [f64]) -> Result<()> {
        self.run(Pass::Step, &[], states, out)
    }

    fn derivative(&self) -> Derivative {
        Derivative::Varying
    }

    fn tangent(&self, _: u64, about: &[f64], increments: &[f64], out: &mut [f64]) -> Result<()> {
        self.run(Pass::Tangent, about, increments, out)
    }

    fn adjoint(&self, _: u64, about: &[f64], gradients: &[f64], out: &mut [f64]) -> Result<()> {
        self.run(Pass::Adjoint, about, gradients, out)
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Pass {
    Step,
    Tangent,
    Adjoint,
}

/// Each stencil spoils up to two values at a tile's edge; the adjoint, the worst, spoils 11.
const HALO: usize = 12;
const TILE: usize = 384 - 2 * HALO;
/// A tile and its halo, between margins that the stencils may read.
const BUFFER: usize = TILE + 2 * HALO + 2 * MAX_LANES;
type Buffer = [f64; BUFFER];

/// Values per piece of parallel work.
const PIECE: usize = 32 * TILE;

impl Lorenz96 {
    fn run(&self, pass: Pass, about: &[f64], block: &[f64], out: &mut [f64]) -> Result<()> {
        let pieces = out.chunks_mut(PIECE).enumerate();
        parallel::each(pieces, block.len(), |(piece, out)| {
            run_piece(*self, pass, about, block, piece * PIECE, out)
        });
        Ok(())
    }
}

kernel! {
    /// Computes `out`, which starts at position `offset` of the whole block's result.
    fn run_piece(simd, model: Lorenz96, pass: Pass, about: &'a [f64], block: &'a [f64], offset: usize, out: &'a mut [f64]) {
        let mut space = scratch::take(8 * BUFFER);
        let (stages, rest) = space.as_chunks_mut::<BUFFER>().0.split_at_mut(4);
        let [input, even, odd, sum] = rest else { unreachable!() };
        let mut done = 0;
        while done < out.len() {
            let first = (offset + done) % model.size;
            let vector = &block[offset + done - first..][..model.size];
            let len = TILE.min(model.size - first).min(out.len() - done);
            let tile = Tile { simd, model, end: MAX_LANES + (len + 2 * HALO).next_multiple_of(MAX_LANES) };
            tile.gather(vector, first, input);
            if pass == Pass::Step {
                tile.step(input, [even, odd], sum);
            } else {
                tile.gather(about, first, &mut stages[0]);
                tile.stages(stages);
                match pass {
                    Pass::Tangent => tile.tangent(stages, input, [even, odd], sum),
                    _ => tile.adjoint(stages, input, [even, odd], sum),
                }
            }
            out[done..done + len].copy_from_slice(&sum[MAX_LANES + HALO..][..len]);
            done += len;
        }
    }
}

#[derive(Clone, Copy)]
struct Tile<S> {
    simd: S,
    model: Lorenz96,
    /// The stencils run from `MAX_LANES` to here.
    end: usize,
}

/// Runs the body for each register of a tile. The `min` lets the compiler drop bounds checks.
macro_rules! for_each_register {
    ($tile:expr, |$i:ident| $body:block) => {
        let mut $i = MAX_LANES;
        while $i < $tile.end.min(BUFFER - MAX_LANES) {
            $body
            $i += Lanes::<S>::WIDTH;
        }
    };
}

impl<S: Simd> Tile<S> {
    #[inline(always)]
    fn at(self, buffer: &Buffer, i: usize) -> Lanes<S> {
        Lanes::load(self.simd, buffer, i)
    }

    /// The node and the weight of a stage, times `dt`.
    #[inline(always)]
    fn coefficients(self, node: usize, weight: usize) -> (Lanes<S>, Lanes<S>) {
        (
            Lanes::splat(self.simd, NODES[node] * self.model.dt),
            Lanes::splat(self.simd, WEIGHTS[weight] * self.model.dt),
        )
    }

    #[inline(always)]
    fn gather(self, ring: &[f64], first: usize, buffer: &mut Buffer) {
        let mut from = (first + HALO * (ring.len() - 1)) % ring.len();
        let mut rest = &mut buffer[MAX_LANES..self.end];
        while !rest.is_empty() {
            let run;
            (run, rest) = rest.split_at_mut(rest.len().min(ring.len() - from));
            run.copy_from_slice(&ring[from..from + run.len()]);
            from = 0;
        }
    }

    #[inline(always)]
    fn tendency(self, x: &Buffer, i: usize) -> Lanes<S> {
        let rest = Lanes::splat(self.simd, self.model.forcing) - self.at(x, i);
        (self.at(x, i + 1) - self.at(x, i - 2)).mul_add(self.at(x, i - 1), rest)
    }

    #[inline(always)]
    fn step(self, x: &Buffer, [mut stage, mut next]: [&mut Buffer; 2], sum: &mut Buffer) {
        for s in 0..4 {
            let (node, weight) = self.coefficients(s, s);
            let current = if s == 0 { x } else { &*stage };
            for_each_register!(self, |i| {
                let k = self.tendency(current, i);
                k.mul_add(node, self.at(x, i)).store(next, i);
                k.mul_add(weight, if s == 0 { self.at(x, i) } else { self.at(sum, i) }).store(sum, i);
            });
            std::mem::swap(&mut stage, &mut next);
        }
    }

    /// Fills in the states of the later stages from that of the first.
    #[inline(always)]
    fn stages(self, stages: &mut [Buffer]) {
        for s in 0..3 {
            let (known, unknown) = stages.split_at_mut(s + 1);
            let (node, _) = self.coefficients(s, s);
            for_each_register!(self, |i| {
                self.tendency(&known[s], i).mul_add(node, self.at(&known[0], i)).store(&mut unknown[0], i);
            });
        }
    }

    /// `(J d)ᵢ = (dᵢ₊₁ - dᵢ₋₂) xᵢ₋₁ + (xᵢ₊₁ - xᵢ₋₂) dᵢ₋₁ - dᵢ`, through the stages.
    #[inline(always)]
    fn tangent(
        self,
        stages: &[Buffer],
        increment: &Buffer,
        [mut stage, mut next]: [&mut Buffer; 2],
        sum: &mut Buffer,
    ) {
        for (s, x) in stages.iter().enumerate() {
            let (node, weight) = self.coefficients(s, s);
            let d = if s == 0 { increment } else { &*stage };
            for_each_register!(self, |i| {
                let k = (self.at(x, i + 1) - self.at(x, i - 2)) * self.at(d, i - 1) - self.at(d, i);
                let k = (self.at(d, i + 1) - self.at(d, i - 2)).mul_add(self.at(x, i - 1), k);
                k.mul_add(node, self.at(increment, i)).store(next, i);
                k.mul_add(weight, if s == 0 { self.at(increment, i) } else { self.at(sum, i) }).store(sum, i);
            });
            std::mem::swap(&mut stage, &mut next);
        }
    }

    /// `(Jᵀ a)ᵢ = aᵢ₋₁ xᵢ₋₂ - aᵢ₊₂ xᵢ₊₁ + aᵢ₊₁ (xᵢ₊₂ - xᵢ₋₁) - aᵢ`, back through the stages.
    #[inline(always)]
    fn adjoint(
        self,
        stages: &[Buffer],
        gradient: &Buffer,
        [mut a, mut next]: [&mut Buffer; 2],
        sum: &mut Buffer,
    ) {
        let (_, last_weight) = self.coefficients(3, 3);
        for_each_register!(self, |i| {
            (self.at(gradient, i) * last_weight).store(a, i);
        });
        for (s, x) in stages.iter().enumerate().rev() {
            let (node, weight) = self.coefficients(s.saturating_sub(1), s.saturating_sub(1));
            for_each_register!(self, |i| {
                let loss = self.at(a, i + 2).mul_add(self.at(x, i + 1), self.at(a, i));
                let gain = self.at(a, i - 1) * self.at(x, i - 2);
                let k = self.at(a, i + 1).mul_add(self.at(x, i + 2) - self.at(x, i - 1), gain) - loss;
                k.mul_add(node, self.at(gradient, i) * weight).store(next, i);
                (k + if s == 3 { self.at(gradient, i) } else { self.at(sum, i) }).store(sum, i);
            });
            std::mem::swap(&mut a, &mut next);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linalg::vector;

    fn textbook_step(x: &[f64], forcing: f64, dt: f64) -> Vec<f64> {
        let n = x.len();
        let f = |x: &[f64]| {
            (0..n)
                .map(|i| (x[(i + 1) % n] - x[(i + n - 2) % n]) * x[(i + n - 1) % n] - x[i] + forcing)
                .collect::<Vec<_>>()
        };
        let along = |k: &[f64], h: f64| (0..n).map(|i| x[i] + h * k[i]).collect::<Vec<_>>();
        let k1 = f(x);
        let k2 = f(&along(&k1, dt / 2.0));
        let k3 = f(&along(&k2, dt / 2.0));
        let k4 = f(&along(&k3, dt));
        (0..n).map(|i| x[i] + dt / 6.0 * (k1[i] + 2.0 * k2[i] + 2.0 * k3[i] + k4[i])).collect()
    }

    #[test]
    fn tiles_and_pieces_give_the_textbook_step() {
        for size in [4, 5, 40, TILE, TILE + 1, PIECE + 7] {
            let states = random::matrix(1, size, 3);
            let mut out = vec![0.0; states.len()];
            Lorenz96 { size, forcing: 7.0, dt: 0.1 }.step(0, &states, &mut out).unwrap();
            let expected: Vec<f64> = states.each_column().flat_map(|x| textbook_step(x, 7.0, 0.1)).collect();
            assert!(vector::norm(&vector::difference(&out, &expected)) < 1e-12, "size {size}");
        }
    }
}
