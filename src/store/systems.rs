//! A system's entry in the record: its structure and its settings.

use std::collections::BTreeMap;
use std::sync::Arc;

use jiff::Timestamp;
use rusqlite::{OptionalExtension, Transaction, params};

use super::{Record, damaged};
use crate::error::{Result, bail};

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
        let stored: BTreeMap<String, String> = serde_json::from_str(&stored).map_err(damaged)?;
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

    /// Each version of the settings: its number, when it came, and its text.
    pub fn tunings(&self) -> Result<Vec<(i64, Timestamp, String)>> {
        self.record.read(|connection| {
            let mut query = connection
                .prepare("SELECT id, created, settings FROM tunings WHERE system = ? ORDER BY id")?;
            let rows = query.query_and_then([self.system], |row| {
                Ok((row.get(0)?, Timestamp::from_microsecond(row.get(1)?).map_err(damaged)?, row.get(2)?))
            })?;
            rows.collect()
        })
    }
}
