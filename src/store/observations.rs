//! Observations in the record.

use std::ops::RangeInclusive;

use jiff::Timestamp;
use rusqlite::{OptionalExtension, params};

use super::{Ledger, damaged};
use crate::cycle::Cycler;
use crate::error::Result;
use crate::grid::Site;
use crate::method::Problem;
use crate::observation::{Identity, Observation};

/// What became of a valid observation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Accepted { corrects: bool, reanalysed: bool },
    Duplicate,
    Late,
}

const VALUES: &str = "INTO observations VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?12, ?13)";

/// Whether the value that stands, the late one if there is one, is the same as this.
const UNCHANGED: &str = "SELECT element IS ?9 AND x IS ?10 AND y IS ?11 AND value = ?12 AND sigma = ?13 FROM observations
    WHERE (system, step, seconds, nanos, variable, place, source) = (?1, ?2, ?3, ?4, ?5, ?6, ?7) AND late <= ?8
    ORDER BY late DESC LIMIT 1";

impl Ledger {
    /// Stores a batch, all or nothing, with a note of any cycle that it makes stale. It is on disk
    /// when this returns.
    pub fn append(&self, observations: &[Observation], cycler: &Cycler) -> Result<Vec<Fate>> {
        self.record.write(|transaction| {
            let (position, mut stale) = (self.position_in(transaction)?, u64::MAX);
            let reachable = position.closed.saturating_sub(cycler.keeping.reanalysis).max(position.earliest);
            let mut supersede = transaction.prepare_cached(
                "DELETE FROM observations WHERE (system, step, seconds, nanos, variable, place, source, late) = (?, ?, ?, ?, ?, ?, ?, 1)",
            )?;
            let mut insert = transaction.prepare_cached(&format!("INSERT OR IGNORE {VALUES}"))?;
            let mut replace = transaction.prepare_cached(&format!("REPLACE {VALUES}"))?;
            let mut unchanged = transaction.prepare_cached(UNCHANGED)?;
            let store = |Observation { identity, step, site, value, sigma }: &Observation| {
                let (Identity { time, variable, place, source }, cycle) = (identity, cycler.schedule.cycle_of(*step));
                let (late, reanalysed) = (cycle < reachable, (reachable..position.closed).contains(&cycle));
                let (element, x, y) = match *site {
                    Site::Element(element) => (Some(element), None, None),
                    Site::Between { position: [x, y], .. } => (None, Some(x), Some(y)),
                };
                let (seconds, nanos) = (time.as_second(), time.subsec_nanosecond());
                let row = params![
                    self.system,
                    step,
                    seconds,
                    nanos,
                    variable,
                    place,
                    source,
                    late,
                    element,
                    x,
                    y,
                    value,
                    sigma
                ];
                // It may have come before, when a reanalysis did not reach this far.
                if reanalysed {
                    supersede.execute(&row[..7])?;
                }
                let is_new = !late && insert.execute(row)? == 1;
                if !is_new {
                    if unchanged.query_row(row, |row| row.get(0)).optional()? == Some(true) {
                        return Ok(Fate::Duplicate);
                    }
                    replace.execute(row)?;
                }
                if reanalysed {
                    stale = stale.min(cycle);
                }
                Ok(if late { Fate::Late } else { Fate::Accepted { corrects: !is_new, reanalysed } })
            };
            let fates = observations.iter().map(store).collect::<Result<_>>()?;
            // A later cycle has not read its observations yet.
            if stale <= position.next {
                transaction.execute("UPDATE systems SET stale = min(coalesce(stale, ?1), ?1) WHERE id = ?2", params![stale, self.system])?;
            }
            Ok(fates)
        })
    }

    /// The observations that stand at these steps, or else those that came late.
    pub fn observations(
        &self,
        steps: RangeInclusive<u64>,
        late: bool,
        problem: &Problem,
    ) -> Result<Vec<Observation>> {
        self.record.read(|connection| {
            let mut query = connection.prepare_cached(
                "SELECT step, seconds, nanos, variable, place, source, element, x, y, value, sigma FROM observations
                 WHERE system = ? AND step BETWEEN ? AND ? AND late = ?",
            )?;
            let rows = query.query_and_then(params![self.system, steps.start(), steps.end(), late], |row| {
                let time = Timestamp::new(row.get(1)?, row.get(2)?).map_err(damaged)?;
                let identity = Identity { time, variable: row.get(3)?, place: row.get(4)?, source: row.get(5)? };
                // A quantity that the system file no longer defines is kept, and cannot be used.
                let Some(variable) = problem.instruments.site_variable(&problem.grid, &identity.variable) else { return Ok(None) };
                let site = match row.get(6)? {
                    Some(element) => Site::Element(element),
                    None => Site::Between { variable, position: [row.get(7)?, row.get(8)?] },
                };
                Ok(Some(Observation { identity, step: row.get(0)?, site, value: row.get(9)?, sigma: row.get(10)? }))
            })?;
            rows.filter_map(Result::transpose).collect()
        })
    }

    /// The first step from `step` on that has an observation.
    pub fn next_observed_step(&self, step: u64) -> Result<Option<u64>> {
        self.record.read(|connection| {
            let mut query = connection
                .prepare_cached("SELECT min(step) FROM observations WHERE system = ? AND step >= ?")?;
            Ok(query.query_row(params![self.system, step], |row| row.get(0))?)
        })
    }
}
