//! Analyses and forecasts as CSV or NetCDF.

use std::borrow::Cow;
use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;

use jiff::Timestamp;

use super::netcdf::NetcdfWriter;
use super::text;
use crate::error::{Context, Result, bail};
use crate::linalg::parallel;

/// What a run of state elements stands for. A list that the grid does not have is empty.
#[derive(Clone, Debug, Default)]
pub struct Labels {
    pub indices: Vec<i64>,
    pub variables: Vec<String>,
    pub stations: Vec<String>,
    pub x: Vec<f64>,
    pub y: Vec<f64>,
    pub lat: Vec<f64>,
    pub lon: Vec<f64>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Threshold {
    pub value: f64,
    /// Whether it is passed from above.
    pub below: bool,
}

/// The chance of being beyond a threshold at this step, and at any step up to it.
pub struct Exceedance {
    pub threshold: Threshold,
    pub now: Vec<f64>,
    pub so_far: Vec<f64>,
}

/// More about a forecast, with a value for each element.
pub enum Column {
    Quantile(f64, Vec<f64>),
    Exceedance(Exceedance),
    Member(usize, Vec<f64>),
}

impl Column {
    pub(super) fn named(&self) -> Vec<(String, &[f64])> {
        match self {
            Self::Quantile(level, values) => vec![(format!("quantile_{level}"), values)],
            Self::Member(number, values) => vec![(format!("member_{number}"), values)],
            Self::Exceedance(Exceedance { threshold, now, so_far }) => {
                let name = format!("{}_{}", if threshold.below { "below" } else { "above" }, threshold.value);
                vec![(name.clone(), now), (name + "_so_far", so_far)]
            }
        }
    }
}

impl Labels {
    pub(super) fn extend(&mut self, more: &Self) {
        self.indices.extend(&more.indices);
        self.variables.extend_from_slice(&more.variables);
        self.stations.extend_from_slice(&more.stations);
        for (own, more) in [&mut self.x, &mut self.y, &mut self.lat, &mut self.lon]
            .into_iter()
            .zip([&more.x, &more.y, &more.lat, &more.lon])
        {
            own.extend(more);
        }
    }
}

#[derive(Clone, Copy, Default, PartialEq, clap::ValueEnum)]
pub enum Format {
    #[default]
    Csv,
    /// CSV with an apostrophe before names such as 0123, which a spreadsheet would take for numbers
    Spreadsheet,
    /// CF NetCDF
    Netcdf,
}

/// A name as a CSV cell. An apostrophe always keeps a spreadsheet from running it as a formula.
pub fn as_text(name: &str, format: Format) -> Cow<'_, str> {
    if text::is_formula(name) || format == Format::Spreadsheet && text::is_numeric(name) {
        format!("'{name}").into()
    } else {
        name.into()
    }
}

pub enum StateWriter {
    Csv(Box<CsvWriter>),
    Netcdf(Box<NetcdfWriter>),
}

impl StateWriter {
    /// Without a path, CSV goes to standard output.
    pub fn create(path: Option<&Path>, format: Format) -> Result<Self> {
        let file = path.map(|path| File::create(path).at(path.display())).transpose()?;
        Ok(match (file, format) {
            (Some(file), Format::Netcdf) => Self::Netcdf(NetcdfWriter::new(file).into()),
            (None, Format::Netcdf) => bail!(Invalid, "NetCDF needs a file; give --out"),
            (file, _) => Self::Csv(
                CsvWriter::new(
                    file.map_or(Box::new(std::io::stdout()) as Box<dyn Write + Send>, |file| Box::new(file)),
                    format,
                )
                .into(),
            ),
        })
    }

    /// Writes some elements. `std` is empty where none was computed.
    pub fn write(
        &mut self,
        time: Timestamp,
        labels: &Labels,
        mean: &[f64],
        std: &[f64],
        columns: &[Column],
    ) -> Result<()> {
        match self {
            Self::Csv(writer) => writer.write(time, labels, mean, std, columns),
            Self::Netcdf(writer) => writer.write(time, labels, mean, std, columns),
        }
    }

    pub fn finish(self) -> Result<()> {
        match self {
            Self::Csv(writer) => writer.finish(),
            Self::Netcdf(writer) => writer.finish(),
        }
    }
}

pub struct CsvWriter {
    out: BufWriter<Box<dyn Write + Send>>,
    format: Format,
    started: bool,
}

