//! How far back a system can go, and how much of its past it keeps.

use std::time::Duration;

use super::schedule::{Schedule, fixed};
use crate::error::Result;
use crate::formats::settings::Table;
use crate::formats::time::Period;

#[derive(Clone, Copy)]
pub struct Keeping {
    /// The closed windows that late observations make run again.
    pub reanalysis: u64,
    /// The quiet after a late observation that a reanalysis waits for.
    pub settle: Duration,
    /// The cycles that can be run again, for a reanalysis or a rewind.
    pub rewind: u64,
    /// The cycles whose observations and analyses are kept.
    pub cycles: u64,
}

impl Keeping {
    pub fn read(top: &Table, schedule: &Schedule) -> Result<Self> {
        let (cycle, table) = (top.table("cycle")?, top.table("retention")?);
        let reanalysis = cycle.get::<usize>("reanalysis")?.unwrap_or(0);
        let settle = if reanalysis > 0 { cycle.parsed("settle", fixed)? } else { None };
        let rewind = table.at_least("rewind", reanalysis, Some(reanalysis.max(2)))?;
        let windows =
            |text: &str| Ok((text.parse::<Period>()?.seconds() / schedule.window_seconds()).ceil() as usize);
        let limits = [("cycles", table.get::<usize>("cycles")?), ("age", table.parsed("age", windows)?)];
        if let Some((key, _)) = limits.iter().find(|(_, limit)| limit.is_some_and(|limit| limit <= rewind)) {
            return Err(table.invalid(key, format_args!("it must cover more than the {rewind} cycles that `retention.rewind` or `cycle.reanalysis` can reach")));
        }
        Ok(Self {
            reanalysis: reanalysis as u64,
            settle: settle.map_or(Duration::from_secs(1), |settle| settle.unsigned_abs()),
            rewind: rewind as u64,
            cycles: limits.iter().filter_map(|limit| limit.1).min().map_or(u64::MAX, |cycles| cycles as u64),
        })
    }
}
