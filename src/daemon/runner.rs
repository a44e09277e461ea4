//! One system in the daemon: its progress, and what clients and operators may do to that. Its
//! [worker](super::worker) runs the cycles.

use std::sync::{Arc, mpsc};
use std::time::Instant;

use parking_lot::Mutex;
use tokio::sync::watch;

use super::monitor::Monitor;
use crate::cycle::refuse_long_gap;
use crate::error::{Context, Error, Result, bail};
use crate::linalg::vector;
use crate::method::Checkpoint;
use crate::method::cache::Cache;
use crate::observation::Observation;
use crate::store::{Fate, Ledger, Position};
use crate::system::System;

#[derive(Clone)]
pub struct Progress {
    pub at: Position,
    /// What cycle `at.finished` starts from.
    pub checkpoint: Arc<Checkpoint>,
    /// Why cycle `at.next` failed, until it is tried again.
    pub failure: Option<Error>,
    /// The number of failures so far, by which a watcher tells a new one from the last.
    pub failures: u64,
    /// The batches that asked for a reanalysis, and how many of them `at.next` allows for.
    pub late_batches: u64,
    pub heeded_batches: u64,
    /// When the first unheeded one and the last one came, unless somebody is waiting for them.
    pub settling: Option<[Instant; 2]>,
    /// The rewinds and restarts so far. A cycle that began before one is void.
    pub interventions: u64,
}

impl Progress {
    pub fn has_work(&self) -> bool {
        self.failure.is_none() && (self.at.next < self.at.closed || self.heeded_batches < self.late_batches)
    }
}

pub struct Runner {
    pub system: System,
    pub ledger: Ledger,
    pub monitor: Mutex<Monitor>,
    pub(super) progress: watch::Sender<Progress>,
    /// Held while the position changes, in the record and then in `progress`.
    pub(super) moving: Mutex<()>,
    wake: mpsc::SyncSender<()>,
}

impl Runner {
    /// Resumes from the record, and starts on any cycles that are due.
    pub fn start(system: System, ledger: Ledger, cache: Box<dyn Cache>) -> Result<Arc<Self>> {
        let at = ledger.go_back_to_stale().at(&system.name)?;
        if ledger.retuned {
            tracing::info!(
                system = system.name,
                "the settings have changed, and apply from cycle {}",
                at.next
            );
        }
        let progress = Progress {
            at,
            checkpoint: ledger.prior(at.finished, &system.problem).at(&system.name)?.into(),
            failure: None,
            failures: 0,
            late_batches: 0,
            heeded_batches: 0,
            settling: None,
            interventions: 0,
        };
        let ((wake, woken), monitor) = (mpsc::sync_channel(1), Monitor::new(&system).into());
        let runner = Arc::new(Self {
            system,
            ledger,
            monitor,
            progress: watch::Sender::new(progress),
            moving: Mutex::default(),
            wake,
        });
        super::worker::start(runner.clone(), cache, woken).map(|()| runner)
    }

    pub fn progress(&self) -> Progress {
        self.progress.borrow().clone()
    }

    pub fn subscribe(&self) -> watch::Receiver<Progress> {
        self.progress.subscribe()
    }

    fn tell_worker(&self, change: impl FnOnce(&mut Progress)) {
        self.progress.send_modify(change);
        let _it_may_be_awake = self.wake.try_send(());
    }

    pub fn append(&self, observations: &[Observation]) -> Result<Vec<Fate>> {
        let fates = self.ledger.append(observations, &self.system)?;
        if fates.iter().any(|fate| matches!(fate, Fate::Accepted { reanalysed: true, .. })) {
            self.tell_worker(|progress| {
                let now = Instant::now();
                progress.settling = match progress.settling {
                    _ if progress.heeded_batches == progress.late_batches => Some([now; 2]),
                    settling => settling.map(|[first, _]| [first, now]),
                };
                progress.late_batches += 1;
                // It may be the correction that a failed reanalysis needs.
                progress.failure.take_if(|_| progress.at.next < progress.at.closed);
            });
        }
        Ok(fates)
    }

