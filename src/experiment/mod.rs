//! Twins and comparisons on simulated data, and systems fitted to real data.

pub mod compare;
pub mod fit;
pub mod nature;
pub mod twin;
