//! How far a system has come, and moving that forward and back.

use rusqlite::{Connection, Transaction, params};

use super::Ledger;
use crate::error::Result;
use crate::formats::floats::to_bytes;

/// Numbers of cycles; the migration that makes the table `systems` explains each.
#[derive(Clone, Copy, Debug, Default)]
pub struct Position {
    pub closed: u64,
    pub finished: u64,
    pub next: u64,
    pub reached: u64,
    pub earliest: u64,
    pub oldest: u64,
}

impl Ledger {
    pub(super) fn position_in(&self, connection: &Connection) -> Result<Position> {
        let mut query = connection.prepare_cached(
            "SELECT closed, finished, next, reached, earliest, oldest FROM systems WHERE id = ?",
        )?;
        let (closed, finished, next, reached, earliest, oldest) =
            query.query_row([self.system], |row| row.try_into())?;
        Ok(Position { closed, finished, next, reached, earliest, oldest })
    }

    fn change(&self, work: impl FnOnce(&Transaction) -> rusqlite::Result<usize>) -> Result<Position> {
        self.record.write(|transaction| {
            work(transaction).map_err(Into::into).and_then(|_| self.position_in(transaction))
        })
    }

    /// Closes the first `count` windows.
    pub fn close(&self, count: u64) -> Result<Position> {
        self.change(|transaction| {
            transaction.execute(
                "UPDATE systems SET closed = ?1 WHERE id = ?2 AND closed < ?1",
                params![count, self.system],
            )
        })
    }

    /// Sets the next cycle back to the first whose observations have changed.
    pub fn go_back_to_stale(&self) -> Result<Position> {
        self.change(|transaction| {
            transaction.execute(
                "UPDATE systems SET next = min(next, stale), stale = NULL WHERE id = ? AND stale IS NOT NULL",
                [self.system],
            )
        })
    }

    /// Withdraws the cycles from `cycle` on, whose first step is given, and opens their windows.
    /// What came late for them stands.
    pub fn reopen(&self, cycle: u64, first_step: u64) -> Result<Position> {
        self.change(|transaction| {
            transaction.execute(
                "UPDATE systems SET reached = max(reached, closed), closed = ?1, finished = ?1, next = min(next, ?1) WHERE id = ?2",
                params![cycle, self.system],
            )?;
            transaction.execute(
                "DELETE FROM restarts WHERE cycle > ? AND system = ?",
                params![cycle, self.system],
            )?;
            transaction.execute(
                "UPDATE OR REPLACE observations SET late = 0 WHERE system = ? AND step >= ? AND late",
                params![self.system, first_step],
            )
        })
    }

    /// Makes `cycle` start from this state, whenever it runs.
    pub fn restart(&self, cycle: u64, state: &[f64]) -> Result<Position> {
        self.change(|transaction| {
            transaction.execute(
                "REPLACE INTO restarts VALUES (?, ?, ?)",
                params![self.system, cycle, to_bytes(state)],
            )
        })
    }
}
