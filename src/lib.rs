//! varcast is an always-on data assimilation service: clients push observations over gRPC, and it
//! serves analyses and forecasts.
//!
//! Its main interfaces are the `varcast` command, the system file, and the gRPC package
//! `varcast.v1`; the README and the pages under `docs/` describe them. This library is for building
//! that command with a [`Model`] of your own in it:
//!
//! ```no_run
//! struct Decay(f64);
//!
//! impl varcast::Model for Decay {
//!     fn step(&self, _step: u64, states: &[f64], out: &mut [f64]) -> Result<(), varcast::Error> {
//!         out.iter_mut().zip(states).for_each(|(out, state)| *out = self.0 * state);
//!         Ok(())
//!     }
//! }
//!
//! fn main() -> std::process::ExitCode {
//!     varcast::Program::new()
//!         .model("decay", |parameters| Ok((Decay(parameters.number("factor")?.unwrap_or(0.9)), 3)))
//!         .main()
//! }
//! ```

#![forbid(unsafe_code)]
#![warn(missing_docs)]

// A module imports only from its own group and those below.
mod cli;

mod daemon;
mod experiment;

mod store;
mod system;

mod remote;

mod cycle;

mod method;

mod covariance;
mod model;
mod observation;

mod grid;

mod formats;

mod linalg;

mod error;

pub use error::Error;
pub use model::{Derivative, Model};
pub use system::custom::Parameters;

/// The `varcast` command.
#[derive(Default)]
#[must_use]
pub struct Program {
    models: Vec<(String, system::custom::Builder)>,
}

impl Program {
    /// The command with the built-in models.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a model, which a system file chooses with `model.kind`.
    ///
    /// `build` returns the model and the number of elements in its state. The system's `[grid]`
    /// must have that many; without one, they lie on a line.
    pub fn model<M: Model + 'static>(
        mut self,
        kind: &str,
        build: impl Fn(&Parameters) -> Result<(M, usize), Error> + Send + Sync + 'static,
    ) -> Self {
        self.models.push((
            kind.into(),
            Box::new(move |parameters| {
                build(parameters).map(|(model, size)| (Box::new(model) as Box<dyn Model>, size))
            }),
        ));
        self
    }

    /// Runs the command with this process's arguments. Call it once.
    pub fn main(self) -> std::process::ExitCode {
        system::custom::MODELS.get_or_init(|| self.models);
        cli::main()
    }
}
