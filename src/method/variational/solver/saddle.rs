//! The inner loop as a saddle-point system (Green 2019, eq. 3.17), with dense or low-rank vectors:
//!
//! ```text
//! [ D   0   L ] [ λ  ]   [ b ]
//! [ 0   R   H ] [ μ  ] = [ d ]
//! [ Lᵀ  Hᵀ  0 ] [ δx ]   [ 0 ]
//! ```
//!
//! After the first outer loop, the multipliers that the trajectory already implies are taken out.
//! That leaves `(-D^(1/2) ∇J, 0, 0)` on the right, which shrinks as the outer loop converges.

use super::blocks::Blocks;
use super::saddle_preconditioner::{SaddlePreconditioner, Shape};
use super::{best_step, saddle_product};
use crate::error::{Result, bail};
use crate::formats::settings::Table;
use crate::linalg::field::Field;
use crate::linalg::gmres::Krylov;
use crate::linalg::low_rank::{LowRank, Truncation};
use crate::linalg::vector::{self, Vector};
use crate::linalg::{Block, memory};
use crate::method::variational::linearised::Linearised;
use crate::method::variational::outer::{Limits, Step};

/// By default GMRES restarts before it holds this many numbers.
const DEFAULT_ROOM: usize = 1 << 28;

pub struct Saddle {
    /// Iterations between restarts of GMRES; MINRES has none.
    restart: Option<usize>,
    pub preconditioner: SaddlePreconditioner,
    /// The rank of the vectors, if they are factored.
    pub rank: Option<usize>,
    /// Whether `D` has an inverse.
    invertible: bool,
}

impl Saddle {
    /// The trajectory has `size` by `times` values.
    pub fn read(
        table: &Table,
        low_rank: bool,
        [size, times]: [usize; 2],
        limits: Limits,
        invertible: bool,
    ) -> Result<Self> {
        let minres = table.choice("krylov", &[("gmres", false), ("minres", true)], Some(false))?;
        let preconditioner = SaddlePreconditioner::read(
            &table.table("preconditioner")?,
            if minres { Shape::Diagonal } else { Shape::Constraint },
        )?;
        if minres && low_rank {
            bail!(
                Invalid,
                "krylov \"minres\" needs exact vectors, and solver \"low-rank\" truncates them; use krylov \"gmres\""
            );
        }
        if minres && !matches!(preconditioner.shape, Shape::None | Shape::Diagonal) {
            bail!(
                Invalid,
                "krylov \"minres\" needs a symmetric, positive definite preconditioner; use preconditioner \"diagonal\" or \"none\", or krylov \"gmres\""
            );
        }
        if minres && preconditioner.after > 0 {
            bail!(
                Invalid,
                "krylov \"minres\" cannot change its preconditioner; remove `method.preconditioner.after`, or use krylov \"gmres\""
            );
        }
        let rank =
            low_rank.then(|| table.at_least("rank", 1, Some(20))).transpose()?.map(|rank| rank.min(times));
        let each = 3 * rank.map_or(size * times, |rank| rank * (size + times));
        let restart = (!minres)
            .then(|| table.at_least("restart", 1, Some((DEFAULT_ROOM / 2 / each).clamp(10, 300))))
            .transpose()?;
        let vectors =
            restart.map_or(9, |restart| 2 * restart.min(limits.max_iterations).min(3 * size * times) + 6);
        memory::require(
            vectors as f64 * each as f64,
            "this Krylov basis",
            "lower method.restart, or use solver \"forcing\" or \"low-rank\"",
        )?;
        Ok(Self { restart, preconditioner, rank, invertible })
    }

    pub fn solve(&self, window: &Linearised, limits: Limits) -> Result<Step> {
        let blocks = Blocks::new(window);
        match self.rank {
            None => self
                .solve_as(&blocks, limits, saddle_product::dense, |rows| Block::zeros(rows, window.times())),
            Some(rank) => {
                let truncation = Truncation { rank, tolerance: (1e-3 * limits.tolerance).max(1e-15) };
                self.solve_as(&blocks, limits, saddle_product::by_terms, |rows| {
                    LowRank::zero(rows, window.times(), truncation)
                })
            }
        }
    }

    fn solve_as<F: Field>(
        &self,
        blocks: &Blocks,
        limits: Limits,
        product: fn(&Blocks, &[F; 3], &mut [F; 3]) -> Result<()>,
        zero: impl Fn(usize) -> F,
    ) -> Result<Step> {
        let (window, is_first) = (blocks.window, blocks.window.control_norm == 0.0);
        let (filled, given) =
            if is_first { (1, blocks.innovations()?) } else { (0, blocks.root(&window.gradient)) };
        let mut right_side = [window.size(), blocks.rows, window.size()].map(zero);
        right_side[filled] = right_side[filled].like(&given);

        // Exactly, the multiplier and the trajectory give the same control. Short of that they
        // differ, and either may raise the cost, so the step is the best mix of them.
        let step_of = |[multiplier, _, increment]: &[F; 3]| {
            let mut from_multiplier = blocks.root_transpose(&multiplier.to_dense());
            vector::add(&mut from_multiplier, if is_first { 0.0 } else { -1.0 }, &window.gradient);
            let from_increment =
                self.invertible.then(|| blocks.control_of(&increment.to_dense())).transpose()?;
            best_step(window, [from_multiplier].into_iter().chain(from_increment))
        };
        let krylov = Krylov {
            operator: &|x, out| window.meter.counted(1, || product(blocks, x, out)),
            preconditioner: &|iteration, x: &[F; 3]| self.preconditioner.apply(blocks, iteration, x),
            tolerance: limits.inner_reduction(window),
            max_iterations: limits.max_iterations,
        };
        let monitor = &mut |iterate: &dyn Fn() -> [F; 3], stored: usize| {
            window.iterated(stored, || step_of(&iterate()))
        };
        let solved = match self.restart {
            Some(restart) => krylov.gmres(&right_side, restart, monitor)?,
            None => krylov.minres(&right_side, monitor)?,
        };

        // With truncation, the solver's own residual is not the true one.
        let solution = solved.solution.each_ref().map(F::to_dense);
        let mut residual = solution.zero_like();
        saddle_product::dense(blocks, &solution, &mut residual)?;
        residual[filled].combine(1.0, -1.0, &given);
        let relative = residual.norm() / given.norm().max(f64::MIN_POSITIVE);
        drop((solution, residual));
        window.meter.note(|diagnostics| {
            (diagnostics.residual, diagnostics.solution_values) =
                (relative, solved.solution[2].stored() as u64)
        });
        Ok(Step { increment: step_of(&solved.solution)?, stop: solved.stop })
    }
}
