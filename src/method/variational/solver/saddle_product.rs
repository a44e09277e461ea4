//! The [saddle-point matrix](super::saddle) times a vector.

use std::ops::Range;

use super::blocks::{Approximation, Blocks, add_step_transpose, observe_step};
use crate::error::Result;
use crate::linalg::field::Direction::{self, Backward, Forward};
use crate::linalg::field::{self, Field};
use crate::linalg::{Block, parallel, scratch, vector};
use crate::method::variational::linearised::Linearised;

/// A whole field for each term, which factored vectors need.
pub fn by_terms<F: Field>(
    blocks: &Blocks,
    [multiplier, weights, increment]: &[F; 3],
    out: &mut [F; 3],
) -> Result<()> {
    let sum = |mut first: F, second: F| {
        first.combine(1.0, 1.0, &second);
        first
    };
    *out = [
        sum(blocks.covariance(multiplier)?, blocks.constraint(increment, Approximation::Exact, Forward)?),
        sum(blocks.error(weights)?, blocks.observe(increment)?),
        sum(
            blocks.constraint(multiplier, Approximation::Exact, Backward)?,
            blocks.observe_transpose(weights)?,
        ),
    ];
    Ok(())
}

/// The same in one parallel pass over time, where each step's terms meet in the cache.
pub fn dense(
    blocks: &Blocks,
    [multiplier, weights, increment]: &[Block; 3],
    out: &mut [Block; 3],
) -> Result<()> {
    let (window, size) = (blocks.window, blocks.window.size());
    let (times, group) = (window.times(), field::times_per_piece(size));
    // The first step has a covariance of its own, and so a piece.
    let [top, middle, bottom] = out.each_mut().map(|block| {
        let rows = block.rows();
        let (first, later) = block.split_at_mut(rows);
        [first].into_iter().chain(later.chunks_mut(group * rows))
    });
    let spans = std::iter::once(0..1).chain((1..times).step_by(group).map(|k| k..times.min(k + group)));
    parallel::try_each(
        spans.zip(top).zip(middle.zip(bottom)),
        6 * increment.len(),
        |((span, top), (middle, bottom))| {
            let covariance =
                if span.start == 0 { Some(window.errors.background) } else { window.errors.model };
            match covariance {
                Some(covariance) => covariance.apply(multiplier.span(span.clone()), top),
                None => top.fill(0.0),
            }
            middle.fill(0.0);
            vector::combine(top, window.scale.powi(2), 1.0, increment.span(span.clone()));
            if span.start > 0 {
                subtract_steps(
                    window,
                    Forward,
                    span.start - 1..span.end - 1,
                    increment.span(span.start - 1..span.end - 1),
                    top,
                )?;
            }
            bottom.copy_from_slice(multiplier.span(span.clone()));
            let end = span.end.min(times - 1);
            subtract_steps(
                window,
                Backward,
                span.start..end,
                multiplier.span(span.start + 1..end + 1),
                bottom,
            )?;
            for ((k, middle), bottom) in span.zip(middle.chunks_mut(blocks.rows)).zip(bottom.chunks_mut(size))
            {
                let (observed, weights) = (&window.steps[k], weights.column(k));
                observe_step(observed, increment.column(k), middle);
                let variances = observed.sigma().map(|sigma| sigma * sigma).chain(std::iter::repeat(1.0));
                middle
                    .iter_mut()
                    .zip(weights)
                    .zip(variances)
                    .for_each(|((out, weight), variance)| *out += variance * weight);
                add_step_transpose(observed, weights, bottom);
            }
            Ok(())
        },
    )
}

/// Takes from `out` the tangent of each of these steps, or its adjoint, applied to its own vector.
fn subtract_steps(
    window: &Linearised,
    direction: Direction,
    steps: Range<usize>,
    vectors: &[f64],
    out: &mut [f64],
) -> Result<()> {
    let width = window.size() * if window.model.is_linear() { steps.len().max(1) } else { 1 };
    let mut stepped = scratch::take(width);
    for (k, (vectors, out)) in steps.zip(vectors.chunks(width).zip(out.chunks_mut(width))) {
        match direction {
            Forward => window.tangent(k, vectors, &mut stepped)?,
            Backward => window.adjoint(k, vectors, &mut stepped)?,
        }
        vector::add(out, -1.0, &stepped);
    }
    Ok(())
}
