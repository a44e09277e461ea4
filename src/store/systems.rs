//! A system's entry in the record: its structure, its settings, and its closed windows.

use std::collections::BTreeMap;
use std::sync::Arc;

use jiff::Timestamp;
use rusqlite::{Connection, OptionalExtension, Transaction, params};

use super::Record;
use crate::error::{Result, bail, error};

pub struct Registration<'a> {
    pub name: &'a str,
    pub structure: BTreeMap<String, String>,
    pub settings: &'a str,
}

/// One system's part of the record.
pub struct Ledger {
    pub(super) record: Arc<Record>,
    pub(super) system: i64,
    pub(super) tuning: i64,
    /// Whether the settings differ from those that it last ran with.
    pub retuned: bool,
}

impl Ledger {
    pub(super) fn register(
        record: &Arc<Record>,
        transaction: &Transaction,
        registration: &Registration,
    ) -> Result<Self> {
        let Registration { name, structure, settings } = registration;
        let json = serde_json::json!(structure).to_string();
        transaction
            .execute("INSERT OR IGNORE INTO systems (name, structure) VALUES (?, ?)", params![name, json])?;
        let (system, stored, has_history): (i64, String, bool) = transaction.query_row(
            "SELECT id, structure, closed > 0 OR EXISTS (SELECT * FROM observations WHERE system = id) FROM systems WHERE name = ?",
            [name],
            |row| row.try_into(),
        )?;
        let stored: BTreeMap<String, String> =
            serde_json::from_str(&stored).map_err(|cause| error!(Io, "the record is damaged: {cause}"))?;
        if let Some((part, was)) =
            stored.iter().find(|(part, was)| has_history && structure.get(*part) != Some(was))
        {
            let is = structure.get(part).map_or("", String::as_str);
            bail!(
                Conflict,
                "system {name:?} no longer fits its stored history: {part} was {was}, and is now {is}; change it back, or use another name or --data-dir"
            );
        }
        transaction.execute(
            "UPDATE systems SET structure = ?1 WHERE id = ?2 AND structure != ?1",
            params![json, system],
        )?;
        transaction.execute("DELETE FROM cycles WHERE system = ? AND diagnostics IS NULL", [system])?;

        let latest = "SELECT id, settings = ? FROM tunings WHERE system = ? ORDER BY id DESC LIMIT 1";
        let latest: Option<(i64, bool)> =
            transaction.query_row(latest, params![settings, system], |row| row.try_into()).optional()?;
        let tuning = match latest {
            Some((tuning, true)) => tuning,
            _ => transaction.query_row(
                "INSERT INTO tunings (system, created, settings) VALUES (?, ?, ?) RETURNING id",
                params![system, Timestamp::now().as_microsecond(), settings],
                |row| row.get(0),
            )?,
        };
        Ok(Self { record: record.clone(), system, tuning, retuned: matches!(latest, Some((_, false))) })
    }

    pub(super) fn closed_in(&self, connection: &Connection) -> Result<u64> {
        Ok(connection
            .prepare_cached("SELECT closed FROM systems WHERE id = ?")?
            .query_row([self.system], |row| row.get(0))?)
    }

    /// The number of closed windows.
    pub fn closed(&self) -> Result<u64> {
        self.record.read(|connection| self.closed_in(connection))
    }

    /// Closes the first `count` windows. Observations for them are late from now on.
    pub fn close(&self, count: u64) -> Result<()> {
        self.record.write(|transaction| {
            transaction.execute(
                "UPDATE systems SET closed = ?1 WHERE id = ?2 AND closed < ?1",
                params![count, self.system],
            )?;
            Ok(())
        })
    }

    /// Opens the windows from `cycle` on, whose first step is given. What came late for them stands.
    pub fn reopen(&self, cycle: u64, first_step: u64) -> Result<()> {
        self.record.write(|transaction| {
            transaction.execute("UPDATE systems SET closed = ? WHERE id = ?", params![cycle, self.system])?;
            transaction.execute(
                "UPDATE OR REPLACE observations SET late = 0 WHERE system = ? AND step >= ? AND late",
                params![self.system, first_step],
            )?;
            transaction
                .execute("DELETE FROM cycles WHERE system = ? AND diagnostics IS NULL", [self.system])?;
            Ok(())
        })
    }
}
