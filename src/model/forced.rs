//! What a linear model may have besides its matrix: a known forcing, and a mean that it relaxes to.
//!
//! `x' = m(t') + M (x - m(t)) + F u(t')`, from time `t` to `t'`.

use std::f64::consts::TAU;

use jiff::Timestamp;

use super::{Clock, Dynamics, Model};
use crate::error::{Context, Result, bail};
use crate::formats::series::{self, Series};
use crate::formats::settings::Table;
use crate::formats::time::Period;
use crate::linalg::{Block, dense, vector};

/// A constant and harmonics, with their phase counted from 1970.
pub struct Seasons {
    /// A column for the constant, then a cosine's and a sine's for each harmonic.
    pub weights: Block,
    pub period: Period,
}

impl Seasons {
    /// The value of each of `count` columns' functions.
    pub fn functions(period: Period, count: usize, time: Timestamp) -> Vec<f64> {
        let phase = TAU * (time.as_duration().as_secs_f64() / period.seconds()).fract();
        let function = |j: usize| if j % 2 == 1 { f64::cos } else { f64::sin }(j.div_ceil(2) as f64 * phase);
        (0..count).map(|j| if j == 0 { 1.0 } else { function(j) }).collect()
    }

    pub fn at(&self, time: Timestamp) -> Vec<f64> {
        dense::product(
            self.weights.view(),
            Block::column_of(Self::functions(self.period, self.weights.columns(), time)).view(),
        )
        .into_values()
    }
}

struct Forced {
    free: Box<dyn Model>,
    size: usize,
    clock: Clock,
    mean: Option<Seasons>,
    /// `u`, and `F` unless it is the identity.
    forcing: Option<(Series, Option<Block>)>,
}

/// Adds to a linear model whatever of these its table asks for.
pub fn wrap(dynamics: Dynamics, table: &Table, clock: &Clock) -> Result<Dynamics> {
    let size = dynamics.grid.size();
    let read_mean = |_| {
        let weights = table.matrix("mean", |matrix| match (matrix.rows, matrix.columns) {
            (rows, columns) if columns == size && rows % 2 == 1 && rows < 1000 || (rows, columns) == (size, 1) => Ok(Block::new(size, rows * columns / size, matrix.into_row_major())),
            (rows, columns) => bail!(Invalid, "it is {rows} x {columns}, and must have rows of {size} elements: the mean, then two for each harmonic"),
        })?;
        let period = if weights.columns() > 1 { table.parsed("period", str::parse::<Period>)? } else { None };
        match period.unwrap_or(Period::Months(12)) {
            period if period.is_zero() => Err(table.invalid("period", "it must be positive")),
            period => Ok(Seasons { weights, period }),
        }
    };
    let read_forcing = |_| {
        let series = series::read(&table.file("forcing")?.0).at(table.name("forcing"))?;
        if table.value("forcing_matrix").is_none() && series.width == size {
            return Ok((series, None));
        }
        let matrix = table.matrix("forcing_matrix", |matrix| match (matrix.rows, matrix.columns) {
            shape if shape == (size, series.width) || (shape, series.width) == ((1, size), 1) => {
                Ok(Block::from_view(Block::new(series.width, size, matrix.into_row_major()).t()))
            }
            (rows, columns) => bail!(
                Invalid,
                "it is {rows} x {columns}, and must be {size} x {}: the state by the forcing's columns",
                series.width
            ),
        })?;
        Ok::<_, crate::error::Error>((series, Some(matrix)))
    };
    let (mean, forcing) = (
        table.value("mean").map(read_mean).transpose()?,
        table.value("forcing").map(read_forcing).transpose()?,
    );
    if mean.is_none() && forcing.is_none() {
        return Ok(dynamics);
    }
    let start: super::Start = match &mean {
        Some(mean) => {
            let first = mean.at(clock(0)?);
            Box::new(|_: &_| Ok(first))
        }
        None => dynamics.start,
    };
    Ok(Dynamics {
        model: Box::new(Forced { free: dynamics.model, size, clock: clock.clone(), mean, forcing }),
        start,
        ..dynamics
    })
}

impl Model for Forced {
    fn step(&self, step: u64, states: &[f64], out: &mut [f64]) -> Result<()> {
        let (mut anomalies, mut added, next) =
            (states.to_vec(), vec![0.0; self.size], (self.clock)(step + 1)?);
        if let Some(mean) = &self.mean {
            let now = mean.at((self.clock)(step)?);
            anomalies.chunks_exact_mut(self.size).for_each(|state| vector::add(state, -1.0, &now));
            added = mean.at(next);
        }
        if let Some((series, matrix)) = &self.forcing {
            let inputs = Block::column_of(series.at(next).at("model.forcing")?);
            vector::add(
                &mut added,
                1.0,
                &matrix
                    .as_ref()
                    .map_or_else(|| inputs.clone(), |matrix| dense::product(matrix.view(), inputs.view())),
            );
        }
        self.free.step(step, &anomalies, out)?;
        out.chunks_exact_mut(self.size).for_each(|state| vector::add(state, 1.0, &added));
        Ok(())
    }

    fn tangent(&self, step: u64, about: &[f64], increments: &[f64], out: &mut [f64]) -> Result<()> {
        self.free.tangent(step, about, increments, out)
    }

    fn adjoint(&self, step: u64, about: &[f64], gradients: &[f64], out: &mut [f64]) -> Result<()> {
        self.free.adjoint(step, about, gradients, out)
    }

    fn derivative(&self) -> super::Derivative {
        self.free.derivative()
    }
}
