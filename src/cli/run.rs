//! `varcast run`: the daemon's cycles, from files to files.

use std::path::PathBuf;

use clap::Args;

use super::files::Files;
use super::query::ProductFlags;
use super::{SystemFile, terminal};
use crate::cycle::{Lead, Products, Tracker, refuse_long_gap};
use crate::daemon::settings;
use crate::error::{Context, Result};
use crate::formats::states::{Column, Format, StateWriter};
use crate::formats::time::Period;
use crate::method::cache::{Cache, InMemory};
use crate::method::{Diagnostics, Estimate};
use crate::remote::ranks;
use crate::store::Lock;
use crate::store::cache::DiskCache;

#[derive(Args)]
pub struct Run {
    #[command(flatten)]
    system: SystemFile,

    /// Where to write analysis.csv, cycles.csv and forecast.csv
    #[arg(long, value_name = "DIR", required_unless_present = "dry_run")]
    out: Option<PathBuf>,

    /// Also forecast this far from the last analysis, such as 6h
    #[arg(long, value_name = "SPAN")]
    lead: Option<Period>,

    /// The form of the analyses and the forecast
    #[arg(long, default_value = "csv")]
    format: Format,

    /// Keep eigenpairs and projections in this directory, and start from those of earlier runs
    #[arg(long, value_name = "DIR")]
    cache_dir: Option<PathBuf>,

    /// The disk space that it may take
    #[arg(long, value_name = "MB", requires = "cache_dir", default_value = settings::DEFAULT_CACHE_MB)]
    cache_mb: u64,

    #[command(flatten)]
    files: Files,

    #[command(flatten)]
    products: ProductFlags,
}

impl Run {
    pub fn run(self) -> Result<()> {
        let (system, products) = (self.system.load()?, Products::from(self.products));
        let members = products.members_needed()?;
        let Some(_lead) = ranks::join(&[&system], &system.settings)? else { return Ok(()) };
        let Some(out) = self.out.filter(|_| !self.files.dry_run) else {
            return self.files.open(system.files.clone(), true)?.show();
        };
        let (intake, mut windows) = self.files.admit(&system)?;
        let cycles = intake.last_cycle().map_or(0, |last| last + 1);
        let next_observed = |cycle| Ok(windows.range(cycle..).next().map(|(&cycle, _)| cycle));
        refuse_long_gap(0, cycles, intake.max_empty_windows, next_observed)
            .map_err(|cause| intake.blame(cause, 0))?;
        if let Some(lead) = self.lead {
            system.schedule.lead_steps(cycles * system.schedule.window, Lead::Period(lead)).at("--lead")?;
        }

        let (mut checkpoint, lock) =
            (system.problem.first_checkpoint(), self.cache_dir.as_deref().map(Lock::take).transpose()?);
        let cache: Box<dyn Cache> = match &lock {
            Some(lock) => {
                let disk = DiskCache::open(lock, settings::cache_budget(self.cache_mb)?)?;
                checkpoint.cached = disk.entries(Some(&system.name)).iter().map(|entry| entry.key).collect();
                Box::new(disk.shelf(&system.name))
            }
            None => Box::new(InMemory::default()),
        };

        std::fs::create_dir_all(&out).at(out.display())?;
        let path = |name: &str| {
            out.join(name).with_extension(if self.format == Format::Netcdf { "nc" } else { "csv" })
        };
        // An earlier forecast must not pass for this run's, even if a cycle fails.
        let forecast =
            self.lead.map(|_| StateWriter::create(Some(&path("forecast")), self.format)).transpose()?;
        for other in ["forecast.csv", "forecast.nc"].map(|name| out.join(name)) {
            if other.exists() && (forecast.is_none() || other != path("forecast")) {
                terminal::note(format_args!("warning: {} is not of this run", other.display()));
            }
        }
        let elements = system.output.elements(&system.problem.grid);
        let labels = system.problem.grid.labels(&elements);
        let write = |writer: &mut StateWriter, estimate: &Estimate, columns: &[Column]| {
            let [mean, std]: [Vec<f64>; 2] = [&estimate.mean, &estimate.std]
                .map(|values| elements.iter().filter_map(|&i| values.get(i).copied()).collect());
            writer
                .write(system.schedule.time(estimate.step)?, &labels, &mean, &std, columns)
                .at(out.display())
        };
        let (mut analyses, mut log) = (
            StateWriter::create(Some(&path("analysis")), self.format)?,
            csv::Writer::from_path(out.join("cycles.csv")).at(out.display())?,
        );
        log.write_record(
            ["cycle", "time"].into_iter().chain(columns(&Diagnostics::default()).map(|column| column.0)),
        )?;
        let bar = terminal::progress(cycles, "cycles");
        for cycle in 0..cycles {
            let observations = windows.remove(&cycle).unwrap_or_default().into_values().collect();
            let mut analysis =
                ranks::lead(&system, cycle, &checkpoint, observations, &*cache, |observations, cache| {
                    system.run(cycle, &checkpoint, observations, cache)
                })?;
            system.output.drop_steps(&mut analysis.estimates, &system.schedule);
            analysis.estimates.iter().try_for_each(|estimate| write(&mut analyses, estimate, &[]))?;
            let first = [
                cycle.to_string(),
                system.schedule.time(*system.schedule.steps_of(cycle).end())?.to_string(),
            ];
            log.write_record(first.into_iter().chain(columns(&analysis.diagnostics).map(|column| column.1)))?;
            checkpoint = analysis.checkpoint;
            cache.release_all_but(&checkpoint.cached);
            bar.inc(1);
        }
        analyses.finish().and(log.flush().map_err(Into::into)).at(out.display())?;
        if let Some((lead, mut forecast)) = self.lead.zip(forecast) {
            let mut tracker = Tracker::new(&products, &elements);
            system
                .forecast(cycles, &checkpoint, Lead::Period(lead), members, &mut |estimate, members| {
                    write(&mut forecast, &estimate, &tracker.columns(members))
                })
                .at("the forecast")?;
            forecast.finish().at(out.display())?;
        }
        intake.verdict()
    }
}

/// The columns of cycles.csv, by name and value.
fn columns(diagnostics: &Diagnostics) -> impl Iterator<Item = (&'static str, String)> {
    macro_rules! named {
        ($($field:ident),*) => { [$((stringify!($field), diagnostics.$field.to_string())),*] };
    }
    named![
        observations,
        rejected,
        seconds,
        cost_before,
        cost_after,
        solver,
        outer_loops,
        iterations,
        hessian_products,
        hessian_seconds,
        solver_seconds,
        solver_bytes,
        residual,
        solution_values,
        stopped_short,
        cache_hits,
        cache_misses,
        cache_refreshes,
        cache_bytes,
        inflation,
        projection_rank,
        projection_error
    ]
    .into_iter()
}
