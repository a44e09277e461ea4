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

    /// A root of the state's error covariance, good enough to be the next cycle's background's.
    pub const CARRIED: &str = "carried root";
    /// An orthonormal basis of the only directions that [`Self::CARRIED`] covers, if not all.
    pub const CARRIED_BASIS: &str = "carried basis";
    /// A root of that covariance that may be only a few samples, for forecasts.
    pub const ROOT: &str = "root";
    /// A window's standard deviations, and a hash of what they depend on, a byte to a number.
    pub const STD: &str = "std";
    pub const STD_OF: &str = "std of";
    /// The adaptive inflation factor.
    pub const INFLATION: &str = "inflation";
    /// For each element, how much inflation has widened its spread.
    pub const GROWTH: &str = "growth";
    /// Members as they were some steps back, stacked on their model noise since; and those steps.
    pub const LAGGED: &str = "lagged members";
    pub const LAG: &str = "lag";
    /// Recent analyses, oldest first, for a projection.
    pub const SNAPSHOTS: &str = "snapshots";

    /// For how many cycles in a row the preconditioner has been stale.
    pub const STALE_CYCLES: &str = "stale cycles";

    /// For the frozen-sensor check, a column for each sensor: a hash of its identity, its last value,
    /// how often in a row it has sent that, and the cycle of the last time.
    pub const SENSORS: &str = "sensors";
    /// For scoring: the model's runs from the analyses of earlier cycles, the latest first, and those analyses.
    pub const RUNS: &str = "runs";
    pub const HELD: &str = "held";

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
