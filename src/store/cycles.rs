//! Cycles in the record, with their analyses and reviews.

use std::ops::Range;

use jiff::Timestamp;
use prost::Message;
use rusqlite::{OptionalExtension, Transaction, params};

use super::{Ledger, Position, blob, damaged};
use crate::cycle::{Cycler, Review};
use crate::error::Result;
use crate::formats::floats::to_bytes;
use crate::linalg::Block;
use crate::method::{Analysis, Diagnostics};
use crate::remote::{outcomes, v1};

/// Elements in a chunk of an analysis. It is part of the stored format.
const CHUNK: usize = 4096;
/// Values in a chunk of a checkpoint.
pub(super) const CHECKPOINT_CHUNK: usize = 1 << 16;
/// Values that one transaction may write or delete, so that a push never waits long.
pub(super) const TRANSACTION: usize = 1 << 19;
/// The chunk of a review that has its forecast scores.
const SCORES: i64 = -1;

pub struct StoredCycle {
    pub number: u64,
    pub revision: u64,
    pub tuning: i64,
    pub created: Timestamp,
    pub diagnostics: Diagnostics,
}

#[derive(Default)]
pub struct StoredAnalysis {
    pub elements: Vec<usize>,
    pub mean: Vec<f64>,
    pub std: Vec<f64>,
    pub revision: u64,
}

/// One row of a cycle's arrays.
enum Chunk<'a> {
    Analysis { step: u64, number: usize, mean: &'a [f64], std: &'a [f64] },
    Checkpoint { name: &'a str, number: usize, array: &'a Block, values: &'a [f64] },
    Review { number: i64, data: Vec<u8> },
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
            Self::Review { number, ref data } => {
                transaction
                    .prepare_cached("INSERT INTO reviews VALUES (?, ?, ?)")?
                    .execute(params![id, number, data])?;
                Ok(data.len() / 8)
            }
        }
    }
}

fn chunks<'a>(
    cycler: &'a Cycler,
    cycle: u64,
    analysis: &'a Analysis,
    review: &'a Review,
) -> impl Iterator<Item = Chunk<'a>> {
    let outcomes = (0..).zip(review.outcomes.chunks(CHUNK)).map(move |(number, outcomes)| {
        let outcomes =
            outcomes.iter().map(|outcome| outcomes::judged(&cycler.problem.grid, cycle, outcome)).collect();
        Chunk::Review { number, data: v1::ReadOutcomesResponse { outcomes }.encode_to_vec() }
    });
    let scores = v1::ComputeStatisticsResponse {
        forecast_scores: outcomes::scores(&review.scores),
        ..Default::default()
    };
    let review = outcomes.chain([Chunk::Review { number: SCORES, data: scores.encode_to_vec() }]);
    let estimates = analysis.estimates.iter().flat_map(|estimate| {
        let std = estimate.std.chunks(CHUNK).chain(std::iter::repeat(&[][..]));
        let pieces = estimate
            .mean
            .chunks(CHUNK)
            .zip(std)
            .enumerate()
            .filter(|(_, (mean, _))| !mean.iter().all(|value| value.is_nan()));
        pieces.map(|(number, (mean, std))| Chunk::Analysis { step: estimate.step, number, mean, std })
    });
    estimates.chain(review).chain(analysis.checkpoint.arrays.iter().flat_map(|(name, array)| {
        let pieces = array.chunks(CHECKPOINT_CHUNK).chain(array.is_empty().then_some(&[][..])).enumerate();
        pieces.map(move |(number, values)| Chunk::Checkpoint { name, number, array, values })
    }))
}

/// The id of a cycle's row, from the system and the number.
pub(super) const ID: &str =
    "(SELECT id FROM cycles WHERE system = ?1 AND cycle = ?2 AND diagnostics IS NOT NULL)";

impl Ledger {
    /// Stores a cycle in place of any earlier revision. Its last transaction makes it visible; a
    /// small cycle has only that one.
    pub fn commit(
        &self,
        cycler: &Cycler,
        cycle: u64,
        analysis: &Analysis,
        review: &Review,
    ) -> Result<Position> {
        let (mut chunks, mut staged) = (chunks(cycler, cycle, analysis, review).peekable(), None);
        let cached: Vec<u8> = analysis.checkpoint.cached.iter().flat_map(|key| key.0).collect();
        let (mut position, mut is_tidy) = loop {
            let done = self.record.write(|transaction| {
                let id = match staged {
                    Some(id) => id,
                    None => {
                        transaction.prepare_cached("DELETE FROM cycles WHERE system = ? AND diagnostics IS NULL")?.execute([self.system])?;
                        let mut insert = transaction.prepare_cached("INSERT INTO cycles (system, cycle, tuning, created, cached) VALUES (?, ?, ?, ?, ?)")?;
                        *staged.insert(insert.insert(params![self.system, cycle, self.tuning, Timestamp::now().as_microsecond(), cached])?)
                    }
                };
                let mut written = 0;
                while let Some(chunk) = chunks.next_if(|_| written < TRANSACTION) {
                    written += chunk.write(transaction, id)?;
                }
                if chunks.peek().is_some() {
                    return Ok(None);
                }
                self.publish(transaction, id, cycle, &analysis.diagnostics)?;
                self.prune(transaction, cycler).map(Some)
            })?;
            if let Some(done) = done {
                break done;
            }
        };
        // The cycle stands, whatever happens here; what is left goes with the next one.
        while !is_tidy {
            (position, is_tidy) =
                self.record.write(|transaction| self.prune(transaction, cycler)).unwrap_or((position, true));
        }
        Ok(position)
    }

