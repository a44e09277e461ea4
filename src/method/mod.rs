//! From a prior and a window of observations to an analysis.

pub mod cache;
mod checkpoint;
mod diagnostics;
mod ensemble;
mod problem;
mod projection;
mod transform;
mod variational;

pub use checkpoint::Checkpoint;
pub use diagnostics::{Diagnostics, TracePoint};
pub use problem::{Inspection, Problem};

use std::ops::Range;

use crate::error::Result;
use crate::formats::settings::Table;
use crate::observation::Window;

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

    /// Steps on from each of `steps` in turn. `cycle` is the first one that has not run.
    fn forecast(
        &self,
        problem: &Problem,
        from: &Checkpoint,
        cycle: u64,
        steps: Range<u64>,
        emit: &mut dyn FnMut(Estimate) -> Result<()>,
    ) -> Result<()>;
}

/// Takes the `method` table, the problem, and the number of steps in a window.
type Reader = fn(&Table, &Problem, usize) -> Result<Box<dyn Method>>;

const KINDS: &[(&str, Reader)] = &[
    ("weak-4dvar", variational::read_weak),
    ("strong-4dvar", variational::read_strong),
    ("3dvar", variational::read_3dvar),
    ("etkf", ensemble::read_etkf),
    ("letkf", ensemble::read_letkf),
];

pub fn read(table: &Table, problem: &Problem, window: usize) -> Result<Box<dyn Method>> {
    table.choice("kind", KINDS, None)?(table, problem, window)
}
