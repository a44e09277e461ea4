//! Lorenz-63, with one classical Runge-Kutta step per step.

use std::array::from_fn;

use super::{Derivative, Dynamics, Model, NODES, WEIGHTS};
use crate::error::Result;
use crate::formats::settings::Table;
use crate::grid::Axis;

type Point = [f64; 3];

struct Lorenz63 {
    sigma: f64,
    rho: f64,
    beta: f64,
    dt: f64,
}

pub fn read(table: &Table, grid: &Table) -> Result<Dynamics> {
    let (sigma, rho, beta) = (
        table.positive("sigma", Some(10.0))?,
        table.positive("rho", Some(28.0))?,
        table.positive("beta", Some(8.0 / 3.0))?,
    );
    let model = Lorenz63 { sigma, rho, beta, dt: table.positive("dt", Some(0.01))? };
    let dynamics = super::on_own_grid(
        &[Axis { size: 1, spacing: 1.0, periodic: false }],
        &["x", "y", "z"],
        grid,
        || model,
    )?;
    Ok(dynamics.starting_as(|_, variable| [1.509, -1.531, 25.46][variable]))
}

impl Lorenz63 {
    fn tendency(&self, [x, y, z]: Point) -> Point {
        [self.sigma * (y - x), x * (self.rho - z) - y, x * y - self.beta * z]
    }

    /// One step of `dx/dt = f(stage, x)`.
    fn integrate(&self, start: Point, mut f: impl FnMut(usize, Point) -> Point) -> Point {
        let (mut point, mut sum) = (start, start);
        for stage in 0..4 {
            let k = f(stage, point);
            point = from_fn(|i| start[i] + NODES[stage] * self.dt * k[i]);
            sum = from_fn(|i| sum[i] + WEIGHTS[stage] * self.dt * k[i]);
        }
        sum
    }

    /// The columns of the step's Jacobian.
    fn jacobian(&self, about: &[f64]) -> [Point; 3] {
        let mut stages = [[0.0; 3]; 4];
        self.integrate(from_fn(|i| about[i]), |stage, point| {
            stages[stage] = point;
            self.tendency(point)
        });
        from_fn(|column| {
            self.integrate(from_fn(|i| f64::from(i == column)), |stage, [dx, dy, dz]| {
                let [x, y, z] = stages[stage];
                [self.sigma * (dy - dx), dx * (self.rho - z) - x * dz - dy, dx * y + x * dy - self.beta * dz]
            })
        })
    }
}

fn map_points(block: &[f64], out: &mut [f64], f: impl Fn(Point) -> Point) -> Result<()> {
    out.as_chunks_mut().0.iter_mut().zip(block.as_chunks().0).for_each(|(out, &point)| *out = f(point));
    Ok(())
}

impl Model for Lorenz63 {
    fn step(&self, _: u64, states: &[f64], out: &mut [f64]) -> Result<()> {
        map_points(states, out, |point| self.integrate(point, |_, point| self.tendency(point)))
    }

    fn derivative(&self) -> Derivative {
        Derivative::Varying
    }

    fn tangent(&self, _: u64, about: &[f64], increments: &[f64], out: &mut [f64]) -> Result<()> {
        let columns = self.jacobian(about);
        map_points(increments, out, |d| from_fn(|i| (0..3).map(|j| columns[j][i] * d[j]).sum()))
    }

    fn adjoint(&self, _: u64, about: &[f64], gradients: &[f64], out: &mut [f64]) -> Result<()> {
        let columns = self.jacobian(about);
        map_points(gradients, out, |g| from_fn(|j| (0..3).map(|i| columns[j][i] * g[i]).sum()))
    }
}
