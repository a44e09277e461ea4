//! Decides whether a report is an observation, a missing value, or refused.

use super::Schedule;
use crate::error::{Result, bail};
use crate::formats::observations::Report;
use crate::grid::{MAX_NAME, Site};
use crate::method::Problem;
use crate::observation::{Identity, Observation};

pub enum Admitted {
    Observation(Observation),
    /// There is no value. The step is there if the rest is valid.
    Missing {
        step: Option<u64>,
    },
}

impl Admitted {
    pub fn step(&self) -> Option<u64> {
        match self {
            Self::Observation(observation) => Some(observation.step),
            Self::Missing { step } => *step,
        }
    }
}

/// Magnitudes up to this can be divided by each other, squared and summed without overflow.
const LARGEST: f64 = 1e60;

/// How many windows beyond the closed ones an observation or a request to close may reach.
const MAX_AHEAD: u64 = 10_000_000;

/// An error is the reason for a refusal. `closed` is the number of closed windows.
pub fn admit(report: Report, schedule: &Schedule, problem: &Problem, closed: u64) -> Result<Admitted> {
    let (grid, instruments) = (&problem.grid, &problem.instruments);
    let Report { time, variable, place, source, value, sigma } = report;
    if value.is_nan() {
        return Ok(Admitted::Missing {
            step: instruments.locate(grid, &variable, &place).and(schedule.step_of(time)).ok(),
        });
    }
    if value.abs() > LARGEST {
        bail!(Invalid, "the value is {value:?}, and must be finite and at most {LARGEST:e} in size");
    }
    if sigma.is_nan() {
        bail!(Invalid, "sigma is missing or NaN, and must be positive");
    }
    if sigma <= 0.0 {
        bail!(Invalid, "sigma is {sigma}, and must be positive");
    }
    if !(LARGEST.recip()..=LARGEST).contains(&sigma) {
        bail!(Invalid, "sigma is {sigma:?}, and must lie between {:.0e} and {LARGEST:e}", LARGEST.recip());
    }
    if [&variable, &place.station, &source].iter().any(|name| name.len() > MAX_NAME) {
        bail!(Invalid, "a variable, station or source is longer than {MAX_NAME} bytes");
    }
    let (step, (site, variable)) = (schedule.step_of(time)?, instruments.locate(grid, &variable, &place)?);
    // A name outranks coordinates, which differ between reports by how they were rounded.
    let is_grid_s_own =
        matches!(site, Site::Element(element) if grid.at_station(&place.station).contains(&element));
    let place = if place.station.is_empty() || is_grid_s_own {
        Identity::place_of(site)
    } else {
        format!("={}", place.station)
    };
    if schedule.cycle_of(step) >= closed + MAX_AHEAD {
        bail!(Invalid, "the time {time} is more than the limit of {MAX_AHEAD} windows ahead");
    }
    // Adding zero turns a negative zero into a positive one, as the record would.
    Ok(Admitted::Observation(Observation {
        identity: Identity { time, variable, place, source },
        step,
        site,
        value: value + 0.0,
        sigma,
    }))
}

/// Refuses to close the windows `first..end` if more than `limit` in a row are empty.
/// `next_observed` gives the first cycle, from a given one on, that has an observation.
pub fn refuse_long_gap(
    first: u64,
    end: u64,
    limit: u64,
    mut next_observed: impl FnMut(u64) -> Result<Option<u64>>,
) -> Result<()> {
    if end.saturating_sub(first) > MAX_AHEAD {
        bail!(OutOfRange, "this would close {} windows at once, and the limit is {MAX_AHEAD}", end - first);
    }
    let mut from = first;
    while end.saturating_sub(from) > limit {
        let observed = next_observed(from)?.unwrap_or(end).min(end);
        if observed - from > limit {
            bail!(
                OutOfRange,
                "this would close {} windows in a row that have no observation, from cycle {from} on, and the limit is {limit}",
                observed - from
            );
        }
        from = observed + 1;
    }
    Ok(())
}
