//! The generated gRPC types, and their conversions to and from the crate's own.

mod address;
mod codec;
mod convert;
pub mod model;
pub mod outcomes;
pub mod ranks;

pub use address::endpoint;
pub use codec::{Codec, json};
pub use convert::{Wire, timestamp};

/// The package `varcast.v1`.
#[allow(clippy::enum_variant_names, clippy::large_enum_variant, reason = "generated code")]
pub mod v1 {
    tonic::include_proto!("varcast.v1");
}

pub const DESCRIPTORS: &[u8] = tonic::include_file_descriptor_set!("descriptors");

/// The most elements in one message of an analysis or forecast.
pub const CHUNK: usize = 4096;

/// The largest request that the daemon decodes, in bytes.
pub const MAX_REQUEST: usize = 16 << 20;
