//! The inner loop in a projection's subspace (Green 2019, section 5.2).
//!
//! The reduced window is a window like any other, so any solver can take it. Its control is part
//! of the full one, and lifting it gives the likeliest forcing with that projection.

use super::cost::{Cost, Errors, Point};
use super::linearised::Linearised;
use super::outer::{InnerLoop, Step};
use crate::covariance::{Compact, Covariance};
use crate::error::Result;
use crate::linalg::dense::{self, product};
use crate::linalg::{Block, vector};
use crate::method::projection::Reduction;
use crate::model::{Derivative, Model};
use crate::observation::Observed;

/// `Uᵀ Mₖ V` for each step from `first_step` on, or one for all.
struct Matrices {
    first_step: u64,
    each: Vec<Block>,
}

impl Matrices {
    fn at(&self, step: u64) -> &Block {
        &self.each[((step - self.first_step) as usize).min(self.each.len() - 1)]
    }
}

impl Model for Matrices {
    fn step(&self, step: u64, states: &[f64], out: &mut [f64]) -> Result<()> {
        self.tangent(step, &[], states, out)
    }

    fn tangent(&self, step: u64, _: &[f64], increments: &[f64], out: &mut [f64]) -> Result<()> {
        dense::apply(self.at(step).view(), increments, out);
        Ok(())
    }

    fn adjoint(&self, step: u64, _: &[f64], gradients: &[f64], out: &mut [f64]) -> Result<()> {
        dense::apply(self.at(step).t(), gradients, out);
        Ok(())
    }

    fn derivative(&self) -> Derivative {
        if self.each.len() == 1 { Derivative::Constant } else { Derivative::Varying }
    }
}

/// A window's operators, reduced.
pub struct Reduced<'a> {
    window: &'a Linearised<'a>,
    reduction: &'a Reduction,
    model: Matrices,
    covariances: [Option<Covariance>; 2],
    steps: Vec<Observed>,
    /// With `R^(-1/2) H V = Q T`, the steps observe through `T`, and departures meet `Qᵀ`. Each
    /// `Q` comes with the number of steps that it is for.
    rotations: Vec<(usize, Block)>,
}

impl<'a> Reduced<'a> {
    pub fn new(window: &'a Linearised<'a>, reduction: &'a Reduction) -> Result<Self> {
        let basis = &reduction.prolongation;
        let reduce = |k: usize| {
            let mut stepped = basis.clone();
            window
                .tangent(k, basis, &mut stepped)
                .map(|()| product(reduction.restriction.t(), stepped.view()))
        };
        let is_fixed = window.model.is_linear() || window.times() == 1;
        let each = if is_fixed {
            vec![reduction.model.clone()]
        } else {
            (0..window.times() - 1).map(reduce).collect::<Result<_>>()?
        };
        let (mut steps, mut rotations) = (Vec::new(), Vec::new());
        for run in window.steps.chunk_by(Observed::shares_network) {
            let mut seen = Block::zeros(run[0].len(), basis.columns());
            run[0].tangent(basis, &mut seen);
            vector::scale(&mut seen, window.scale);
            let observed = Observed::through(&dense::orthonormalise(&mut seen));
            steps.extend(run.iter().map(|_| observed.clone()));
            rotations.push((run.len(), seen));
        }
        let covariances = [Some(&reduction.background), reduction.model_error.as_ref()]
            .map(|compact| compact.map(|compact| Covariance::of_root(compact.root.clone())));
        Ok(Self {
            window,
            reduction,
            model: Matrices { first_step: window.first_step, each },
            covariances,
            steps,
            rotations,
        })
    }

    /// Hands `work` the reduced window at the projection of a full control and of its innovations.
    pub fn solve(&self, control: &[f64], innovations: &[f64], work: InnerLoop) -> Result<Step> {
        let (window, rank) = (self.window, self.reduction.model.rows());
        let [Some(background), model] = self.covariances.each_ref().map(Option::as_ref) else {
            unreachable!("there is always a background")
        };
        let (errors, prior) = (Errors { background, model }, vec![0.0; rank]);
        let mut cost = Cost::new(&self.model, &prior, errors, window.first_step, &self.steps, window.meter);
        let mut hasher = blake3::Hasher::new();
        for block in self.model.each.iter().chain([&self.reduction.restriction]) {
            hasher.update(bytemuck::cast_slice(block));
        }
        cost.varying = hasher.finalize();

        let mut point = Point {
            control: vec![0.0; cost.controls()],
            trajectory: Block::zeros(rank, cost.times()),
            innovations: Vec::new(),
            cost: window.point.cost,
        };
        let mut rest = innovations;
        for (count, rotation) in &self.rotations {
            let own = rest.split_off(..count * rotation.rows()).unwrap_or_default();
            point.innovations.extend_from_slice(&product(
                rotation.t(),
                faer::MatRef::from_column_major_slice(own, rotation.rows(), *count),
            ));
        }
        // The background's part of the control, and then all the model's.
        let parts = |cost: &Cost| [cost.controls_at(0), cost.controls_at(0).end..cost.controls()];
        let compacts: Vec<&Compact> =
            [&self.reduction.background].into_iter().chain(&self.reduction.model_error).collect();
        let pairs = || compacts.iter().zip(parts(window).into_iter().zip(parts(&cost)));
        pairs().for_each(|(compact, (full, reduced))| {
            compact.project(&control[full], &mut point.control[reduced])
        });

        let Step { increment: reduced_increment, stop } = work(&Linearised::new(&cost, &point)?)?;
        let mut increment = vec![0.0; window.controls()];
        pairs().for_each(|(compact, (full, reduced))| {
            compact.lift(&reduced_increment[reduced], &mut increment[full])
        });
        Ok(Step { increment, stop })
    }

    /// The step from the window's own point.
    pub fn step(&self, work: InnerLoop) -> Result<Step> {
        self.solve(&self.window.control(), &self.window.point.innovations, work)
    }
}
