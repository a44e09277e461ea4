//! Notices when a system is in trouble, and says so once. It also keeps the system's counters.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

use super::runner::Runner;
use crate::cycle::Monitoring;
use crate::method::Diagnostics;
use crate::remote::v1::outcome::Fate;
use crate::system::System;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Alert {
    Record,
    Behind,
    Diverging,
    Silent(String),
    /// The observations without a station count as one, with an empty name.
    Rejected(String),
}

/// The cycles in a row that raise or clear the alert of divergence, or raise that of rejection.
const RUN: u32 = 5;
/// Station names come from clients, so their number needs a bound.
const MOST_STATIONS: usize = 100_000;
/// A station that has been silent for this many cycles is taken to be gone.
const FORGOTTEN: u64 = 10_000;

struct Habit {
    last_cycle: u64,
    /// The usual number of cycles between its reports; zero until it has made two.
    gap: f64,
    /// The cycles in a row in which all that it sent failed a check.
    rejections: u32,
}

/// Since the daemon started.
#[derive(Clone, Default)]
pub struct Counters {
    /// Pushed observations, by what the push said of them.
    pub pushed: BTreeMap<&'static str, u64>,
    /// Observations that cycles judged, by variable.
    pub judged: BTreeMap<String, BTreeMap<Fate, u64>>,
    pub cycles: u64,
    pub seconds: f64,
    pub iterations: u64,
    pub cache_hits: u64,
    pub cache_misses: u64,
    pub chi_squared: f64,
}

pub struct Monitor {
    system: String,
    settings: Monitoring,
    pub alerts: BTreeMap<Alert, String>,
    pub counters: Counters,
    stations: BTreeMap<String, Habit>,
    /// The first cycle that it has not seen.
    unseen: u64,
    /// Cycles in a row that disagree with the present state of the alert of divergence.
    run: u32,
}

impl Monitor {
    pub fn new(system: &System) -> Self {
        Self {
            system: system.name.clone(),
            settings: system.monitoring,
            alerts: BTreeMap::new(),
            counters: Counters::default(),
            stations: BTreeMap::new(),
            unseen: 0,
            run: 0,
        }
    }

    pub fn raise(&mut self, alert: Alert, message: impl FnOnce() -> String) {
        self.alerts.entry(alert).or_insert_with(|| {
            let message = message();
            tracing::warn!(system = self.system, "{message}");
            message
        });
    }

    pub fn clear(&mut self, alert: &Alert) {
        if let Some(message) = self.alerts.remove(alert) {
            tracing::info!(system = self.system, "no longer so: {message}");
        }
    }

    pub fn go_back_to(&mut self, cycle: u64) {
        self.unseen = self.unseen.min(cycle);
    }

    /// Takes in a cycle or a revision, and the station and fate of each of its observations.
    pub fn observe<'a>(
        &mut self,
        cycle: u64,
        chi_squared: f64,
        observations: impl Iterator<Item = (&'a str, Fate)>,
    ) {
        let mut all_failed = BTreeMap::new();
        for (station, fate) in observations {
            *all_failed.entry(station).or_insert(true) &=
                !matches!(fate, Fate::Used | Fate::Evaluated | Fate::Blocked);
        }
        all_failed.into_iter().for_each(|(station, failed)| self.hear_from(station, cycle, failed));
        if cycle >= self.unseen {
            self.unseen = cycle + 1;
            self.check_fit(cycle, chi_squared);
            self.check_silence(cycle);
        }
    }

    fn hear_from(&mut self, station: &str, cycle: u64, failed: bool) {
        let has_room = self.stations.len() < MOST_STATIONS;
        let habit = match self.stations.get_mut(station) {
            Some(habit) if habit.last_cycle < cycle => habit,
            None if has_room => self.stations.entry(station.into()).or_insert(Habit {
                last_cycle: cycle,
                gap: 0.0,
                rejections: 0,
            }),
            _ => return,
        };
        let gap = (cycle - habit.last_cycle) as f64;
        let rejections = if failed { habit.rejections.saturating_add(1) } else { 0 };
        *habit = Habit {
            last_cycle: cycle,
            gap: if habit.gap == 0.0 { gap } else { 0.8 * habit.gap + 0.2 * gap },
            rejections,
        };
        self.clear(&Alert::Silent(station.into()));
        match (rejections, Alert::Rejected(station.into())) {
            (0, alert) => self.clear(&alert),
            (RUN.., alert) if station.is_empty() => {
                self.raise(alert, || "quality control rejects every observation that has no station".into())
            }
            (RUN.., alert) => {
                self.raise(alert, || format!("quality control rejects all that station {station:?} sends"))
            }
            _ => {}
        }
    }

