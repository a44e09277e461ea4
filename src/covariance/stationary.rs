//! Errors whose correlation depends only on distance. Different variables are uncorrelated.

use std::sync::Arc;

use super::Covariance;
use super::circulant::Circulant;
use super::factor::Factor;
use crate::error::{Context, Result};
use crate::formats::settings::Table;
use crate::grid::Grid;
use crate::linalg::Block;

/// `correlation` takes the distance in units of the length scale.
pub fn read(table: &Table, grid: &Grid, correlation: fn(f64) -> f64) -> Result<Arc<dyn Covariance>> {
    let (sigma, length) = (super::read_sigma(table, grid)?, table.positive("length", None)?);
    let correlation = |distance: f64| correlation((distance / length).min(1e6));
    if let Some(lattice) = grid.as_lattice() {
        return Ok(Arc::new(Circulant::embedding(lattice, sigma, &correlation).at(table.name("length"))?));
    }
    grid.require_coordinates("a correlation length")
        .and_then(|()| Factor::require_room(grid.size()))
        .at(table.path())?;
    let entry = |i: usize, j: usize| match grid.variable(i) == grid.variable(j) {
        true => sigma[i] * sigma[j] * correlation(grid.metric().chord(grid.position(i), grid.position(j))),
        false => 0.0,
    };
    Ok(Arc::new(Factor::of(&Block::from_fn(grid.size(), grid.size(), entry)).at(table.path())?))
}

#[cfg(test)]
mod tests {
    use std::f64::consts::PI;

    use crate::covariance::{read, to_matrix};
    use crate::formats::settings;
    use crate::grid::{from_points, from_toml};

    #[test]
    fn soar_has_its_formula_on_every_grid() {
        let straight = |a: [f64; 2], b: [f64; 2]| (a[0] - b[0]).hypot(a[1] - b[1]);
        let chord = |a: [f64; 2], b: [f64; 2]| 6.5 / PI * (PI * (a[0] - b[0]) / 6.5).sin().abs();
        let grids: [(_, &dyn Fn(_, _) -> f64); 5] = [
            (from_toml("kind = 'ring'\nsize = 13\nspacing = 0.5"), &chord),
            (from_toml("kind = 'line'\nsize = 1"), &straight),
            (from_toml("kind = 'line'\nsize = 17\nvariables = ['a', 'b']"), &straight),
            (from_toml("kind = 'plane'\nnx = 5\nny = 3\nspacing = 2"), &straight),
            (from_points("variable,x,y\nh,0,0\nh,2,0\nu,0,2\nh,2.5,3"), &straight),
        ];
        for (grid, distance) in grids {
            for length in [0.3, 2.0, 25.0] {
                let text = format!("kind = 'soar'\nsigma = 3\nlength = {length}");
                let matrix = to_matrix(&*settings::with(&text, |table| read(table, &grid)).unwrap().unwrap());
                for (i, j) in (0..grid.size()).flat_map(|i| (0..grid.size()).map(move |j| (i, j))) {
                    let r = distance(grid.position(i), grid.position(j)) / length;
                    let expected =
                        if grid.variable(i) == grid.variable(j) { 9.0 * (1.0 + r) * (-r).exp() } else { 0.0 };
                    assert!(
                        (matrix.at(i, j) - expected).abs() < 1e-9,
                        "{}, length {length}",
                        grid.describe_layout()
                    );
                }
            }
        }
    }
}
