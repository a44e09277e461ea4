//! Deleting what a system no longer keeps, a little in each transaction.

use rusqlite::{Transaction, params};

use super::cycles::{CHECKPOINT_CHUNK, TRANSACTION};
use super::{Ledger, Position};
use crate::cycle::Cycler;
use crate::error::Result;

impl Ledger {
    /// Returns the position afterwards, and whether nothing more is to go.
    pub(super) fn prune(&self, transaction: &Transaction, cycler: &Cycler) -> Result<(Position, bool)> {
        let (keeping, run) = (cycler.keeping, |sql: &str, bound: u64| {
            transaction.prepare_cached(sql)?.execute(params![self.system, bound])
        });
        run(
            "UPDATE systems SET earliest = max(earliest, min(next - ?2, coalesce(stale, next))) WHERE id = ?1",
            keeping.rewind,
        )?;
        let mut position = self.position_in(transaction)?;
        run("DELETE FROM restarts WHERE system = ? AND cycle < ?", position.earliest)?;
        // The cross join makes SQLite start from the few checkpoints, and not from every cycle.
        let most = 4 * TRANSACTION / CHECKPOINT_CHUNK;
        let old_checkpoints = format!(
            "DELETE FROM checkpoints WHERE rowid IN (SELECT checkpoints.rowid FROM checkpoints CROSS JOIN cycles ON id = cycle_id
             WHERE system = ? AND cycle + 1 < ? LIMIT {most})"
        );
        let is_tidy = run(&old_checkpoints, position.earliest)? < most;

        let due = position.finished.saturating_sub(keeping.cycles).min(position.earliest.saturating_sub(1));
        if due > position.oldest {
            let at_once = TRANSACTION as u64 / (cycler.problem.size() as u64 * cycler.schedule.window);
            position.oldest = due.min(position.oldest + at_once.clamp(1, 64));
            run("UPDATE systems SET oldest = ?2 WHERE id = ?1", position.oldest)?;
            run(
                "DELETE FROM cycles WHERE system = ? AND cycle < ? AND diagnostics IS NOT NULL",
                position.oldest,
            )?;
            run(
                "DELETE FROM observations WHERE system = ? AND step < ?",
                *cycler.schedule.steps_of(position.oldest).start(),
            )?;
        }
        Ok((position, is_tidy && due <= position.oldest))
    }
}
