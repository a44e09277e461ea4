//! Runs one system's cycles in order, on threads of its own. A reanalysis is the same loop, with
//! the next cycle set back.

use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use super::monitor::Alert;
use super::runner::{Progress, Runner};
use crate::cycle::Review;
use crate::error::{Context, Error, Result, catching_panics, error};
use crate::method::cache::Cache;
use crate::method::{Analysis, Checkpoint};
use crate::remote::{outcomes, ranks};

/// Late data that never pauses holds a reanalysis up for at most this many of `cycle.settle`.
const MOST_SETTLING: u32 = 10;
/// Between tries to write to a disk that is full.
const PAUSE: Duration = Duration::from_millis(500);
/// How long an idle system keeps its threads, and with them their work space.
const LINGER: Duration = Duration::from_secs(5);
/// The stored cycles that the monitor learns from after a start.
const RECALLED: u64 = 30;

struct Worker {
    runner: Arc<Runner>,
    cache: Box<dyn Cache>,
}

pub fn start(runner: Arc<Runner>, cache: Box<dyn Cache>, woken: mpsc::Receiver<()>) -> Result<()> {
    let worker = Worker { runner, cache };
    worker.release_cache();
    // It is never joined. A cycle stores all or nothing, so the process may end at any moment.
    std::thread::Builder::new().name("cycles".into()).spawn(move || worker.work(&woken))?;
    Ok(())
}

/// Lowers this thread's priority, so that calls are answered at once while every core is solving.
fn yield_to_queries() {
    #[cfg(target_os = "linux")]
    let _it_is_only_slower_without = rustix::process::nice(5);
}

/// In a shared pool, a long solve would starve the other systems, and the forecasts, which use the
/// global one.
fn own_pool() -> Result<rayon::ThreadPool> {
    let builder = rayon::ThreadPoolBuilder::new().start_handler(|_| yield_to_queries());
    builder.build().map_err(|cause| error!(Io, "starting threads: {cause}"))
}

impl Worker {
    /// Shows the monitor the latest stored cycles.
    fn recall(&self) {
        let Runner { ledger, monitor, .. } = &*self.runner;
        let at = self.runner.progress().at;
        for cycle in at.finished.saturating_sub(RECALLED).max(at.oldest)..at.finished {
            let chi_squared = ledger
                .cycles(cycle..cycle + 1)
                .ok()
                .and_then(|mut stored| stored.pop())
                .map_or(0.0, |stored| stored.diagnostics.chi_squared);
            let stations: Vec<_> = ledger
                .outcomes(cycle)
                .map_while(Result::ok)
                .flatten()
                .filter_map(|outcome| Some((outcome.fate(), outcome.observation?.place?.station)))
                .collect();
            monitor.lock().observe(
                cycle,
                chi_squared,
                stations.iter().map(|(fate, station)| (station.as_str(), *fate)),
            );
        }
    }

    fn work(&self, woken: &mpsc::Receiver<()>) {
        self.recall();
        let mut pool = None;
        loop {
            while let Some(wait) = self.wait() {
                if wait > LINGER && pool.is_some() {
                    pool.take_if(|_| woken.recv_timeout(LINGER).is_err());
                } else {
                    let _either_way_look_again = woken.recv_timeout(wait);
                }
            }
            let interventions = self.runner.progress.borrow().interventions;
            let outcome = pool.take().map_or_else(own_pool, Ok).and_then(|own| {
                pool.insert(own).install(|| catching_panics(|| self.run_next(interventions)))
            });
            if let Err(cause) = outcome {
                tracing::error!(system = self.runner.system.name, "failed in {cause}");
                self.fail(cause, interventions);
            }
        }
    }

    /// How long there is nothing to do, unless something changes.
    fn wait(&self) -> Option<Duration> {
        let (progress, settle) = (self.runner.progress.borrow(), self.runner.system.keeping.settle);
        if !progress.has_work() {
            return Some(Duration::from_secs(3600));
        }
        let [first, last] = progress.settling.filter(|_| progress.at.finished == progress.at.closed)?;
        let left = |since: Instant, span: Duration| span.saturating_sub(since.elapsed());
        Some(left(last, settle).min(left(first, settle.saturating_mul(MOST_SETTLING))))
            .filter(|left| !left.is_zero())
    }

