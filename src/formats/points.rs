//! The file of a `points` grid: a row per state element.

use std::path::Path;

use super::observations::{Place, PlaceColumns};
use super::table::{self, Header};
use crate::error::Result;

pub struct Point {
    pub line: u64,
    pub variable: String,
    pub place: Place,
}

pub fn read(path: &Path) -> Result<Vec<Point>> {
    let columns = |header: &Header| Ok((header.require("variable")?, PlaceColumns::find(header)?));
    table::read(path, "variable", columns, |(variable, place), row| {
        Ok(Point { line: row.line, variable: row.text(Some(*variable)).into(), place: place.parse(row)? })
    })
}