impl CsvWriter {
    const FIRST_COLUMNS: [&'static str; 4] = ["time", "index", "mean", "std"];
    /// Cells that one thread formats at a time, and the pieces of that size that are held at once.
    const PIECE: usize = 1 << 13;
    const PIECES: usize = 16;

    fn new(out: Box<dyn Write + Send>, format: Format) -> Self {
        Self { out: BufWriter::with_capacity(1 << 16, out), format, started: false }
    }

    pub fn write(
        &mut self,
        time: Timestamp,
        labels: &Labels,
        mean: &[f64],
        std: &[f64],
        columns: &[Column],
    ) -> Result<()> {
        let columns: Vec<_> = columns.iter().flat_map(Column::named).collect();
        let names = [("variable", &labels.variables), ("station", &labels.stations)];
        let names = || names.into_iter().filter(|(_, list)| !list.is_empty());
        let axes = [("x", &labels.x), ("y", &labels.y), ("lat", &labels.lat), ("lon", &labels.lon)];
        let axes = || axes.into_iter().filter(|(_, list)| !list.is_empty());
        if !std::mem::replace(&mut self.started, true) {
            let more = names().map(|column| column.0).chain(axes().map(|column| column.0));
            let titles: Vec<&str> = Self::FIRST_COLUMNS
                .into_iter()
                .chain(more)
                .chain(columns.iter().map(|column| &column.0[..]))
                .collect();
            writeln!(self.out, "{}", titles.join(","))?;
        }
        let (time, format) = (format!("{time},"), self.format);
        let names: Vec<_> = names().map(|column| column.1).collect();
        let numbers: Vec<&[f64]> =
            axes().map(|axis| &axis.1[..]).chain(columns.iter().map(|column| column.1)).collect();
        let write_row = |i: usize, row: &mut Vec<u8>| {
            row.extend_from_slice(time.as_bytes());
            row.extend_from_slice(itoa::Buffer::new().format(labels.indices[i]).as_bytes());
            [mean, std].iter().for_each(|list| push_number(row, list.get(i)));
            names
                .iter()
                .for_each(|list| push_name(row, &as_text(list.get(i).map_or("", String::as_str), format)));
            numbers.iter().for_each(|list| push_number(row, list.get(i)));
            row.push(b'\n');
        };
        let (count, cells) = (labels.indices.len(), Self::FIRST_COLUMNS.len() + names.len() + numbers.len());
        let (rows, mut pieces) = (Self::PIECE.div_ceil(cells), [const { Vec::new() }; Self::PIECES]);
        for first in (0..count).step_by(rows * Self::PIECES) {
            parallel::each(
                (first..).step_by(rows).zip(&mut pieces),
                20 * cells * (count - first),
                |(first, piece)| {
                    piece.clear();
                    (first..count.min(first + rows)).for_each(|i| write_row(i, piece));
                },
            );
            pieces.iter().try_for_each(|piece| self.out.write_all(piece))?;
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<()> {
        if !self.started {
            writeln!(self.out, "{}", Self::FIRST_COLUMNS.join(","))?;
        }
        Ok(self.out.flush()?)
    }
}

/// The shortest digits that read back as the same number.
fn push_number(row: &mut Vec<u8>, value: Option<&f64>) {
    row.push(b',');
    if let Some(&value) = value.filter(|value| !value.is_nan()) {
        row.extend_from_slice(zmij::Buffer::new().format(value).as_bytes());
    }
}

fn push_name(row: &mut Vec<u8>, name: &str) {
    row.push(b',');
    if name.contains([',', '"', '\r', '\n']) {
        row.extend_from_slice(format!("\"{}\"", name.replace('"', "\"\"")).as_bytes());
    } else {
        row.extend_from_slice(name.as_bytes());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_csv_reader_gets_back_every_name_and_number_in_order() {
        let (count, names) = (60_000, ["plain", "a, b", "say \"x\"", "two\nlines"]);
        let labels = Labels {
            indices: (0..count).collect(),
            stations: names.iter().cycle().take(count as usize).map(|&name| name.into()).collect(),
            ..Labels::default()
        };
        let mean: Vec<f64> =
            (0..count).map(|i| (i as f64).sin() * 10f64.powi(i as i32 % 600 - 300)).collect();
        let file = tempfile::NamedTempFile::new().unwrap();
        let mut writer = StateWriter::create(Some(file.path()), Format::Csv).unwrap();
        writer.write(Timestamp::UNIX_EPOCH, &labels, &mean, &[], &[]).unwrap();
        writer.finish().unwrap();
        let rows: Vec<_> =
            csv::Reader::from_path(file.path()).unwrap().into_records().map(Result::unwrap).collect();
        assert_eq!(rows.len(), mean.len());
        for (i, row) in rows.iter().enumerate() {
            assert_eq!(
                (row[1].parse(), row[2].parse(), &row[3], &row[4]),
                (Ok(i), Ok(mean[i]), "", names[i % 4])
            );
        }
    }
}
