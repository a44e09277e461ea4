//! Distances on a line, a ring, a plane, a torus and the sphere.

use std::f64::consts::{PI, TAU};

/// `[x, y]`, or `[lat, lon]` in degrees. With one coordinate, the second is zero.
pub type Position = [f64; 2];

/// The Earth's mean radius in kilometres, which is the unit of distance on the sphere.
const EARTH_RADIUS: f64 = 6371.0;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Metric {
    /// An axis with a period wraps around.
    Flat {
        periods: [Option<f64>; 2],
    },
    Sphere,
}

impl Metric {
    /// The one spelling of a place: inside the period, longitudes from -180 up to 180, and
    /// longitude zero at a pole. Wrapping leaves round-off, so wrapped coordinates are rounded.
    pub fn canonical(self, position: Position) -> Position {
        let wrap = |value: f64, first: f64, period: f64| {
            let scale = 10f64.powi(12 - period.log10().ceil() as i32);
            let wrapped = (((value - first).rem_euclid(period) + first) * scale).round() / scale;
            if wrapped >= first + period { first } else { wrapped }
        };
        let canonical = match self {
            Self::Flat { periods } => [0, 1]
                .map(|axis| periods[axis].map_or(position[axis], |period| wrap(position[axis], 0.0, period))),
            Self::Sphere if position[0].abs() == 90.0 => [position[0], 0.0],
            Self::Sphere => [position[0], wrap(position[1], -180.0, 360.0)],
        };
        // Adding zero turns a negative zero into a positive one.
        canonical.map(|value| value + 0.0)
    }

    /// A point whose straight-line distance to another is the chord between their positions.
    pub fn embed(self, position: Position) -> [f64; 4] {
        match self {
            Self::Flat { periods } => {
                let [x, y] = [0, 1].map(|axis| match periods[axis] {
                    Some(period) => {
                        <[f64; 2]>::from((TAU * position[axis] / period).sin_cos()).map(|c| c * period / TAU)
                    }
                    None => [position[axis], 0.0],
                });
                [x[0], y[0], x[1], y[1]]
            }
            Self::Sphere => {
                let [lat, lon] = position.map(f64::to_radians);
                [lat.cos() * lon.cos(), lat.cos() * lon.sin(), lat.sin(), 0.0].map(|c| EARTH_RADIUS * c)
            }
        }
    }

    /// The straight-line distance. Correlation functions take it, since it keeps them positive.
    pub fn chord(self, a: Position, b: Position) -> f64 {
        match self {
            Self::Flat { periods } => {
                let along = |axis: usize| {
                    let offset = a[axis] - b[axis];
                    periods[axis].map_or(offset, |period| period / PI * (PI * offset / period).sin())
                };
                along(0).hypot(along(1))
            }
            Self::Sphere => {
                self.embed(a).iter().zip(self.embed(b)).map(|(a, b)| (a - b).powi(2)).sum::<f64>().sqrt()
            }
        }
    }

    /// The shortest distance along the surface, between canonical positions.
    #[inline(always)]
    pub fn arc(self, a: Position, b: Position) -> f64 {
        match self {
            Self::Flat { periods } => {
                let along = |axis: usize| {
                    let offset = (a[axis] - b[axis]).abs();
                    periods[axis].map_or(offset, |period| offset.min(period - offset))
                };
                (along(0).powi(2) + along(1).powi(2)).sqrt()
            }
            Self::Sphere => 2.0 * EARTH_RADIUS * (self.chord(a, b) / (2.0 * EARTH_RADIUS)).min(1.0).asin(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ring_has_the_shorter_arc_and_its_chord() {
        let ring = Metric::Flat { periods: [Some(12.0), None] };
        assert_eq!(ring.arc([11.0, 0.0], [1.0, 0.0]), 2.0);
        // A sixth of a circle has the radius as its chord.
        assert!((ring.chord([11.0, 0.0], [1.0, 0.0]) - 12.0 / TAU).abs() < 1e-14);
        assert_eq!(ring.canonical([-0.3, 0.0]), ring.canonical([11.7, 0.0]));
    }

    #[test]
    fn a_place_on_the_sphere_has_one_spelling_and_the_short_distance() {
        let sphere = Metric::Sphere;
        assert_eq!(sphere.canonical([50.0, 350.1]), sphere.canonical([50.0, -9.9]));
        assert_eq!(sphere.canonical([90.0, 123.0]), sphere.canonical([90.0, -7.0]));
        // A degree of a great circle is 111.195 km.
        assert!((sphere.arc([0.0, 350.0], [0.0, 10.0]) - 20.0 * 111.195).abs() < 0.01);
        assert!((sphere.arc([90.0, 0.0], [89.0, 77.0]) - 111.195).abs() < 0.001);
    }
}
