//! Evenly spaced cells along one or two axes.

use super::{Metric, Position, Stencil};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Axis {
    pub size: usize,
    pub spacing: f64,
    pub periodic: bool,
}

/// A coordinate this near to a cell, in spacings, is that cell's: `0.3 / 0.1` is not quite 3.
const SNAP: f64 = 1e-9;

impl Axis {
    /// The cells on either side of a canonical coordinate, with their weights.
    fn bracket(self, coordinate: f64) -> Option<[(usize, f64); 2]> {
        let exact = coordinate / self.spacing;
        let cells = if (exact - exact.round()).abs() < SNAP { exact.round() } else { exact };
        let last = if self.periodic { self.size } else { self.size - 1 };
        let (below, fraction) = (cells as usize, cells.fract());
        (0.0..=last as f64)
            .contains(&cells)
            .then(|| [(below % self.size, 1.0 - fraction), ((below + 1) % self.size, fraction)])
    }
}

/// Cell `iy * nx + ix` is at `(ix, iy)` times the spacing.
#[derive(Clone, Debug)]
pub struct Lattice {
    /// With one dimension, the second axis has one cell.
    pub axes: [Axis; 2],
    dimensions: usize,
}

impl Lattice {
    pub fn new(axes: &[Axis]) -> Self {
        let flat = Axis { size: 1, spacing: 1.0, periodic: false };
        Self { axes: [axes[0], axes.get(1).copied().unwrap_or(flat)], dimensions: axes.len() }
    }

    pub fn dimensions(&self) -> usize {
        self.dimensions
    }

    pub fn cells(&self) -> usize {
        self.axes[0].size * self.axes[1].size
    }

    pub fn metric(&self) -> Metric {
        Metric::Flat {
            periods: self.axes.map(|axis| axis.periodic.then_some(axis.size as f64 * axis.spacing)),
        }
    }

    pub fn position(&self, cell: usize) -> Position {
        let [x, y] = self.axes;
        [(cell % x.size) as f64 * x.spacing, (cell / x.size) as f64 * y.spacing]
    }

    /// The cells and weights of linear or bilinear interpolation; `None` outside.
    pub fn interpolate(&self, position: Position) -> Option<Stencil> {
        let (along_x, along_y) = (self.axes[0].bracket(position[0])?, self.axes[1].bracket(position[1])?);
        let corners = along_y
            .into_iter()
            .flat_map(|(iy, wy)| along_x.map(|(ix, wx)| (iy * self.axes[0].size + ix, wx * wy)));
        Some(corners.filter(|&(_, weight)| weight != 0.0).collect())
    }

    pub fn describe(&self) -> String {
        let axis = |axis: &Axis| {
            format!(
                "{}{} cells spaced {}",
                axis.size,
                if axis.periodic { " periodic" } else { "" },
                axis.spacing
            )
        };
        self.axes[..self.dimensions].iter().map(axis).collect::<Vec<_>>().join(" by ")
    }
}
