//! Lists and watches cycles.

use std::ops::Range;
use std::sync::Arc;

use super::Outbox;
use crate::daemon::blocking;
use crate::daemon::runner::Runner;
use crate::error::Result;
use crate::remote::v1::watch_cycles_response::Event;
use crate::remote::{Wire, v1};
use crate::store::StoredCycle;

/// The most cycles that a watcher reads at once.
const BATCH: usize = 100;

pub fn read(runner: &Runner, numbers: Range<u64>) -> Result<Vec<v1::Cycle>> {
    let schedule = &runner.system.schedule;
    let describe = |StoredCycle { number, revision, tuning, created, diagnostics }| {
        Ok(v1::Cycle {
            name: format!("systems/{}/cycles/{number}", runner.system.name),
            number: number as i64,
            start_time: Some(schedule.time(*schedule.steps_of(number).start())?.wire()),
            end_time: Some(schedule.time(*schedule.steps_of(number).end())?.wire()),
            create_time: Some(created.wire()),
            diagnostics: Some(diagnostics.wire()),
            revision: revision as i64,
            tuning,
        })
    };
    runner.ledger.cycles(numbers)?.into_iter().map(describe).collect()
}

/// A watcher reads from the record at its own pace, so a slow one misses nothing and holds nothing.
/// `mark` is the record's, from when it began.
pub(super) async fn watch(
    runner: Arc<Runner>,
    mut next: u64,
    mut mark: i64,
    outbox: Outbox<v1::WatchCyclesResponse>,
) -> Result<()> {
    let (mut progress, mut failures_told) = (runner.subscribe(), 0);
    let send = |event| outbox.send(v1::WatchCyclesResponse { event: Some(event) });
    let fetch = |numbers: Range<u64>| {
        let runner = runner.clone();
        blocking(move || read(&runner, numbers))
    };
    loop {
        let (at, failure, failures) = {
            let progress = progress.borrow_and_update();
            (progress.at, progress.failure.clone(), progress.failures)
        };
        let reader = runner.clone();
        let (revised, now) = blocking(move || reader.ledger.stored_since(Some(mark), next)).await?;
        mark = now;
        for number in revised {
            for cycle in fetch(number..number + 1).await?.into_iter().filter(|cycle| cycle.revision > 0) {
                send(Event::Revision(cycle)).await?;
            }
        }
        next = next.max(at.oldest);
        while next < at.finished {
            let numbers = next..at.finished.min(next + BATCH as u64);
            next = numbers.end;
            for cycle in fetch(numbers).await? {
                send(Event::Cycle(cycle)).await?;
            }
        }
        if let Some(cause) = failure.filter(|_| failures > failures_told) {
            failures_told = failures;
            send(Event::Failure(cause.to_string())).await?;
        }
        if progress.changed().await.is_err() {
            return Ok(());
        }
    }
}
