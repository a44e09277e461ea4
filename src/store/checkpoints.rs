//! What a cycle starts from.

use std::collections::BTreeMap;

use rusqlite::{OptionalExtension, params};

use super::cycles::ID;
use super::{Ledger, blob, damaged};
use crate::error::Result;
use crate::formats::floats::from_bytes;
use crate::linalg::Block;
use crate::method::cache::Key;
use crate::method::{Checkpoint, Problem};

fn keys(bytes: &[u8]) -> impl Iterator<Item = Key> {
    bytes.as_chunks().0.iter().copied().map(Key)
}

impl Ledger {
    /// The state that an operator gave this cycle, if any.
    pub fn restarted(&self, cycle: u64) -> Result<Option<Checkpoint>> {
        self.record.read(|connection| {
            let mut query =
                connection.prepare_cached("SELECT state FROM restarts WHERE system = ? AND cycle = ?")?;
            let state: Option<Vec<u8>> =
                query.query_row(params![self.system, cycle], |row| row.get(0)).optional()?;
            Ok(state.map(|state| Checkpoint::of_state(from_bytes(&state).collect())))
        })
    }

    /// That state, or else what the cycle before left, or else the background.
    pub fn prior(&self, cycle: u64, problem: &Problem) -> Result<Checkpoint> {
        match (self.restarted(cycle)?, cycle.checked_sub(1)) {
            (Some(restart), _) => Ok(restart),
            (None, Some(before)) => self.checkpoint(before),
            (None, None) => Ok(problem.first_checkpoint()),
        }
    }

    fn checkpoint(&self, cycle: u64) -> Result<Checkpoint> {
        let cached = self.cached(cycle..cycle + 1)?;
        self.record.read(|connection| {
            let mut pieces: BTreeMap<String, (usize, usize, Vec<f64>)> = BTreeMap::new();
            let mut query = connection.prepare(&format!(
                "SELECT name, rows, columns, data FROM checkpoints WHERE cycle_id = {ID} ORDER BY name, chunk"
            ))?;
            let mut rows = query.query(params![self.system, cycle])?;
            while let Some(row) = rows.next()? {
                let (.., values) =
                    pieces.entry(row.get(0)?).or_insert((row.get(1)?, row.get(2)?, Vec::new()));
                values.extend(from_bytes(blob(row, 3)?));
            }
            if !pieces.contains_key(Checkpoint::STATE)
                || pieces
                    .values()
                    .any(|(rows, columns, values)| rows.checked_mul(*columns) != Some(values.len()))
            {
                return Err(damaged(format_args!("the checkpoint of cycle {cycle} is incomplete")));
            }
            let arrays = pieces
                .into_iter()
                .map(|(name, (rows, columns, values))| (name, Block::new(rows, columns, values)));
            Ok(Checkpoint { arrays: arrays.collect(), cached })
        })
    }

    /// The cache entries that these cycles' checkpoints name.
    pub fn cached(&self, cycles: std::ops::Range<u64>) -> Result<Vec<Key>> {
        self.record.read(|connection| {
            let mut query = connection.prepare_cached(
                "SELECT DISTINCT cached FROM cycles WHERE system = ? AND cycle >= ? AND cycle < ? AND diagnostics IS NOT NULL",
            )?;
            let lists = query.query_map(params![self.system, cycles.start, cycles.end], |row| row.get::<_, Vec<u8>>(0))?;
            Ok(keys(&lists.collect::<Result<Vec<_>, _>>()?.concat()).collect())
        })
    }
}
