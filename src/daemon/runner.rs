//! One system in the daemon: it closes windows, and runs their cycles in order on its own threads.

use std::sync::Arc;

use parking_lot::{Condvar, Mutex};
use tokio::sync::watch;

use crate::cycle::refuse_long_gap;
use crate::error::{Context, Error, Result, bail, catching_panics, error};
use crate::method::Checkpoint;
use crate::method::cache::Cache;
use crate::store::Ledger;
use crate::system::System;

#[derive(Clone)]
pub struct Progress {
    pub closed: u64,
    pub finished: u64,
    /// What the last finished cycle left.
    pub checkpoint: Arc<Checkpoint>,
    /// Why the next cycle failed, until it is tried again.
    pub failure: Option<Error>,
    /// The number of failures so far, by which a watcher tells a new one from the last.
    pub failures: u64,
}

pub struct Runner {
    pub system: System,
    pub ledger: Ledger,
    cache: Box<dyn Cache>,
    progress: watch::Sender<Progress>,
    /// Held while the number of closed windows changes, in the record and then in `progress`.
    closing: Mutex<()>,
    has_work: Condvar,
}

impl Runner {
    /// Resumes from the record, and starts on any windows that are closed but not analysed.
    pub fn start(system: System, ledger: Ledger, cache: Box<dyn Cache>) -> Result<Arc<Self>> {
        let (finished, checkpoint) = ledger
            .latest_checkpoint()
            .at(&system.name)?
            .unwrap_or_else(|| (0, system.problem.first_checkpoint()));
        cache.release_all_but(&checkpoint.cached);
        if ledger.retuned {
            tracing::info!(
                system = system.name,
                "the settings have changed, and apply from cycle {finished}"
            );
        }
        let progress = Progress {
            closed: ledger.closed()?,
            finished,
            checkpoint: checkpoint.into(),
            failure: None,
            failures: 0,
        };
        let runner = Arc::new(Self {
            system,
            ledger,
            cache,
            progress: watch::Sender::new(progress),
            closing: Mutex::default(),
            has_work: Condvar::new(),
        });
        let worker = runner.clone();
        // It is never joined. A cycle stores all or nothing, so the process may end at any moment.
        std::thread::Builder::new().name("cycles".into()).spawn(move || worker.work())?;
        Ok(runner)
    }

    pub fn progress(&self) -> Progress {
        self.progress.borrow().clone()
    }

    pub fn subscribe(&self) -> watch::Receiver<Progress> {
        self.progress.subscribe()
    }

    /// Closes the first `count` windows, unless more than `max_empty` in a row have no observation.
    pub fn close(&self, count: u64, max_empty: u64) -> Result<()> {
        let _closing = self.closing.lock();
        let (closed, schedule) = (self.progress.borrow().closed, &self.system.schedule);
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
        self.ledger.close(count)?;
        self.progress.send_modify(|progress| (progress.closed, progress.failure) = (count, None));
        self.has_work.notify_one();
        Ok(())
    }

    /// Waits until `count` cycles have finished, or one has failed.
    pub async fn finished(&self, count: u64) -> Result<()> {
        let mut progress = self.subscribe();
        let progress =
            progress.wait_for(|progress| progress.finished >= count || progress.closed < count).await;
        match progress.as_deref() {
            Ok(progress) if progress.finished >= count => Ok(()),
            Ok(Progress { failure: Some(cause), .. }) => {
                bail!(Conflict, "system {:?} failed in {cause}", self.system.name)
            }
            _ => bail!(Conflict, "a cycle of system {:?} failed, and is being tried again", self.system.name),
        }
    }

    fn is_behind(&self) -> bool {
        let progress = self.progress.borrow();
        progress.finished < progress.closed
    }

