//! Steps, windows and their times.

use std::ops::RangeInclusive;

use jiff::tz::Offset;
use jiff::{SignedDuration, Span, Timestamp};

use crate::error::{Result, bail, error};
use crate::formats::settings::Table;
use crate::formats::time::{self, Period};

#[derive(Clone, Debug)]
pub struct Schedule {
    pub start: Timestamp,
    /// Calendar months are counted where the start was written: local midnight stays midnight.
    offset: Offset,
    pub step: Period,
    pub window: u64,
    pub trigger: Trigger,
}

/// What closes a window, besides a client.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Trigger {
    Advance,
    Clock { cutoff: SignedDuration, grace: SignedDuration },
}

/// How far ahead a forecast goes.
#[derive(Clone, Copy, Debug)]
pub enum Lead {
    Period(Period),
    Steps(u64),
}

/// The longest forecast, in steps.
const MAX_LEAD: u64 = 100_000;

pub(super) fn fixed(text: &str) -> Result<SignedDuration> {
    match text.parse()? {
        Period::Fixed(duration) => Ok(duration),
        Period::Months(_) => bail!(Invalid, "months differ in length; give it in days"),
    }
}

impl Schedule {
    pub fn new(start: Timestamp, offset: Offset, step: Period, window: u64) -> Result<Self> {
        // Shorter steps could outnumber a 64-bit integer between two valid times.
        if step.seconds() < 1e-6 {
            bail!(Invalid, "it must be positive, and at least a microsecond");
        }
        Ok(Self { start, offset, step, window, trigger: Trigger::Advance })
    }

    pub fn read(table: &Table) -> Result<Self> {
        let (start, offset) =
            table.parsed("start", time::instant_and_offset)?.ok_or_else(|| table.missing("start"))?;
        let step: Period = table.parsed("step", str::parse)?.ok_or_else(|| table.missing("step"))?;
        let window = table.at_least("window", 1, Some(1))? as u64;
        let mut schedule =
            Self::new(start, offset, step, window).map_err(|cause| table.invalid("step", cause))?;
        let length =
            schedule.time(window).map_err(|cause| table.invalid("window", cause))?.duration_since(start);
        if table.choice("trigger", &[("advance", false), ("clock", true)], Some(false))? {
            let grace = length.clamp(SignedDuration::from_secs(5), SignedDuration::from_secs(30));
            let (cutoff, grace) = (
                table.parsed("cutoff", fixed)?.unwrap_or_default(),
                table.parsed("grace", fixed)?.unwrap_or(grace),
            );
            schedule.trigger = Trigger::Clock { cutoff, grace };
        } else if table.value("cutoff").is_some() {
            return Err(table.invalid("cutoff", "it applies only with trigger = \"clock\""));
        }
        Ok(schedule)
    }

    pub fn time(&self, step: u64) -> Result<Timestamp> {
        let time = i64::try_from(step).ok().and_then(|step| self.signed_time(step));
        time.ok_or_else(|| error!(Invalid, "step {step} lies beyond the year 9999"))
    }

    fn signed_time(&self, step: i64) -> Option<Timestamp> {
        self.shifted(self.start, self.step, step)
    }

    fn shifted(&self, time: Timestamp, period: Period, count: i64) -> Option<Timestamp> {
        match period {
            Period::Fixed(length) => {
                let nanos = length.as_nanos().checked_mul(count.into())?;
                let seconds = i64::try_from(nanos / 1_000_000_000).ok()?;
                time.checked_add(SignedDuration::new(seconds, (nanos % 1_000_000_000) as i32)).ok()
            }
            Period::Months(months) => {
                let span = Span::new().try_months(months.checked_mul(count)?).ok()?;
                self.offset.to_timestamp(self.offset.to_datetime(time).checked_add(span).ok()?).ok()
            }
        }
    }

    /// The last step at or before `time`, which is negative before the start.
    pub fn floor(&self, time: Timestamp) -> i64 {
        match self.step {
            Period::Fixed(length) => {
                time.duration_since(self.start).as_nanos().div_euclid(length.as_nanos()) as i64
            }
            Period::Months(months) => {
                let month = |time| {
                    let civil = self.offset.to_datetime(time);
                    12 * i64::from(civil.year()) + i64::from(civil.month())
                };
                let step = (month(time) - month(self.start)).div_euclid(months);
                step - i64::from(self.signed_time(step).is_some_and(|at| at > time))
            }
        }
    }

    /// The first step at or after `time`, and zero before the start.
    pub fn ceiling(&self, time: Timestamp) -> u64 {
        let floor = self.floor(time);
        (floor + i64::from(self.signed_time(floor) != Some(time))).max(0) as u64
    }

    /// The nearest step, the earlier one in a tie; negative before the start.
    fn nearest(&self, time: Timestamp) -> i64 {
        let floor = self.floor(time);
        let around = self.signed_time(floor).zip(self.signed_time(floor + 1));
        floor
            + i64::from(
                around
                    .is_some_and(|(before, after)| after.duration_since(time) < time.duration_since(before)),
            )
    }

    /// The step that an observation at `time` belongs to.
    pub fn step_of(&self, time: Timestamp) -> Result<u64> {
        let Ok(step) = u64::try_from(self.nearest(time)) else {
            bail!(Invalid, "the time {time} is before the system's start, {}", self.start);
        };
        self.time(*self.steps_of(self.cycle_of(step)).end())
            .map_err(|_| error!(Invalid, "the window of {time} ends after the year 9999"))?;
        Ok(step)
    }

