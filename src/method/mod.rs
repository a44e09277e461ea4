//! From a prior and a window of observations to an analysis.

pub mod cache;
mod checkpoint;
mod diagnostics;
mod ensemble;
pub mod forecast;
mod inflation;
mod kalman;
mod problem;
mod projection;
mod transform;
mod variational;

pub use checkpoint::Checkpoint;
pub use diagnostics::{Diagnostics, TracePoint};
pub use problem::{Inspection, Problem};

use crate::error::Result;
use crate::formats::settings::Table;
use crate::observation::Window;
use ensemble::{Localisation, Scheme};
use variational::Kind;

/// The state at one step.
#[derive(Clone, Debug)]
pub struct Estimate {
    pub step: u64,
    pub mean: Vec<f64>,
    /// Empty where the method computes none.
    pub std: Vec<f64>,
}

/// The result of one cycle.
pub struct Analysis {
    pub estimates: Vec<Estimate>,
    pub checkpoint: Checkpoint,
    pub diagnostics: Diagnostics,
}

/// A checkpoint may come from any method, since the method is tuning: each takes from it what it
/// can use, and makes up the rest from the background.
pub trait Method: Send + Sync {
    fn analyse(
        &self,
        problem: &Problem,
        prior: &Checkpoint,
        window: &Window,
        cache: &cache::Session,
    ) -> Result<Analysis>;

    /// What a forecast from this checkpoint starts with. `cycle` is the first that has not run.
    fn outlook(&self, problem: &Problem, from: &Checkpoint, cycle: u64) -> Result<forecast::Outlook>;

    /// Whether every cycle starts from `background.covariance`, whatever the last one's spread was.
    fn has_fixed_background(&self) -> bool {
        false
    }

    /// Whether it heeds [`Observed::huber`](crate::observation::Observed::huber).
    fn takes_huber_norm(&self) -> bool {
        false
    }
}

/// Takes the `method` table, the problem, and the number of steps in a window.
type Reader = fn(&Table, &Problem, usize) -> Result<Box<dyn Method>>;

const KINDS: &[(&str, Reader)] = &[
    ("weak-4dvar", |table, problem, window| variational::read(table, problem, window, Kind::Weak)),
    ("strong-4dvar", |table, problem, window| variational::read(table, problem, window, Kind::Strong)),
    ("hybrid-4dvar", |table, problem, window| variational::read(table, problem, window, Kind::Hybrid)),
    ("3dvar", |table, problem, window| variational::read(table, problem, window, Kind::ThreeD)),
    ("kalman-smoother", |table, problem, window| {
        variational::read(table, problem, window, Kind::KalmanSmoother)
    }),
    ("kalman", kalman::read_full),
    ("seek", kalman::read_seek),
    ("rrsqrt", kalman::read_rrsqrt),
    ("etkf", |table, problem, _| {
        ensemble::read_filter(table, problem, Scheme::Transform, Localisation::None)
    }),
    ("letkf", |table, problem, _| {
        ensemble::read_filter(table, problem, Scheme::Transform, Localisation::Required)
    }),
    ("enkf", |table, problem, _| {
        ensemble::read_filter(table, problem, Scheme::Stochastic, Localisation::Optional)
    }),
    ("denkf", |table, problem, _| {
        ensemble::read_filter(table, problem, Scheme::HalfGain, Localisation::Optional)
    }),
    ("eakf", |table, problem, _| {
        ensemble::read_filter(table, problem, Scheme::Serial, Localisation::Optional)
    }),
    ("enks", ensemble::read_smoother),
    ("ienks", ensemble::iterative::read),
    ("4denvar", ensemble::envar::read),
];

pub fn read(table: &Table, problem: &Problem, window: usize) -> Result<Box<dyn Method>> {
    table.choice("kind", KINDS, None)?(table, problem, window)
}
