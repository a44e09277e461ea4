//! The block preconditioners of the saddle-point system (Green 2019, chapter 4).

use super::blocks::{Approximation, Blocks};
use crate::error::Result;
use crate::formats::settings::Table;
use crate::linalg::Block;
use crate::linalg::cg::ConjugateGradients;
use crate::linalg::field::Direction::{Backward, Forward};
use crate::linalg::field::Field;
use crate::linalg::vector::Vector;

#[derive(Clone, Copy, PartialEq)]
pub enum Shape {
    None,
    /// Eq. 4.8.
    Diagonal,
    /// Eq. 4.10.
    Triangular,
    /// Eq. 4.12.
    Constraint,
}

pub const SHAPES: [(&str, Shape); 3] =
    [("diagonal", Shape::Diagonal), ("triangular", Shape::Triangular), ("constraint", Shape::Constraint)];

pub struct SaddlePreconditioner {
    pub shape: Shape,
    model: Approximation,
    /// Whether `H̃` is `H`, and not zero.
    observations: bool,
    /// The number of iterations that go without it.
    pub after: usize,
}

fn minus<F: Field>(a: &F, mut b: F) -> F {
    b.combine(-1.0, 1.0, a);
    b
}

impl SaddlePreconditioner {
    pub fn read(table: &Table, default: Shape) -> Result<Self> {
        let shape = table.choice(
            "kind",
            &[&[("auto", default), ("none", Shape::None)][..], &SHAPES].concat(),
            Some(default),
        )?;
        if shape == Shape::None {
            return Ok(Self { shape, model: Approximation::Zero, observations: false, after: 0 });
        }
        let (observations, after) =
            (table.get("observations")?.unwrap_or(false), table.get("after")?.unwrap_or(0));
        Ok(Self { shape, model: Approximation::read(table)?, observations, after })
    }

    pub fn apply<F: Field>(
        &self,
        blocks: &Blocks,
        iteration: usize,
        [b, d, c]: &[F; 3],
    ) -> Result<Option<[F; 3]>> {
        let solved = match if iteration < self.after { Shape::None } else { self.shape } {
            Shape::None => return Ok(None),
            Shape::Diagonal => [blocks.precision(b)?, blocks.inverse_error(d)?, self.posterior(blocks, c)?],
            Shape::Triangular => {
                let mut increment = self.posterior(blocks, c)?.compress();
                increment.scale(-1.0);
                let misfit =
                    if self.observations { minus(d, blocks.observe(&increment)?) } else { d.clone() };
                [
                    blocks.precision(&minus(b, blocks.constraint(&increment, self.model, Forward)?))?,
                    blocks.inverse_error(&misfit)?,
                    increment,
                ]
            }
            Shape::Constraint => {
                let without_observations = |c: &F| -> Result<(F, F)> {
                    let multiplier = blocks.propagate(c, self.model, Backward)?;
                    let increment =
                        blocks.propagate(&minus(b, blocks.covariance(&multiplier)?), self.model, Forward)?;
                    Ok((multiplier, increment))
                };
                let (multiplier, increment) = without_observations(c)?;
                if self.observations {
                    let weights = self.weigh(blocks, &minus(d, blocks.observe(&increment)?))?;
                    let (multiplier, increment) =
                        without_observations(&minus(c, blocks.observe_transpose(&weights)?))?;
                    [multiplier, weights, increment]
                } else {
                    [multiplier, blocks.inverse_error(d)?, increment]
                }
            }
        };
        Ok(Some(solved.map(F::compress)))
    }

    /// `-S̃⁻¹ c`, for the Schur complement `S̃` (eq. 4.7).
    fn posterior<F: Field>(&self, blocks: &Blocks, c: &F) -> Result<F> {
        let prior = blocks.prior(c, self.model)?;
        if !self.observations {
            return Ok(prior);
        }
        let weights = self.weigh(blocks, &blocks.observe(&prior)?)?;
        blocks.prior(&minus(c, blocks.observe_transpose(&weights)?), self.model)
    }

    /// `(R + H L̃⁻¹ D L̃⁻ᵀ Hᵀ)⁻¹ d`, by conjugate gradients to round-off.
    fn weigh<F: Field>(&self, blocks: &Blocks, d: &F) -> Result<F> {
        let whiten = |y: &Block| blocks.weigh(y, f64::recip);
        let operator = |y: &Block, out: &mut Block| {
            *out = whiten(
                &blocks.observe(&blocks.prior(&blocks.observe_transpose(&whiten(y)?)?, self.model)?)?,
            )?;
            out.combine(1.0, 1.0, y);
            Ok(())
        };
        let right_side = whiten(&d.to_dense())?;
        let target = 1e-14 * right_side.norm();
        let solver = ConjugateGradients::new(&operator, 2000).reorthogonalised(50);
        Ok(d.like(&whiten(
            &solver.solve(right_side, &mut |iterate| iterate.residual_norm <= target)?.solution,
        )?))
    }
}
