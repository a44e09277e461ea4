//! Files to and from plain records.

pub mod matrix;
pub mod observations;
pub mod plot;
pub mod points;
pub mod settings;
pub mod states;
mod table;
pub mod text;
pub mod time;
