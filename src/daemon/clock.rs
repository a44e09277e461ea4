//! The clock trigger.

use std::sync::Arc;
use std::time::Duration;

use jiff::{SignedDuration, Timestamp};

use super::blocking;
use super::runner::Runner;

/// The wall clock is polled, since it can jump and a machine can be suspended.
const POLL: Duration = Duration::from_millis(100);

/// The most windows that are closed ahead of their cycles, should the clock or the start be wrong.
const AHEAD: u64 = 1000;

pub async fn close_windows(runner: Arc<Runner>, cutoff: SignedDuration, grace: SignedDuration) {
    tracing::info!(system = runner.system.name, "the clock trigger starts after a grace period of {grace:#}");
    tokio::time::sleep(grace.unsigned_abs()).await;
    loop {
        let progress = runner.progress();
        let past =
            Timestamp::now().checked_sub(cutoff).map_or(0, |time| runner.system.schedule.windows_past(time));
        let due = past.min(progress.at.finished + AHEAD);
        if due > progress.at.closed && progress.failure.is_none() {
            let closer = runner.clone();
            if let Err(cause) = blocking(move || closer.close(due, u64::MAX)).await {
                tracing::error!(system = runner.system.name, "the clock could not close a window: {cause}");
                tokio::time::sleep(100 * POLL).await;
            }
        }
        drop(progress);
        tokio::time::sleep(POLL).await;
    }
}
