//! The observation files that `push`, `run`, `compare` and `fit` are given.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use clap::Args;

use super::intake::Intake;
use super::terminal;
use crate::daemon::Tally;
use crate::error::{Context, Result};
use crate::formats::layout::Layout;
use crate::formats::observations::{self, Reading, Report};
use crate::observation::{Identity, Observation};
use crate::store::Fate;
use crate::system::System;

#[derive(Args)]
pub struct Files {
    /// Observation files: tables, DART obs_seq or NetCDF; - is standard input
    #[arg(value_name = "FILE", required = true)]
    files: Vec<PathBuf>,

    /// The longest run of empty windows to cross on the way to the latest row [default: 200]
    #[arg(long, value_name = "N")]
    pub max_empty_windows: Option<u32>,

    /// Show how the files are understood, and do nothing else
    #[arg(long)]
    pub dry_run: bool,

    #[command(flatten)]
    pub layout: Layout,
}

/// Rows in a batch. With the longest valid names, a batch is still well under the request limit.
pub const BATCH: usize = 5000;

/// A file and a line.
#[derive(Clone, Default)]
pub struct Origin(Arc<str>, u64);

impl std::fmt::Display for Origin {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(out, "{} line {}", self.0, self.1)
    }
}

/// Files that can be read more than once.
pub struct Sources {
    files: Vec<(Arc<str>, PathBuf)>,
    /// Copies of those that are pipes.
    _copies: Vec<tempfile::TempPath>,
    layout: Layout,
    /// The columns, variables and stations that the flags name.
    named: Vec<String>,
    needs_sigma: bool,
}

/// The observations that stand in each cycle.
pub type Windows = BTreeMap<u64, BTreeMap<Identity, Observation>>;

impl Files {
    pub fn is_empty(&self) -> bool {
        self.files.is_empty()
    }

    /// `defaults` are the system's; the flags outrank them.
    pub fn open(&self, defaults: Layout, needs_sigma: bool) -> Result<Sources> {
        self.layout.check()?;
        let (mut files, mut copies) = (Vec::new(), Vec::new());
        for path in &self.files {
            let is_input = path == Path::new("-");
            let name: Arc<str> =
                if is_input { "standard input".into() } else { path.to_string_lossy().into() };
            if !is_input && std::fs::metadata(path).at(&name)?.is_file() {
                files.push((name, path.clone()));
                continue;
            }
            let mut pipe: Box<dyn std::io::Read> = if is_input {
                Box::new(std::io::stdin())
            } else {
                Box::new(std::fs::File::open(path).at(&name)?)
            };
            let mut copy = tempfile::NamedTempFile::new()?;
            std::io::copy(&mut pipe, &mut copy).at(&name)?;
            files.push((name, copy.path().into()));
            copies.push(copy.into_temp_path());
        }
        let named = self.layout.names().map(String::from).collect();
        Ok(Sources { files, _copies: copies, layout: self.layout.clone().or(defaults), named, needs_sigma })
    }

    pub fn intake(&self) -> Intake {
        Intake::new(self.max_empty_windows.unwrap_or(200).into())
    }

    /// Reads the files, and judges their rows as a daemon would.
    pub fn admit(&self, system: &System) -> Result<(Intake, Windows)> {
        let (mut intake, mut windows, mut judged) = (self.intake(), Windows::new(), Vec::new());
        self.open(system.files.clone(), true)?.batches(true, &mut |origins, reports| {
            let mut store = |new: Observation| match windows
                .entry(system.schedule.cycle_of(new.step))
                .or_default()
                .insert(new.identity.clone(), new.clone())
            {
                Some(old) if old == new => Fate::Duplicate,
                old => Fate::Accepted { corrects: old.is_some(), reanalysed: false },
            };
            judged.push((
                origins,
                Tally::of(system, 0, reports.into_iter().map(Ok), |valid| {
                    Ok(valid.into_iter().map(&mut store).collect())
                })?,
            ));
            Ok(())
        })?;
        judged.iter().for_each(|(origins, tally)| intake.record(origins, tally));
        intake.summarise();
        Ok((intake, windows))
    }
}

