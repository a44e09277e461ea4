//! Judges and stores one batch of observations.

use std::collections::BTreeMap;

use crate::cycle::{Admitted, admit};
use crate::daemon::runner::Runner;
use crate::error::Result;
use crate::formats::observations::Report;
use crate::observation::Observation;
use crate::remote::v1;
use crate::remote::v1::push_observations_response::{Refusal, Window};
use crate::store::Fate;
use crate::system::System;

/// What became of a batch.
pub type Tally = v1::PushObservationsResponse;

impl Tally {
    /// Judges each report, and hands the valid ones to `store`.
    pub fn of(
        system: &System,
        closed: u64,
        reports: impl Iterator<Item = Result<Report>>,
        store: impl FnOnce(Vec<Observation>) -> Result<Vec<Fate>>,
    ) -> Result<Self> {
        let (mut tally, mut valid, mut windows) = (Self::default(), Vec::new(), BTreeMap::new());
        for (position, report) in (0..).zip(reports) {
            let admitted =
                match report.and_then(|report| admit(report, &system.schedule, &system.problem, closed)) {
                    Ok(admitted) => admitted,
                    Err(cause) => {
                        tally.refusals.push(Refusal { position, reason: cause.to_string() });
                        continue;
                    }
                };
            if let Some(step) = admitted.step() {
                windows.entry(system.schedule.cycle_of(step) as i64).or_insert(position);
            }
            match admitted {
                Admitted::Observation(observation) => valid.push(observation),
                Admitted::Missing { .. } => tally.missing_count += 1,
            }
        }
        tally.windows = windows.into_iter().map(|(cycle, position)| Window { cycle, position }).collect();
        tally.refused_count = tally.refusals.len() as i32;
        for fate in store(valid)? {
            match fate {
                Fate::Accepted { corrects, reanalysed } => {
                    tally.accepted_count += 1;
                    tally.corrected_count += i32::from(corrects);
                    tally.reanalysed_count += i32::from(reanalysed);
                }
                Fate::Duplicate => tally.duplicate_count += 1,
                Fate::Late => tally.late_count += 1,
            }
        }
        Ok(tally)
    }
}

pub(super) fn store(runner: &Runner, observations: Vec<v1::Observation>) -> Result<Tally> {
    let (system, reports) = (&runner.system, observations.into_iter().map(Report::try_from));
    let tally = Tally::of(system, runner.progress().at.closed, reports, |valid| runner.append(&valid))?;
    for (fate, count) in [
        ("accepted", tally.accepted_count),
        ("duplicate", tally.duplicate_count),
        ("missing", tally.missing_count),
        ("late", tally.late_count),
        ("refused", tally.refused_count),
    ] {
        *runner.monitor.lock().counters.pushed.entry(fate).or_default() += count as u64;
    }
    if let Some(first) = tally.refusals.first() {
        tracing::warn!(
            system = system.name,
            refused = tally.refused_count,
            first = first.reason,
            "observations were refused"
        );
    }
    tracing::debug!(
        system = system.name,
        accepted = tally.accepted_count,
        late = tally.late_count,
        "stored a batch"
    );
    Ok(tally)
}
