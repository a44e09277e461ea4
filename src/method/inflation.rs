//! Giving back some of the spread that an update took, where it took any.

use super::{Checkpoint, Problem};
use crate::error::Result;
use crate::formats::settings::Table;
use crate::linalg::{Block, vector};
use crate::observation::Observed;

#[derive(Clone, Copy)]
pub struct Inflation {
    /// On the anomalies. `None` is adaptive.
    factor: Option<f64>,
    /// How much of the way back to the prior spread to go first.
    relaxation: f64,
}

/// An element's updates and inflation together may not widen its spread by more than this. Without
/// a limit, one that the observations hardly see would grow for ever.
const MOST_GROWTH: f64 = 4.0;

/// The adaptive factor's first value, and its range.
const FIRST: f64 = 1.05;
const RANGE: [f64; 2] = [1.01, 1.5];
/// The variance of the adaptive factor's square before each estimate; more adapts faster.
const UNCERTAINTY: f64 = 0.01;

impl Inflation {
    pub fn read(table: &Table) -> Result<Self> {
        let factor = match table.value("inflation") {
            Some(toml::Value::String(_)) => table.choice("inflation", &[("adaptive", None)], None)?,
            _ => Some(table.positive("inflation", Some(1.0))?),
        };
        Ok(Self { factor, relaxation: table.fraction("relaxation")?.unwrap_or(0.0) })
    }

    pub fn resume(self, prior: &Checkpoint) -> Inflating {
        let factor = self.factor.or(prior.number(Checkpoint::INFLATION)).unwrap_or(FIRST);
        Inflating {
            settings: self,
            factor,
            growth: prior.get(Checkpoint::GROWTH).filter(|_| self.factor != Some(1.0)).cloned(),
        }
    }
}

/// Inflation through one cycle.
pub struct Inflating {
    settings: Inflation,
    pub factor: f64,
    /// For each element, how far its spread stands above the lowest that updates have left it at.
    growth: Option<Block>,
}

impl Inflating {
    pub fn is_active(&self) -> bool {
        self.settings.factor != Some(1.0) || self.settings.relaxation > 0.0
    }

    /// Compares whitened innovations with the whitened root that should explain them: their squares
    /// should sum to their number plus the root's. One step says little, so the factor moves as a
    /// scalar Kalman filter's mean would.
    pub fn adapt(&mut self, innovations: &[f64], observed_root: &[f64]) {
        let (count, spread) = (innovations.len() as f64, vector::dot(observed_root, observed_root));
        if self.settings.factor.is_none() && spread > 0.0 {
            let excess =
                ((vector::dot(innovations, innovations) - count - spread) / spread).clamp(-30.0, 300.0);
            let gain = (UNCERTAINTY / (UNCERTAINTY + 2.0 / count * (1.0 + count / spread).powi(2))).min(0.1);
            self.factor = (self.factor * (1.0 + gain * excess).max(0.0).sqrt()).clamp(RANGE[0], RANGE[1]);
        }
    }

    /// Scales the rows that were `reached`. `before` has the norms that they had before the update.
    pub fn apply(
        &mut self,
        anomalies: &mut Block,
        before: &[f64],
        reached: &[bool],
        problem: &Problem,
        steps: &[Observed],
    ) {
        let mut is_observed = vec![false; problem.grid.variables().len()];
        steps.iter().for_each(|observed| observed.mark_variables(&problem.grid, &mut is_observed));
        let growth = self.growth.get_or_insert_with(|| Block::column_of(vec![1.0; problem.size()]));
        let mut factors = anomalies.row_norms();
        for (i, factor) in factors.iter_mut().enumerate() {
            let (element, kept) = (i % problem.size(), *factor / before[i]);
            if !(reached[i] && kept > 0.0 && kept.is_finite()) {
                *factor = 1.0;
                continue;
            }
            // A variable that was only updated through others gets back no more than it lost.
            let most =
                if is_observed[problem.grid.variable(element)] { MOST_GROWTH / growth[element] } else { 1.0 };
            let change = (self.factor * (kept + self.settings.relaxation * (1.0 - kept))).min(most.max(kept));
            if i == element {
                growth[element] = (growth[element] * change).max(1.0);
            }
            *factor = change / kept;
        }
        vector::scale_each(anomalies, &factors);
    }

    pub fn remember(self, mut checkpoint: Checkpoint) -> Checkpoint {
        if self.settings.factor.is_none() {
            checkpoint = checkpoint.with_number(Checkpoint::INFLATION, self.factor);
        }
        self.growth
            .into_iter()
            .fold(checkpoint, |checkpoint, growth| checkpoint.with(Checkpoint::GROWTH, growth))
    }
}

/// Inflation of a covariance that a smoother carries. That never forms the spread which the window
/// would have ended with unobserved, so an element's fall over the cycle stands for what the update took.
pub struct Carrying {
    growth: Vec<f64>,
    /// The norm of each row, once inflated.
    norms: Vec<f64>,
}

impl Carrying {
    pub fn inflate(root: &mut Block, factor: f64, prior: &Checkpoint) -> Self {
        let mut growth =
            prior.get(Checkpoint::GROWTH).map_or_else(|| vec![1.0; root.rows()], |growth| growth.to_vec());
        let factors: Vec<f64> =
            growth.iter().map(|growth| factor.min((MOST_GROWTH / growth).max(1.0))).collect();
        vector::scale_each(root, &factors);
        vector::scale_each(&mut growth, &factors);
        Self { growth, norms: root.row_norms() }
    }

    pub fn remember(mut self, checkpoint: Checkpoint) -> Checkpoint {
        let after = checkpoint.get(Checkpoint::CARRIED).map(Block::row_norms).unwrap_or_default();
        for ((growth, before), after) in self.growth.iter_mut().zip(self.norms).zip(after) {
            *growth = (*growth * (after / before).min(1.0)).max(1.0);
        }
        checkpoint.with(Checkpoint::GROWTH, Block::column_of(self.growth))
    }
}
