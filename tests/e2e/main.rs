//! Tests of the real binary, as one crate so that it links once.

mod cache;
mod cli;
mod crash;
mod daemon;
mod faults;
mod files;
mod filters;
mod grids;
mod harness;
mod methods;
mod papers;
mod preconditioners;
mod projections;
mod reference;
mod service;
mod solvers;
mod uncertainty;

#[allow(dead_code, clippy::enum_variant_names, clippy::large_enum_variant, reason = "generated code")]
mod v1 {
    tonic::include_proto!("varcast.v1");
}
