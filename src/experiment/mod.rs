//! Experiments on simulated data.

pub mod compare;
pub mod nature;
pub mod twin;
