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

    pub fn of_state(state: Vec<f64>) -> Self {
        Self::default().with(Self::STATE, Block::new(state.len(), 1, state))
    }

    pub fn with(mut self, name: &str, array: Block) -> Self {
        self.arrays.insert(name.into(), array);
        self
    }

    pub fn get(&self, name: &str) -> Option<&Block> {
        self.arrays.get(name)
    }

    pub fn state(&self) -> &[f64] {
        &self.arrays[Self::STATE]
    }
}
