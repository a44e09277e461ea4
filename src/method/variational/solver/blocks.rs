//! The block operators `D`, `R`, `H` and `L` of the state formulation (Green 2019, eqs. 3.7 to 3.10),
//! on dense or factored fields. Their time steps are independent, and run in parallel.
//!
//! A field of observations has the rows of the fullest step; the spare rows of the others see
//! nothing and have unit variance. Correlations are taken into `H`, so that `R` is diagonal.

use crate::covariance::CovarianceRef;
use crate::error::Result;
use crate::formats::settings::Table;
use crate::linalg::field::Direction::{self, Backward, Forward};
use crate::linalg::field::Field;
use crate::linalg::{Block, scratch, vector};
use crate::method::variational::linearised::Linearised;
use crate::observation::Observed;

/// What a preconditioner takes the model to be in `L̃` (Green 2019, sections 4.2 and 4.6).
#[derive(Clone, Copy, PartialEq)]
pub enum Approximation {
    /// `L̃ = I`.
    Zero,
    /// `M = I`.
    Identity,
    /// `L`, with the series for its inverse cut off after this power of the model.
    Terms(usize),
    Exact,
}

impl Approximation {
    pub fn read(table: &Table) -> Result<Self> {
        let model = table.choice(
            "model",
            &[("exact", Self::Exact), ("identity", Self::Identity), ("zero", Self::Zero)],
            Some(Self::Exact),
        )?;
        Ok(if model == Self::Exact { table.get("terms")?.map_or(model, Self::Terms) } else { model })
    }
}

pub struct Blocks<'a> {
    pub window: &'a Linearised<'a>,
    /// The rows of a field of observations.
    pub rows: usize,
    /// Whether all steps after the first have the same network.
    fixed_network: bool,
}

impl<'a> Blocks<'a> {
    pub fn new(window: &'a Linearised<'a>) -> Self {
        let rows = window.steps.iter().map(Observed::len).max().unwrap_or(0).max(1);
        Self {
            window,
            rows,
            fixed_network: window.steps[1..].windows(2).all(|pair| pair[0].shares_network(&pair[1])),
        }
    }

    fn by_covariance<F: Field>(
        &self,
        x: &F,
        factor: f64,
        apply: fn(&CovarianceRef, &[f64], &mut [f64]) -> Result<()>,
    ) -> Result<F> {
        let with = |covariance: Option<&CovarianceRef>, block: &[f64], out: &mut [f64]| {
            match covariance {
                Some(covariance) => apply(covariance, block, out)?,
                None => out.fill(0.0),
            }
            vector::scale(out, factor);
            Ok(())
        };
        let errors = self.window.errors;
        x.map(
            self.window.size(),
            Some(&|block, out| with(Some(errors.background), block, out)),
            &|block, out| with(errors.model, block, out),
        )
    }

    /// `D x`.
    pub fn covariance<F: Field>(&self, x: &F) -> Result<F> {
        self.by_covariance(x, self.window.scale.powi(2), |covariance, block, out| {
            covariance.apply(block, out);
            Ok(())
        })
    }

    /// `D⁻¹ x`.
    pub fn precision<F: Field>(&self, x: &F) -> Result<F> {
        self.by_covariance(x, self.window.scale.powi(-2), |covariance, block, out| {
            covariance.solve(block, out)
        })
    }

    /// `D^(1/2) control`.
    pub fn root(&self, control: &[f64]) -> Block {
        let mut forcing = Block::zeros(self.window.size(), self.window.times());
        self.window.root(1, control, &mut forcing);
        vector::scale(&mut forcing, self.window.scale);
        forcing
    }

    /// `D^(T/2) x`.
    pub fn root_transpose(&self, x: &Block) -> Vec<f64> {
        let mut control = vec![0.0; self.window.controls()];
        self.window.root_transpose(1, x, &mut control);
        vector::scale(&mut control, self.window.scale);
        control
    }

    /// `(I - L) x`, which is each state stepped on to the next time; backward, its transpose.
    fn step<F: Field>(&self, x: &F, direction: Direction) -> Result<F> {
        let (window, size) = (self.window, self.window.size());
        let apply = |k: usize, block: &[f64], out: &mut [f64]| match direction {
            Forward if k + 1 < window.times() => window.tangent(k, block, out),
            Backward if k > 0 => window.adjoint(k - 1, block, out),
            _ => {
                out.fill(0.0);
                Ok(())
            }
        };
        let any = usize::from(direction == Backward).min(window.times() - 1);
        let stepped = if window.model.is_linear() {
            x.map(size, None, &|block, out| apply(any, block, out))
        } else {
            x.map_each(size, &apply)
        };
        Ok(stepped?.shift(direction))
    }

