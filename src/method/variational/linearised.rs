//! The window linearised about a trajectory: the operators of every inner loop.

use std::borrow::Cow;
use std::ops::{Deref, Range};

use super::cost::{Cost, Point};
use crate::error::Result;
use crate::linalg::field::{Direction, Field};
use crate::linalg::{Block, parallel, scratch, team, vector};
use crate::observation::Observed;

pub struct Linearised<'a> {
    cost: &'a Cost<'a>,
    pub point: &'a Point,
    /// In place of the cost's own, which may not be linear.
    pub steps: Cow<'a, [Observed]>,
    /// The cost's gradient at the point, `v - Gᵀ d`.
    pub gradient: Vec<f64>,
    pub control_norm: f64,
    /// A factor on `D^(1/2)`, and so on `G`. It is one, except in a [damped](Self::damped) window.
    pub scale: f64,
}

impl<'a> Deref for Linearised<'a> {
    type Target = Cost<'a>;

    fn deref(&self) -> &Cost<'a> {
        self.cost
    }
}

impl<'a> Linearised<'a> {
    pub fn new(cost: &'a Cost<'a>, point: &'a Point) -> Result<Self> {
        let mut linearised = Self::without_gradient(cost, point)?;
        let mut gradient = vec![0.0; cost.controls()];
        linearised.observe_adjoint(1, &mut point.innovations.clone(), &mut gradient)?;
        vector::combine(&mut gradient, -1.0, 1.0, &point.control);
        linearised.gradient = gradient;
        Ok(linearised)
    }

    /// For its operators alone.
    pub fn without_gradient(cost: &'a Cost<'a>, point: &'a Point) -> Result<Self> {
        Ok(Self {
            cost,
            point,
            steps: cost.steps_about(&point.trajectory)?,
            gradient: Vec::new(),
            control_norm: vector::norm(&point.control),
            scale: 1.0,
        })
    }

    /// With `s² = 1 / (1 + damping)`, the system `(A + damping I) δ = -g` is that of a window with
    /// `s G` for `G` and `s v` for `v`, whose solution is `δ / s`. So every solver can be damped.
    pub fn damped(&self, damping: f64) -> Self {
        let (scale, mut gradient) = ((1.0 + damping).sqrt().recip(), self.gradient.clone());
        vector::scale(&mut gradient, scale);
        Self {
            cost: self.cost,
            point: self.point,
            steps: self.steps.clone(),
            gradient,
            control_norm: scale * self.control_norm,
            scale,
        }
    }

    /// `v`.
    pub fn control(&self) -> Vec<f64> {
        self.point.control.iter().map(|v| self.scale * v).collect()
    }

    /// The linearised cost after an increment.
    pub fn quadratic_cost(&self, increment: &[f64]) -> Result<f64> {
        let departures = self.observed(increment)?;
        let curvature = vector::dot(increment, increment) + vector::dot(&departures, &departures);
        Ok(self.point.cost + vector::dot(&self.gradient, increment) + curvature / 2.0)
    }

    /// `G control`.
    pub fn observed(&self, control: &[f64]) -> Result<Vec<f64>> {
        let mut departures = vec![0.0; self.observations()];
        self.observe(1, control, &mut departures).map(|()| departures)
    }

    /// `L⁻¹ D^(1/2) control`: the increment at each time.
    pub fn increments(&self, control: &[f64]) -> Result<Block> {
        let mut forcing = Block::zeros(self.size(), self.times());
        self.root(1, control, &mut forcing);
        forcing.recur(Direction::Forward, &|k, increment, out| self.tangent(k, increment, out))
    }

    /// The transpose of the map from a control to its last increment.
    pub fn last_increment_adjoint(&self, gradient: &[f64]) -> Result<Vec<f64>> {
        let (mut gradients, mut control) =
            (Block::zeros(self.size(), self.times()), vec![0.0; self.controls()]);
        gradients.column_mut(self.times() - 1).copy_from_slice(gradient);
        self.root_transpose(
            1,
            &gradients.recur(Direction::Backward, &|k, gradient, out| self.adjoint(k - 1, gradient, out))?,
            &mut control,
        );
        Ok(control)
    }

    /// Counts an iteration whose iterate is `increment`, and in which the solver held `stored` numbers.
    pub fn iterated(&self, stored: usize, increment: impl FnOnce() -> Result<Vec<f64>>) {
        self.meter.iterated(stored, || self.quadratic_cost(&increment()?));
    }

    /// The tangent linear model from the window's step `k` to the next.
    pub fn tangent(&self, k: usize, increments: &[f64], out: &mut [f64]) -> Result<()> {
        self.model.tangent(self.first_step + k as u64, self.point.trajectory.column(k), increments, out)
    }

    pub fn adjoint(&self, k: usize, gradients: &[f64], out: &mut [f64]) -> Result<()> {
        self.model.adjoint(self.first_step + k as u64, self.point.trajectory.column(k), gradients, out)
    }

    fn departures_at(&self, k: usize, count: usize) -> Range<usize> {
        let range = self.observed_at(k);
        count * range.start..count * range.end
    }

