//! What each element of the state stands for: its variable, its place, and how far it is from others.

pub mod correlation;
mod globe;
mod lattice;
mod mesh;
mod metric;
mod neighbours;
mod points;
mod site;
mod stored;
mod transfer;

pub use globe::Globe;
pub use lattice::{Axis, Lattice};
pub use metric::{Metric, Position};
pub use neighbours::Neighbours;
pub use site::{Selection, Site, Stencil};
pub use transfer::{Shape, Transfer};

use points::Points;
use toml::Value;

use crate::error::{Result, bail};
use crate::formats::settings::Table;
use crate::formats::states::Labels;
use crate::linalg::memory;

/// The longest name of a system, variable, station or source, in bytes.
pub const MAX_NAME: usize = 128;

pub struct Grid {
    layout: Layout,
    /// One empty name where the grid names none.
    variables: Vec<String>,
    metric: Metric,
}

enum Layout {
    /// Each variable in turn covers every cell.
    Lattice(Lattice),
    /// Likewise.
    Globe(Globe),
    Points(Box<Points>),
}

type Reader = fn(&Table) -> Result<Grid>;

const KINDS: &[(&str, Reader)] = &[
    ("line", |table| Grid::read_lattice(table, &["size"], false)),
    ("ring", |table| Grid::read_lattice(table, &["size"], true)),
    ("plane", |table| Grid::read_lattice(table, &["nx", "ny"], false)),
    ("latlon", globe::read),
    ("points", points::read),
];

/// One empty name where the table gives none.
fn read_variables(table: &Table) -> Result<Vec<String>> {
    let usable = |names: &Vec<String>| {
        let is_new =
            |(i, name): (usize, &String)| (1..=MAX_NAME).contains(&name.len()) && !names[..i].contains(name);
        !names.is_empty() && names.iter().enumerate().all(is_new)
    };
    Ok(table.checked("variables", "a list of different, short names", usable)?.unwrap_or(vec![String::new()]))
}

impl Grid {
    pub fn read(table: &Table) -> Result<Self> {
        table.choice("kind", KINDS, None)?(table)
    }

    fn read_lattice(table: &Table, sizes: &[&str], periodic: bool) -> Result<Self> {
        let spacing = table.positive("spacing", Some(1.0))?;
        let axis = |key: &&str| Ok(Axis { size: table.at_least(key, 1, None)?, spacing, periodic });
        let axes = sizes.iter().map(axis).collect::<Result<Vec<_>>>()?;
        Self::lattice(&axes, read_variables(table)?).map_err(|cause| table.invalid(sizes[0], cause))
    }

    /// A regular grid with one or two axes. Without names it has one variable.
    pub fn lattice(axes: &[Axis], mut variables: Vec<String>) -> Result<Self> {
        if variables.is_empty() {
            variables.push(String::new());
        }
        let size = axes.iter().map(|axis| axis.size as f64).product::<f64>() * variables.len() as f64;
        memory::require(8.0 * size, "a state of this size", "use a smaller grid")?;
        if axes.iter().any(|axis| !(1e-100..1e100).contains(&axis.spacing)) {
            bail!(Invalid, "the spacing must lie between 1e-100 and 1e100");
        }
        let lattice = Lattice::new(axes);
        Ok(Self { metric: lattice.metric(), layout: Layout::Lattice(lattice), variables })
    }

    pub fn size(&self) -> usize {
        match &self.layout {
            Layout::Lattice(lattice) => lattice.cells() * self.variables.len(),
            Layout::Globe(globe) => globe.cells.len() * self.variables.len(),
            Layout::Points(points) => points.len(),
        }
    }

    pub fn as_lattice(&self) -> Option<&Lattice> {
        match &self.layout {
            Layout::Lattice(lattice) => Some(lattice),
            _ => None,
        }
    }

    pub fn as_globe(&self) -> Option<&Globe> {
        if let Layout::Globe(globe) = &self.layout { Some(globe) } else { None }
    }

    pub fn metric(&self) -> Metric {
        self.metric
    }

    pub fn variables(&self) -> &[String] {
        &self.variables
    }

    /// The element's variable, as a position in [`Self::variables`].
    pub fn variable(&self, element: usize) -> usize {
        match &self.layout {
            Layout::Lattice(lattice) => element / lattice.cells(),
            Layout::Globe(globe) => element / globe.cells.len(),
            Layout::Points(points) => points.variables[element],
        }
    }

    /// The element's station, or nothing.
    pub fn station(&self, element: usize) -> &str {
        match &self.layout {
            Layout::Lattice(_) | Layout::Globe(_) => "",
            Layout::Points(points) => &points.stations[element],
        }
    }

    /// NaN for an element without coordinates.
    pub fn position(&self, element: usize) -> Position {
        match &self.layout {
            Layout::Lattice(lattice) => lattice.position(element % lattice.cells()),
            Layout::Globe(globe) => globe.position(element % globe.cells.len()),
            Layout::Points(points) => points.positions[element],
        }
    }

