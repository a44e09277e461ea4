//! Cycles in the record, with their analyses and checkpoints.

use std::collections::BTreeMap;
use std::ops::Range;

use jiff::Timestamp;
use rusqlite::{OptionalExtension, Row, Transaction, params};

use super::Ledger;
use crate::error::{Result, bail, error};
use crate::linalg::Block;
use crate::method::cache::Key;
use crate::method::{Analysis, Checkpoint, Diagnostics};

/// Elements in a chunk of an analysis. It is part of the stored format.
const CHUNK: usize = 4096;
/// Values in a chunk of a checkpoint.
const CHECKPOINT_CHUNK: usize = 1 << 16;
/// Values that one transaction may write or delete, so that a push never waits long.
const TRANSACTION: usize = 1 << 19;

pub struct StoredCycle {
    pub number: u64,
    pub created: Timestamp,
    pub diagnostics: Diagnostics,
}

/// One row of a cycle's arrays.
enum Chunk<'a> {
    Analysis { step: u64, number: usize, mean: &'a [f64], std: &'a [f64] },
    Checkpoint { name: &'a str, number: usize, array: &'a Block, values: &'a [f64] },
}

impl Chunk<'_> {
    /// Returns the number of values written.
    fn write(&self, transaction: &Transaction, id: i64) -> Result<usize> {
        match *self {
            Self::Analysis { step, number, mean, std } => {
                let mut insert = transaction.prepare_cached("INSERT INTO analyses VALUES (?, ?, ?, ?, ?)")?;
                insert.execute(params![id, step, number, to_bytes(mean), to_bytes(std)])?;
                Ok(mean.len() + std.len())
            }
            Self::Checkpoint { name, number, array, values } => {
                let mut insert =
                    transaction.prepare_cached("INSERT INTO checkpoints VALUES (?, ?, ?, ?, ?, ?)")?;
                insert.execute(params![id, name, number, array.rows(), array.columns(), to_bytes(values)])?;
                Ok(values.len())
            }
        }
    }
}

fn chunks(analysis: &Analysis) -> impl Iterator<Item = Chunk<'_>> {
    let estimates = analysis.estimates.iter().flat_map(|estimate| {
        let std = estimate.std.chunks(CHUNK).chain(std::iter::repeat(&[][..]));
        let pieces = estimate.mean.chunks(CHUNK).zip(std).enumerate();
        pieces.map(|(number, (mean, std))| Chunk::Analysis { step: estimate.step, number, mean, std })
    });
    estimates.chain(analysis.checkpoint.arrays.iter().flat_map(|(name, array)| {
        let pieces = array.chunks(CHECKPOINT_CHUNK).chain(array.is_empty().then_some(&[][..])).enumerate();
        pieces.map(move |(number, values)| Chunk::Checkpoint { name, number, array, values })
    }))
}

fn to_bytes(values: &[f64]) -> Vec<u8> {
    values.iter().flat_map(|value| value.to_le_bytes()).collect()
}

fn blob<'a>(row: &'a Row, column: usize) -> Result<&'a [u8]> {
    row.get_ref(column)?.as_blob().map_err(damaged)
}

fn damaged(cause: impl std::fmt::Display) -> crate::error::Error {
    error!(Io, "the record is damaged: {cause}")
}

impl Ledger {
    /// Stores a cycle. Its last transaction makes it visible; a small cycle has only that one.
    pub fn commit(&self, cycle: u64, analysis: &Analysis) -> Result<()> {
        let (mut chunks, mut staged) = (chunks(analysis).peekable(), None);
        let cached: Vec<u8> = analysis.checkpoint.cached.iter().flat_map(|key| key.0).collect();
        let mut tidy = true;
        while chunks.peek().is_some() {
            self.record.write(|transaction| {
                let id = match staged {
                    Some(id) => id,
                    None => *staged.insert(
                        transaction
                            .prepare_cached("INSERT INTO cycles (system, cycle, tuning, created, cached) VALUES (?, ?, ?, ?, ?)")?
                            .insert(params![self.system, cycle, self.tuning, Timestamp::now().as_microsecond(), cached])?,
                    ),
                };
                let mut written = 0;
                while let Some(chunk) = chunks.next_if(|_| written < TRANSACTION) {
                    written += chunk.write(transaction, id)?;
                }
                if chunks.peek().is_none() {
                    let diagnostics = serde_json::json!(analysis.diagnostics).to_string();
                    transaction.prepare_cached("UPDATE cycles SET diagnostics = ? WHERE id = ?")?.execute(params![diagnostics, id])?;
                    tidy = self.drop_old_checkpoints(transaction, cycle)?;
                }
                Ok(())
            })?;
        }
        // The cycle stands, whatever happens here; what is left goes with the next one.
        while !tidy {
            tidy = self
                .record
                .write(|transaction| self.drop_old_checkpoints(transaction, cycle))
                .unwrap_or(true);
        }
        Ok(())
    }

