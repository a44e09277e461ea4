//! From a place as a user gives it to elements of the state.

use super::{Grid, Layout, Position};
use crate::error::{Result, bail, error};
use crate::formats::observations::Place;
use crate::formats::settings::nearest;

/// Elements, and the weights that sum them to the value at a place.
pub type Stencil = Vec<(usize, f64)>;

/// A place on the grid, in the one form that all its spellings share.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Site {
    Element(usize),
    Between { variable: usize, position: Position },
}

/// Part of the state. An empty list does not narrow it.
#[derive(Clone, Debug, Default)]
pub struct Selection {
    pub variables: Vec<String>,
    pub places: Vec<Place>,
}

/// The coordinates of a place and their names. Where it has both kinds, `wanted` chooses.
pub(super) fn coordinates(
    place: &Place,
    wanted: &[&str],
) -> Result<Option<(&'static [&'static str], Position)>> {
    let (axes, position): (&[&str], _) = match (place.x, place.y, place.lat, place.lon) {
        (None, None, None, None) => return Ok(None),
        (x, _, Some(lat), Some(lon)) if x.is_none() || wanted.first() != Some(&"x") => {
            (&["lat", "lon"], [lat, lon])
        }
        (Some(x), Some(y), ..) => (&["x", "y"], [x, y]),
        (Some(x), None, ..) => (&["x"], [x, 0.0]),
        _ => bail!(Invalid, "the coordinates are incomplete; give x, or x and y, or lat and lon"),
    };
    if !position.iter().all(|coordinate| coordinate.is_finite()) {
        bail!(Invalid, "the coordinates must be finite");
    }
    if axes[0] == "lat" && (position[0].abs() > 90.0 || position[1].abs() > 720.0) {
        bail!(
            Invalid,
            "lat {} and lon {} are not on the Earth; both are in degrees",
            position[0],
            position[1]
        );
    }
    Ok(Some((axes, position)))
}

impl Grid {
    pub fn find_variable(&self, name: &str) -> Result<usize> {
        let in_any_case = || {
            let mut alike =
                (0..self.variables.len()).filter(|&i| self.variables[i].eq_ignore_ascii_case(name));
            alike.next().filter(|_| alike.next().is_none())
        };
        self.variables.iter().position(|variable| variable == name).or_else(in_any_case).ok_or_else(|| {
            match nearest(name, self.variables.iter().map(String::as_str)).unwrap_or_default() {
                "" => error!(
                    Invalid,
                    "unknown variable {name:?}; the grid names none, so leave it empty or set grid.variables"
                ),
                nearest => error!(Invalid, "unknown variable {name:?}; the nearest is {nearest:?}"),
            }
        })
    }

    /// None, if the grid's one variable has no name.
    pub fn named_variables(&self) -> Vec<String> {
        self.variables.iter().filter(|name| !name.is_empty()).cloned().collect()
    }

    /// The elements of a station that the grid names.
    pub fn at_station(&self, station: &str) -> &[usize] {
        match &self.layout {
            Layout::Lattice(_) | Layout::Globe(_) => &[],
            Layout::Points(points) => points.at_station(station),
        }
    }

    /// A station's name as the grid spells it, if the grid has it.
    pub fn spelling(&self, station: &str) -> Option<&str> {
        self.at_station(station).first().map(|&element| self.station(element))
    }

