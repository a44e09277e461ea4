//! What the status page shows of one system, thinned to a size that a browser can draw.

use serde::Deserialize;
use serde_json::{Value, json};

use crate::cycle::Lead;
use crate::daemon::runner::{Progress, Runner};
use crate::daemon::service::{cycles, outcomes};
use crate::error::{Result, error};
use crate::formats::observations::Place;
use crate::grid::{Grid, Selection};
use crate::method::forecast::Members;
use crate::remote::{self, v1};
use crate::store::StoredAnalysis;

const STEPS: u64 = 120;
const CYCLES: u64 = 100;
/// Elements in a row of a space-time plot, and on a map.
const ROW: usize = 250;
const MAP: usize = 5000;
const STATIONS: usize = 200;

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Choice {
    pub system: String,
    variable: String,
    /// A station, an index, or coordinates with a comma between them.
    place: String,
}

fn element(grid: &Grid, variable: usize, text: &str) -> Result<usize> {
    let (name, text) = (&grid.variables()[variable], text.trim());
    let coordinates = text
        .strip_prefix('@')
        .unwrap_or(text)
        .split(',')
        .map(|part| part.trim().parse().ok())
        .collect::<Option<Vec<f64>>>();
    let place = match (text.trim_start_matches('#').parse(), coordinates.as_deref()) {
        _ if !grid.at_station(text).is_empty() => Place { station: text.into(), ..Place::default() },
        (Ok(index), _) => Place { index: Some(index), ..Place::default() },
        (_, Some(&[lat, lon])) if grid.axes().first() == Some(&"lat") => {
            Place { lat: Some(lat), lon: Some(lon), ..Place::default() }
        }
        (_, Some([x, rest @ ..])) => Place {
            x: Some(*x),
            y: rest.first().copied().filter(|_| grid.axes().len() > 1),
            ..Place::default()
        },
        _ => Place { station: text.into(), ..Place::default() },
    };
    let variables = [name.clone()].into_iter().filter(|name| !name.is_empty()).collect();
    let found = grid.select(&Selection { variables, places: vec![place] })?;
    found.first().copied().ok_or_else(|| error!(NotFound, "there is no element at {text:?}"))
}

pub fn of(runner: &Runner, choice: &Choice) -> Result<Value> {
    let (system, Progress { at, checkpoint, .. }) = (&runner.system, runner.progress());
    let (grid, schedule) = (&system.problem.grid, &system.schedule);
    let variable = if choice.variable.is_empty() { 0 } else { grid.find_variable(&choice.variable)? };
    let all: Vec<usize> = (0..grid.size()).filter(|&i| grid.variable(i) == variable).collect();
    let stations: Vec<usize> =
        all.iter().copied().filter(|&i| !grid.station(i).is_empty()).take(STATIONS).collect();
    let chosen = if choice.place.is_empty() {
        *stations.first().unwrap_or(&all[0])
    } else {
        element(grid, variable, &choice.place)?
    };
    let (is_map, time) =
        (grid.axes().len() == 2, |step: u64| schedule.time(step).map(|time| time.as_millisecond()));
    let shown: Vec<usize> =
        all.iter().copied().step_by(all.len().div_ceil(if is_map { MAP } else { ROW })).collect();

    let end = if at.finished > 0 { at.finished * schedule.window + 1 } else { 0 };
    let steps = end.saturating_sub(STEPS).max(*schedule.steps_of(at.oldest).start())..end;
    let (mut analysis, mut field, mut forecast) = (Vec::new(), Vec::new(), Vec::new());
    for step in steps.clone() {
        let read = |elements: &[usize]| runner.ledger.analysis(schedule.cycle_of(step), step, elements);
        let StoredAnalysis { mean, std, .. } = read(&[chosen])?;
        let Some(mean) = mean.first() else { continue };
        analysis.push(json!([time(step)?, mean, std.first()]));
        if !is_map || step + 1 == end {
            field.push(read(&shown)?.mean);
        }
    }
    let lead = Lead::Steps((2 * schedule.window).clamp(12, STEPS / 2));
    let forecast_failure =
        system.forecast(at.finished, &checkpoint, lead, Members::None, &mut |estimate, _| {
            time(estimate.step)
                .map(|time| forecast.push(json!([time, estimate.mean[chosen], estimate.std.get(chosen)])))
        });

    let filter = |first_cycle: u64| v1::ObservationFilter {
        first_cycle: Some(first_cycle as i64),
        last_cycle: Some((at.finished + STEPS / schedule.window) as i64),
        ..Default::default()
    };
    let (mut observations, first_cycle) = (Vec::new(), schedule.cycle_of(steps.start));
    outcomes::read(runner, &outcomes::Filter::new(runner, Some(filter(first_cycle)))?, &mut |chunk| {
        for outcome in chunk {
            let (fate, observation) =
                (outcome.fate().as_str_name().to_lowercase(), outcome.observation.unwrap_or_default());
            let is_here = observation.variable == grid.variables()[variable]
                && observation.place.is_some_and(|place| place.index == Some(chosen as i64));
            if is_here && observations.len() < MAP {
                observations.push(json!([
                    remote::timestamp(observation.time)?.as_millisecond(),
                    observation.value,
                    fate
                ]));
            }
        }
        Ok(())
    })?;
    let mut departures = Vec::new();
    let request = v1::ComputeStatisticsRequest {
        filter: Some(filter(first_cycle)),
        by_station: true,
        ..Default::default()
    };
    let _too_many_are_not_shown = outcomes::statistics(runner, request, &mut |message| {
        departures.extend(message.departures);
        Ok(())
    });
    departures.sort_by(|a, b| b.chi_squared.unwrap_or(0.0).total_cmp(&a.chi_squared.unwrap_or(0.0)));
    let recent = cycles::read(runner, at.finished.saturating_sub(CYCLES)..at.finished)?;
    Ok(json!({
        "element": chosen,
        "station": grid.station(chosen),
        "stations": stations.iter().map(|&i| grid.station(i)).collect::<Vec<_>>(),
        "analysis": analysis,
        "forecast": forecast,
        "forecast_failure": forecast_failure.err().map(|cause| cause.to_string()),
        "observations": observations,
        "axes": grid.axes(),
        "elements": shown,
        "positions": shown.iter().map(|&i| grid.position(i)).collect::<Vec<_>>(),
        "field": field,
        "departures": departures.iter().take(8).map(|group| remote::json("Departures", group)).collect::<Result<Vec<_>>>()?,
        "cycles": recent.iter().map(|cycle| remote::json("Cycle", cycle)).collect::<Result<Vec<_>>>()?,
    }))
}