    /// Closes the first `count` windows, unless more than `max_empty` in a row have no observation.
    pub fn close(&self, count: u64, max_empty: u64) -> Result<()> {
        let _moving = self.moving.lock();
        let (closed, schedule) = (self.progress.borrow().at.closed, &self.system.schedule);
        if count <= closed {
            return Ok(());
        }
        schedule.time(*schedule.steps_of(count - 1).end())?;
        refuse_long_gap(closed, count, max_empty, |cycle| {
            Ok(self
                .ledger
                .next_observed_step(*schedule.steps_of(cycle).start())?
                .map(|step| schedule.cycle_of(step)))
        })?;
        let at = self.ledger.close(count)?;
        self.tell_worker(|progress| (progress.at, progress.failure) = (at, None));
        Ok(())
    }

    /// Waits until `count` cycles and any reanalysis that is due have finished, or a cycle has failed.
    pub async fn finished(&self, count: u64) -> Result<()> {
        let (mut count, mut batches) = (count, 0);
        self.tell_worker(|progress| {
            (count, batches, progress.settling) =
                (count.max(progress.at.finished), progress.late_batches, None);
            progress.failure.take_if(|_| progress.at.next < progress.at.closed);
        });
        let is_done = |progress: &Progress| progress.at.next >= count && progress.heeded_batches >= batches;
        let mut progress = self.subscribe();
        let progress = progress
            .wait_for(|progress| {
                is_done(progress) || progress.failure.is_some() || progress.at.closed < count
            })
            .await;
        match progress.as_deref() {
            Ok(progress) if is_done(progress) => Ok(()),
            Ok(Progress { failure: Some(cause), .. }) => {
                bail!(Conflict, "system {:?} failed in {cause}", self.system.name)
            }
            _ => bail!(
                Conflict,
                "system {:?} was rewound, or a cycle failed and is being tried again",
                self.system.name
            ),
        }
    }

    /// Closes what a failure or a rewind opened. Returns the number of closed windows.
    pub fn retry(&self) -> Result<u64> {
        let Position { closed, reached, .. } = self.progress.borrow().at;
        self.close(reached, u64::MAX).map(|()| closed.max(reached))
    }

    pub fn rewind(&self, cycle: u64) -> Result<()> {
        let _moving = self.moving.lock();
        let Position { earliest, finished, .. } = self.progress.borrow().at;
        if !(earliest..=finished).contains(&cycle) {
            bail!(
                OutOfRange,
                "the system can go back to a cycle from {earliest} to {finished}; `retention.rewind` sets how far"
            );
        }
        let checkpoint = self.ledger.prior(cycle, &self.system.problem)?;
        self.intervene(self.ledger.reopen(cycle, *self.system.schedule.steps_of(cycle).start())?, checkpoint);
        tracing::info!(system = self.system.name, "rewound to cycle {cycle}");
        Ok(())
    }

    /// An empty state stands for the background's.
    pub fn restart(&self, state: Vec<f64>) -> Result<()> {
        let (problem, _moving) = (&self.system.problem, self.moving.lock());
        let mut state = if state.is_empty() { problem.background.state.clone() } else { state };
        if state.len() != problem.size() || !vector::is_finite(&state) {
            bail!(
                Invalid,
                "the state has {} values, and must have {} finite ones",
                state.len(),
                problem.size()
            );
        }
        problem.bounds.clamp(&mut state);
        let Position { finished: cycle, next, .. } = self.progress.borrow().at;
        if next < cycle {
            bail!(
                Conflict,
                "a reanalysis has not finished; wait for it, correct what broke it, or rewind to cycle {next}"
            );
        }
        self.intervene(self.ledger.restart(cycle, &state)?, Checkpoint::of_state(state));
        tracing::info!(system = self.system.name, "cycle {cycle} will start from a new state");
        Ok(())
    }

    fn intervene(&self, at: Position, checkpoint: Checkpoint) {
        self.monitor.lock().go_back_to(at.finished);
        self.tell_worker(|progress| {
            (progress.at, progress.checkpoint, progress.failure) = (at, checkpoint.into(), None);
            progress.interventions += 1;
        });
    }
}