    fn publish(
        &self,
        transaction: &Transaction,
        id: i64,
        cycle: u64,
        diagnostics: &Diagnostics,
    ) -> Result<()> {
        let revision: Option<u64> = transaction
            .prepare_cached(&format!("DELETE FROM cycles WHERE id = {ID} RETURNING revision + 1"))?
            .query_row(params![self.system, cycle], |row| row.get(0))
            .optional()?;
        transaction
            .prepare_cached("UPDATE cycles SET diagnostics = ?, revision = ? WHERE id = ?")?
            .execute(params![serde_json::json!(diagnostics).to_string(), revision.unwrap_or(0), id])?;
        transaction
            .prepare_cached("UPDATE systems SET next = ?1, finished = max(finished, ?1) WHERE id = ?2")?
            .execute(params![cycle + 1, self.system])?;
        Ok(())
    }

    pub fn cycles(&self, numbers: Range<u64>) -> Result<Vec<StoredCycle>> {
        self.record.read(|connection| {
            let mut query = connection.prepare_cached(
                "SELECT cycle, revision, tuning, created, diagnostics FROM cycles
                 WHERE system = ? AND cycle >= ? AND cycle < ? AND diagnostics IS NOT NULL ORDER BY cycle",
            )?;
            let rows = query.query_and_then(params![self.system, numbers.start, numbers.end], |row| {
                Ok(StoredCycle {
                    number: row.get(0)?,
                    revision: row.get(1)?,
                    tuning: row.get(2)?,
                    created: Timestamp::from_microsecond(row.get(3)?).map_err(damaged)?,
                    diagnostics: serde_json::from_str(&row.get::<_, String>(4)?).map_err(damaged)?,
                })
            })?;
            rows.collect()
        })
    }

    /// The cycles below `end` that were stored after `mark`, and a mark for now. Marks only rise.
    pub fn stored_since(&self, mark: Option<i64>, end: u64) -> Result<(Vec<u64>, i64)> {
        self.record.read(|connection| {
            let latest = "SELECT id FROM cycles WHERE +system = ? AND diagnostics IS NOT NULL ORDER BY id DESC LIMIT 1";
            let now = connection.prepare_cached(latest)?.query_row([self.system], |row| row.get(0)).optional()?.unwrap_or(0);
            let mut query = connection.prepare_cached(
                "SELECT cycle FROM cycles WHERE id > ? AND id <= ? AND +system = ? AND +cycle < ? AND diagnostics IS NOT NULL ORDER BY id",
            )?;
            let numbers = query.query_map(params![mark.unwrap_or(now), now, self.system, end], |row| row.get(0))?;
            Ok((numbers.collect::<Result<_, _>>()?, now))
        })
    }

    fn review_chunk<T: Message + Default>(&self, cycle: u64, chunk: i64) -> Result<Option<T>> {
        self.record.read(|connection| {
            let mut query = connection
                .prepare_cached(&format!("SELECT data FROM reviews WHERE cycle_id = {ID} AND chunk = ?3"))?;
            let mut rows = query.query(params![self.system, cycle, chunk])?;
            rows.next()?.map(|row| T::decode(blob(row, 0)?).map_err(damaged)).transpose()
        })
    }

    /// What a cycle made of its observations, a chunk at a time.
    pub fn outcomes(&self, cycle: u64) -> impl Iterator<Item = Result<Vec<v1::Outcome>>> {
        (0..)
            .map_while(move |chunk| self.review_chunk(cycle, chunk).transpose())
            .map(|chunk| chunk.map(|chunk: v1::ReadOutcomesResponse| chunk.outcomes))
    }

    pub fn scores(&self, cycle: u64) -> Result<Vec<v1::ForecastScore>> {
        Ok(self
            .review_chunk::<v1::ComputeStatisticsResponse>(cycle, SCORES)?
            .unwrap_or_default()
            .forecast_scores)
    }

    /// What is stored of some elements, which must be in rising order.
    pub fn analysis(&self, cycle: u64, step: u64, elements: &[usize]) -> Result<StoredAnalysis> {
        self.record.read(|connection| {
            let _one_snapshot = connection.unchecked_transaction()?;
            let mut query = connection.prepare_cached(
                "SELECT mean, std, revision FROM cycles JOIN analyses ON cycle_id = id
                 WHERE system = ? AND cycle = ? AND diagnostics IS NOT NULL AND step = ? AND chunk = ?",
            )?;
            let mut found = StoredAnalysis::default();
            for run in elements.chunk_by(|a, b| a / CHUNK == b / CHUNK) {
                let mut rows = query.query(params![self.system, cycle, step, run[0] / CHUNK])?;
                let Some(row) = rows.next()? else { continue };
                let columns = [blob(row, 0)?, blob(row, 1)?];
                found.revision = row.get(2)?;
                for &element in run {
                    let [mean, std] = columns.map(|words| {
                        words.as_chunks().0.get(element % CHUNK).map(|word| f64::from_le_bytes(*word))
                    });
                    if let Some(mean) = mean.filter(|mean| !mean.is_nan()) {
                        found.elements.push(element);
                        found.mean.push(mean);
                        found.std.extend(std);
                    }
                }
            }
            Ok(found)
        })
    }
}