    fn check_fit(&mut self, cycle: u64, chi_squared: f64) {
        if chi_squared == 0.0 {
            return;
        }
        let is_high = chi_squared > self.settings.divergence;
        self.run = if is_high != self.alerts.contains_key(&Alert::Diverging) { self.run + 1 } else { 0 };
        match (self.run == RUN, is_high) {
            (true, true) => self.raise(Alert::Diverging, || {
                format!("the filter is diverging: chi-squared per observation is {chi_squared:.1} at cycle {cycle}, and should be near 1")
            }),
            (true, false) => self.clear(&Alert::Diverging),
            (false, _) => {}
        }
        self.run %= RUN;
    }

    fn check_silence(&mut self, cycle: u64) {
        let mut stations = std::mem::take(&mut self.stations);
        stations.retain(|station, &mut Habit { last_cycle, gap, .. }| {
            let silence = cycle.saturating_sub(last_cycle);
            if silence > FORGOTTEN {
                [Alert::Silent, Alert::Rejected].iter().for_each(|alert| self.clear(&alert(station.clone())));
            } else if !station.is_empty()
                && gap > 0.0
                && silence >= self.settings.silence
                && silence as f64 >= 3.0 * gap
            {
                self.raise(Alert::Silent(station.clone()), || {
                    format!("station {station:?} has been silent since cycle {last_cycle}")
                });
            }
            silence <= FORGOTTEN
        });
        self.stations = stations;
    }

    pub fn count_cycle<'a>(
        &mut self,
        diagnostics: &Diagnostics,
        fates: impl Iterator<Item = (&'a String, Fate)>,
    ) {
        let counters = &mut self.counters;
        counters.cycles += 1;
        counters.seconds += diagnostics.seconds;
        counters.iterations += diagnostics.iterations;
        counters.cache_hits += diagnostics.cache_hits;
        counters.cache_misses += diagnostics.cache_misses;
        counters.chi_squared = diagnostics.chi_squared;
        for (variable, fate) in fates {
            *counters.judged.entry(variable.clone()).or_default().entry(fate).or_default() += 1;
        }
    }
}

/// Keeps a system's gRPC health up to date, and notices when it falls behind: when it has been
/// cycling for two windows' time, and more than one window still waits.
pub async fn keep_watch(runner: Arc<Runner>, health: HealthReporter) {
    let (mut changes, mut busy_since, mut was_healthy) = (runner.subscribe(), Instant::now(), None);
    loop {
        let (waiting, is_healthy) = {
            let progress = changes.borrow_and_update();
            (progress.at.closed - progress.at.next, progress.failure.is_none())
        };
        let is_healthy = {
            let mut monitor = runner.monitor.lock();
            if waiting == 0 {
                busy_since = Instant::now();
                monitor.clear(&Alert::Behind);
            } else if waiting > 1
                && busy_since.elapsed().as_secs_f64() > 2.0 * runner.system.schedule.window_seconds()
            {
                monitor
                    .raise(Alert::Behind, || format!("the system is falling behind: {waiting} windows wait"));
            }
            is_healthy && !monitor.alerts.contains_key(&Alert::Record)
        };
        if was_healthy.replace(is_healthy) != Some(is_healthy) {
            let status = if is_healthy { ServingStatus::Serving } else { ServingStatus::NotServing };
            health.set_service_status(format!("systems/{}", runner.system.name), status).await;
        }
        let _either_way_look_again =
            tokio::time::timeout(Duration::from_millis(200), changes.changed()).await;
    }
}
