//! A grid that lists its elements one by one, and interpolates between them.

use std::collections::HashMap;
use std::sync::OnceLock;

use super::mesh::Mesh;
use super::site::coordinates;
use super::{Grid, Layout, MAX_NAME, Metric, Position, Stencil};
use crate::error::{Context, Result, bail};
use crate::formats::settings::Table;

pub struct Points {
    pub variables: Vec<usize>,
    pub stations: Vec<String>,
    pub positions: Vec<Position>,
    pub axes: &'static [&'static str],
    by_station: HashMap<String, Vec<usize>>,
    /// Stations by their names in lower case; empty text where that leaves a doubt.
    spellings: HashMap<String, String>,
    /// For each variable, built when an observation first needs it.
    meshes: Vec<OnceLock<Mesh>>,
}

pub fn read(table: &Table) -> Result<Grid> {
    let (path, _) = table.file("file")?;
    let rows = crate::formats::points::read(&path, "variable").at(table.name("file"))?;
    let mut points = Points {
        variables: Vec::new(),
        stations: Vec::new(),
        positions: Vec::new(),
        axes: &[],
        by_station: HashMap::new(),
        spellings: HashMap::new(),
        meshes: Vec::new(),
    };
    let (mut names, mut numbers) = (Vec::new(), HashMap::new());
    for row in rows {
        let variable = *numbers.entry(row.variable.clone()).or_insert_with(|| {
            names.push(row.variable.clone());
            names.len() - 1
        });
        points.push(variable, &row).at(format_args!(
            "{}: {} line {}",
            table.name("file"),
            path.display(),
            row.line
        ))?;
    }
    if names.is_empty() {
        return Err(table.invalid("file", format_args!("{} has no rows", path.display())));
    }
    let mut spellings = HashMap::new();
    for name in &names {
        if let Some(other) = spellings.insert(name.to_lowercase().trim_end_matches('.').to_string(), name) {
            tracing::warn!("{}: {other:?} and {name:?} are taken as different variables", path.display());
        }
    }
    points.meshes.resize_with(names.len(), OnceLock::new);
    let metric =
        if points.axes == ["lat", "lon"] { Metric::Sphere } else { Metric::Flat { periods: [None; 2] } };
    Ok(Grid { layout: Layout::Points(Box::new(points)), variables: names, metric })
}

impl Points {
    fn push(&mut self, variable: usize, row: &crate::formats::points::Point) -> Result<()> {
        let (element, station) = (self.len(), &row.place.station);
        if row.variable.is_empty() || row.variable.len().max(station.len()) > MAX_NAME {
            bail!(Invalid, "each row needs a variable, and names may have at most {MAX_NAME} bytes");
        }
        if let Some(index) = row.place.index.filter(|&index| index != element as i64) {
            bail!(
                Invalid,
                "the index is {index}, but this is element {element}; list the elements in order, from 0"
            );
        }
        let mut position = [f64::NAN; 2];
        if let Some((axes, given)) = coordinates(&row.place, self.axes)? {
            if !self.axes.is_empty() && self.axes != axes {
                bail!(
                    Invalid,
                    "this row has {}, and the rows above have {}",
                    axes.join(" and "),
                    self.axes.join(" and ")
                );
            }
            (self.axes, position) = (axes, given);
        }
        if !station.is_empty() {
            let elements = self.by_station.entry(station.clone()).or_default();
            if elements.iter().any(|&other| self.variables[other] == variable) {
                bail!(Invalid, "station {station:?} has the variable {:?} twice", row.variable);
            }
            elements.push(element);
            let known = self.spellings.entry(station.to_lowercase()).or_insert_with(|| station.clone());
            if known != station {
                known.clear();
            }
        }
        self.variables.push(variable);
        self.stations.push(station.clone());
        self.positions.push(position);
        Ok(())
    }

    pub fn len(&self) -> usize {
        self.variables.len()
    }

    pub fn has_stations(&self) -> bool {
        !self.by_station.is_empty()
    }

    pub fn at_station(&self, station: &str) -> &[usize] {
        let in_any_case = || self.by_station.get(self.spellings.get(&station.to_lowercase())?);
        self.by_station.get(station).or_else(in_any_case).map_or(&[], Vec::as_slice)
    }

    /// The elements and weights of linear interpolation; `None` outside the variable's points.
    pub fn interpolate(&self, variable: usize, position: Position, metric: Metric) -> Option<Stencil> {
        let mesh = self.meshes[variable].get_or_init(|| {
            let placed =
                (0..self.len()).filter(|&i| self.variables[i] == variable && !self.positions[i][0].is_nan());
            Mesh::new(&placed.map(|i| (i, metric.canonical(self.positions[i]))).collect::<Vec<_>>(), metric)
        });
        mesh.interpolate(position)
    }

    pub fn describe(&self) -> String {
        let mut hasher = blake3::Hasher::new();
        for i in 0..self.len() {
            let [a, b] = self.positions[i];
            hasher.update(format!("{},{},{a},{b}\n", self.variables[i], self.stations[i]).as_bytes());
        }
        format!(
            "{} points ({}; digest {:.16})",
            self.len(),
            self.axes.join(", "),
            hasher.finalize().to_hex().as_str()
        )
    }
}