    fn work(&self) {
        loop {
            self.has_work.wait_while(&mut self.closing.lock(), |()| !self.is_behind());
            // A pool of its own: in a shared one, a long solve would starve the other systems,
            // and the forecasts, which use the global pool.
            let pool = rayon::ThreadPoolBuilder::new()
                .build()
                .map_err(|cause| error!(Io, "starting threads: {cause}"));
            let outcome = pool.and_then(|pool| {
                while self.is_behind() {
                    pool.install(|| catching_panics(|| self.run_next()))?;
                }
                Ok(())
            });
            if let Err(cause) = outcome {
                self.fail(cause);
            }
        }
    }

    fn run_next(&self) -> Result<()> {
        let Progress { finished: cycle, checkpoint, .. } = self.progress();
        let place = format!("cycle {cycle}");
        let observations = self
            .ledger
            .observations(self.system.schedule.steps_of(cycle), &self.system.problem)
            .at(&place)?;
        let analysis = self.system.run(cycle, &checkpoint, observations, &*self.cache)?;
        self.ledger.commit(cycle, &analysis).at(&place)?;
        let checkpoint = Arc::new(analysis.checkpoint);
        self.progress.send_modify(|progress| {
            (progress.finished, progress.checkpoint) = (cycle + 1, checkpoint.clone())
        });
        self.cache.release_all_but(&checkpoint.cached);
        Ok(())
    }

    /// Opens the unfinished windows again, so that an observation that broke one can be corrected.
    fn fail(&self, cause: Error) {
        tracing::error!(system = self.system.name, "failed in {cause}");
        let _closing = self.closing.lock();
        let cycle = self.progress.borrow().finished;
        if let Err(cause) = self.ledger.reopen(cycle, *self.system.schedule.steps_of(cycle).start()) {
            tracing::error!(system = self.system.name, "the unfinished windows stay closed: {cause}");
        }
        self.progress.send_modify(|progress| {
            (progress.closed, progress.failure, progress.failures) =
                (cycle, Some(cause), progress.failures + 1)
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::method::cache::{Key, Value};
    use crate::store::{Lock, Record};

    /// Panics inside the cycle, as a bug in a model or a method would.
    struct Exploding;

    impl Cache for Exploding {
        fn get(&self, _: Key) -> Result<Option<Value>> {
            Ok(None)
        }

        fn put(&self, _: Key, _: Value) -> Result<()> {
            panic!("boom")
        }

        fn retain(&self, _: &[Key]) -> Result<()> {
            Ok(())
        }
    }

    #[tokio::test]
    async fn a_panic_fails_the_cycle_stores_nothing_and_reopens_its_window() {
        let text = "cycle = { start = 2026-01-01, step = '1h' }\ngrid = { kind = 'line', size = 2 }\nmodel.kind = 'persistence'
            background.covariance = { kind = 'diagonal', sigma = [1, 2] }
            method = { kind = 'weak-4dvar', solver = 'forcing', preconditioner.kind = 'lanczos' }";
        let system = crate::system::from_toml(text, &[]).unwrap();
        let folder = tempfile::tempdir().unwrap();
        let (_record, mut ledgers) =
            Record::open(Lock::take(folder.path()).unwrap(), &[crate::daemon::registration(&system)])
                .unwrap();
        let observe = |element: usize| crate::observation::Observation {
            identity: crate::observation::Identity { place: element.to_string(), ..Default::default() },
            step: 0,
            site: crate::grid::Site::Element(element),
            value: 1.0,
            sigma: 1.0,
        };
        ledgers[0].append(&[observe(0), observe(1)], &system.schedule).unwrap();
        let runner = Runner::start(system, ledgers.remove(0), Box::new(Exploding)).unwrap();
        runner.close(2, 10).unwrap();
        assert!(
            runner
                .finished(2)
                .await
                .unwrap_err()
                .to_string()
                .contains("cycle 0: internal error (a panic): boom")
        );
        assert!(runner.ledger.latest_checkpoint().unwrap().is_none());
        assert_eq!(runner.ledger.closed().unwrap(), 0);
    }
}
