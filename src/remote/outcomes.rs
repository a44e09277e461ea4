//! A cycle's review as messages, which is also how the record keeps it.

use std::collections::BTreeMap;

use super::Wire;
use super::v1::{self, outcome::Fate};
use crate::cycle::{Outcome, Score, Verdict};
use crate::formats::observations::{Place, Report};
use crate::grid::{Grid, Site};
use crate::observation::Observation;

/// An observation that no cycle has judged.
pub fn unjudged(grid: &Grid, cycle: u64, observation: &Observation, fate: Fate) -> v1::Outcome {
    let mut place = Place { station: observation.station(grid).into(), ..Place::default() };
    match (observation.site, grid.axes()) {
        (Site::Element(element), _) => place.index = Some(element as i64),
        (Site::Between { position: [a, b], .. }, ["lat", _]) => (place.lat, place.lon) = (Some(a), Some(b)),
        (Site::Between { position: [a, b], .. }, axes) => {
            (place.x, place.y) = (Some(a), (axes.len() > 1).then_some(b))
        }
    }
    let Observation { identity, value, sigma, .. } = observation;
    let (variable, source) = (identity.variable.clone(), identity.source.clone());
    let report = Report { time: identity.time, variable, place, source, value: *value, sigma: *sigma };
    v1::Outcome {
        observation: Some(report.wire()),
        cycle: cycle as i64,
        fate: fate.into(),
        ..Default::default()
    }
}

pub fn fate(verdict: Verdict) -> Fate {
    match verdict {
        Verdict::Used => Fate::Used,
        Verdict::Evaluated => Fate::Evaluated,
        Verdict::Blocked => Fate::Blocked,
        Verdict::OutOfRange => Fate::OutOfRange,
        Verdict::Frozen => Fate::Frozen,
        Verdict::FarFromBackground => Fate::FarFromBackground,
    }
}

pub fn judged(grid: &Grid, cycle: u64, outcome: &Outcome) -> v1::Outcome {
    let [background_departure, analysis_departure, influence] =
        [outcome.background_departure, outcome.analysis_departure, outcome.influence]
            .map(|value| value.is_finite().then_some(value));
    v1::Outcome {
        background_departure,
        analysis_departure,
        influence,
        ..unjudged(grid, cycle, &outcome.observation, fate(outcome.verdict))
    }
}

pub fn scores(sums: &BTreeMap<String, BTreeMap<u64, Score>>) -> Vec<v1::ForecastScore> {
    let all = sums
        .iter()
        .flat_map(|(variable, by_lead)| by_lead.iter().map(move |(lead, sum)| (variable, lead, sum)));
    all.map(|(variable, &lead, sum)| v1::ForecastScore {
        variable: variable.clone(),
        lead_steps: lead as i64,
        count: sum.count as i64,
        forecast_rms: (sum.forecast / sum.count as f64).sqrt(),
        persistence_rms: (sum.persistence / sum.count as f64).sqrt(),
    })
    .collect()
}

impl v1::Place {
    /// The station's name, or else `#` and the index, or else `@` and the coordinates.
    pub fn label(&self) -> String {
        let coordinates = || {
            [self.x, self.y, self.lat, self.lon]
                .into_iter()
                .flatten()
                .map(|at| at.to_string())
                .collect::<Vec<_>>()
        };
        match (self.station.is_empty(), self.index) {
            (false, _) => self.station.clone(),
            (true, Some(index)) => format!("#{index}"),
            (true, None) => format!("@{}", coordinates().join(",")),
        }
    }
}
