//! How a cycle went.

use serde::{Deserialize, Serialize};

/// The record stores this as JSON: fields may be added, and none may be renamed. The service's
/// `Diagnostics` message explains each.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Diagnostics {
    pub observations: u64,
    pub seconds: f64,
    pub cost_before: f64,
    pub cost_after: f64,
    pub solver: String,
    pub outer_loops: u64,
    pub iterations: u64,
    pub hessian_products: u64,
    pub hessian_seconds: f64,
    pub solver_seconds: f64,
    pub solver_bytes: u64,
    pub residual: f64,
    pub solution_values: u64,
    pub stopped_short: bool,
    pub cache_hits: u64,
    pub cache_misses: u64,
    pub cache_refreshes: u64,
    pub cache_bytes: u64,
    pub inflation: f64,
    pub projection_rank: u64,
    pub projection_error: f64,
    pub hankel_values: Vec<f64>,
    pub rejected: u64,
    pub background_misfit: f64,
    pub analysis_misfit: f64,
    pub chi_squared: f64,
    pub warnings: Vec<String>,
    /// Only under [`Inspection`](super::Inspection).
    #[serde(skip)]
    pub trace: Vec<TracePoint>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub distance: Option<f64>,
}

/// The cost after some of a solver's work.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct TracePoint {
    /// Whether it is an inner loop's linearised cost, and not the true one.
    pub inner: bool,
    pub outer_loops: u64,
    pub iterations: u64,
    pub hessian_products: u64,
    pub seconds: f64,
    pub cost: f64,
}
