//! The `varcast` command with one more model: a pendulum, with its tangent and adjoint.
//!
//! ```sh
//! cargo run --example pendulum -- check examples/pendulum.toml
//! cargo run --example pendulum -- twin examples/pendulum.toml
//! ```

use varcast::{Derivative, Error, Model, Program};

/// The state is the angle and the angular velocity. A step is one of symplectic Euler.
struct Pendulum {
    dt: f64,
}

/// Applies `f` to each vector of a block.
fn each(block: &[f64], out: &mut [f64], f: impl Fn([f64; 2]) -> [f64; 2]) -> Result<(), Error> {
    out.as_chunks_mut().0.iter_mut().zip(block.as_chunks().0).for_each(|(out, &vector)| *out = f(vector));
    Ok(())
}

impl Model for Pendulum {
    fn step(&self, _step: u64, states: &[f64], out: &mut [f64]) -> Result<(), Error> {
        each(states, out, |[angle, velocity]| {
            let velocity = velocity - self.dt * angle.sin();
            [angle + self.dt * velocity, velocity]
        })
    }

    // The rest is optional. Without it, only the methods that need no adjoint can run.
    fn derivative(&self) -> Derivative {
        Derivative::Varying
    }

    fn tangent(&self, _step: u64, about: &[f64], increments: &[f64], out: &mut [f64]) -> Result<(), Error> {
        each(increments, out, |[angle, velocity]| {
            let velocity = velocity - self.dt * about[0].cos() * angle;
            [angle + self.dt * velocity, velocity]
        })
    }

    fn adjoint(&self, _step: u64, about: &[f64], gradients: &[f64], out: &mut [f64]) -> Result<(), Error> {
        each(gradients, out, |[angle, velocity]| {
            let velocity = velocity + self.dt * angle;
            [angle - self.dt * about[0].cos() * velocity, velocity]
        })
    }
}

/// Optional: the allocator that the stock binary has, which speeds up large systems.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    Program::new()
        .model("pendulum", |parameters| Ok((Pendulum { dt: parameters.number("dt")?.unwrap_or(0.1) }, 2)))
        .main()
}
