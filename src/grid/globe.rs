//! A regular grid of latitudes and longitudes, regional or global. Only the cells that its mask
//! keeps are in the state, row by row.

use super::{Grid, Layout, Metric, Position, Stencil};
use crate::error::{Result, bail};
use crate::formats::settings::Table;
use crate::linalg::memory;

pub struct Globe {
    /// The first latitude and longitude, the steps between them, and their numbers.
    pub first: [f64; 2],
    pub spacing: [f64; 2],
    pub counts: [usize; 2],
    /// For each cell of the state, its number among all, `row * longitudes + column`. They rise.
    pub cells: Vec<usize>,
}

/// In spacings; files often have coordinates in single precision.
const SNAP: f64 = 1e-4;

pub fn read(table: &Table) -> Result<Grid> {
    let ends = |key: &str, most: f64| {
        let rule = format!("[first, last] in degrees, up to {most} in size");
        table
            .checked(key, &rule, |ends: &Vec<f64>| {
                ends.len() == 2 && ends.iter().all(|end| end.abs() <= most)
            })?
            .ok_or_else(|| table.missing(key))
    };
    let (lat, lon) = (ends("lat", 90.0)?, ends("lon", 360.0)?);
    let spacing = match table.value("spacing") {
        Some(toml::Value::Array(_)) => table
            .checked("spacing", "positive, or [lat, lon]", |both: &Vec<f64>| {
                both.len() == 2 && both.iter().all(|&step| step > 0.0)
            })?
            .unwrap_or_default(),
        _ => vec![table.positive("spacing", None)?; 2],
    };
    // Longitudes run east, across the prime meridian if need be.
    let steps = [
        (lat[1] - lat[0]).abs() / spacing[0],
        (lon[1] - lon[0] + if lon[1] < lon[0] { 360.0 } else { 0.0 }) / spacing[1],
    ];
    if steps.iter().any(|steps| (steps - steps.round()).abs() > SNAP)
        || steps[1] < 0.0
        || (steps[1].round() + 1.0 - SNAP) * spacing[1] > 360.0
    {
        return Err(table.invalid("spacing", "it must divide the ranges of `lat` and `lon`, and the last longitude must not reach the first again"));
    }
    let variables = super::read_variables(table)?;
    memory::require(
        10.0 * (steps[0] + 1.0) * (steps[1] + 1.0) * variables.len() as f64,
        "a state of this size",
        "use a wider grid.spacing",
    )?;
    let counts = steps.map(|steps| steps.round() as usize + 1);
    let kept = table.value("mask").map(|_| {
        table.matrix("mask", |matrix| match [matrix.rows, matrix.columns] {
            shape if shape == counts => Ok(matrix.into_row_major()),
            [rows, columns] => bail!(
                Invalid,
                "it is {rows} x {columns}, and must have {} rows of latitude by {} of longitude",
                counts[0],
                counts[1]
            ),
        })
    });
    let kept = kept.transpose()?;
    let cells: Vec<usize> = (0..counts[0] * counts[1])
        .filter(|&cell| kept.as_ref().is_none_or(|kept| kept[cell] != 0.0))
        .collect();
    if cells.is_empty() {
        return Err(table.invalid("mask", "it keeps no cell"));
    }
    let globe = Globe {
        first: [lat[0], lon[0]],
        spacing: [spacing[0].copysign(lat[1] - lat[0]), spacing[1]],
        counts,
        cells,
    };
    Ok(Grid { layout: Layout::Globe(globe), variables, metric: Metric::Sphere })
}

impl Globe {
    /// The longitudes in a full circle, if that is a whole number.
    pub fn circle(&self) -> Option<usize> {
        let count = 360.0 / self.spacing[1];
        ((count - count.round()).abs() < SNAP).then_some(count.round() as usize)
    }

    pub fn position_at(&self, indices: [usize; 2]) -> Position {
        [0, 1].map(|axis| {
            ((self.first[axis] + indices[axis] as f64 * self.spacing[axis]) * 1e10).round() / 1e10
        })
    }

    pub fn position(&self, cell: usize) -> Position {
        self.position_at([self.cells[cell] / self.counts[1], self.cells[cell] % self.counts[1]])
    }

    /// Bilinear, among those of the four cells that are kept. A place whose own cell is masked out
    /// still counts if it has a neighbour, as a gauge on the coast does.
    pub fn interpolate(&self, [lat, lon]: Position) -> Option<Stencil> {
        let snap = |steps: f64| if (steps - steps.round()).abs() < SNAP { steps.round() } else { steps };
        let ([last_row, last_column], is_round) =
            (self.counts.map(|count| (count - 1) as f64), self.circle() == Some(self.counts[1]));
        let mut row = snap((lat - self.first[0]) / self.spacing[0]);
        // The cap between a global grid's last row and the pole belongs to that row.
        if is_round && 90.0 - lat.abs() < self.spacing[0].abs() && (-1.0..=last_row + 1.0).contains(&row) {
            row = row.clamp(0.0, last_row);
        }
        let at_pole = lat.abs() == 90.0;
        let column = if at_pole {
            0.0
        } else {
            snap(
                (lon - self.first[1] + SNAP * self.spacing[1] / 2.0).rem_euclid(360.0) / self.spacing[1]
                    - SNAP / 2.0,
            )
        };
        if !(0.0..=last_row).contains(&row) || column > last_column && !is_round {
            return None;
        }
        let sides = |steps: f64| [(steps as usize, 1.0 - steps.fract()), (steps as usize + 1, steps.fract())];
        let corners = sides(row).into_iter().flat_map(|(row, down)| {
            sides(column)
                .map(|(column, across)| (row * self.counts[1] + column % self.counts[1], down * across))
        });
        let stencil: Stencil = corners
            .filter(|corner| corner.1 > 0.0)
            .filter_map(|(cell, weight)| Some((self.cells.binary_search(&cell).ok()?, weight)))
            .collect();
        let total: f64 = stencil.iter().map(|corner| corner.1).sum();
        (total > 0.0).then(|| stencil.into_iter().map(|(cell, weight)| (cell, weight / total)).collect())
    }

    pub fn describe(&self) -> String {
        let digest =
            blake3::hash(self.cells.iter().map(|cell| format!("{cell},")).collect::<String>().as_bytes());
        let axis = |axis: usize| {
            format!("{} from {} by {}", self.counts[axis], self.first[axis], self.spacing[axis])
        };
        format!(
            "{} cells of latitudes {} and longitudes {} (digest {:.16})",
            self.cells.len(),
            axis(0),
            axis(1),
            digest.to_hex().as_str()
        )
    }
}
