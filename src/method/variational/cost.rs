//! The 4D-Var cost in the forcing formulation, after the control variable transform
//! (Daužickaitė et al. 2021, sections 2 and 2.2).
//!
//! The control `v` has a part for the first state and, under a weak constraint, one for each step:
//! `x₀ = x_b + B^(1/2) v₀` and `xₖ = M(xₖ₋₁) + Q^(1/2) vₖ`. Then
//! `J(v) = ½ |v|² + ½ Σ |R^(-1/2) (yₖ - H xₖ)|²`, which needs no inverse of `B` or `Q`.

use std::borrow::Cow;
use std::ops::Range;

use super::meter::Meter;
use crate::covariance::CovarianceRef;
use crate::error::Result;
use crate::linalg::{Block, scratch, vector};
use crate::model::{self, Model};
use crate::observation::Observed;

pub struct Cost<'a> {
    pub model: &'a dyn Model,
    pub prior: &'a [f64],
    pub errors: Errors<'a>,
    pub first_step: u64,
    /// The observations at each of the trajectory's steps.
    pub steps: &'a [Observed],
    pub meter: &'a Meter,
    /// Identifies whatever else the Hessian depends on that is not the same in every cycle.
    pub varying: blake3::Hash,
    /// Where each step's observations start among the window's, and where the last end.
    offsets: Vec<usize>,
}

/// The blocks of `D`.
#[derive(Clone, Copy)]
pub struct Errors<'a> {
    pub background: &'a CovarianceRef<'a>,
    /// Absent under a strong constraint.
    pub model: Option<&'a CovarianceRef<'a>>,
}

impl Errors<'_> {
    /// The length of the control, over this many model steps.
    pub fn controls(self, steps: usize) -> usize {
        self.background.controls() + self.model.map_or(0, |error| error.controls() * steps)
    }
}

/// A control, and what follows from it.
pub struct Point {
    pub control: Vec<f64>,
    /// A state for each step, the first included.
    pub trajectory: Block,
    /// `R^(-1/2) (y - H x)`.
    pub innovations: Vec<f64>,
    pub cost: f64,
}

impl<'a> Cost<'a> {
    pub fn new(
        model: &'a dyn Model,
        prior: &'a [f64],
        errors: Errors<'a>,
        first_step: u64,
        steps: &'a [Observed],
        meter: &'a Meter,
    ) -> Self {
        let mut offsets = vec![0];
        for observed in steps {
            offsets.push(offsets[offsets.len() - 1] + observed.len());
        }
        Self { model, prior, errors, first_step, steps, meter, varying: [0; 32].into(), offsets }
    }

    pub fn is_quadratic(&self) -> bool {
        (self.model.is_linear() || self.times() == 1) && self.steps.iter().all(Observed::is_linear)
    }

    /// The observations, linearised about a trajectory.
    pub fn steps_about(&self, trajectory: &Block) -> Result<Cow<'a, [Observed]>> {
        if self.steps.iter().all(Observed::is_linear) {
            return Ok(self.steps.into());
        }
        self.steps
            .iter()
            .zip(trajectory.each_column())
            .map(|(observed, state)| observed.linearised(state))
            .collect()
    }

    /// The length of a state.
    pub fn size(&self) -> usize {
        self.prior.len()
    }

    /// The number of states in a trajectory.
    pub fn times(&self) -> usize {
        self.steps.len()
    }

    /// The length of the control.
    pub fn controls(&self) -> usize {
        self.errors.controls(self.times() - 1)
    }

    pub fn observations(&self) -> usize {
        self.offsets[self.times()]
    }

    /// The positions of one step's observations among the window's.
    pub fn observed_at(&self, k: usize) -> Range<usize> {
        self.offsets[k]..self.offsets[k + 1]
    }

    /// The positions of one step's part of the control.
    pub fn controls_at(&self, k: usize) -> Range<usize> {
        k.checked_sub(1).map_or(0, |before| self.errors.controls(before))..self.errors.controls(k)
    }

    /// `forcing = D^(1/2) controls`, for `count` controls. Both hold all `count` vectors of one step
    /// before those of the next, so that each step is a block.
    pub fn root(&self, count: usize, controls: &[f64], forcing: &mut [f64]) {
        let (first, later) = controls.split_at(count * self.errors.background.controls());
        let (to_first, to_later) = forcing.split_at_mut(count * self.size());
        self.errors.background.root(first, to_first);
        match self.errors.model {
            Some(error) => error.root(later, to_later),
            None => to_later.fill(0.0),
        }
    }

    /// The transpose of [`Self::root`].
    pub fn root_transpose(&self, count: usize, forcing: &[f64], controls: &mut [f64]) {
        let (first, later) = forcing.split_at(count * self.size());
        let (to_first, to_later) = controls.split_at_mut(count * self.errors.background.controls());
        self.errors.background.root_transpose(first, to_first);
        if let Some(error) = self.errors.model {
            error.root_transpose(later, to_later);
        }
    }

    pub fn evaluate(&self, control: Vec<f64>) -> Result<Point> {
        let mut trajectory = Block::zeros(self.size(), self.times());
        if control.iter().any(|&value| value != 0.0) {
            self.root(1, &control, &mut trajectory);
        }
        vector::add(trajectory.column_mut(0), 1.0, self.prior);
        let mut stepped = scratch::take(self.size());
        for (k, step) in (1..self.times()).zip(self.first_step..) {
            model::advance(self.model, step, trajectory.column(k - 1), &mut stepped)?;
            vector::add(trajectory.column_mut(k), 1.0, &stepped);
        }
        let mut innovations = vec![0.0; self.observations()];
        for (k, observed) in self.steps.iter().enumerate() {
            observed.innovations(trajectory.column(k), &mut innovations[self.observed_at(k)])?;
        }
        let cost = (vector::dot(&control, &control) + vector::dot(&innovations, &innovations)) / 2.0;
        Ok(Point { control, trajectory, innovations, cost })
    }
}
