//! The error of a variational analysis (Brown et al. 2016, section 1.2).
//!
//! In control space its covariance is the inverse Hessian. A sample of it is the error that the
//! same analysis makes on a simulated truth `z` with observation errors `ε`, `z - A⁻¹ Gᵀ (G z + ε)`.
//! A solve that stops early or in a subspace makes a larger error, and its samples show that.

use super::cost::Errors;
use super::linearised::Linearised;
use super::preconditioner::Inverse;
use super::solver::direct;
use crate::covariance::Compact;
use crate::error::{Result, bail};
use crate::formats::settings::Table;
use crate::linalg::cg::ConjugateGradients;
use crate::linalg::dense::{self, product};
use crate::linalg::random::{self, Purpose};
use crate::linalg::vector::{self, Vector};
use crate::linalg::{Block, memory, sketch};

#[derive(Clone, Copy, PartialEq)]
pub enum Uncertainty {
    None,
    Exact,
    Samples(usize),
    /// Samples whose error is reduced along the Hessian's leading eigenvectors only.
    Eigenpairs {
        rank: usize,
        samples: usize,
    },
}

/// By default it is exact while the steps times the cube of the size stay below this.
const EXACT_WORK: f64 = 1e8;

impl Uncertainty {
    /// `is_direct`: the solver has the exact answer anyway. `is_projected`: the analysis is not optimal.
    pub fn read(
        table: &Table,
        errors: Errors,
        [size, times]: [usize; 2],
        is_direct: bool,
        is_projected: bool,
    ) -> Result<Self> {
        let numbers = direct::numbers(errors, size, times);
        let is_cheap = is_direct || times as f64 * (size as f64).powi(3) <= EXACT_WORK && numbers < 3e7;
        let automatic =
            if is_cheap && !is_projected && table.value("samples").is_none() { "exact" } else { "samples" };
        let kinds = [
            ("auto", automatic),
            ("none", "none"),
            ("exact", "exact"),
            ("samples", "samples"),
            ("eigenpairs", "eigenpairs"),
        ];
        let controls = errors.controls(times - 1);
        let samples = || {
            let samples = table.at_least("samples", 2, Some(((1 << 19) / controls).clamp(16, 100)))?;
            memory::require(
                3.0 * samples as f64 * size as f64,
                "this many samples",
                "lower method.std.samples",
            )
            .map(|()| samples)
        };
        Ok(match table.choice("kind", &kinds, Some(automatic))? {
            "none" => Self::None,
            "samples" => Self::Samples(samples()?),
            _ if is_projected => bail!(
                Invalid,
                "only samples show the error of a projected analysis; use method.std.kind \"samples\" or \"none\""
            ),
            "exact" => {
                memory::require(numbers, "the exact standard deviation", "use method.std.kind \"samples\"")
                    .map(|()| Self::Exact)?
            }
            _ => {
                let rank = table.at_least("rank", 1, Some(40))?.min(controls);
                memory::require(
                    7.0 * (rank + 5) as f64 * controls as f64,
                    "this many eigenpairs",
                    "lower method.std.rank",
                )?;
                Self::Eigenpairs { rank, samples: samples()? }
            }
        })
    }
}

#[derive(Clone)]
pub struct Posterior {
    /// A column for each time.
    pub std: Block,
    /// Of the covariance at the last time.
    pub root: Block,
}

/// Turns a block of simulated truths and one of observation errors into the analyses' errors.
pub type Estimator<'a> = &'a mut dyn FnMut(&mut Block, &Block) -> Result<()>;

/// The number of controls that go through the window together.
fn group(window: &Linearised) -> usize {
    ((1 << 19) / (window.size() * window.times())).clamp(1, 16)
}