    /// Deletes some chunks of checkpoints before `cycle`'s. Returns whether that was all of them.
    fn drop_old_checkpoints(&self, transaction: &Transaction, cycle: u64) -> Result<bool> {
        let most = TRANSACTION / CHECKPOINT_CHUNK;
        // The cross join makes SQLite start from the few checkpoints, and not from every cycle.
        let mut delete = transaction.prepare_cached(
            "DELETE FROM checkpoints WHERE rowid IN (SELECT checkpoints.rowid FROM checkpoints CROSS JOIN cycles ON id = cycle_id
             WHERE system = ? AND cycle < ? LIMIT ?)",
        )?;
        Ok(delete.execute(params![self.system, cycle, most])? < most)
    }

    /// The number of finished cycles and the last one's checkpoint, if there is one.
    pub fn latest_checkpoint(&self) -> Result<Option<(u64, Checkpoint)>> {
        self.record.read(|connection| {
            let latest = "SELECT id, cycle, cached FROM cycles WHERE system = ? AND diagnostics IS NOT NULL ORDER BY cycle DESC LIMIT 1";
            let latest: Option<(i64, u64, Vec<u8>)> = connection.query_row(latest, [self.system], |row| row.try_into()).optional()?;
            let Some((id, cycle, cached)) = latest else { return Ok(None) };
            let mut pieces: BTreeMap<String, (usize, usize, Vec<f64>)> = BTreeMap::new();
            let mut query = connection.prepare("SELECT name, rows, columns, data FROM checkpoints WHERE cycle_id = ? ORDER BY name, chunk")?;
            let mut rows = query.query([id])?;
            while let Some(row) = rows.next()? {
                let (.., values) = pieces.entry(row.get(0)?).or_insert((row.get(1)?, row.get(2)?, Vec::new()));
                values.extend(blob(row, 3)?.as_chunks().0.iter().map(|word| f64::from_le_bytes(*word)));
            }
            if !pieces.contains_key(Checkpoint::STATE) || pieces.values().any(|(rows, columns, values)| rows.checked_mul(*columns) != Some(values.len())) {
                return Err(damaged(format_args!("the checkpoint of cycle {cycle} is incomplete")));
            }
            let arrays = pieces.into_iter().map(|(name, (rows, columns, values))| (name, Block::new(rows, columns, values))).collect();
            Ok(Some((cycle + 1, Checkpoint { arrays, cached: cached.as_chunks().0.iter().copied().map(Key).collect() })))
        })
    }

    pub fn cycles(&self, numbers: Range<u64>) -> Result<Vec<StoredCycle>> {
        self.record.read(|connection| {
            let mut query = connection.prepare_cached(
                "SELECT cycle, created, diagnostics FROM cycles WHERE system = ? AND cycle >= ? AND cycle < ? AND diagnostics IS NOT NULL ORDER BY cycle",
            )?;
            let rows = query.query_and_then(params![self.system, numbers.start, numbers.end], |row| {
                let created = Timestamp::from_microsecond(row.get(1)?).map_err(damaged)?;
                Ok(StoredCycle { number: row.get(0)?, created, diagnostics: serde_json::from_str(&row.get::<_, String>(2)?).map_err(damaged)? })
            })?;
            rows.collect()
        })
    }

    /// The mean and the standard deviation of some elements, which must be in rising order.
    pub fn analysis(&self, cycle: u64, step: u64, elements: &[usize]) -> Result<[Vec<f64>; 2]> {
        self.record.read(|connection| {
            let mut query = connection.prepare_cached(
                "SELECT mean, std FROM cycles JOIN analyses ON cycle_id = id
                 WHERE system = ? AND cycle = ? AND diagnostics IS NOT NULL AND step = ? AND chunk = ?",
            )?;
            let mut found = [Vec::new(), Vec::new()];
            for run in elements.chunk_by(|a, b| a / CHUNK == b / CHUNK) {
                let mut rows = query.query(params![self.system, cycle, step, run[0] / CHUNK])?;
                let Some(row) = rows.next()? else {
                    bail!(NotFound, "no analysis is stored for step {step}")
                };
                for (column, values) in found.iter_mut().enumerate() {
                    let words = blob(row, column)?.as_chunks().0;
                    values.extend(
                        run.iter()
                            .filter_map(|element| words.get(element % CHUNK))
                            .map(|word| f64::from_le_bytes(*word)),
                    );
                }
            }
            Ok(found)
        })
    }
}
