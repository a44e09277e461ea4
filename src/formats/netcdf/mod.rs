//! CF NetCDF, with no system library. Classic and NetCDF-4 files are read, and classic ones written.

mod write;

pub use write::NetcdfWriter;

use std::path::Path;

use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp};
use netcdf_reader::{NcFile, NcType, NcVariable};

use super::dates::Calendar;
use super::layout::aliases;
use super::observations::{Place, Report, Sink};
use crate::error::{Context, Result, bail, catching_panics, error};

pub fn is_netcdf(start: &[u8]) -> bool {
    matches!(start, [b'C', b'D', b'F', 1 | 2 | 5, ..] | [0x89, b'H', b'D', b'F', ..])
}

fn damaged(cause: netcdf_reader::Error) -> crate::error::Error {
    error!(Invalid, "not a readable NetCDF file: {cause}")
}

fn attribute(variable: &NcVariable, name: &str) -> String {
    variable
        .attribute(name)
        .and_then(|attribute| attribute.value.as_string())
        .unwrap_or_default()
        .trim_matches(['\0', ' '])
        .into()
}

/// The role of a variable that says when or where.
fn role(variable: &NcVariable) -> Option<&'static str> {
    let (name, units) = (variable.name.to_lowercase(), attribute(variable, "units"));
    let is_text = matches!(variable.dtype, NcType::Char | NcType::String);
    let by_attributes = [
        ("time", units.contains(" since ")),
        ("lat", units.starts_with("degrees_n")),
        ("lon", units.starts_with("degrees_e")),
        ("station", attribute(variable, "cf_role") == "timeseries_id"),
    ];
    let by_name = ["time", "lat", "lon", "x", "y", "index", "station"]
        .into_iter()
        .find(|role| aliases(role).contains(&name.as_str()));
    by_name
        .or(by_attributes.into_iter().find(|role| role.1).map(|role| role.0))
        .or((is_text && name.contains("station")).then_some("station"))
}

/// One value of a data variable. Its `rest` numbers its position along the dimensions that are
/// neither time nor place, such as the members.
pub struct Sample {
    pub time: Option<Timestamp>,
    pub place: Place,
    pub rest: usize,
    pub value: f64,
}

/// A coordinate's values, and for each of a data variable's dimensions, its stride in them.
struct Coordinate {
    role: &'static str,
    numbers: Vec<f64>,
    names: Vec<String>,
    times: Vec<Timestamp>,
    strides: Vec<usize>,
}

fn free_axes(coordinates: &[Coordinate], count: usize) -> impl Iterator<Item = usize> {
    (0..count).filter(|&axis| coordinates.iter().all(|coordinate| coordinate.strides[axis] == 0))
}

pub struct Dataset {
    file: NcFile,
    /// Compression aside, a file cannot hold many more values than it has bytes.
    most_values: u64,
}

impl Dataset {
    pub fn open(bytes: Vec<u8>) -> Result<Self> {
        let most_values = (bytes.len() as u64)
            .saturating_mul(if bytes.starts_with(b"CDF") { 1 } else { 1000 })
            .min(1 << 31);
        catching_panics(|| Ok(Self { file: NcFile::from_vec(bytes).map_err(damaged)?, most_values }))
    }

    fn variables(&self) -> Result<&[NcVariable]> {
        self.file.variables().map_err(damaged)
    }

    /// The variables that hold data, and not coordinates or their bounds.
    pub fn names(&self) -> Result<Vec<String>> {
        let all = self.variables()?;
        let describes = |variable: &NcVariable| {
            all.iter().any(|other| {
                ["bounds", "coordinates", "ancillary_variables"]
                    .iter()
                    .any(|key| attribute(other, key).split(' ').any(|name| name == variable.name))
            })
        };
        let is_data = |variable: &&NcVariable| {
            let is_number =
                variable.dtype.is_primitive() && !matches!(variable.dtype, NcType::Char | NcType::String);
            is_number
                && variable.ndim() > 0
                && role(variable).is_none()
                && !variable.is_coordinate_variable()
                && !describes(variable)
        };
        Ok(all.iter().filter(is_data).map(|variable| variable.name.clone()).collect())
    }

