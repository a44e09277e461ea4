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

pub async fn read(runner: Arc<Runner>, numbers: Range<u64>) -> Result<Vec<v1::Cycle>> {
    blocking(move || {
        let schedule = &runner.system.schedule;
        let describe = |StoredCycle { number, created, diagnostics }| {
            Ok(v1::Cycle {
                name: format!("systems/{}/cycles/{number}", runner.system.name),
                number: number as i64,
                start_time: Some(schedule.time(*schedule.steps_of(number).start())?.wire()),
                end_time: Some(schedule.time(*schedule.steps_of(number).end())?.wire()),
                create_time: Some(created.wire()),
                diagnostics: Some(diagnostics.wire()),
            })
        };
        runner.ledger.cycles(numbers)?.into_iter().map(describe).collect()
    })
    .await
}

/// A watcher reads from the record at its own pace, so a slow one misses nothing and holds nothing.
pub(super) async fn watch(
    runner: Arc<Runner>,
    mut next: u64,
    outbox: Outbox<v1::WatchCyclesResponse>,
) -> Result<()> {
    let (mut progress, mut failures_told) = (runner.subscribe(), 0);
    let send = |event| outbox.send(v1::WatchCyclesResponse { event: Some(event) });
    loop {
        let (finished, failure, failures) = {
            let progress = progress.borrow_and_update();
            (progress.finished, progress.failure.clone(), progress.failures)
        };
        while next < finished {
            let numbers = next..finished.min(next + 100);
            next = numbers.end;
            for cycle in read(runner.clone(), numbers).await? {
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