/// The draws do not depend on the cycle, so that the same Hessian gives the same answer.
pub fn sample(window: &Linearised, seed: u64, count: usize, estimator: Estimator) -> Result<Posterior> {
    let (mut squares, mut last) =
        (Block::zeros(window.size(), window.times()), Block::zeros(window.size(), 0));
    for first in (0..count).step_by(group(window)) {
        let (mut truths, mut noise) = (Block::zeros(window.controls(), 0), Vec::new());
        for sample in first..count.min(first + group(window)) {
            let stream = &mut random::stream(seed, 0, sample, Purpose::Posterior);
            truths.append(&random::normal(stream, window.controls()));
            noise.extend(random::normal(stream, window.observations()));
        }
        let noise = Block::new(window.observations(), truths.columns(), noise);
        if window.observations() > 0 {
            estimator(&mut truths, &noise)?;
        }
        for error in truths.each_column() {
            let increments = window.increments(error)?;
            squares.iter_mut().zip(increments.iter()).for_each(|(sum, value)| *sum += value * value);
            last.append(increments.column(window.times() - 1));
        }
    }
    squares.iter_mut().for_each(|sum| *sum = (*sum / count as f64).sqrt());
    vector::scale(&mut last, (count as f64).sqrt().recip());
    Ok(Posterior { std: squares, root: Compact::of_sum(last, None).root })
}

/// `A⁻¹ block`, until the residual is below `target`.
pub fn solve(
    window: &Linearised,
    inverse: Option<&Inverse>,
    block: Block,
    max_iterations: usize,
    target: f64,
) -> Result<Block> {
    let precondition = |x: &Block, out: &mut Block| {
        out.copy_from_slice(x);
        out.each_column_mut()
            .for_each(|column| inverse.into_iter().for_each(|inverse| inverse.apply(column)));
        Ok(())
    };
    let hessian = |x: &Block, out: &mut Block| window.hessian(x, out);
    let solver = ConjugateGradients::new(&hessian, max_iterations);
    let solver = if inverse.is_some() { solver.preconditioned(&precondition) } else { solver };
    Ok(solver.solve(block, &mut |iterate| iterate.residual_norm <= target)?.solution)
}

/// The optimal analysis, solved until what is left adds under a tenth to the variance that the
/// observations reach, and mostly far less.
pub fn optimal(
    window: &Linearised,
    inverse: Option<&Inverse>,
    max_iterations: usize,
    truths: &mut Block,
    noise: &Block,
) -> Result<()> {
    let mut right_side = truths.zero_like();
    for ((truth, noise), out) in
        truths.each_column().zip(noise.each_column()).zip(right_side.each_column_mut())
    {
        let mut data = window.observed(truth)?;
        vector::add(&mut data, 1.0, noise);
        window.observe_adjoint(1, &mut data, out)?;
    }
    let target = 0.3 * ((window.observations().min(window.controls()) * truths.columns()) as f64).sqrt();
    truths.combine(1.0, -1.0, &solve(window, inverse, right_side, max_iterations, target)?);
    Ok(())
}

pub fn from_eigenpairs(window: &Linearised, seed: u64, rank: usize, samples: usize) -> Result<Posterior> {
    let start = random::normal(&mut random::stream(seed, 0, 0, Purpose::Sketch), window.controls());
    let pairs = sketch::lanczos(&|block| window.hessian_of(block), start, rank)?;
    sample(window, seed, samples, &mut |truths, _| {
        pairs.apply_function(truths, |value| value.sqrt().recip());
        Ok(())
    })
}

/// The last time's covariance within the samples' `rank` leading directions: an orthonormal basis
/// of those, and a root. The samples alone would overstate it there, having chosen them.
pub fn leading(
    window: &Linearised,
    inverse: Option<&Inverse>,
    samples: &Block,
    rank: usize,
    max_iterations: usize,
) -> Result<[Block; 2]> {
    let mut basis =
        if rank >= window.size() { Block::identity(window.size()) } else { dense::svd(samples)?.left };
    basis.truncate(rank);
    let mut within = Block::zeros(basis.columns(), 0);
    for directions in basis.chunks(group(window) * window.size()) {
        let mut gradients = Block::zeros(window.controls(), 0);
        directions.chunks_exact(window.size()).try_for_each(|direction| {
            window.last_increment_adjoint(direction).map(|gradient| gradients.append(&gradient))
        })?;
        let target = 1e-6 * gradients.norm();
        for solution in solve(window, inverse, gradients, max_iterations, target)?.each_column() {
            within.append(&product(
                basis.t(),
                dense::view(window.increments(solution)?.column(window.times() - 1), window.size()),
            ));
        }
    }
    let (variances, mut weights) = dense::eigen(&within)?;
    weights.scale_columns(|j| variances[j].max(0.0).sqrt());
    Ok([product(basis.view(), weights.view()), basis])
}