    /// Refuses a grid on which `purpose` could not measure distances.
    pub fn require_coordinates(&self, purpose: &str) -> Result<()> {
        if let Layout::Points(points) = &self.layout
            && let Some(element) = points.positions.iter().position(|position| position[0].is_nan())
        {
            bail!(
                Invalid,
                "{purpose} needs coordinates, and element {element} of the grid has none; add x, or lat and lon, to grid.file"
            );
        }
        Ok(())
    }

    /// The names of the coordinates.
    pub fn axes(&self) -> &'static [&'static str] {
        match &self.layout {
            Layout::Lattice(lattice) => &["x", "y"][..lattice.dimensions()],
            Layout::Globe(_) => &["lat", "lon"],
            Layout::Points(points) => points.axes,
        }
    }

    pub fn labels(&self, elements: &[usize]) -> Labels {
        let names = |present: bool, name: &dyn Fn(usize) -> String| match present {
            true => elements.iter().map(|&element| name(element)).collect(),
            false => Vec::new(),
        };
        let coordinate = |name: &str| match self.axes().iter().position(|&axis| axis == name) {
            Some(axis) => elements.iter().map(|&element| self.position(element)[axis]).collect(),
            None => Vec::new(),
        };
        let has_stations = matches!(&self.layout, Layout::Points(points) if points.has_stations());
        Labels {
            indices: elements.iter().map(|&element| element as i64).collect(),
            variables: names(!self.variables[0].is_empty(), &|element| {
                self.variables[self.variable(element)].clone()
            }),
            stations: names(has_stations, &|element| self.station(element).into()),
            x: coordinate("x"),
            y: coordinate("y"),
            lat: coordinate("lat"),
            lon: coordinate("lon"),
        }
    }

    /// A value for every element, from a number, a list, a file, or a table with a number for each
    /// variable. Variables that the table leaves out get `default`, if there is one.
    pub fn field(&self, table: &Table, key: &str, default: Option<f64>) -> Result<Option<Vec<f64>>> {
        let size = self.size();
        Ok(Some(match table.value(key) {
            None => return Ok(None),
            Some(Value::String(_)) if let Some(states) = self.stored(table, key)? => match states.columns() {
                1 => states.into_values(),
                count => {
                    return Err(
                        table.invalid(key, format_args!("the file holds {count} states, and must hold one"))
                    );
                }
            },
            Some(Value::String(_)) => table.matrix(key, |matrix| {
                if let Some(globe) = self.as_globe().filter(|globe| {
                    [matrix.rows, matrix.columns] == [self.variables.len() * globe.counts[0], globe.counts[1]]
                }) {
                    return Ok(matrix
                        .into_row_major()
                        .chunks(globe.counts[0] * globe.counts[1])
                        .flat_map(|field| globe.cells.iter().map(|&cell| field[cell]))
                        .collect());
                }
                let plane =
                    self.as_lattice().map(|lattice| (size / lattice.axes[0].size, lattice.axes[0].size));
                if ![Some((size, 1)), Some((1, size)), plane].contains(&Some((matrix.rows, matrix.columns))) {
                    bail!(
                        Invalid,
                        "it is {} x {}, and must be a vector of the state's {size} elements",
                        matrix.rows,
                        matrix.columns
                    );
                }
                Ok(matrix.into_row_major())
            })?,
            Some(Value::Array(_)) => {
                let values: Vec<f64> = table.require(key)?;
                if values.len() != size {
                    return Err(table.invalid(
                        key,
                        format_args!("it has {} numbers, and the state has {size}", values.len()),
                    ));
                }
                values
            }
            Some(Value::Table(_)) if !self.variables[0].is_empty() => {
                let table = table.table(key)?;
                let value = |name: &String| table.get(name)?.or(default).ok_or_else(|| table.missing(name));
                let values = self.variables.iter().map(value).collect::<Result<Vec<f64>>>()?;
                (0..size).map(|element| values[self.variable(element)]).collect()
            }
            Some(_) => vec![table.require(key)?; size],
        }))
    }

    /// Text that differs for any two grids whose elements mean different things. It is stored, and
    /// so must never change for a given grid.
    pub fn describe_layout(&self) -> String {
        let shape = match &self.layout {
            Layout::Lattice(lattice) => lattice.describe(),
            Layout::Globe(globe) => globe.describe(),
            Layout::Points(points) => points.describe(),
        };
        match self.variables[0].is_empty() {
            true => shape,
            false => format!("{shape} of {}", self.variables.join(", ")),
        }
    }
}

/// A grid from the TOML of its table.
#[cfg(test)]
pub fn from_toml(text: &str) -> Grid {
    crate::formats::settings::with(text, Grid::read).unwrap()
}

/// A `points` grid from the text of its file.
#[cfg(test)]
pub fn from_points(csv: &str) -> Grid {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, csv).unwrap();
    from_toml(&format!("kind = 'points'\nfile = {:?}", file.path()))
}
