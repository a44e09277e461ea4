//! Forecast models, with their tangent linear and adjoint.

mod advection;
mod advection_diffusion;
mod burgers;
mod forced;
mod linear;
mod lorenz63;
mod lorenz96;
mod persistence;
mod shallow_water;

pub use forced::Seasons;

use std::sync::Arc;

use jiff::Timestamp;

use crate::error::{Context, Result, bail};
use crate::formats::settings::Table;
use crate::grid::{Axis, Grid, Position};
use crate::linalg::vector;

/// One step of a dynamical system, from step number `step` to the next.
///
/// Every method takes a block: any number of vectors of the state's length, end to end. It
/// overwrites `out`, which has the same length. Calls may come from several threads at once and
/// in any order, and the result must depend on the arguments alone.
pub trait Model: Send + Sync {
    /// Takes each state one step on.
    ///
    /// # Errors
    ///
    /// An error fails the cycle or the forecast, with its message as the reason.
    fn step(&self, step: u64, states: &[f64], out: &mut [f64]) -> Result<()>;

    /// Says whether [`Self::tangent`] and [`Self::adjoint`] exist. By default they do not.
    fn derivative(&self) -> Derivative {
        Derivative::None
    }

    /// The derivative of [`Self::step`] at the one state `about`, applied to each increment.
    ///
    /// # Errors
    ///
    /// As for [`Self::step`].
    fn tangent(&self, step: u64, about: &[f64], increments: &[f64], out: &mut [f64]) -> Result<()> {
        let _ = (step, about, increments, out);
        bail!(Conflict, "the model has no tangent")
    }

    /// The transpose of [`Self::tangent`].
    ///
    /// # Errors
    ///
    /// As for [`Self::step`].
    fn adjoint(&self, step: u64, about: &[f64], gradients: &[f64], out: &mut [f64]) -> Result<()> {
        let _ = (step, about, gradients, out);
        bail!(Conflict, "the model has no adjoint")
    }

    /// Whether it spreads a block over workers of its own, and so wants a whole ensemble in one
    /// call. By default varcast cuts the ensemble up among its threads.
    fn shares_out_blocks(&self) -> bool {
        false
    }
}

/// What a [`Model`] has of a tangent and an adjoint.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Derivative {
    /// Neither. The ensemble methods and SEEK still work.
    None,
    /// Both, and they depend on the state or the step.
    Varying,
    /// Both, and they are one matrix at every state and step, so that results can be reused.
    Constant,
}

impl dyn Model + '_ {
    pub(crate) fn is_linear(&self) -> bool {
        self.derivative() == Derivative::Constant
    }
}

/// The time of a step.
pub type Clock = Arc<dyn Fn(u64) -> Result<Timestamp> + Send + Sync>;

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

    fn derivative(&self) -> Derivative {
        Derivative::Constant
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
    /// Changes when a model from outside does.
    pub version: String,
}

impl Dynamics {
    fn new(model: impl Model + 'static, grid: Grid) -> Self {
        Self::boxed(Box::new(model), grid)
    }

    fn boxed(model: Box<dyn Model>, grid: Grid) -> Self {
        Self { model, grid, start: Box::new(|grid| Ok(vec![0.0; grid.size()])), version: String::new() }
    }

    /// A model from outside, on the grid that the system gives, or else on a line.
    pub fn of_size(model: Box<dyn Model>, size: usize, table: &Table) -> Result<Self> {
        let line = || Grid::lattice(&[Axis { size: size.max(1), spacing: 1.0, periodic: false }], Vec::new());
        let grid = if table.exists() { Grid::read(table)? } else { line()? };
        if grid.size() != size {
            bail!(Invalid, "the model's state has {size} elements, and the grid has {}", grid.size());
        }
        Ok(Self::boxed(model, grid))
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

/// The kinds that are built in.
pub fn kinds() -> impl Iterator<Item = &'static str> {
    KINDS.iter().map(|kind| kind.0)
}

pub fn read(model: &Table, grid: &Table, clock: &Clock) -> Result<Dynamics> {
    let dynamics = model.choice("kind", KINDS, None)?(model, grid)?;
    if dynamics.model.is_linear() { forced::wrap(dynamics, model, clock) } else { Ok(dynamics) }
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
            read(
                &top.table("model")?,
                &top.table("grid")?,
                &(Arc::new(|_| Ok(Timestamp::UNIX_EPOCH)) as Clock),
            )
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