    /// `L̃ x`; backward, `L̃ᵀ x`.
    pub fn constraint<F: Field>(
        &self,
        x: &F,
        approximation: Approximation,
        direction: Direction,
    ) -> Result<F> {
        let mut stepped = match approximation {
            Approximation::Zero => return Ok(x.clone()),
            Approximation::Identity => x.clone().shift(direction),
            Approximation::Terms(_) | Approximation::Exact => self.step(x, direction)?,
        };
        stepped.combine(-1.0, 1.0, x);
        Ok(stepped)
    }

    /// `L̃⁻¹ x`; backward, `L̃⁻ᵀ x`.
    pub fn propagate<F: Field>(
        &self,
        x: &F,
        approximation: Approximation,
        direction: Direction,
    ) -> Result<F> {
        match approximation {
            Approximation::Zero => Ok(x.clone()),
            Approximation::Identity => Ok(x.clone().accumulate(direction)),
            Approximation::Terms(terms) => {
                (0..terms.min(self.window.times() - 1)).try_fold(x.clone(), |sum, _| {
                    let mut stepped = self.step(&sum, direction)?;
                    stepped.combine(1.0, 1.0, x);
                    Ok(stepped)
                })
            }
            Approximation::Exact => x.recur(direction, &|k, x, out| {
                if direction == Forward {
                    self.window.tangent(k, x, out)
                } else {
                    self.window.adjoint(k - 1, x, out)
                }
            }),
        }
    }

    /// `L̃⁻¹ D L̃⁻ᵀ x`: the covariance of the trajectory before any observation.
    pub fn prior<F: Field>(&self, x: &F, approximation: Approximation) -> Result<F> {
        self.propagate(
            &self.covariance(&self.propagate(x, approximation, Backward)?)?,
            approximation,
            Forward,
        )
    }

    /// `apply` takes one column and a zeroed one to fill.
    fn by_network<F: Field>(
        &self,
        x: &F,
        [from, to]: [usize; 2],
        apply: impl Fn(&Observed, &[f64], &mut [f64]) + Sync,
    ) -> Result<F> {
        let at = |k: usize, block: &[f64], out: &mut [f64]| {
            out.fill(0.0);
            block
                .chunks_exact(from)
                .zip(out.chunks_exact_mut(to))
                .for_each(|(column, out)| apply(&self.window.steps[k], column, out));
            Ok(())
        };
        match self.fixed_network {
            true => x.map(to, Some(&|block, out| at(0, block, out)), &|block, out| {
                at(self.window.times() - 1, block, out)
            }),
            false => x.map_each(to, &at),
        }
    }

    /// `H x`.
    pub fn observe<F: Field>(&self, x: &F) -> Result<F> {
        self.by_network(x, [self.window.size(), self.rows], observe_step)
    }

    /// `Hᵀ y`.
    pub fn observe_transpose<F: Field>(&self, y: &F) -> Result<F> {
        self.by_network(y, [self.rows, self.window.size()], add_step_transpose)
    }

    /// Multiplies each observation by a function of its sigma.
    pub fn weigh<F: Field>(&self, y: &F, f: impl Fn(f64) -> f64 + Sync) -> Result<F> {
        self.by_network(y, [self.rows; 2], |observed, values, out| {
            out.copy_from_slice(values);
            out.iter_mut().zip(observed.sigma()).for_each(|(out, sigma)| *out *= f(sigma));
        })
    }

    /// `R y`.
    pub fn error<F: Field>(&self, y: &F) -> Result<F> {
        self.weigh(y, |sigma| sigma * sigma)
    }

    /// `R⁻¹ y`.
    pub fn inverse_error<F: Field>(&self, y: &F) -> Result<F> {
        self.weigh(y, |sigma| (sigma * sigma).recip())
    }

    /// `d`.
    pub fn innovations(&self) -> Result<Block> {
        let mut whitened = Block::zeros(self.rows, self.window.times());
        for (k, column) in whitened.each_column_mut().enumerate() {
            let own = &self.window.point.innovations[self.window.observed_at(k)];
            column[..own.len()].copy_from_slice(own);
        }
        self.weigh(&whitened, |sigma| sigma)
    }

    /// The increment of the control that gives this increment of the trajectory.
    pub fn control_of(&self, increment: &Block) -> Result<Vec<f64>> {
        Ok(self.root_transpose(&self.precision(&self.constraint(
            increment,
            Approximation::Exact,
            Forward,
        )?)?))
    }
}

/// One step's part of `H x`.
pub fn observe_step(observed: &Observed, state: &[f64], out: &mut [f64]) {
    observed.tangent(state, &mut out[..observed.len()]);
    out.iter_mut().zip(observed.sigma()).for_each(|(out, sigma)| *out *= sigma);
}

/// Adds one step's part of `Hᵀ y`.
pub fn add_step_transpose(observed: &Observed, weights: &[f64], out: &mut [f64]) {
    let mut scaled = scratch::take(observed.len());
    scaled
        .iter_mut()
        .zip(weights)
        .zip(observed.sigma())
        .for_each(|((scaled, weight), sigma)| *scaled = weight * sigma);
    observed.add_adjoint(&mut scaled, out);
}
