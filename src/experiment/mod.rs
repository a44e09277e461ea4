//! Experiments on simulated data.

pub mod nature;
