//! Burgers' equation `φₜ + (φ²/2)ₓ = (μ φₓ)ₓ` with `μ = μ₀ + μ₁ φₓ²` and no gradient at the ends of
//! `[0, 1]` (Brown, Gejadze and Ramage 2016, eq. 5.1): finite volumes, and backward Euler steps.
//!
//! At a face with speed `a` the viscosity is `sqrt(μ² + (a h / 2)²)`. Like the paper's power-law
//! scheme, that is central where viscosity dominates and upwind elsewhere, but it is smooth.

use std::f64::consts::PI;
use std::sync::Arc;

use parking_lot::Mutex;

use super::{Derivative, Dynamics, Model};
use crate::error::{Result, bail};
use crate::formats::settings::Table;
use crate::grid::Axis;
use crate::linalg::{Tridiagonal, vector};

struct Burgers {
    size: usize,
    dt: f64,
    viscosity: [f64; 2],
    /// Recent linearisations, by step. Each costs a nonlinear solve, and an inner loop asks for
    /// the same ones hundreds of times.
    recent: Vec<Mutex<Option<Arc<Linearisation>>>>,
}

struct Linearisation {
    about: Vec<f64>,
    jacobian: Tridiagonal,
}

pub fn read(table: &Table, grid: &Table) -> Result<Dynamics> {
    let (size, dt) = (table.at_least("size", 3, Some(401))?, table.positive("dt", Some(0.004))?);
    let nonlinear = table.checked("nonlinear_viscosity", "at least 0", |&viscosity| viscosity >= 0.0)?;
    let viscosity = [table.positive("viscosity", Some(1e-4))?, nonlinear.unwrap_or(1e-5)];
    let model = || Burgers { size, dt, viscosity, recent: (0..512).map(|_| Mutex::default()).collect() };
    let dynamics = super::on_own_grid(
        &[Axis { size, spacing: ((size - 1) as f64).recip(), periodic: false }],
        &[],
        grid,
        model,
    )?;
    Ok(dynamics.starting_as(|[x, _], _| 0.1 + 0.35 * (1.0 + (4.0 * PI * x + 1.5 * PI).sin())))
}

impl Burgers {
    /// The flux between two cells, and its derivatives by each.
    fn flux(&self, left: f64, right: f64) -> [f64; 3] {
        let h = ((self.size - 1) as f64).recip();
        let (slope, upwind) = ((right - left) / h, (left + right) * h / 4.0);
        let physical = self.viscosity[0] + self.viscosity[1] * slope * slope;
        let viscosity = (physical * physical + upwind * upwind).sqrt();
        let by_slope = (viscosity + 2.0 * self.viscosity[1] * physical * slope * slope / viscosity) / h;
        let by_speed = slope * upwind / viscosity * h / 4.0;
        [
            (left * left + right * right) / 4.0 - viscosity * slope,
            left / 2.0 + by_slope - by_speed,
            right / 2.0 - by_slope - by_speed,
        ]
    }

    /// How far `next` is from being the step after `state`, and the Jacobian of that.
    fn residual(&self, state: &[f64], next: &[f64]) -> (Vec<f64>, Vec<[f64; 3]>) {
        let (last, rate) = (self.size - 1, self.dt * (self.size - 1) as f64);
        let (mut residual, mut rows) = (Vec::with_capacity(self.size), Vec::with_capacity(self.size));
        let mut inflow = [next[0] * next[0] / 2.0, 0.0, next[0]];
        for i in 0..=last {
            let outflow = if i < last {
                self.flux(next[i], next[i + 1])
            } else {
                [next[i] * next[i] / 2.0, next[i], 0.0]
            };
            residual.push(next[i] - state[i] + rate * (outflow[0] - inflow[0]));
            rows.push([-rate * inflow[1], 1.0 + rate * (outflow[1] - inflow[2]), rate * outflow[2]]);
            inflow = outflow;
        }
        (residual, rows)
    }

    /// Newton's method, damped. Returns the next state and the Jacobian there.
    fn solve(&self, state: &[f64]) -> Result<(Vec<f64>, Tridiagonal)> {
        let mut next = state.to_vec();
        let (mut residual, mut rows) = self.residual(state, &next);
        for _ in 0..200 {
            let (before, from, mut correction) = (vector::norm(&residual), next.clone(), residual.clone());
            Tridiagonal::factorise(rows.clone()).solve(&mut correction);
            // Convergence is quadratic, so a correction this small leaves only round-off.
            let is_last = vector::norm(&correction) <= 1e-11 * vector::norm(&next);
            for halvings in 0..30 {
                next.copy_from_slice(&from);
                vector::add(&mut next, -0.5f64.powi(halvings), &correction);
                (residual, rows) = self.residual(state, &next);
                if is_last || vector::norm(&residual) < before {
                    break;
                }
            }
            if is_last {
                return Ok((next, Tridiagonal::factorise(rows)));
            }
        }
        bail!(Numerical, "the implicit step of Burgers' equation did not converge; shorten model.dt")
    }

    fn linearised(&self, step: u64, about: &[f64]) -> Result<Arc<Linearisation>> {
        let mut slot = self.recent[step as usize % self.recent.len()].lock();
        match &*slot {
            Some(known) if known.about == about => Ok(known.clone()),
            _ => Ok(slot
                .insert(Arc::new(Linearisation { about: about.to_vec(), jacobian: self.solve(about)?.1 }))
                .clone()),
        }
    }
}

impl Model for Burgers {
    fn step(&self, _: u64, states: &[f64], out: &mut [f64]) -> Result<()> {
        for (state, out) in states.chunks_exact(self.size).zip(out.chunks_exact_mut(self.size)) {
            out.copy_from_slice(&self.solve(state)?.0);
        }
        Ok(())
    }

    fn derivative(&self) -> Derivative {
        Derivative::Varying
    }

    fn tangent(&self, step: u64, about: &[f64], increments: &[f64], out: &mut [f64]) -> Result<()> {
        out.copy_from_slice(increments);
        self.linearised(step, about).map(|linearised| linearised.jacobian.solve(out))
    }

    fn adjoint(&self, step: u64, about: &[f64], gradients: &[f64], out: &mut [f64]) -> Result<()> {
        out.copy_from_slice(gradients);
        self.linearised(step, about).map(|linearised| linearised.jacobian.solve_transpose(out))
    }
}