    /// Tries a write until the record takes it, holding the position still during each try. It is
    /// dropped if an operator has intervened since.
    fn persist(&self, interventions: u64, mut write: impl FnMut() -> Result<()>) {
        loop {
            let moving = self.runner.moving.lock();
            if self.runner.progress.borrow().interventions != interventions {
                break;
            }
            let Err(cause) = write() else { break };
            drop(moving);
            self.runner
                .monitor
                .lock()
                .raise(Alert::Record, || format!("cycles wait, since they cannot be stored: {cause}"));
            std::thread::sleep(PAUSE);
        }
        self.runner.monitor.lock().clear(&Alert::Record);
    }

    fn run_next(&self, interventions: u64) -> Result<()> {
        let Runner { system, ledger, progress, .. } = &*self.runner;
        let Progress { at, checkpoint, late_batches, heeded_batches, .. } = self.runner.progress();
        if heeded_batches < late_batches {
            self.persist(interventions, || {
                let at = ledger.go_back_to_stale()?;
                if at.next < at.finished {
                    tracing::info!(system = system.name, "reanalysing from cycle {}", at.next);
                }
                progress.send_modify(|progress| {
                    (progress.at, progress.heeded_batches) = (at, late_batches);
                    progress.settling.take_if(|_| progress.late_batches == late_batches);
                });
                Ok(())
            });
            return Ok(());
        }
        if at.next >= at.closed {
            return Ok(());
        }
        let (cycle, place) = (at.next, format!("cycle {}", at.next));
        let prior = if cycle == at.finished {
            checkpoint
        } else {
            ledger.prior(cycle, &system.problem).at(&place)?.into()
        };
        let observations =
            ledger.observations(system.schedule.steps_of(cycle), false, &system.problem).at(&place)?;
        let (mut analysis, review) =
            ranks::lead(system, cycle, &prior, observations, &*self.cache, |observations, cache| {
                system.run_and_review(cycle, &prior, observations, cache)
            })?;
        system.output.drop_steps(&mut analysis.estimates, &system.schedule);
        system.output.blank_variables(&mut analysis.estimates, &system.problem.grid);
        drop(prior);
        self.store(cycle, analysis, &review, interventions);
        self.release_cache();
        Ok(())
    }

    fn store(&self, cycle: u64, mut analysis: Analysis, review: &Review, interventions: u64) {
        let Runner { system, ledger, monitor, progress, .. } = &*self.runner;
        self.persist(interventions, || {
            let restart = ledger.restarted(cycle + 1)?;
            let at = ledger.commit(system, cycle, &analysis, review)?;
            let checkpoint: Checkpoint = restart.unwrap_or(std::mem::take(&mut analysis.checkpoint));
            let mut monitor = monitor.lock();
            monitor.observe(
                cycle,
                analysis.diagnostics.chi_squared,
                review.outcomes.iter().map(|outcome| {
                    (outcome.observation.station(&system.problem.grid), outcomes::fate(outcome.verdict))
                }),
            );
            monitor.count_cycle(
                &analysis.diagnostics,
                review
                    .outcomes
                    .iter()
                    .map(|outcome| (&outcome.observation.identity.variable, outcomes::fate(outcome.verdict))),
            );
            progress.send_modify(|progress| {
                progress.at = at;
                if at.next == at.finished {
                    progress.checkpoint = checkpoint.into();
                }
            });
            Ok(())
        });
    }

    /// Lets go of the entries that neither the next cycle nor a reanalysis can ask for.
    fn release_cache(&self) {
        let (at, reach) = (self.runner.progress.borrow().at, self.runner.system.keeping.reanalysis);
        if let Ok(keys) =
            self.runner.ledger.cached(at.next.saturating_sub(reach.saturating_add(1))..at.finished)
        {
            self.cache.release_all_but(&keys);
        }
    }

    /// Opens the unfinished windows again, so that an observation that broke one can be corrected.
    fn fail(&self, cause: Error, interventions: u64) {
        let Runner { system, ledger, progress, .. } = &*self.runner;
        self.persist(interventions, || {
            let before = progress.borrow().at;
            let at = ledger.reopen(before.finished, *system.schedule.steps_of(before.finished).start())?;
            progress.send_modify(|progress| {
                (progress.at, progress.failure) = (at, Some(cause.clone()));
                progress.failures += 1;
            });
            Ok(())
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
        ledgers[0].append(&[observe(0), observe(1)], &system).unwrap();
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
        assert!(runner.ledger.cycles(0..2).unwrap().is_empty());
        assert_eq!(runner.ledger.close(0).unwrap().closed, 0);
    }
}