impl Sources {
    /// Returns those of the flags' names that no file has.
    fn read_each(
        &self,
        take: &mut dyn FnMut(Origin, Report) -> Result<()>,
        done: &mut dyn FnMut(&str, Reading) -> Result<()>,
    ) -> Result<Vec<String>> {
        let mut unmatched = self.named.clone();
        for (name, path) in &self.files {
            let reading =
                observations::read(path, name, &self.layout, self.needs_sigma, &mut |line, report| {
                    take(Origin(name.clone(), line), report)
                })?;
            unmatched.retain(|name| reading.unmatched.contains(name));
            done(name, reading)?;
        }
        Ok(unmatched)
    }

    /// Returns the number of reports. `warns` is for the first of several passes.
    pub fn read(&self, warns: bool, take: &mut dyn FnMut(Origin, Report) -> Result<()>) -> Result<u64> {
        let mut total = 0;
        let unmatched = self.read_each(take, &mut |_, reading| {
            total += reading.reports;
            warns.then(|| warn(&reading));
            Ok(())
        })?;
        warns.then(|| warn_unmatched(unmatched));
        Ok(total)
    }

    /// There is always a last batch, if only an empty one.
    pub fn batches(
        &self,
        warns: bool,
        take: &mut dyn FnMut(Vec<Origin>, Vec<Report>) -> Result<()>,
    ) -> Result<()> {
        let (mut origins, mut reports) = (Vec::new(), Vec::new());
        self.read(warns, &mut |origin, report| {
            if reports.len() == BATCH {
                take(std::mem::take(&mut origins), std::mem::take(&mut reports))?;
            }
            origins.push(origin);
            reports.push(report);
            Ok(())
        })?;
        take(origins, reports)
    }

    /// Prints how each file is understood, and its first reports.
    pub fn show(&self) -> Result<()> {
        let seen = std::cell::RefCell::new((Vec::new(), 0u64, None));
        let mut take = |origin: Origin, Report { time, variable, place, source, value, sigma }: Report| {
            let (rows, missing, span) = &mut *seen.borrow_mut();
            *missing += u64::from(value.is_nan());
            *span = Some(span.map_or((time, time), |(first, last)| (time.min(first), time.max(last))));
            let coordinates = [
                ("index", place.index.map(|index| index as f64)),
                ("x", place.x),
                ("y", place.y),
                ("lat", place.lat),
                ("lon", place.lon),
            ];
            let at = || {
                coordinates
                    .iter()
                    .filter_map(|(axis, value)| Some(format!("{axis}={}", (*value)?)))
                    .collect::<Vec<_>>()
                    .join(",")
            };
            rows.extend((rows.len() < 12).then(|| {
                vec![
                    origin.1.to_string(),
                    time.to_string(),
                    variable,
                    place.station,
                    at(),
                    source,
                    value.to_string(),
                    sigma.to_string(),
                ]
            }));
            Ok(())
        };
        self.read_each(&mut take, &mut |name, reading| {
            let (rows, missing, span) = seen.take();
            let span = span.map(|(first, last)| format!(", from {first} to {last}")).unwrap_or_default();
            terminal::print(format_args!(
                "{name}: {}\n{} observations, {missing} of them missing{span}. The first:\n",
                reading.description, reading.reports
            ))?;
            terminal::print_table(
                &["line", "time", "variable", "station", "place", "source", "value", "sigma"],
                &rows,
            )?;
            warn(&reading);
            Ok(())
        })
        .map(warn_unmatched)
    }
}

fn warn_unmatched(names: Vec<String>) {
    for name in names {
        terminal::note(format_args!(
            "warning: a flag names {name:?}, which is no column, variable or station of the files"
        ));
    }
}

fn warn(reading: &Reading) {
    reading.warnings.iter().for_each(|warning| terminal::note(format_args!("warning: {warning}")));
    if let (count, Some(first)) = &reading.skipped {
        terminal::note(format_args!(
            "warning: {count} rows could not be parsed and were skipped; the first is {first}"
        ));
    }
}
