//! The Prometheus metrics, gathered anew for each scrape.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

use crate::daemon::runner::Runner;
use crate::error::{Result, error};

type Labels = Vec<(&'static str, String)>;

pub fn render(runners: &[Arc<Runner>]) -> Result<String> {
    let mut registry = Registry::with_prefix("varcast");
    let [closed, finished, waiting, time, failed, alerts, chi_squared] = [
        ("closed_windows", "Windows that are closed"),
        ("finished_cycles", "Cycles whose analyses stand"),
        ("waiting_cycles", "Cycles that are due, with those of a reanalysis"),
        ("analysis_timestamp_seconds", "The time of the latest analysis, or of the background"),
        ("failed", "Whether the system has failed"),
        ("alerts", "Alerts that are raised"),
        ("chi_squared", "Chi-squared per observation in the last cycle that ran"),
    ]
    .map(|(name, help)| {
        let family = Family::<Labels, Gauge<f64, AtomicU64>>::default();
        registry.register(name, help, family.clone());
        family
    });
    let [pushed, judged, cycles, seconds, iterations, hits, misses, failures] = [
        ("pushed_observations", "Observations that were pushed, by the answer"),
        ("judged_observations", "Observations that cycles judged, by variable and fate"),
        ("cycles", "Cycles that ran, revisions included"),
        ("cycle_seconds", "Time spent computing them"),
        ("iterations", "Inner iterations"),
        ("cache_hits", "Cache entries that were found"),
        ("cache_misses", "Cache entries that were not found"),
        ("failures", "Cycles that failed"),
    ]
    .map(|(name, help)| {
        let family = Family::<Labels, Counter<f64, AtomicU64>>::default();
        registry.register(name, help, family.clone());
        family
    });
    for runner in runners {
        let (system, progress) = (&runner.system, runner.progress());
        let (counters, alert_count) = {
            let monitor = runner.monitor.lock();
            (monitor.counters.clone(), monitor.alerts.len())
        };
        let with = |more: &[(&'static str, &str)]| -> Labels {
            [("system", system.name.as_str())]
                .iter()
                .chain(more)
                .map(|&(label, value)| (label, value.into()))
                .collect()
        };
        for (gauge, value) in [
            (&closed, progress.at.closed as f64),
            (&finished, progress.at.finished as f64),
            (&waiting, (progress.at.closed - progress.at.next) as f64),
            (
                &time,
                system
                    .schedule
                    .time(progress.at.finished * system.schedule.window)?
                    .as_duration()
                    .as_secs_f64(),
            ),
            (&failed, progress.failure.is_some().into()),
            (&alerts, alert_count as f64),
            (&chi_squared, counters.chi_squared),
        ] {
            gauge.get_or_create(&with(&[])).set(value);
        }
        for (counter, value) in [
            (&cycles, counters.cycles as f64),
            (&seconds, counters.seconds),
            (&iterations, counters.iterations as f64),
            (&hits, counters.cache_hits as f64),
            (&misses, counters.cache_misses as f64),
            (&failures, progress.failures as f64),
        ] {
            counter.get_or_create(&with(&[])).inc_by(value);
        }
        for (fate, count) in counters.pushed {
            pushed.get_or_create(&with(&[("fate", fate)])).inc_by(count as f64);
        }
        for (variable, fates) in &counters.judged {
            for (fate, &count) in fates {
                judged
                    .get_or_create(&with(&[
                        ("variable", variable),
                        ("fate", &fate.as_str_name().to_lowercase()),
                    ]))
                    .inc_by(count as f64);
            }
        }
    }
    let mut text = String::new();
    prometheus_client::encoding::text::encode(&mut text, &registry).map_err(|cause| error!(Io, "{cause}"))?;
    Ok(text)
}
