//! Writes states as classic NetCDF with 64-bit offsets, a record for each time, as they come.
//!
//! Places that fill much of a regular grid get its two dimensions, with NaN where there is no
//! element. Others get one dimension, with their stations and coordinates along it.

use std::collections::HashMap;
use std::fs::File;
use std::io::{BufWriter, Seek, SeekFrom, Write};

use jiff::Timestamp;

use crate::error::{Result, bail};
use crate::formats::states::{Column, Labels};

enum Data {
    Numbers(Vec<f64>),
    Text(Vec<u8>),
    /// One slab for each time.
    Records,
}

struct Variable {
    name: String,
    dimensions: Vec<usize>,
    attributes: Vec<(&'static str, String)>,
    data: Data,
}

/// What has come for the latest time.
#[derive(Default)]
struct Pending {
    time: Timestamp,
    indices: Vec<i64>,
    series: Vec<Series>,
}

/// A value for each element.
struct Series {
    /// Of the names of its variables, which it may share with its neighbours.
    suffix: String,
    /// Then its dimension, and its coordinate there.
    along: Option<(&'static str, f64)>,
    values: Vec<f64>,
}

impl Pending {
    fn groups(&self) -> impl Iterator<Item = &[Series]> {
        self.series.chunk_by(|a, b| a.suffix == b.suffix)
    }
}

pub struct NetcdfWriter {
    file: BufWriter<File>,
    /// Of the first time's elements, until the header is written.
    labels: Labels,
    indices: Vec<i64>,
    /// For each element, its variable and its place; and the numbers of each.
    layout: Option<(Vec<[usize; 2]>, [usize; 2])>,
    pending: Option<Pending>,
    records: u32,
}

/// The distinct items in order of appearance, and the number of each item among them.
fn numbered<T: Clone + Eq + std::hash::Hash>(items: impl Iterator<Item = T>) -> (Vec<T>, Vec<usize>) {
    let (mut distinct, mut numbers) = (Vec::new(), HashMap::new());
    let each = items.map(|item| {
        *numbers.entry(item.clone()).or_insert_with(|| {
            distinct.push(item);
            distinct.len() - 1
        })
    });
    let each = each.collect();
    (distinct, each)
}

fn put_count(bytes: &mut Vec<u8>, count: usize) {
    bytes.extend((count as u32).to_be_bytes());
}

fn put_text(bytes: &mut Vec<u8>, text: &str) {
    put_count(bytes, text.len());
    bytes.extend(text.bytes().chain(std::iter::repeat_n(0, text.len().next_multiple_of(4) - text.len())));
}

fn put_attributes(bytes: &mut Vec<u8>, attributes: &[(&str, String)]) {
    [if attributes.is_empty() { 0 } else { 12 }, attributes.len()]
        .into_iter()
        .for_each(|count| put_count(bytes, count));
    for (name, text) in attributes {
        put_text(bytes, name);
        put_count(bytes, 2);
        put_text(bytes, text);
    }
}

impl NetcdfWriter {
    pub fn new(file: File) -> Self {
        Self {
            file: BufWriter::new(file),
            labels: Labels::default(),
            indices: Vec::new(),
            layout: None,
            pending: None,
            records: 0,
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
        if self.pending.as_ref().is_some_and(|pending| pending.time != time) {
            self.flush()?;
        }
        if self.layout.is_none() {
            self.labels.extend(labels);
        }
        let (unknown, pending) = (
            vec![f64::NAN; mean.len()],
            self.pending.get_or_insert_with(|| Pending { time, ..Pending::default() }),
        );
        pending.indices.extend(&labels.indices);
        let mut series = vec![
            (String::new(), None, mean),
            ("std".into(), None, if std.is_empty() { &unknown } else { std }),
        ];
        for column in columns {
            match column {
                Column::Quantile(level, values) => {
                    series.push(("quantiles".into(), Some(("quantile", *level)), values))
                }
                Column::Member(number, values) => {
                    series.push(("members".into(), Some(("member", *number as f64)), values))
                }
                Column::Exceedance(_) => {
                    series.extend(column.named().into_iter().map(|(name, values)| (name, None, values)))
                }
            }
        }
        for (i, (suffix, along, values)) in series.into_iter().enumerate() {
            pending.series.extend((i == pending.series.len()).then(|| Series {
                suffix,
                along,
                values: Vec::new(),
            }));
            pending.series[i].values.extend_from_slice(values);
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        let Some(pending) = self.pending.take() else { return Ok(()) };
        let (slots, [variables, places]) = match self.layout.take() {
            Some(layout) => layout,
            None => self.write_header(&pending)?,
        };
        if pending.indices != self.indices {
            bail!(
                Invalid,
                "other variables are stored at {} than before it, and one NetCDF file cannot hold both; select a variable or a time range, or write CSV",
                pending.time
            );
        }
        self.file.write_all(&pending.time.as_duration().as_secs_f64().to_be_bytes())?;
        for group in pending.groups() {
            let mut slabs = vec![f64::NAN; variables * group.len() * places];
            for (i, series) in group.iter().enumerate() {
                for ([variable, place], value) in slots.iter().zip(&series.values) {
                    slabs[(variable * group.len() + i) * places + place] = *value;
                }
            }
            slabs.iter().try_for_each(|value| self.file.write_all(&value.to_be_bytes()))?;
        }
        (self.layout, self.records) = (Some((slots, [variables, places])), self.records + 1);
        Ok(())
    }

    fn write_header(&mut self, first: &Pending) -> Result<(Vec<[usize; 2]>, [usize; 2])> {
        let labels = std::mem::take(&mut self.labels);
        self.indices.clone_from(&labels.indices);
        let (count, (names, variable_of)) = (
            labels.indices.len(),
            numbered(
                (0..labels.indices.len()).map(|i| labels.variables.get(i).map_or("state", String::as_str)),
            ),
        );
        let axes = [("lat", &labels.lat), ("lon", &labels.lon), ("y", &labels.y), ("x", &labels.x)];
        let axes: Vec<_> = axes.into_iter().filter(|axis| !axis.1.is_empty()).collect();
        let ticks: Vec<_> =
            axes.iter().map(|axis| numbered(axis.1.iter().map(|value| value.to_bits()))).collect();
        let key =
            |i: usize| (labels.stations.get(i), ticks.iter().map(|ticks| ticks.1[i]).collect::<Vec<_>>());
        // Elements of one variable that share a place, or have none, are told apart by their order.
        let mut seen = HashMap::new();
        let (places, mut place_of) = numbered((0..count).map(|i| {
            (key(i), *seen.entry((variable_of[i], key(i))).and_modify(|repeats| *repeats += 1).or_insert(0))
        }));
        let cells: usize = ticks.iter().map(|ticks| ticks.0.len()).product();
        let is_grid = !axes.is_empty()
            && places.iter().all(|place| place.1 == 0)
            && axes.iter().all(|axis| axis.1.iter().all(|value| !value.is_nan()))
            && (labels.stations.is_empty() && cells <= 8 * places.len()
                || axes.len() == 2 && cells <= 4 * places.len() && places.len() > 20);

        let coordinate = |name: &str, dimension: usize, values: Vec<f64>| {
            let units = [("lat", "degrees_north"), ("lon", "degrees_east")]
                .into_iter()
                .filter(|known| known.0 == name)
                .map(|known| ("units", known.1.into()));
            Variable {
                name: name.into(),
                dimensions: vec![dimension],
                attributes: units.collect(),
                data: Data::Numbers(values),
            }
        };
        let (mut dimensions, mut variables) = (vec![("time", 0)], Vec::new());
        if is_grid {
            place_of.fill(0);
            for ((name, values), (distinct, _)) in axes.iter().zip(&ticks) {
                let mut sorted: Vec<f64> = distinct.iter().map(|&bits| f64::from_bits(bits)).collect();
                sorted.sort_by(f64::total_cmp);
                place_of.iter_mut().zip(*values).for_each(|(place, value)| {
                    *place = *place * sorted.len() + sorted.partition_point(|tick| tick < value)
                });
                dimensions.push((name, sorted.len()));
                variables.push(coordinate(name, dimensions.len() - 1, sorted));
            }
        } else {
            let all_named =
                !labels.stations.is_empty() && labels.stations.iter().all(|station| !station.is_empty());
            dimensions.push((if all_named { "station" } else { "place" }, places.len()));
            for (axis, (name, _)) in axes.iter().enumerate() {
                variables.push(coordinate(
                    name,
                    1,
                    places.iter().map(|place| f64::from_bits(ticks[axis].0[place.0.1[axis]])).collect(),
                ));
            }
            if let Some(width) = labels.stations.iter().map(|station| station.len().max(1)).max() {
                let text = places
                    .iter()
                    .flat_map(|place| {
                        place
                            .0
                            .0
                            .into_iter()
                            .flat_map(|station| station.bytes())
                            .chain(std::iter::repeat(0))
                            .take(width)
                    })
                    .collect();
                dimensions.push(("station_letters", width));
                variables.push(Variable {
                    name: "station".into(),
                    dimensions: vec![1, 2],
                    attributes: vec![("_Encoding", "utf-8".into())],
                    data: Data::Text(text),
                });
            }
        }
        let (spatial, auxiliary) = if is_grid {
            (axes.len(), String::new())
        } else {
            (1, variables.iter().map(|variable| &*variable.name).collect::<Vec<_>>().join(" "))
        };
        for group in first.groups() {
            let Some((name, _)) = group[0].along else { continue };
            dimensions.push((name, group.len()));
            variables.push(coordinate(
                name,
                dimensions.len() - 1,
                group.iter().filter_map(|series| Some(series.along?.1)).collect(),
            ));
        }
        let time = vec![
            ("units", "seconds since 1970-01-01 00:00:00".into()),
            ("calendar", "proleptic_gregorian".into()),
        ];
        variables.push(Variable {
            name: "time".into(),
            dimensions: vec![0],
            attributes: time,
            data: Data::Records,
        });
        for (Series { suffix, along, .. }, name) in
            first.groups().flat_map(|group| names.iter().map(move |name| (&group[0], name)))
        {
            let plain = name.replace(|c: char| c == '/' || c.is_control(), "_");
            let mut own = [&*plain, suffix].join("_").trim_end_matches('_').to_string();
            while !own.starts_with(char::is_alphanumeric)
                || variables.iter().any(|variable| variable.name == own)
                || dimensions.iter().any(|dimension| dimension.0 == own)
            {
                own.insert_str(0, "state_");
            }
            let mut attributes = vec![("long_name", format!("{name} {suffix}").trim().into())];
            attributes.extend(
                suffix
                    .is_empty()
                    .then(|| ("ancillary_variables", format!("{own}_std")))
                    .into_iter()
                    .chain((!auxiliary.is_empty()).then(|| ("coordinates", auxiliary.clone()))),
            );
            let between =
                along.and_then(|along| dimensions.iter().position(|dimension| dimension.0 == along.0));
            variables.push(Variable {
                name: own,
                dimensions: [0].into_iter().chain(between).chain(1..=spatial).collect(),
                attributes,
                data: Data::Records,
            });
        }
        let slab = dimensions[1..=spatial].iter().map(|dimension| dimension.1).product();
        self.write_definitions(&dimensions, &variables)?;
        Ok((variable_of.into_iter().zip(place_of).map(Into::into).collect(), [names.len(), slab]))
    }

    /// The header, and the variables that have no time. Those must come first.
    fn write_definitions(&mut self, dimensions: &[(&str, usize)], variables: &[Variable]) -> Result<()> {
        let size = |variable: &Variable| {
            let values: usize =
                variable.dimensions.iter().map(|&dimension| dimensions[dimension].1.max(1)).product();
            if matches!(variable.data, Data::Text(_)) { values.next_multiple_of(4) } else { 8 * values }
        };
        if variables.iter().any(|variable| size(variable) >= u32::MAX as usize) {
            bail!(
                Invalid,
                "one time of a variable is over the 4 GB that classic NetCDF allows; select part of the state"
            );
        }
        let header = |mut offset: usize| {
            let mut bytes = b"CDF\x02".to_vec();
            [0, 10, dimensions.len()].into_iter().for_each(|count| put_count(&mut bytes, count));
            for (name, length) in dimensions {
                put_text(&mut bytes, name);
                put_count(&mut bytes, *length);
            }
            put_attributes(&mut bytes, &[("Conventions", "CF-1.8".into()), ("source", "varcast".into())]);
            [11, variables.len()].into_iter().for_each(|count| put_count(&mut bytes, count));
            for variable in variables {
                put_text(&mut bytes, &variable.name);
                [variable.dimensions.len()]
                    .iter()
                    .chain(&variable.dimensions)
                    .for_each(|&count| put_count(&mut bytes, count));
                put_attributes(&mut bytes, &variable.attributes);
                [if matches!(variable.data, Data::Text(_)) { 2 } else { 6 }, size(variable)]
                    .into_iter()
                    .for_each(|count| put_count(&mut bytes, count));
                bytes.extend((offset as u64).to_be_bytes());
                offset += size(variable);
            }
            bytes
        };
        self.file.write_all(&header(header(0).len()))?;
        for variable in variables {
            match &variable.data {
                Data::Numbers(values) => {
                    values.iter().try_for_each(|value| self.file.write_all(&value.to_be_bytes()))?
                }
                Data::Text(text) => {
                    self.file.write_all(&[&text[..], &vec![0; size(variable) - text.len()]].concat())?
                }
                Data::Records => {}
            }
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<()> {
        self.flush().and_then(|()| self.count_records())
    }

    fn count_records(&mut self) -> Result<()> {
        if self.records == 0 {
            // No dimensions, attributes or variables.
            self.file.rewind()?;
            self.file.write_all(&[&b"CDF\x02"[..], &[0; 28]].concat())?;
        }
        self.file.seek(SeekFrom::Start(4))?;
        self.file.write_all(&self.records.to_be_bytes())?;
        Ok(self.file.flush()?)
    }
}

/// After a failure, the file still has the times that were complete.
impl Drop for NetcdfWriter {
    fn drop(&mut self) {
        let _it_may_be_incomplete = self.flush();
        let _the_failure_is_reported = self.count_records();
    }
}
