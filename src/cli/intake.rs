//! Reports what became of each row of the observation files.

use std::collections::BTreeMap;

use super::files::Origin;
use super::terminal;
use crate::daemon::Tally;
use crate::error::{Error, Kind, Result, bail, error};

/// Refusals that are printed, in all and for one reason; the rest are only counted.
const SHOWN: u64 = 1000;
const SHOWN_ALIKE: u64 = 50;

/// The account of the rows so far.
pub struct Intake {
    pub max_empty_windows: u64,
    pub judged: u64,
    /// Accepted, corrected, duplicate, missing, late, refused and reanalysed.
    counts: [u64; 7],
    /// The refusals that were printed, by their reason without its digits.
    shown: BTreeMap<String, u64>,
    /// For each cycle that has rows, the first of them.
    windows: BTreeMap<u64, Origin>,
}

impl Intake {
    pub fn new(max_empty_windows: u64) -> Self {
        Self {
            max_empty_windows,
            judged: 0,
            counts: [0; 7],
            shown: BTreeMap::new(),
            windows: BTreeMap::new(),
        }
    }

    /// Takes in the answer to a batch.
    pub fn record(&mut self, origins: &[Origin], tally: &Tally) {
        let origin = |position: i32| origins.get(position as usize).cloned().unwrap_or_default();
        let mut shown: u64 = self.shown.values().sum();
        for refusal in &tally.refusals {
            if shown == SHOWN {
                break;
            }
            let alike = self.shown.entry(refusal.reason.replace(char::is_numeric, "")).or_default();
            if *alike < SHOWN_ALIKE {
                (*alike, shown) = (*alike + 1, shown + 1);
                terminal::note(format_args!("refused: {}: {}", origin(refusal.position), refusal.reason));
            }
        }
        for window in &tally.windows {
            self.windows.entry(window.cycle as u64).or_insert_with(|| origin(window.position));
        }
        let counts = [
            tally.accepted_count,
            tally.corrected_count,
            tally.duplicate_count,
            tally.missing_count,
            tally.late_count,
            tally.refused_count,
            tally.reanalysed_count,
        ];
        self.counts.iter_mut().zip(counts).for_each(|(total, count)| *total += count as u64);
        self.judged += origins.len() as u64;
    }

    pub fn summarise(&self) {
        let [accepted, corrected, duplicate, missing, late, refused, reanalysed] = self.counts;
        let again = if reanalysed > 0 { format!("; {reanalysed} for a reanalysis") } else { String::new() };
        let corrections =
            if corrected > 0 { format!(" ({corrected} as corrections)") } else { String::new() };
        terminal::note(format_args!(
            "{accepted} accepted{corrections}, {duplicate} duplicate, {missing} missing, {late} late, {refused} refused{again}"
        ));
    }

    /// The cycle that holds the latest row.
    pub fn last_cycle(&self) -> Option<u64> {
        self.windows.keys().next_back().copied()
    }

    /// Adds the row after the gap to an error about a run of empty windows. `closed` windows were.
    pub fn blame(&self, cause: Error, closed: u64) -> Error {
        let mut next = closed;
        let after_gap = self
            .windows
            .range(closed..)
            .find(|&(&cycle, _)| cycle - std::mem::replace(&mut next, cycle + 1) > self.max_empty_windows);
        match after_gap.filter(|_| cause.kind == Kind::OutOfRange) {
            Some((_, origin)) => error!(
                OutOfRange,
                "{origin}: this row's time is probably wrong: {cause}; correct it, or raise --max-empty-windows"
            ),
            None => cause,
        }
    }

    /// Fails if any row was refused.
    pub fn verdict(&self) -> Result<()> {
        let (refused, shown) = (self.counts[5], self.shown.values().sum::<u64>());
        if refused == 0 {
            return Ok(());
        }
        let some = if shown < refused { format!(", {shown} of them shown above") } else { String::new() };
        let rest = if refused < self.judged { "; the rest were kept" } else { "" };
        bail!(Invalid, "{refused} of {} rows refused{some}{rest}", self.judged)
    }
}