    fn require_room(&self, variable: &NcVariable) -> Result<()> {
        if variable.num_elements().map_or(true, |count| count > self.most_values) {
            bail!(Invalid, "{:?} claims more values than the file can hold", variable.name);
        }
        Ok(())
    }

    fn numbers(&self, variable: &NcVariable) -> Result<Vec<f64>> {
        self.require_room(variable)?;
        catching_panics(|| {
            Ok(self
                .file
                .read_variable_unpacked_masked(&variable.name)
                .map_err(damaged)?
                .into_iter()
                .collect())
        })
    }

    fn times(&self, variable: &NcVariable) -> Result<Vec<Timestamp>> {
        let (units, calendar) =
            (attribute(variable, "units"), attribute(variable, "calendar").to_lowercase());
        let (unit, origin) = units.split_once(" since ").ok_or_else(|| {
            error!(Invalid, "the time's units are {units:?}, and must be like \"hours since 2026-01-01\"")
        })?;
        let lengths = [
            ("nanosecond", 1e-9),
            ("microsecond", 1e-6),
            ("millisecond", 1e-3),
            ("second", 1.0),
            ("minute", 60.0),
            ("hour", 3600.0),
            ("day", 86_400.0),
        ];
        let (Some((_, seconds)), "" | "standard" | "gregorian" | "proleptic_gregorian") =
            (lengths.into_iter().find(|known| unit.to_lowercase().starts_with(known.0)), calendar.as_str())
        else {
            bail!(
                Invalid,
                "times in {unit} on the calendar {calendar:?} are not supported; use days or less, on the standard one"
            );
        };
        let origin = Calendar { zone: TimeZone::UTC, day_first: None, pattern: None }.parse(origin.trim())?;
        if !calendar.starts_with("proleptic") && origin.as_second() < -12_219_292_800 {
            bail!(
                Invalid,
                "the time's origin is before the Gregorian calendar began; give the file a later one"
            );
        }
        // To the microsecond, which is all that fractions of a day have.
        let time = |count: f64| {
            origin
                .checked_add(SignedDuration::from_micros(
                    Some((count * seconds * 1e6).round()).filter(|micros| micros.abs() < 1e18)? as i64,
                ))
                .ok()
        };
        self.numbers(variable)?
            .into_iter()
            .map(|count| time(count).ok_or_else(|| error!(Invalid, "{count} {units} is not a valid time")))
            .collect()
    }

    /// The coordinates whose dimensions are all among the variable's.
    fn coordinates(&self, data: &NcVariable) -> Result<Vec<Coordinate>> {
        let mut coordinates: Vec<Coordinate> = Vec::new();
        for (variable, role) in
            self.variables()?.iter().filter_map(|variable| Some((variable, role(variable)?)))
        {
            self.require_room(variable)?;
            let own = &variable.dimensions
                [..variable.ndim().saturating_sub(usize::from(variable.dtype == NcType::Char))];
            if coordinates.iter().any(|known| known.role == role)
                || !own.iter().all(|own| data.dimensions.iter().any(|dimension| dimension.name == own.name))
            {
                continue;
            }
            let stride = |name: &String| {
                own.iter()
                    .position(|own| own.name == *name)
                    .map_or(0, |at| own[at + 1..].iter().map(|later| later.size as usize).product())
            };
            let mut coordinate = Coordinate {
                role,
                numbers: Vec::new(),
                names: Vec::new(),
                times: Vec::new(),
                strides: data.dimensions.iter().map(|dimension| stride(&dimension.name)).collect(),
            };
            match (role, &variable.dtype) {
                ("time", _) => coordinate.times = self.times(variable)?,
                ("station", NcType::Char | NcType::String) => {
                    coordinate.names = catching_panics(|| {
                        self.file.read_variable_as_strings(&variable.name).map_err(damaged)
                    })?
                }
                ("station", _) => {
                    coordinate.names = self.numbers(variable)?.iter().map(f64::to_string).collect()
                }
                _ => coordinate.numbers = self.numbers(variable)?,
            }
            coordinates.push(coordinate);
        }
        Ok(coordinates)
    }