    /// Finds a place by its station if the grid has it, else by its index, else by its coordinates.
    /// The variable may be empty where only one is possible.
    pub fn locate(&self, variable: &str, place: &Place) -> Result<Site> {
        let variable = (!variable.is_empty()).then(|| self.find_variable(variable)).transpose()?;
        let fits = |element: &usize| variable.is_none_or(|variable| self.variable(*element) == variable);
        let wanted = || variable.map_or("", |variable| &self.variables[variable]);
        let station = &place.station;
        let mut at_station = self.at_station(station).iter().copied().filter(fits);
        match (at_station.next(), at_station.next()) {
            (Some(element), None) => return Ok(Site::Element(element)),
            (Some(_), Some(_)) => bail!(Invalid, "station {station:?} has several variables; say which"),
            (None, _) => {}
        }
        if let Some(index) = place.index {
            let Some(element) = usize::try_from(index).ok().filter(|&element| element < self.size()) else {
                bail!(Invalid, "index {index} is outside the grid, which has 0 to {}", self.size() - 1);
            };
            if !fits(&element) {
                bail!(
                    Invalid,
                    "index {index} is {:?}, not {:?}",
                    self.variables[self.variable(element)],
                    wanted()
                );
            }
            return Ok(Site::Element(element));
        }
        let Some((axes, position)) = coordinates(place, self.axes())? else {
            let mut candidates = (0..self.size()).filter(fits);
            return match (station.is_empty(), self.at_station(station).is_empty()) {
                (false, true) => bail!(Invalid, "unknown station {station:?}"),
                (false, false) => bail!(Invalid, "station {station:?} has no variable {:?}", wanted()),
                (true, _) => match (candidates.next(), candidates.next()) {
                    (Some(only), None) => Ok(Site::Element(only)),
                    _ => bail!(Invalid, "no place is given; give a station, an index or coordinates"),
                },
            };
        };
        if axes != self.axes() {
            let has =
                if self.axes().is_empty() { "no coordinates".into() } else { self.axes().join(" and ") };
            bail!(Invalid, "the place is given by {}, and the grid has {has}", axes.join(" and "));
        }
        let Some(variable) = variable.or((self.variables.len() == 1).then_some(0)) else {
            bail!(Invalid, "the grid has several variables; say which");
        };
        let site = Site::Between { variable, position: self.metric.canonical(position) };
        Ok(match self.stencil(site)?[..] {
            [(element, _)] => Site::Element(element),
            _ => site,
        })
    }

    pub fn stencil(&self, site: Site) -> Result<Stencil> {
        let (variable, position) = match site {
            Site::Element(element) => return Ok(vec![(element, 1.0)]),
            Site::Between { variable, position } => (variable, position),
        };
        let stencil = match &self.layout {
            Layout::Lattice(lattice) => lattice.interpolate(position).map(|cells| {
                cells.into_iter().map(|(cell, weight)| (variable * lattice.cells() + cell, weight)).collect()
            }),
            Layout::Globe(globe) => globe.interpolate(position).map(|cells| {
                cells
                    .into_iter()
                    .map(|(cell, weight)| (variable * globe.cells.len() + cell, weight))
                    .collect()
            }),
            Layout::Points(points) => points.interpolate(variable, position, self.metric),
        };
        stencil.ok_or_else(|| {
            let coordinates: Vec<String> =
                self.axes().iter().zip(position).map(|(axis, value)| format!("{axis} = {value}")).collect();
            error!(Invalid, "{} is outside the grid", coordinates.join(", "))
        })
    }

    pub fn site_variable(&self, site: Site) -> usize {
        match site {
            Site::Element(element) => self.variable(element),
            Site::Between { variable, .. } => variable,
        }
    }

    pub fn site_position(&self, site: Site) -> Position {
        match site {
            Site::Element(element) => self.position(element),
            Site::Between { position, .. } => position,
        }
    }

