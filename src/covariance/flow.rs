//! Covariances that change from cycle to cycle: from an ensemble, carried on, or blended.

use super::{Covariance, Root};
use crate::linalg::dense::{self, multiply_add, product};
use crate::linalg::{Block, scratch, vector};

/// An ensemble's covariance times a localising correlation, entry by entry. Its control is a field
/// for each member, which the correlation's root smooths into that member's weights.
pub struct Localised<'a> {
    /// Over `sqrt(N - 1)`.
    anomalies: Block,
    /// Its elements repeat along the state: once for each variable, or a single one for all.
    localisation: &'a Covariance,
}

impl<'a> Localised<'a> {
    pub fn new(members: &Block, localisation: &'a Covariance) -> Self {
        let (mut anomalies, count) = (members.clone(), members.columns() as f64);
        let mut sum = vec![0.0; members.rows()];
        members.each_column().for_each(|member| vector::add(&mut sum, 1.0, member));
        anomalies.add_to_columns(-count.recip(), &sum);
        vector::scale(&mut anomalies, (count - 1.0).sqrt().recip());
        Self { anomalies, localisation }
    }

    pub fn size(&self) -> usize {
        self.anomalies.rows()
    }

    /// Adds each anomaly, times its field of weights, to a state.
    pub fn add_weighted(&self, fields: &[f64], state: &mut [f64]) {
        let cells = self.localisation.size();
        for (anomaly, weights) in self.anomalies.each_column().zip(fields.chunks_exact(cells)) {
            for (state, anomaly) in state.chunks_exact_mut(cells).zip(anomaly.chunks_exact(cells)) {
                state
                    .iter_mut()
                    .zip(anomaly)
                    .zip(weights)
                    .for_each(|((state, anomaly), weight)| *state += anomaly * weight);
            }
        }
    }

    pub fn add_weighted_transpose(&self, state: &[f64], fields: &mut [f64]) {
        let cells = self.localisation.size();
        for (anomaly, weights) in self.anomalies.each_column().zip(fields.chunks_exact_mut(cells)) {
            for (state, anomaly) in state.chunks_exact(cells).zip(anomaly.chunks_exact(cells)) {
                weights
                    .iter_mut()
                    .zip(anomaly)
                    .zip(state)
                    .for_each(|((weight, anomaly), state)| *weight += anomaly * state);
            }
        }
    }
}

impl Root for Localised<'_> {
    fn size(&self) -> usize {
        self.anomalies.rows()
    }

    fn controls(&self) -> usize {
        self.localisation.controls() * self.anomalies.columns()
    }

    fn root(&self, controls: &[f64], out: &mut [f64]) {
        let mut fields = scratch::take(self.localisation.size() * self.anomalies.columns());
        out.fill(0.0);
        for (control, state) in controls.chunks_exact(self.controls()).zip(out.chunks_exact_mut(self.size()))
        {
            self.localisation.root(control, &mut fields);
            self.add_weighted(&fields, state);
        }
    }

    fn root_transpose(&self, states: &[f64], out: &mut [f64]) {
        for (state, control) in states.chunks_exact(self.size()).zip(out.chunks_exact_mut(self.controls())) {
            let mut fields = scratch::zeros(self.localisation.size() * self.anomalies.columns());
            self.add_weighted_transpose(state, &mut fields);
            self.localisation.root_transpose(&fields, control);
        }
    }
}

/// A covariance with the span of some orthonormal vectors taken out: `(I - U Uᵀ) S`.
pub struct Outside<'a> {
    pub covariance: &'a dyn Root,
    pub basis: &'a Block,
}

impl Outside<'_> {
    fn project(&self, block: &mut [f64]) {
        let along = product(self.basis.t(), dense::view(block, self.size()));
        multiply_add(dense::view_mut(block, self.size()), -1.0, self.basis.view(), along.view());
    }
}

impl Root for Outside<'_> {
    fn size(&self) -> usize {
        self.covariance.size()
    }

    fn controls(&self) -> usize {
        self.covariance.controls()
    }

    fn root(&self, controls: &[f64], out: &mut [f64]) {
        self.covariance.root(controls, out);
        self.project(out);
    }

    fn root_transpose(&self, states: &[f64], out: &mut [f64]) {
        let mut projected = states.to_vec();
        self.project(&mut projected);
        self.covariance.root_transpose(&projected, out);
    }
}

/// A weighted sum of two covariances (Green 2019, eq. 2.18). Its control is theirs, end to end.
pub struct Blend<'a>(pub [(f64, &'a dyn Root); 2]);

impl Root for Blend<'_> {
    fn size(&self) -> usize {
        self.0[0].1.size()
    }

    fn controls(&self) -> usize {
        self.0.iter().map(|(_, part)| part.controls()).sum()
    }

    fn root(&self, controls: &[f64], out: &mut [f64]) {
        let ([(first_weight, first), (second_weight, second)], mut other) =
            (self.0, scratch::take(self.size()));
        for (control, state) in controls.chunks_exact(self.controls()).zip(out.chunks_exact_mut(self.size()))
        {
            let (own, rest) = control.split_at(first.controls());
            first.root(own, state);
            second.root(rest, &mut other);
            vector::combine(state, first_weight.sqrt(), second_weight.sqrt(), &other);
        }
    }

    fn root_transpose(&self, states: &[f64], out: &mut [f64]) {
        for (state, control) in states.chunks_exact(self.size()).zip(out.chunks_exact_mut(self.controls())) {
            for ((weight, part), control) in
                self.0.into_iter().zip(<[_; 2]>::from(control.split_at_mut(self.0[0].1.controls())))
            {
                part.root_transpose(state, control);
                vector::scale(control, weight.sqrt());
            }
        }
    }
}
