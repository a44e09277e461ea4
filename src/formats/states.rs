//! Analyses and forecasts as CSV or NetCDF.

use std::borrow::Cow;
use std::fs::File;
use std::io::Write;
use std::path::Path;

use jiff::Timestamp;

use super::netcdf::NetcdfWriter;
use super::text;
use crate::error::{Context, Error, Result, bail};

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

#[derive(Clone, Copy, Debug)]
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

impl From<csv::Error> for Error {
    fn from(error: csv::Error) -> Self {
        match error.into_kind() {
            csv::ErrorKind::Io(error) => error.into(),
            other => std::io::Error::other(format!("{other:?}")).into(),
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
    csv: csv::Writer<Box<dyn Write + Send>>,
    format: Format,
    started: bool,
}

impl CsvWriter {
    const FIRST_COLUMNS: [&'static str; 4] = ["time", "index", "mean", "std"];

    fn new(out: Box<dyn Write + Send>, format: Format) -> Self {
        Self {
            csv: csv::WriterBuilder::new().buffer_capacity(1 << 16).from_writer(out),
            format,
            started: false,
        }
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
            self.csv.write_record(
                Self::FIRST_COLUMNS
                    .into_iter()
                    .chain(more)
                    .map(String::from)
                    .chain(columns.iter().map(|column| column.0.clone())),
            )?;
        }
        let (time, mut integer, mut float) = (time.to_string(), itoa::Buffer::new(), ryu::Buffer::new());
        for (i, &index) in labels.indices.iter().enumerate() {
            self.csv.write_field(&time)?;
            self.csv.write_field(integer.format(index))?;
            for values in [mean, std] {
                self.csv.write_field(values.get(i).map_or("", |&value| float.format(value)))?;
            }
            for (_, list) in names() {
                self.csv
                    .write_field(as_text(list.get(i).map_or("", String::as_str), self.format).as_bytes())?;
            }
            for list in axes().map(|axis| &axis.1[..]).chain(columns.iter().map(|column| column.1)) {
                self.csv.write_field(
                    list.get(i).filter(|value| !value.is_nan()).map_or("", |&value| float.format(value)),
                )?;
            }
            self.csv.write_record(None::<&[u8]>)?;
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<()> {
        if !self.started {
            self.csv.write_record(Self::FIRST_COLUMNS)?;
        }
        Ok(self.csv.flush()?)
    }
}