    /// The number of steps up to the last observed one. Later ones cannot affect a departure.
    fn observed_times(&self) -> usize {
        self.steps.iter().rposition(|observed| !observed.is_empty()).map_or(0, |last| last + 1)
    }

    /// `departures = G controls` with `G = R^(-1/2) H L⁻¹ D^(1/2)`, laid out as for [`Cost::root`].
    pub fn observe(&self, count: usize, controls: &[f64], departures: &mut [f64]) -> Result<()> {
        let width = count * self.size();
        let (mut increments, mut stepped) = (scratch::take(width * self.times()), scratch::take(width));
        self.root(count, controls, &mut increments);
        for k in 0..self.observed_times() {
            let (earlier, rest) = increments.split_at_mut(k * width);
            if k > 0 {
                self.tangent(k - 1, &earlier[(k - 1) * width..], &mut stepped)?;
                vector::add(&mut rest[..width], 1.0, &stepped);
            }
            self.steps[k].tangent(&rest[..width], &mut departures[self.departures_at(k, count)]);
        }
        vector::scale(departures, self.scale);
        Ok(())
    }

    /// `controls = Gᵀ departures`. It spoils `departures`.
    pub fn observe_adjoint(&self, count: usize, departures: &mut [f64], controls: &mut [f64]) -> Result<()> {
        let (width, observed) = (count * self.size(), self.observed_times());
        let mut gradients = scratch::take(width * self.times());
        vector::scale(departures, self.scale);
        gradients[observed.saturating_sub(1) * width..].fill(0.0);
        for k in (0..observed).rev() {
            let (current, later) = gradients[k * width..].split_at_mut(width);
            if k + 1 < observed {
                self.adjoint(k, &later[..width], current)?;
            }
            self.steps[k].add_adjoint(&mut departures[self.departures_at(k, count)], current);
        }
        self.root_transpose(count, &gradients, controls);
        Ok(())
    }

    /// The Hessian in control space, `I + Gᵀ G`, applied to a block.
    ///
    /// Its eigenvalues are at least one, and at most one per observation is larger
    /// (Daužickaitė et al. 2021, eq. 10).
    pub fn hessian(&self, block: &[f64], out: &mut [f64]) -> Result<()> {
        // A group shares each read of the model and of the trajectory, while it fits in the cache.
        let (controls, values) = (self.controls(), self.size() * self.times());
        let group = ((1 << 17) / values).clamp(1, 8);
        let count = block.len() / controls;
        self.meter.counted(count, || {
            team::share(out, group * controls, |first, out| {
                let groups = block.chunks(group * controls).skip(first).zip(out.chunks_mut(group * controls));
                parallel::try_each(groups, 10 * values * (count - 1), |(block, out)| {
                    self.hessian_of_group(block, out)
                })
            })
        })
    }

    fn hessian_of_group(&self, block: &[f64], out: &mut [f64]) -> Result<()> {
        let count = block.len() / self.controls();
        let mut departures = scratch::take(count * self.observations());
        if count == 1 {
            self.observe(1, block, &mut departures)?;
            self.observe_adjoint(1, &mut departures, out)?;
        } else {
            let mut by_step = scratch::take(block.len());
            self.parts(count).for_each(|(column, step)| by_step[step].copy_from_slice(&block[column]));
            self.observe(count, &by_step, &mut departures)?;
            self.observe_adjoint(count, &mut departures, &mut by_step)?;
            self.parts(count).for_each(|(column, step)| out[column].copy_from_slice(&by_step[step]));
        }
        vector::add(out, 1.0, block);
        Ok(())
    }

    /// Where each step's part of each control lies: in a block, and in the layout of [`Cost::root`].
    fn parts(&self, count: usize) -> impl Iterator<Item = (Range<usize>, Range<usize>)> {
        let (all, place) = (self.controls(), |start: usize, len: usize| start..start + len);
        (0..self.times()).map(|k| self.controls_at(k)).flat_map(move |part| {
            (0..count).map(move |j| {
                (
                    place(j * all + part.start, part.len()),
                    place(count * part.start + j * part.len(), part.len()),
                )
            })
        })
    }

    pub fn hessian_of(&self, block: &Block) -> Result<Block> {
        let mut out = Block::zeros(block.rows(), block.columns());
        if !block.is_empty() {
            self.hessian(block, &mut out)?;
        }
        Ok(out)
    }

    /// A hash that two windows of one problem share exactly when they have the same Hessian.
    pub fn identify(&self) -> blake3::Hash {
        let mut hasher = blake3::Hasher::new();
        for run in self.steps.chunk_by(Observed::shares_network) {
            run[0].hash_network(hasher.update(&run.len().to_le_bytes()));
        }
        hasher.update(self.varying.as_bytes());
        hasher.update(&self.scale.to_le_bytes());
        if !self.model.is_linear() && self.times() > 1 {
            hasher
                .update(&self.first_step.to_le_bytes())
                .update(bytemuck::cast_slice(&self.point.trajectory));
        }
        hasher.finalize()
    }
}
