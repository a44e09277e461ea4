//! Files to and from plain records.

mod dart;
mod dates;
pub mod floats;
pub mod layout;
pub mod matrix;
pub mod netcdf;
mod observation_table;
pub mod observations;
pub mod plot;
pub mod points;
pub mod series;
pub mod settings;
pub mod states;
mod table;
pub mod text;
pub mod time;
mod when;

use crate::error::Error;

impl From<csv::Error> for Error {
    fn from(error: csv::Error) -> Self {
        match error.into_kind() {
            csv::ErrorKind::Io(error) => error.into(),
            other => std::io::Error::other(format!("{other:?}")).into(),
        }
    }
}