    pub fn window_seconds(&self) -> f64 {
        self.step.seconds() * self.window as f64
    }

    pub fn cycle_of(&self, step: u64) -> u64 {
        step.saturating_sub(1) / self.window
    }

    /// The steps that a cycle assimilates and outputs.
    pub fn steps_of(&self, cycle: u64) -> RangeInclusive<u64> {
        let first = cycle.saturating_mul(self.window);
        first.saturating_add(u64::from(cycle > 0))..=first.saturating_add(self.window)
    }

    /// How many windows end at or before `time`.
    pub fn windows_ended(&self, time: Timestamp) -> u64 {
        self.floor(time).max(0) as u64 / self.window
    }

    /// How many windows no observation at or after `time` can belong to.
    pub fn windows_past(&self, time: Timestamp) -> u64 {
        self.cycle_of(self.nearest(time).max(0) as u64)
    }

    /// The number of steps in a forecast from `step`, rounded up.
    pub fn lead_steps(&self, step: u64, lead: Lead) -> Result<u64> {
        let steps = match (lead, self.step) {
            (Lead::Steps(steps), _) => Some(steps),
            // Counted directly, since adding months to a day that a short month cut off loses days.
            (Lead::Period(Period::Months(lead)), Period::Months(months)) => {
                Some(lead.unsigned_abs().div_ceil(months.unsigned_abs()))
            }
            (Lead::Period(period), _) => {
                self.shifted(self.time(step)?, period, 1).map(|end| self.ceiling(end).saturating_sub(step))
            }
        };
        match steps {
            Some(steps @ 1..=MAX_LEAD) => self.time(step + steps).map(|_| steps),
            Some(0) => bail!(Invalid, "the lead must be positive"),
            _ => bail!(Invalid, "the lead is more than the limit of {MAX_LEAD} steps"),
        }
    }

    /// Text that differs for any two schedules whose steps fall at different times. It is stored.
    pub fn describe_step(&self) -> String {
        match self.step {
            Period::Months(months) => format!("{months} months at offset {} s", self.offset.seconds()),
            Period::Fixed(length) => format!("{}.{:09} s", length.as_secs(), length.subsec_nanos()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::formats::settings;

    fn schedule(start: &str, step: &str, window: u64) -> Schedule {
        settings::with(&format!("start = {start}\nstep = '{step}'\nwindow = {window}"), Schedule::read)
            .unwrap()
    }

    fn at(text: &str) -> Timestamp {
        text.parse().unwrap()
    }

    #[test]
    fn a_tie_goes_to_the_earlier_step_also_before_1970() {
        let hourly = schedule("1900-01-01T00:00:00Z", "1h", 3);
        assert_eq!(hourly.step_of(at("1900-01-01T02:30:00Z")).unwrap(), 2);
        assert_eq!(hourly.step_of(at("1900-01-01T02:30:00.000000001Z")).unwrap(), 3);
        assert_eq!(hourly.step_of(at("1899-12-31T23:30:01Z")).unwrap(), 0);
        assert!(hourly.step_of(at("1899-12-31T23:30:00Z")).is_err());
    }

    #[test]
    fn a_step_on_a_windows_edge_is_in_the_earlier_window_only() {
        let hourly = schedule("2026-01-01", "1h", 3);
        assert_eq!([0, 3, 4, 6, 7].map(|step| hourly.cycle_of(step)), [0, 0, 1, 1, 2]);
        assert_eq!([0, 1].map(|cycle| hourly.steps_of(cycle)), [0..=3, 4..=6]);
        assert_eq!(hourly.windows_ended(at("2026-01-01T02:59:59Z")), 0);
        assert_eq!(hourly.windows_ended(at("2026-01-01T03:00:00Z")), 1);
        assert_eq!(hourly.windows_past(at("2026-01-01T03:30:00Z")), 0);
        assert_eq!(hourly.windows_past(at("2026-01-01T03:30:01Z")), 1);
    }

    #[test]
    fn months_follow_the_calendar_without_drifting() {
        let month_ends = schedule("2024-01-31", "1mo", 1);
        assert_eq!(
            [1, 2].map(|step| month_ends.time(step).unwrap()),
            [at("2024-02-29T00:00Z"), at("2024-03-31T00:00Z")]
        );
        assert_eq!(month_ends.step_of(at("2024-02-14T12:00Z")).unwrap(), 0);
        assert_eq!(month_ends.step_of(at("2024-02-14T12:01Z")).unwrap(), 1);
        let local = schedule("2026-03-01T00:00:00+01:00", "1mo", 1);
        assert_eq!(local.time(1).unwrap(), at("2026-04-01T00:00+01:00"));
    }

    #[test]
    fn a_lead_is_rounded_up_to_whole_steps() {
        let steps = |step: &str, lead: &str| {
            schedule("2026-01-01", step, 1).lead_steps(1, Lead::Period(lead.parse().unwrap()))
        };
        assert_eq!(
            [("10m", "1h"), ("10m", "61m"), ("1mo", "29d"), ("1y", "13mo"), ("1d", "1mo")]
                .map(|(step, lead)| steps(step, lead).unwrap()),
            [6, 7, 2, 2, 31]
        );
        assert!(steps("1s", "0s").is_err() && steps("1s", "1y").is_err() && steps("1y", "9000y").is_err());
    }
}
