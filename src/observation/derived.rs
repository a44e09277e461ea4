//! Things that are measured but are not elements of the state: sums and functions of those, or
//! what a model's own operator computes.

use std::sync::Arc;

use crate::error::{Context, Result, bail};
use crate::formats::observations::Place;
use crate::formats::settings::Table;
use crate::grid::{Grid, Site, Stencil};

/// A function from a state to some values, computed elsewhere. Methods take blocks.
pub trait Operator: Send + Sync {
    fn size(&self) -> usize;

    fn has_adjoint(&self) -> bool;

    fn apply(&self, step: u64, states: &[f64], out: &mut [f64]) -> Result<()>;

    fn adjoint(&self, step: u64, about: &[f64], weights: &[f64], out: &mut [f64]) -> Result<()>;
}

#[derive(Clone, Copy)]
pub enum Function {
    /// `ln(x + offset)`, continued as a straight line below `floor`, so that it is always finite.
    Log {
        offset: f64,
        floor: f64,
    },
    /// `scale (x + offset)^exponent`. With a fractional exponent it is zero where `x + offset` is negative.
    Power {
        offset: f64,
        exponent: f64,
        scale: f64,
    },
    Speed,
}

impl Function {
    /// The value, and its derivatives by the two inputs.
    pub fn at(self, [x, y]: [f64; 2]) -> (f64, [f64; 2]) {
        match self {
            Self::Log { offset, floor } => {
                let at = (x + offset).max(floor);
                (at.ln() + (x + offset - at) / at, [at.recip(), 0.0])
            }
            Self::Power { offset, exponent, .. } if x + offset <= 0.0 && exponent.fract() != 0.0 => {
                (0.0, [0.0; 2])
            }
            Self::Power { offset, exponent, scale } => (
                scale * (x + offset).powf(exponent),
                [scale * exponent * (x + offset).powf(exponent - 1.0), 0.0],
            ),
            Self::Speed if x == 0.0 && y == 0.0 => (0.0, [0.0; 2]),
            Self::Speed => (x.hypot(y), [x, y].map(|component| component / x.hypot(y))),
        }
    }

    /// How far the value moves when the inputs move by their errors, in a direction where nothing cancels.
    pub fn spread(self, inputs: [f64; 2], errors: [f64; 2]) -> f64 {
        let outwards = |input: f64| match self {
            Self::Speed => input.signum(),
            Self::Power { offset, exponent, .. } if exponent.fract() == 0.0 => (input + offset).signum(),
            Self::Power { .. } | Self::Log { .. } => 1.0,
        };
        (self.at([0, 1].map(|i| inputs[i] + outwards(inputs[i]) * errors[i])).0 - self.at(inputs).0).abs()
    }
}

pub enum Derived {
    /// A weighted sum over the whole state. It has no place.
    Total(Stencil),
    /// A weighted sum of variables at the observation's place.
    Sum(Vec<(usize, f64)>),
    /// A function of one or two variables at the observation's place.
    Function(Function, Vec<usize>),
    /// The observation's index says which of the operator's values it is.
    Outside(Arc<dyn Operator>),
}

/// One row of the observation operator.
pub enum Row {
    Linear(Stencil),
    Function(Function, Vec<Stencil>),
    Outside(Arc<dyn Operator>, usize),
}