    /// The sizes of a variable's dimensions that are neither time nor place.
    pub fn free_sizes(&self, name: &str) -> Result<Vec<usize>> {
        let variable = self.file.variable(name).map_err(damaged)?;
        let (coordinates, sizes) = (self.coordinates(variable)?, variable.shape());
        Ok(free_axes(&coordinates, sizes.len()).map(|axis| sizes[axis] as usize).collect())
    }

    /// Shows `visit` every value of a variable, in the file's order. Missing ones are NaN.
    pub fn each(&self, name: &str, visit: &mut dyn FnMut(Sample) -> Result<()>) -> Result<()> {
        let variable = self.file.variable(name).map_err(damaged)?;
        let (values, coordinates, sizes) =
            (self.numbers(variable)?, self.coordinates(variable)?, variable.shape());
        let mut indices = vec![0; sizes.len()];
        for value in values {
            let mut sample = Sample { time: None, place: Place::default(), rest: 0, value };
            for coordinate in &coordinates {
                let at: usize =
                    indices.iter().zip(&coordinate.strides).map(|(index, stride)| index * stride).sum();
                let (place, number) = (
                    &mut sample.place,
                    coordinate.numbers.get(at).copied().filter(|number| !number.is_nan()),
                );
                match coordinate.role {
                    "time" => sample.time = coordinate.times.get(at).copied(),
                    "station" => {
                        place.station = coordinate.names.get(at).map_or("", |name| name.trim()).into()
                    }
                    "index" => place.index = number.and_then(super::text::whole),
                    "x" => place.x = number,
                    "y" => place.y = number,
                    "lat" => place.lat = number,
                    _ => place.lon = number,
                }
            }
            for axis in free_axes(&coordinates, sizes.len()) {
                sample.rest = sample.rest * sizes[axis] as usize + indices[axis];
            }
            visit(sample)?;
            for (index, &size) in indices.iter_mut().zip(&sizes).rev() {
                *index = (*index + 1) % size as usize;
                if *index > 0 {
                    break;
                }
            }
        }
        Ok(())
    }
}

/// Every data variable that has a time.
pub(super) fn read_observations(path: &Path, sink: &mut Sink) -> Result<()> {
    let (file, layout) = (sink.file, sink.layout);
    let dataset = std::fs::read(path).map_err(Into::into).and_then(Dataset::open).at(file)?;
    let mut names: Vec<String> = layout.columns("value").map(String::from).collect();
    if names.is_empty() {
        let has_time = |name: &String| {
            dataset.file.variable(name).is_ok_and(|variable| {
                dataset.coordinates(variable).map_or(true, |all| all.iter().any(|one| one.role == "time"))
            })
        };
        names = dataset
            .names()
            .at(file)?
            .into_iter()
            .filter(|name| !layout.ignores(name) && has_time(name))
            .collect();
    }
    if names.is_empty() || layout.sigma.is_empty() && sink.needs_sigma {
        bail!(
            Invalid,
            "{file}: {}",
            if names.is_empty() {
                "no variable has a time"
            } else {
                "give the observations' error with --sigma"
            }
        );
    }
    sink.reading.description = format!(
        "a NetCDF file with the variables {names:?}; in messages, a value's number stands for its line"
    );
    dataset.names().at(file)?.iter().for_each(|name| sink.reading.saw(name));
    let (mut number, is_chosen) = (0, layout.columns("value").next().is_some());
    for name in &names {
        let variable = if names.len() > 1 || layout.wide.is_some() {
            name.clone()
        } else {
            sink.variable_of_lone(name, is_chosen).unwrap_or_default()
        };
        let mut visit = |Sample { time, place, rest, value }| {
            number += 1;
            let (time, source) = (
                time.ok_or_else(|| error!(Invalid, "{name:?} has no time"))?,
                if rest > 0 { format!("layer={rest}") } else { String::new() },
            );
            sink.take(
                number,
                name,
                Report { time, variable: variable.clone(), place, source, value, sigma: f64::NAN },
            )
        };
        dataset.each(name, &mut visit).at(file)?;
    }
    Ok(())
}
