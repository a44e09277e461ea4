//! States from a NetCDF file, matched to the grid by variable and place.

use super::{Grid, Site};
use crate::error::{Context, Result, bail};
use crate::formats::netcdf::{Dataset, Sample};
use crate::formats::observations::Place;
use crate::formats::settings::Table;
use crate::linalg::{Block, memory};

impl Grid {
    /// The states in the file that a setting names, if it is called `*.nc`.
    pub fn stored(&self, table: &Table, key: &str) -> Result<Option<Block>> {
        if !table.require::<String>(key)?.to_lowercase().trim_end_matches('4').ends_with(".nc") {
            return Ok(None);
        }
        let (path, bytes) = table.file(key)?;
        Dataset::open(bytes)
            .and_then(|dataset| self.states_from(&dataset))
            .map(Some)
            .at(path.display())
            .at(table.name(key))
    }

    /// A column for each member, at the file's last time. Values that are not at an element are
    /// passed over, so the file may cover more than the grid does. Without coordinates, a
    /// variable's values are its elements in order.
    fn states_from(&self, dataset: &Dataset) -> Result<Block> {
        let (names, mut states) = (dataset.names()?, Block::zeros(self.size(), 0));
        for (variable, own) in self.variables.iter().enumerate() {
            let name = match (names.iter().find(|name| *name == own), &names[..]) {
                (Some(name), _) => name,
                (None, [only]) if self.variables.len() == 1 => only,
                _ => bail!(
                    Invalid,
                    "it has the variables {names:?}, and the grid needs {own:?}; name the grid's with grid.variables"
                ),
            };
            let (elements, mut last, mut count) =
                ((0..self.size()).filter(|&i| self.variable(i) == variable).collect::<Vec<_>>(), None, 0);
            let mut is_by_order = false;
            dataset.each(name, &mut |sample| {
                last = last.max(sample.time);
                Ok(())
            })?;
            dataset.each(name, &mut |Sample { time, place, rest, value }| {
                if time != last || value.is_nan() {
                    return Ok(());
                }
                count += 1;
                let (member, targets) = match self.locate(own, &place) {
                    _ if place == Place::default() => {
                        is_by_order = true;
                        ((count - 1) / elements.len(), vec![elements[(count - 1) % elements.len()]])
                    }
                    // A pole is a whole row of elements.
                    Ok(_) if place.lat.is_some_and(|lat| lat.abs() == 90.0) => (
                        rest,
                        elements
                            .iter()
                            .copied()
                            .filter(|&i| Some(self.position(i)[0]) == place.lat)
                            .collect(),
                    ),
                    Ok(Site::Element(element)) if self.is_at(element, &place) => (rest, vec![element]),
                    _ => return Ok(()),
                };
                if member >= states.columns() {
                    memory::require(
                        (member + 1) as f64 * self.size() as f64,
                        "this file",
                        "use fewer members",
                    )?;
                    states.append(&vec![f64::NAN; self.size() * (member + 1 - states.columns())]);
                }
                targets.into_iter().for_each(|element| states.column_mut(member)[element] = value);
                Ok(())
            })?;
            if !is_by_order {
                continue;
            }
            let (members, sizes) = (count / elements.len(), dataset.free_sizes(name)?);
            if !(0..=sizes.len()).any(|end| sizes[..end].iter().product::<usize>() == members) {
                bail!(
                    Invalid,
                    "{name:?} has the shape {sizes:?} and no coordinates, so it must have any members first, and then {} values",
                    elements.len()
                );
            }
        }
        match states
            .iter()
            .position(|value| !value.is_finite())
            .or(states.is_empty().then_some(0))
            .map(|at| at % self.size())
        {
            Some(element) => bail!(
                Invalid,
                "it has no value for element {element} ({:?} at {:?})",
                self.variables[self.variable(element)],
                self.position(element)
            ),
            None => Ok(states),
        }
    }

    /// Beside a mask, a place between cells may also come down to one element.
    fn is_at(&self, element: usize, place: &Place) -> bool {
        let Some((globe, (lat, lon))) = self.as_globe().zip(place.lat.zip(place.lon)) else { return true };
        self.metric.chord(self.position(element), [lat, lon])
            < 0.1 * globe.spacing[0].abs().max(globe.spacing[1])
    }
}
