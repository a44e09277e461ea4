//! varcast is an always-on data assimilation service: clients push observations over gRPC, and it
//! serves analyses and forecasts.
//!
//! Its interfaces are the `varcast` command, the system file, and the gRPC package `varcast.v1`.
//! The README and the pages under `docs/` describe them.

#![forbid(unsafe_code)]

// A module imports only from the groups below its own.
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

pub use cli::main;
