//! Tests of the real binary, as one crate so that it links once.

mod access;
mod cache;
mod cli;
mod crash;
mod daemon;
mod docs;
mod faults;
mod files;
mod filters;
mod grids;
mod harness;
mod limits;
mod methods;
mod monitoring;
#[cfg(feature = "mpi")]
mod mpi;
mod papers;
mod preconditioners;
mod projections;
mod quality;
mod reanalysis;
mod record;
mod reference;
mod service;
mod solvers;
mod uncertainty;

/// What the generated code asks for. The tests are a stock client.
mod remote {
    pub use tonic_prost::ProstCodec as Codec;
}

#[allow(dead_code, clippy::enum_variant_names, clippy::large_enum_variant, reason = "generated code")]
mod v1 {
    tonic::include_proto!("varcast.v1");
}
