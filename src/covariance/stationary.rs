//! Errors whose correlation depends only on distance. Different variables are uncorrelated.

use super::Covariance;
use super::circulant::Circulant;
use super::factor::Factor;
use super::zonal::Zonal;
use crate::error::{Context, Result};
use crate::formats::settings::Table;
use crate::grid::Grid;
use crate::linalg::Block;

/// `correlation` takes the distance in units of the length scale.
pub fn read(table: &Table, grid: &Grid, correlation: fn(f64) -> f64) -> Result<Covariance> {
    let (sigma, length) = (super::read_sigma(table, grid)?, table.positive("length", None)?);
    let correlation = |distance: f64| correlation(distance / length);
    if let Some(lattice) = grid.as_lattice() {
        return Ok(Covariance::new(
            Circulant::embedding(lattice, sigma, &correlation).at(table.name("length"))?,
        ));
    }
    if let Some(zonal) =
        grid.as_globe().map_or(Ok(None), |globe| Zonal::new(globe, &sigma, &correlation)).at(table.path())?
    {
        return Ok(Covariance::new(zonal));
    }
    grid.require_coordinates("a correlation length")
        .and_then(|()| Factor::require_room(grid.size()))
        .at(table.path())?;
    let entry = |i: usize, j: usize| match grid.variable(i) == grid.variable(j) {
        true => sigma[i] * sigma[j] * correlation(grid.metric().chord(grid.position(i), grid.position(j))),
        false => 0.0,
    };
    Ok(Covariance::new(Factor::of(&Block::from_fn(grid.size(), grid.size(), entry)).at(table.path())?))
}

pub fn read_laplacian(table: &Table, grid: &Grid) -> Result<Covariance> {
    let (sigma, length) = (super::read_sigma(table, grid)?, table.positive("length", None)?);
    let lattice = grid
        .as_lattice()
        .ok_or_else(|| table.invalid("kind", "\"laplacian\" needs a line, ring or plane; use \"soar\""))?;
    Ok(Covariance::new(
        Circulant::laplacian(lattice, sigma, length.min(1e30 * lattice.axes[0].spacing))
            .at(table.name("length"))?,
    ))
}

#[cfg(test)]
mod tests {
    use std::f64::consts::PI;

    use crate::covariance::{read, to_matrix};
    use crate::formats::settings;
    use crate::grid::{from_points, from_toml};

    #[test]
    fn the_laplacian_covariance_inverts_its_difference_operator() {
        // With length 1.5, the inverse's rows are proportional to 1 + (1.5⁴ / 2) [1, -4, 6, -4, 1].
        let weight = 1.5f64.powi(4) / 2.0;
        let stencil = [weight, -4.0 * weight, 1.0 + 6.0 * weight, -4.0 * weight, weight];
        for kind in ["ring", "line"] {
            let grid = from_toml(&format!("kind = '{kind}'\nsize = 9"));
            let matrix = to_matrix(
                &*settings::with("kind = 'laplacian'\nsigma = 2\nlength = 1.5", |table| read(table, &grid))
                    .unwrap()
                    .unwrap(),
            );
            assert!((matrix.at(4, 4) - 4.0).abs() < 1e-12);
            for column in [0, 1, 2, 3, 5, 8] {
                assert!(
                    (0..5).map(|i| stencil[i] * matrix.at(2 + i, column)).sum::<f64>().abs() < 1e-11,
                    "{kind}"
                );
            }
        }
    }

    #[test]
    fn each_correlation_has_its_formula_on_every_grid() {
        let straight = |a: [f64; 2], b: [f64; 2]| (a[0] - b[0]).hypot(a[1] - b[1]);
        let chord = |a: [f64; 2], b: [f64; 2]| 6.5 / PI * (PI * (a[0] - b[0]) / 6.5).sin().abs();
        let haversine = |degrees: f64| (degrees.to_radians() / 2.0).sin().powi(2);
        let through_earth = |a: [f64; 2], b: [f64; 2]| {
            2.0 * 6371.0
                * (haversine(a[0] - b[0])
                    + a[0].to_radians().cos() * b[0].to_radians().cos() * haversine(a[1] - b[1]))
                .sqrt()
        };
        let grids: [(_, &dyn Fn(_, _) -> f64); 7] = [
            (
                from_toml("kind = 'latlon'\nlat = [-90, 90]\nlon = [0, 300]\nspacing = [45, 60]"),
                &through_earth,
            ),
            (
                from_toml("kind = 'latlon'\nlat = [50.02, 50]\nlon = [359.98, 0.02]\nspacing = 0.01"),
                &through_earth,
            ),
            (from_toml("kind = 'ring'\nsize = 13\nspacing = 0.5"), &chord),
            (from_toml("kind = 'line'\nsize = 1"), &straight),
            (from_toml("kind = 'line'\nsize = 17\nvariables = ['a', 'b']"), &straight),
            (from_toml("kind = 'plane'\nnx = 5\nny = 3\nspacing = 2"), &straight),
            (from_points("variable,x,y\nh,0,0\nh,2,0\nu,0,2\nh,2.5,3"), &straight),
        ];
        for (grid, distance) in grids {
            type Formula = fn(f64) -> f64;
            let kinds: [(_, Formula); 3] = [
                ("soar", |r| (1.0 + r) / r.exp()),
                ("exponential", |r| 1.0 / r.exp()),
                ("gaussian", |r| (-0.5 * r * r).exp()),
            ];
            for ((kind, formula), length) in
                kinds.into_iter().flat_map(|kind| [0.3, 2.0, 25.0].map(|length| (kind, length)))
            {
                let length = if grid.size() == 30 { 1000.0 * length } else { length };
                let text = format!("kind = '{kind}'\nsigma = 3\nlength = {length}");
                let matrix = to_matrix(&*settings::with(&text, |table| read(table, &grid)).unwrap().unwrap());
                for (i, j) in (0..grid.size()).flat_map(|i| (0..grid.size()).map(move |j| (i, j))) {
                    let r = distance(grid.position(i), grid.position(j)) / length;
                    let expected = if grid.variable(i) == grid.variable(j) { 9.0 * formula(r) } else { 0.0 };
                    assert!(
                        (matrix.at(i, j) - expected).abs() < 1e-9,
                        "{}, {kind}, length {length}",
                        grid.describe_layout()
                    );
                }
            }
        }
    }
}
