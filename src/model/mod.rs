//! Forecast models, with their tangent linear and adjoint.

mod advection;
mod advection_diffusion;
mod burgers;
mod linear;
mod lorenz63;
mod lorenz96;
mod persistence;
mod shallow_water;

use crate::error::{Context, Result, bail};
use crate::formats::settings::Table;
use crate::grid::{Axis, Grid, Position};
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

/// A model that is one matrix.
trait LinearMap: Send + Sync {
    fn apply(&self, block: &[f64], out: &mut [f64]);

    fn apply_transpose(&self, block: &[f64], out: &mut [f64]);
}

impl<T: LinearMap> Model for T {
    fn step(&self, step: u64, states: &[f64], out: &mut [f64]) -> Result<()> {
        self.tangent(step, &[], states, out)
    }

    fn tangent(&self, _: u64, _: &[f64], increments: &[f64], out: &mut [f64]) -> Result<()> {
        self.apply(increments, out);
        Ok(())
    }

    fn adjoint(&self, _: u64, _: &[f64], gradients: &[f64], out: &mut [f64]) -> Result<()> {
        self.apply_transpose(gradients, out);
        Ok(())
    }

    fn is_linear(&self) -> bool {
        true
    }
}

/// Classical Runge-Kutta: stage `s + 1` is at `x + NODES[s] dt kₛ`, and the step is `dt Σ WEIGHTS[s] kₛ`.
const NODES: [f64; 4] = [0.5, 0.5, 1.0, 0.0];
const WEIGHTS: [f64; 4] = [1.0 / 6.0, 1.0 / 3.0, 1.0 / 3.0, 1.0 / 6.0];

/// Gives the state to start from, where the system file has none.
pub type Start = Box<dyn FnOnce(&Grid) -> Result<Vec<f64>>>;

/// A model and the grid that it runs on.
pub struct Dynamics {
    pub model: Box<dyn Model>,
    pub grid: Grid,
    pub start: Start,
}

impl Dynamics {
    fn new(model: impl Model + 'static, grid: Grid) -> Self {
        Self { model: Box::new(model), grid, start: Box::new(|grid| Ok(vec![0.0; grid.size()])) }
    }

    /// `value` takes an element's position and variable.
    fn starting_as(self, value: fn(Position, usize) -> f64) -> Self {
        Self {
            start: Box::new(move |grid| {
                Ok((0..grid.size()).map(|i| value(grid.position(i), grid.variable(i))).collect())
            }),
            ..self
        }
    }
}

/// Takes the `model` table and the `grid` table.
type Reader = fn(&Table, &Table) -> Result<Dynamics>;

const KINDS: &[(&str, Reader)] = &[
    ("advection", advection::read),
    ("advection-diffusion", advection_diffusion::read),
    ("burgers", burgers::read),
    ("linear", linear::read),
    ("lorenz63", lorenz63::read),
    ("lorenz96", lorenz96::read),
    ("persistence", persistence::read),
    ("shallow-water", shallow_water::read),
];

pub fn read(model: &Table, grid: &Table) -> Result<Dynamics> {
    model.choice("kind", KINDS, None)?(model, grid)
}

/// A physical model on the grid that it brings. The model is made once the grid is known to fit.
fn on_own_grid<M: Model + 'static>(
    axes: &[Axis],
    variables: &[&str],
    given: &Table,
    model: impl FnOnce() -> M,
) -> Result<Dynamics> {
    let own = Grid::lattice(axes, variables.iter().map(|&name| name.into()).collect()).at("model")?;
    if given.exists() && Grid::read(given)?.describe_layout() != own.describe_layout() {
        bail!(Invalid, "this model brings its own grid ({}); remove the `grid` table", own.describe_layout());
    }
    Ok(Dynamics::new(model(), own))
}

#[cfg(test)]
mod tests {
    use std::f64::consts::{PI, TAU};

    use super::*;
    use crate::formats::settings;

    /// The largest error after `steps`, from and against functions of position and variable.
    fn error(
        model: &str,
        steps: u64,
        start: impl Fn(Position, usize) -> f64,
        end: impl Fn(Position, usize) -> f64,
    ) -> f64 {
        let Dynamics { model, grid, .. } = settings::with(&format!("model = {{ {model} }}"), |top| {
            read(&top.table("model")?, &top.table("grid")?)
        })
        .unwrap();
        let mut state: Vec<f64> =
            (0..grid.size()).map(|i| start(grid.position(i), grid.variable(i))).collect();
        (0..steps).for_each(|step| advance(&*model, step, &state.clone(), &mut state).unwrap());
        (0..grid.size())
            .map(|i| (state[i] - end(grid.position(i), grid.variable(i))).abs())
            .fold(0.0, f64::max)
    }

    #[test]
    fn the_models_follow_exact_solutions_of_their_equations() {
        let wave = |shift: f64| move |[z, _]: Position, _| (TAU * (z - shift)).sin();
        assert!(error("kind = 'advection', size = 400", 125, wave(0.0), wave(0.25)) < 0.003);

        // A mode of the Dirichlet problem, which decays at c_d π² + c_a² / (4 c_d).
        let mode =
            |t: f64| move |[z, _]: Position, _| (-7.0 * z - (0.1 * PI * PI + 4.9) * t).exp() * (PI * z).sin();
        assert!(
            error("kind = 'advection-diffusion', size = 2000, dt = 1e-4", 1000, mode(0.0), mode(0.1)) < 0.002
        );

        // A wave along the diagonal, at unit speed.
        let swell = |t: f64| {
            move |[x, y]: Position, variable: usize| {
                [0.5f64.sqrt(), 0.5f64.sqrt(), 1.0][variable] * (TAU * (x + y - 2f64.sqrt() * t)).sin()
            }
        };
        assert!(error("kind = 'shallow-water', side = 60, dt = 1e-4", 1000, swell(0.0), swell(0.1)) < 0.003);

        // A viscous shock from 1 down to 0 travels at one half.
        let shock = |t: f64| move |[x, _]: Position, _| 0.5 - 0.5 * ((x - 0.4 - t / 2.0) / 0.04).tanh();
        assert!(
            error(
                "kind = 'burgers', viscosity = 0.01, nonlinear_viscosity = 0, dt = 2e-4",
                1000,
                shock(0.0),
                shock(0.2)
            ) < 0.005
        );

        // From an adaptive eighth-order integration, to 1e-13.
        assert!(
            error(
                "kind = 'lorenz63'",
                100,
                |_, _| 1.0,
                |_, variable| [-9.378570, -8.357034, 29.362325][variable]
            ) < 2e-4
        );
    }
}
