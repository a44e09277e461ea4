//! Known values through time, such as a tide or an inflow: a `time` column, and a column for each.

use std::path::Path;

use jiff::Timestamp;

use super::table::Reader;
use super::time;
use crate::error::{Context, Result, bail};

pub struct Series {
    times: Vec<Timestamp>,
    /// A row for each time.
    values: Vec<f64>,
    pub width: usize,
}

pub fn read(path: &Path) -> Result<Series> {
    let mut table = Reader::open(path, path.display().to_string(), None, "a `time` column", &|names| {
        names.iter().any(|name| name == "time")
    })?;
    let (clock, width) = (table.find(&["time"])?.unwrap_or(0), table.names.len() - 1);
    let mut series = Series { times: Vec::new(), values: Vec::new(), width };
    while let Some(row) = table.next_row() {
        let row = row?;
        let mut parse = || {
            let time = time::instant(row.text(Some(clock)))?;
            if series.times.last().is_some_and(|&last| last >= time) {
                bail!(Invalid, "the times must rise");
            }
            series.times.push(time);
            for column in (0..=width).filter(|&column| column != clock) {
                let Some(value) = table.number(&row, Some(column))?.filter(|value| value.is_finite()) else {
                    bail!(Invalid, "a value is missing")
                };
                series.values.push(value);
            }
            Ok(())
        };
        parse().at(table.place(row.line))?;
    }
    if series.values.is_empty() {
        bail!(Invalid, "{} has no values", path.display());
    }
    Ok(series)
}

impl Series {
    /// Interpolated linearly.
    pub fn at(&self, time: Timestamp) -> Result<Vec<f64>> {
        let (first, last) = (self.times[0], self.times[self.times.len() - 1]);
        if time < first || time > last {
            bail!(Invalid, "it runs from {first} to {last}, and the model needs it at {time}");
        }
        let after = self.times.partition_point(|&known| known < time);
        let before = if self.times[after] == time { after } else { after - 1 };
        let elapsed = |to: Timestamp| to.duration_since(self.times[before]).as_secs_f64();
        let part = if before == after { 0.0 } else { elapsed(time) / elapsed(self.times[after]) };
        let row = |i: usize| &self.values[i * self.width..][..self.width];
        Ok(row(before).iter().zip(row(after)).map(|(a, b)| a + part * (b - a)).collect())
    }
}
