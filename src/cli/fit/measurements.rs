//! From files to series of measurements.

use std::collections::{BTreeSet, HashMap};

use jiff::Timestamp;

use super::Fit;
use crate::cli::terminal;
use crate::error::{Result, bail};
use crate::formats::layout::Layout;
use crate::formats::observations::Place;
use crate::formats::points;
use crate::formats::time::Period;

/// The series in order of variable, and each measurement's time, series and value.
#[derive(Default)]
pub struct Measurements {
    pub series: Vec<(String, Place)>,
    pub values: Vec<(Timestamp, usize, f64)>,
    pub have_sigma: bool,
}

pub fn commonest_step(times: &BTreeSet<Timestamp>) -> Option<Period> {
    let mut counts = HashMap::new();
    times
        .iter()
        .zip(times.iter().skip(1))
        .for_each(|(&a, &b)| *counts.entry(b.duration_since(a)).or_insert(0) += 1);
    let (step, days) = counts
        .iter()
        .max_by_key(|&(step, count)| (count, std::cmp::Reverse(step)))
        .map(|(&step, _)| (step, step.as_secs_f64() / 86_400.0))?;
    // Months are the steps of about a month whose length varies.
    let months = (days / 30.44).round();
    let varies =
        counts.keys().any(|other| *other != step && (other.as_secs_f64() / 86_400.0 - days).abs() <= 3.0);
    Some(if months >= 1.0 && (days - 30.44 * months).abs() < 3.0 && (varies || months >= 12.0) {
        Period::Months(months as i64)
    } else {
        Period::Fixed(step)
    })
}

impl Fit {
    pub(super) fn read(&self) -> Result<Measurements> {
        let (mut found, mut numbers) =
            (Measurements { have_sigma: true, ..Measurements::default() }, HashMap::new());
        let (mut sources, mut mixed) = (HashMap::new(), None);
        self.files.open(Layout::default(), false)?.read(true, &mut |origin, report| {
            if report.value.is_infinite() {
                bail!(Invalid, "{origin}: the value is not finite");
            }
            if !report.value.is_nan() && self.until.is_none_or(|until| report.time <= until) {
                let place = if report.place.station.is_empty() {
                    format!("{:?}", report.place)
                } else {
                    report.place.station.clone()
                };
                let number = *numbers.entry((report.variable.clone(), place)).or_insert_with(|| {
                    found.series.push((report.variable, report.place));
                    found.series.len() - 1
                });
                let source = sources.entry(number).or_insert_with(|| report.source.clone());
                mixed = mixed
                    .take()
                    .or_else(|| (*source != report.source).then(|| [source.clone(), report.source]));
                found.values.push((report.time, number, report.value));
                found.have_sigma &= report.sigma > 0.0;
            }
            Ok(())
        })?;
        if let Some([one, other]) = mixed {
            terminal::note(format_args!(
                "warning: the sources at one place, such as {one:?} and {other:?}, are averaged into one series"
            ));
        }
        let mut spellings = HashMap::new();
        for (variable, Place { station, .. }) in &found.series {
            let name = format!("{variable} {station}");
            if let Some(other) =
                spellings.insert(name.to_lowercase(), name.clone()).filter(|other| *other != name)
            {
                terminal::note(format_args!(
                    "warning: {:?} and {:?} are two series; --rename can join them",
                    other.trim(),
                    name.trim()
                ));
            }
        }
        for point in self
            .stations
            .as_deref()
            .map(|path| points::read(path, "station"))
            .transpose()?
            .unwrap_or_default()
        {
            found
                .series
                .iter_mut()
                .filter(|(_, place)| place.station == point.place.station)
                .for_each(|(_, place)| *place = point.place.clone());
        }
        let unplaced = found.series.iter().find(|(_, place)| place.x.or(place.lat).is_none());
        if let Some((path, (_, place))) = self.stations.as_ref().zip(unplaced) {
            terminal::note(format_args!(
                "warning: {} has no coordinates for the station {:?}",
                path.display(),
                place.station
            ));
        }
        // Observations by index must find their own series again.
        let mut order: Vec<usize> = (0..found.series.len()).collect();
        order.sort_by_key(|&i| (found.series[i].1.index, &found.series[i].0));
        if order
            .iter()
            .zip(0..)
            .any(|(&i, element)| found.series[i].1.index.is_some_and(|index| index != element))
        {
            bail!(
                Invalid,
                "the indices must run from 0 without a gap; read them as names with --column station=index --ignore index"
            );
        }
        let mut position = vec![0; order.len()];
        order.iter().enumerate().for_each(|(new, &old)| position[old] = new);
        found.values.iter_mut().for_each(|value| value.1 = position[value.1]);
        found.series = order.iter().map(|&i| found.series[i].clone()).collect();
        Ok(found)
    }
}