    /// The selected elements, in order. Coordinates select the nearest element of each variable.
    pub fn select(&self, selection: &Selection) -> Result<Vec<usize>> {
        let mut wanted = vec![selection.variables.is_empty(); self.variables.len()];
        for name in &selection.variables {
            wanted[self.find_variable(name)?] = true;
        }
        if selection.places.is_empty() {
            return Ok((0..self.size()).filter(|&element| wanted[self.variable(element)]).collect());
        }
        let mut elements = Vec::new();
        for place in &selection.places {
            let names = self.variables.iter().zip(&wanted).filter(|(_, wanted)| **wanted);
            let (found, failed): (Vec<_>, Vec<_>) =
                names.map(|(name, _)| self.stencil(self.locate(name, place)?)).partition(Result::is_ok);
            if let (true, Some(Err(cause))) = (found.is_empty(), failed.into_iter().next()) {
                return Err(cause);
            }
            let heaviest = |stencil: Stencil| stencil.into_iter().max_by(|a, b| a.1.total_cmp(&b.1));
            elements.extend(found.into_iter().flatten().filter_map(heaviest).map(|(element, _)| element));
        }
        elements.sort_unstable();
        elements.dedup();
        Ok(elements)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::grid::{from_points, from_toml};

    fn at(x: f64, y: Option<f64>) -> Place {
        Place { x: Some(x), y, ..Place::default() }
    }

    fn value(grid: &Grid, place: &Place, field: impl Fn(Position) -> f64) -> f64 {
        let stencil = grid.stencil(grid.locate("", place).unwrap()).unwrap();
        stencil.iter().map(|&(element, weight)| weight * field(grid.position(element))).sum()
    }

    #[test]
    fn interpolation_is_exact_for_a_linear_field() {
        let field = |[x, y]: Position| 2.0 + 3.0 * x - y;
        let plane = from_toml("kind = 'plane'\nnx = 4\nny = 3\nspacing = 0.5");
        let scattered = from_points("variable,x,y\nh,0,0\nh,2,0\nh,0,2\nh,2.5,3");
        for grid in [&plane, &scattered] {
            assert!((value(grid, &at(1.3, Some(0.6)), field) - 5.3).abs() < 1e-12);
            assert!(
                grid.locate("", &at(-0.1, Some(0.5))).unwrap_err().to_string().contains("outside the grid")
            );
        }
        let unsorted = from_points("variable,x\nh,5\nh,0\nh,2");
        assert!((value(&unsorted, &at(3.5, None), field) - 12.5).abs() < 1e-12);
        assert!(unsorted.locate("", &at(5.1, None)).is_err());
    }

    #[test]
    fn a_ring_interpolates_across_its_seam() {
        let ring = from_toml("kind = 'ring'\nsize = 12");
        assert_eq!(
            ring.stencil(ring.locate("", &at(-0.25, None)).unwrap()).unwrap(),
            [(11, 0.25), (0, 0.75)]
        );
    }

    #[test]
    fn a_coordinate_on_an_element_is_that_element() {
        let line = from_toml("kind = 'line'\nsize = 4\nspacing = 0.1");
        assert_eq!(line.locate("", &at(0.3, None)).unwrap(), Site::Element(3));
    }

    #[test]
    fn a_region_across_the_prime_meridian_takes_either_longitude() {
        let grid = from_points("variable,lat,lon\nt,50,350\nt,50,10\nt,60,0");
        let place = |lat, lon| grid.locate("", &Place { lat: Some(lat), lon: Some(lon), ..Place::default() });
        assert_eq!(place(50.0, -10.0).unwrap(), Site::Element(0));
        assert_eq!(place(53.0, 358.0).unwrap(), place(53.0, -2.0).unwrap());
        assert!(place(53.0, 180.0).is_err());
    }

    #[test]
    fn edges_transects_and_the_far_side_of_the_globe_are_inside() {
        let mesh = |lats: &[i32], lons: &[i32]| {
            let rows = lats.iter().flat_map(|lat| lons.iter().map(move |lon| format!("t,{lat},{lon}\n")));
            from_points(&format!("variable,lat,lon\n{}", rows.collect::<String>()))
        };
        let at_degrees = |lat, lon| Place { lat: Some(lat), lon: Some(lon), ..Place::default() };
        let global =
            mesh(&(-80..=80).step_by(20).collect::<Vec<_>>(), &(0..360).step_by(20).collect::<Vec<_>>());
        let everywhere =
            (-7..=7).flat_map(|lat| (0..52).map(move |lon| (11.0 * f64::from(lat), 7.0 * f64::from(lon))));
        let regional = mesh(&[50, 55, 60], &[350, 355, 0, 5, 10]);
        let edges = [(52.0, 10.0), (52.0, -10.0), (50.0, 2.5), (60.0, 2.5)];
        for (grid, places, error) in [
            (global, everywhere.collect(), 3.0),
            (regional, edges.to_vec(), 0.2),
            (mesh(&[50, 51, 52], &[3]), vec![(50.5, 3.0)], 0.01),
        ] {
            for (lat, lon) in places {
                assert!(
                    (value(&grid, &at_degrees(lat, lon), |[lat, _]| lat) - lat).abs() < error,
                    "{lat}, {lon}"
                );
            }
        }
        let transect = from_points("variable,x,y\nh,0,0\nh,1,3\nh,2,6");
        assert!((value(&transect, &at(0.1, Some(0.3)), |[x, _]| x) - 0.1).abs() < 1e-12);
    }

    #[test]
    fn a_selection_is_the_given_variables_at_the_given_places() {
        let grid = from_points("variable,station,x\nh,a,0\nh,b,4\nu,a,0\nu,,5");
        let station = |name: &str| Place { station: name.into(), ..Place::default() };
        let select = |variables: &[&str], places| {
            grid.select(&Selection { variables: variables.iter().map(|&name| name.into()).collect(), places })
        };
        assert_eq!(select(&[], vec![station("a")]).unwrap(), [0, 2]);
        assert_eq!(select(&["u"], vec![]).unwrap(), [2, 3]);
        assert_eq!(select(&["h"], vec![at(3.0, None)]).unwrap(), [1]);
        assert!(select(&["u"], vec![station("b")]).is_err());
    }
}