impl Derived {
    pub fn read(table: &Table, grid: &Grid) -> Result<Self> {
        let variable = |name: &str| grid.find_variable(name).at(table.name("of"));
        let of = || match table.get::<String>("of")? {
            None if grid.variables().len() > 1 => Err(table.missing("of")),
            name => name.map_or(Ok(0), |name| variable(&name)).map(|variable| vec![variable]),
        };
        let offset = || Ok::<_, crate::error::Error>(table.get("offset")?.unwrap_or(0.0));
        Ok(match table.choice("kind", &["sum", "log", "power", "speed"].map(|kind| (kind, kind)), None)? {
            "sum" if table.value("of").is_some() => {
                let (names, weights) =
                    (table.require::<Vec<String>>("of")?, table.get::<Vec<f64>>("weights")?);
                let weights = weights.unwrap_or_else(|| vec![1.0; names.len()]);
                if names.is_empty() || weights.len() != names.len() {
                    return Err(table.invalid("weights", "give one for each of the variables in `of`"));
                }
                Self::Sum(
                    names
                        .iter()
                        .zip(weights)
                        .map(|(name, weight)| Ok((variable(name)?, weight)))
                        .collect::<Result<_>>()?,
                )
            }
            "sum" => {
                let weights =
                    grid.field(table, "weights", Some(0.0))?.ok_or_else(|| table.missing("weights"))?;
                Self::Total(weights.into_iter().enumerate().filter(|(_, weight)| *weight != 0.0).collect())
            }
            "log" => Self::Function(
                Function::Log { offset: offset()?, floor: table.positive("floor", Some(1e-6))? },
                of()?,
            ),
            "power" => Self::Function(
                Function::Power {
                    offset: offset()?,
                    exponent: table.positive("exponent", None)?,
                    scale: table.get("scale")?.unwrap_or(1.0),
                },
                of()?,
            ),
            _ => {
                let names = table
                    .checked("of", "two variables", |names: &Vec<String>| names.len() == 2)?
                    .ok_or_else(|| table.missing("of"))?;
                Self::Function(
                    Function::Speed,
                    names.iter().map(|name| variable(name)).collect::<Result<_>>()?,
                )
            }
        })
    }

    /// The variable that an observation's site is of.
    pub fn first_variable(&self) -> usize {
        match self {
            Self::Sum(terms) => terms[0].0,
            Self::Function(_, variables) => variables[0],
            Self::Total(_) | Self::Outside(_) => 0,
        }
    }

    /// The site of its first variable. For an outside operator the "element" is its index.
    pub fn locate(&self, grid: &Grid, place: &Place) -> Result<Site> {
        let site = match self {
            Self::Total(_) => Site::Element(0),
            Self::Outside(operator) => match place
                .index
                .or((operator.size() == 1).then_some(0))
                .and_then(|index| usize::try_from(index).ok())
            {
                Some(index) => Site::Element(index),
                None => bail!(Invalid, "give the index of one of this operator's {} values", operator.size()),
            },
            _ => grid.locate(&grid.variables()[self.first_variable()], place)?,
        };
        self.row(grid, site).map(|_| site)
    }

    pub fn row(&self, grid: &Grid, site: Site) -> Result<Row> {
        let stencil = |variable: usize| {
            let beside = |element: usize| {
                grid.at_station(grid.station(element))
                    .iter()
                    .copied()
                    .find(|&other| grid.variable(other) == variable)
            };
            grid.stencil(match site {
                _ if grid.site_variable(site) == variable => site,
                Site::Element(element) if let Some(other) = beside(element) => Site::Element(other),
                _ => Site::Between { variable, position: grid.site_position(site) },
            })
        };
        Ok(match (self, site) {
            (Self::Outside(operator), Site::Element(index)) if index < operator.size() => {
                Row::Outside(operator.clone(), index)
            }
            (Self::Outside(operator), _) => {
                bail!(Invalid, "the index is not one of this operator's {} values", operator.size())
            }
            (Self::Total(weights), _) => Row::Linear(weights.clone()),
            (_, Site::Element(element)) if element >= grid.size() => {
                bail!(Invalid, "index {element} is outside the grid")
            }
            (Self::Sum(terms), _) => {
                let scaled = |&(variable, factor): &(usize, f64)| {
                    Ok(stencil(variable)?
                        .into_iter()
                        .map(|(element, weight)| (element, factor * weight))
                        .collect())
                };
                Row::Linear(terms.iter().map(scaled).collect::<Result<Vec<Stencil>>>()?.concat())
            }
            (Self::Function(function, variables), _) => Row::Function(
                *function,
                variables.iter().map(|&variable| stencil(variable)).collect::<Result<_>>()?,
            ),
        })
    }

    /// Where an observation is taken to be: for a total, at the element with the most weight.
    pub fn centre(&self, site: Site) -> Site {
        match self {
            Self::Total(weights) => Site::Element(
                weights
                    .iter()
                    .max_by(|a, b| a.1.abs().total_cmp(&b.1.abs()))
                    .map_or(0, |heaviest| heaviest.0),
            ),
            Self::Outside(_) => Site::Element(0),
            _ => site,
        }
    }
}
