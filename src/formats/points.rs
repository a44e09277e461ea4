//! Files with a row for each place: a `points` grid's elements, or the positions of stations.

use std::path::Path;

use super::observations::{Place, PlaceColumns};
use super::table::Reader;
use crate::error::{Context, Result};

pub struct Point {
    pub line: u64,
    pub variable: String,
    pub place: Place,
}

/// `key` is a column that the file must have.
pub fn read(path: &Path, key: &str) -> Result<Vec<Point>> {
    let mut table =
        Reader::open(path, path.display().to_string(), None, &format!("a `{key}` column"), &|names| {
            names.iter().any(|name| name == key)
        })?;
    let (variable, columns, mut points) = (
        table.find(&["variable"])?,
        PlaceColumns::find(&|role| table.find(super::layout::aliases(role)))?,
        Vec::new(),
    );
    while let Some(row) = table.next_row() {
        let row = row?;
        points.push(Point {
            line: row.line,
            variable: row.name(variable),
            place: columns.parse(&table, &row).at(table.place(row.line))?,
        });
    }
    Ok(points)
}
