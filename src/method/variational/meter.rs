//! Counts and times a solver's work.

use std::time::Instant;

use parking_lot::Mutex;

use crate::error::Result;
use crate::method::{Diagnostics, Inspection, TracePoint};

pub struct Meter {
    pub inspection: Inspection,
    began: Instant,
    tally: Mutex<Tally>,
}

#[derive(Default)]
struct Tally {
    diagnostics: Diagnostics,
    /// Time spent measuring, which is not the solver's.
    paused: f64,
}

impl Meter {
    pub fn new(inspection: Inspection) -> Self {
        Self { inspection, began: Instant::now(), tally: Mutex::default() }
    }

    pub fn note<T>(&self, change: impl FnOnce(&mut Diagnostics) -> T) -> T {
        change(&mut self.tally.lock().diagnostics)
    }

    pub fn stop_short(&self, cause: String) {
        self.note(|diagnostics| {
            if !std::mem::replace(&mut diagnostics.stopped_short, true) {
                diagnostics.warnings.push(format!("the solve stopped short of its tolerance: {cause}"));
            }
        });
    }

    /// Books `work` as `count` products with the Hessian, or with what the solver has in its place.
    pub fn counted<T>(&self, count: usize, work: impl FnOnce() -> T) -> T {
        let began = Instant::now();
        let result = work();
        self.note(|diagnostics| {
            diagnostics.hessian_products += count as u64;
            diagnostics.hessian_seconds += began.elapsed().as_secs_f64();
        });
        result
    }

    /// Keeps `work` out of the counts and off the clock.
    pub fn aside<T>(&self, work: impl FnOnce() -> T) -> T {
        let (began, before) = (
            Instant::now(),
            self.note(|diagnostics| (diagnostics.hessian_products, diagnostics.hessian_seconds)),
        );
        let result = work();
        let mut tally = self.tally.lock();
        (tally.diagnostics.hessian_products, tally.diagnostics.hessian_seconds) = before;
        tally.paused += began.elapsed().as_secs_f64();
        result
    }

    pub fn seconds(&self) -> f64 {
        self.began.elapsed().as_secs_f64() - self.tally.lock().paused
    }

    /// Counts an iteration during which the solver held `stored` numbers.
    pub fn iterated(&self, stored: usize, cost: impl FnOnce() -> Result<f64>) {
        self.note(|diagnostics| {
            diagnostics.iterations += 1;
            diagnostics.solver_bytes = diagnostics.solver_bytes.max(8 * stored as u64);
        });
        self.trace(true, cost);
    }

    /// Adds a point to the trace, if one is wanted. The cost is the inner loop's, or the true one.
    pub fn trace(&self, inner: bool, cost: impl FnOnce() -> Result<f64>) {
        if self.inspection.costs
            && let Ok(cost) = self.aside(cost)
        {
            let seconds = self.seconds();
            self.note(|diagnostics| {
                let Diagnostics { outer_loops, iterations, hessian_products, .. } = *diagnostics;
                diagnostics.trace.push(TracePoint {
                    inner,
                    outer_loops,
                    iterations,
                    hessian_products,
                    seconds,
                    cost,
                });
            });
        }
    }

    pub fn finish(self) -> Diagnostics {
        self.tally.into_inner().diagnostics
    }
}
