//! What `push` and `run` share: reading observation files, and reporting what became of each row.

use std::collections::BTreeMap;
use std::path::PathBuf;

use clap::Args;

use super::terminal;
use crate::daemon::Tally;
use crate::error::{Error, Kind, Result, bail, error};
use crate::formats::observations::{self, Report};
use crate::observation::{Identity, Observation};
use crate::store::Fate;
use crate::system::System;

#[derive(Args)]
pub struct Files {
    /// Observation files: CSV with time, value, sigma and a place
    #[arg(value_name = "FILE", required = true)]
    files: Vec<PathBuf>,

    /// The longest run of empty windows to cross on the way to the latest row [default: 200]
    #[arg(long, value_name = "N")]
    pub max_empty_windows: Option<u32>,
}

/// Rows in a batch. With the longest valid names, a batch is still well under the request limit.
pub const BATCH: usize = 5000;

/// Refusals that are printed; the rest are only counted.
const SHOWN: u64 = 1000;

/// The account of the rows so far.
pub struct Intake<'a> {
    files: &'a Files,
    /// For each row, its file and its line.
    origins: Vec<(usize, u64)>,
    judged: usize,
    /// Accepted, corrected, duplicate, missing, late and refused.
    counts: [u64; 6],
    /// For each cycle that has rows, the first of them.
    windows: BTreeMap<u64, usize>,
}

/// The observations that stand in each cycle.
pub type Windows = BTreeMap<u64, BTreeMap<Identity, Observation>>;

impl Files {
    pub fn is_empty(&self) -> bool {
        self.files.is_empty()
    }

    /// Reads the files, and judges their rows as a daemon would.
    pub fn admit(&self, system: &System) -> Result<(Intake<'_>, Windows)> {
        let (mut intake, reports) = self.read()?;
        let (mut windows, mut reports) = (Windows::new(), reports.into_iter());
        while reports.len() > 0 {
            let mut store = |new: Observation| match windows
                .entry(system.schedule.cycle_of(new.step))
                .or_default()
                .insert(new.identity.clone(), new.clone())
            {
                None => Fate::Accepted,
                Some(old) if old == new => Fate::Duplicate,
                Some(_) => Fate::Corrected,
            };
            intake.record(&Tally::of(system, reports.by_ref().take(BATCH).map(Ok), |valid| {
                Ok(valid.into_iter().map(&mut store).collect())
            })?);
        }
        intake.summarise();
        Ok((intake, windows))
    }

    /// Reads every file to its end, so that a row that cannot be parsed stops everything.
    pub fn read(&self) -> Result<(Intake<'_>, Vec<Report>)> {
        let (mut origins, mut reports) = (Vec::new(), Vec::new());
        for (file, path) in self.files.iter().enumerate() {
            for (line, report) in observations::read(path)? {
                origins.push((file, line));
                reports.push(report);
            }
        }
        Ok((Intake { files: self, origins, judged: 0, counts: [0; 6], windows: BTreeMap::new() }, reports))
    }
}

impl Intake<'_> {
    fn origin(&self, row: usize) -> String {
        self.origins.get(row).map_or_else(String::new, |&(file, line)| {
            format!("{} line {line}", self.files.files[file].display())
        })
    }

    /// Takes in the answer to the next batch.
    pub fn record(&mut self, tally: &Tally) {
        for refusal in tally.refusals.iter().take(SHOWN.saturating_sub(self.counts[5]) as usize) {
            terminal::note(format_args!(
                "refused: {}: {}",
                self.origin(self.judged + refusal.position as usize),
                refusal.reason
            ));
        }
        for window in &tally.windows {
            self.windows.entry(window.cycle as u64).or_insert(self.judged + window.position as usize);
        }
        let counts = [
            tally.accepted_count,
            tally.corrected_count,
            tally.duplicate_count,
            tally.missing_count,
            tally.late_count,
            tally.refused_count,
        ];
        self.counts.iter_mut().zip(counts).for_each(|(total, count)| *total += count as u64);
        self.judged += (counts.iter().sum::<i32>() - tally.corrected_count) as usize;
    }

    pub fn judged(&self) -> usize {
        self.judged
    }

    pub fn summarise(&self) {
        let [accepted, corrected, duplicate, missing, late, refused] = self.counts;
        let corrections =
            if corrected > 0 { format!(" ({corrected} as corrections)") } else { String::new() };
        terminal::note(format_args!(
            "{accepted} accepted{corrections}, {duplicate} duplicate, {missing} missing, {late} late, {refused} refused"
        ));
    }

    /// The cycle that holds the latest row.
    pub fn last_cycle(&self) -> Option<u64> {
        self.windows.keys().next_back().copied()
    }

    pub fn max_empty_windows(&self) -> u64 {
        self.files.max_empty_windows.unwrap_or(200).into()
    }

    /// Adds the row after the gap to an error about a run of empty windows. `closed` windows were.
    pub fn blame(&self, cause: Error, closed: u64) -> Error {
        let mut next = closed;
        let after_gap = self
            .windows
            .range(closed..)
            .find(|&(&cycle, _)| cycle - std::mem::replace(&mut next, cycle + 1) > self.max_empty_windows());
        match after_gap.filter(|_| cause.kind == Kind::OutOfRange) {
            Some((_, &row)) => error!(
                OutOfRange,
                "{}: this row's time is probably wrong: {cause}; correct it, or raise --max-empty-windows",
                self.origin(row)
            ),
            None => cause,
        }
    }

    /// Fails if any row was refused.
    pub fn verdict(&self) -> Result<()> {
        match self.counts[5] {
            0 => Ok(()),
            refused if refused > SHOWN => bail!(
                Invalid,
                "{refused} rows were refused, the first {SHOWN} of them shown above; the rest were kept"
            ),
            refused => bail!(Invalid, "{refused} of {} rows refused; the rest were kept", self.judged),
        }
    }
}
