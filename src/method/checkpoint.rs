//! All that one cycle hands to the next.

use std::collections::BTreeMap;

use super::cache::Key;
use crate::linalg::Block;

#[derive(Clone, Debug, Default)]
pub struct Checkpoint {
    /// Arrays by name. The record stores them as they are, so a name never changes its meaning.
    pub arrays: BTreeMap<String, Block>,
    /// The cache entries that the next cycle may use.
    pub cached: Vec<Key>,
}

impl Checkpoint {
    /// The analysis at the cycle's last step. Every checkpoint has it.
    pub const STATE: &str = "state";
    /// An ensemble, with a member in each column.
    pub const MEMBERS: &str = "members";

    /// Recent analyses, oldest first, for a projection.
    pub const SNAPSHOTS: &str = "snapshots";

    /// For how many cycles in a row the preconditioner has been stale.
    pub const STALE_CYCLES: &str = "stale cycles";

    pub fn of_state(state: Vec<f64>) -> Self {
        Self::default().with(Self::STATE, Block::column_of(state))
    }

    pub fn with(mut self, name: &str, array: Block) -> Self {
        self.arrays.insert(name.into(), array);
        self
    }

    pub fn get(&self, name: &str) -> Option<&Block> {
        self.arrays.get(name)
    }

    /// An array of one number.
    pub fn number(&self, name: &str) -> Option<f64> {
        self.get(name)?.first().copied()
    }

    pub fn with_number(self, name: &str, number: f64) -> Self {
        self.with(name, Block::column_of(vec![number]))
    }

    pub fn state(&self) -> &[f64] {
        &self.arrays[Self::STATE]
    }
}
