//! A small subspace to solve in (Green 2019, chapter 5), with the model and the covariances
//! reduced to it. The cache keeps all of that until a probe finds it stale.

mod balanced;
mod bases;

use super::cache::{Contents, Scope, Session};
use super::{Checkpoint, Diagnostics, Problem};
use crate::covariance::{Compact, CovarianceRef};
use crate::error::{Result, bail};
use crate::formats::settings::Table;
use crate::linalg::dense::{self, product};
use crate::linalg::random::{self, Purpose};
use crate::linalg::{Block, memory, vector};
use crate::observation::Observed;

enum Kind {
    Balanced,
    Random(bases::Distribution),
    Coarse,
    /// From this many of the latest analyses.
    RecentAnalyses(usize),
    /// From the snapshots of a file.
    Given(Block),
}

pub struct Projection {
    kind: Kind,
    pub rank: usize,
    /// How far the probe may find things changed before the projection is made anew.
    staleness: f64,
    fingerprint: blake3::Hash,
}

/// The linear system that a projection is for.
#[derive(Clone, Copy)]
pub struct Subject<'a> {
    pub problem: &'a Problem,
    pub background: &'a CovarianceRef<'a>,
    pub model_error: Option<&'a CovarianceRef<'a>>,
    /// The step and the state at which the model is linearised.
    pub about: (u64, &'a [f64]),
    pub steps: &'a [Observed],
    pub prior: &'a Checkpoint,
}

impl Subject<'_> {
    fn tangent(&self, block: &Block) -> Result<Block> {
        let mut out = Block::zeros(block.rows(), block.columns());
        self.problem.model.tangent(self.about.0, self.about.1, block, &mut out).map(|()| out)
    }

    fn adjoint(&self, block: &Block) -> Result<Block> {
        let mut out = Block::zeros(block.rows(), block.columns());
        self.problem.model.adjoint(self.about.0, self.about.1, block, &mut out).map(|()| out)
    }

    /// `Hᵀ R⁻¹ H block`, with the rows of all steps pooled, per step that has any.
    fn information(&self, block: &Block) -> Block {
        let (mut sum, observed) = (
            Block::zeros(block.rows(), block.columns()),
            self.steps.iter().filter(|step| !step.is_empty()).collect::<Vec<_>>(),
        );
        for run in observed.chunk_by(|a, b| a.shares_network(b)) {
            let mut seen = vec![0.0; run[0].len() * block.columns()];
            run[0].tangent(block, &mut seen);
            vector::scale(&mut seen, run.len() as f64 / observed.len() as f64);
            run[0].add_adjoint(&mut seen, &mut sum);
        }
        sum
    }
}

/// `δx ≈ V δx̂` with `δx̂ = Uᵀ δx`, and the operators on `δx̂`.
pub struct Reduction {
    /// `U`.
    pub restriction: Block,
    /// `V`.
    pub prolongation: Block,
    /// `Uᵀ M V`, where it was linearised.
    pub model: Block,
    /// The roots `Uᵀ S` of `B` and `Q`.
    pub background: Compact,
    pub model_error: Option<Compact>,
    hankel_values: Vec<f64>,
    /// What the probe found when this was made.
    signature: Block,
}

impl Reduction {
    fn new(
        subject: &Subject,
        [restriction, prolongation]: [Block; 2],
        hankel_values: Vec<f64>,
    ) -> Result<Self> {
        let reduce = |covariance: &CovarianceRef| covariance.restricted(&restriction);
        let model = product(restriction.t(), subject.tangent(&prolongation)?.view());
        let (background, model_error) = (reduce(subject.background), subject.model_error.map(reduce));
        Ok(Self {
            restriction,
            prolongation,
            model,
            background,
            model_error,
            hankel_values,
            signature: Block::default(),
        })
    }

    /// The network's and the model's effect on one fixed vector of the subspace.
    fn sign(&self, subject: &Subject) -> Result<Block> {
        let weights = Block::column_of(random::normal(
            &mut random::stream(subject.problem.seed, 0, 0, Purpose::Probe),
            self.model.rows(),
        ));
        let probe = product(self.prolongation.view(), weights.view());
        let mut signature = product(self.prolongation.t(), subject.information(&probe).view());
        signature.append(&vector::difference(
            &product(self.restriction.t(), subject.tangent(&probe)?.view()),
            &weights,
        ));
        Ok(signature)
    }

    fn save(&self, cache: &Session, scope: Scope) {
        let (none, hankel) = (Block::default(), Block::column_of(self.hankel_values.clone()));
        let roots = [&self.background]
            .into_iter()
            .chain(&self.model_error)
            .flat_map(|compact| [&compact.root, compact.basis.as_ref().unwrap_or(&none)]);
        cache.save(
            scope,
            &[&self.restriction, &self.prolongation, &self.model, &hankel, &self.signature]
                .into_iter()
                .chain(roots)
                .collect::<Vec<_>>(),
        );
    }

    fn load(cache: &Session, scope: Scope) -> Option<Self> {
        let mut blocks = cache.load(scope)?.into_iter();
        let mut next = || blocks.next();
        let (restriction, prolongation, model, hankel_values, signature) =
            (next()?, next()?, next()?, next()?.into_values(), next()?);
        let mut compact = || Some(Compact { root: next()?, basis: next().filter(|basis| basis.rows() > 0) });
        Some(Self {
            restriction,
            prolongation,
            model,
            hankel_values,
            signature,
            background: compact()?,
            model_error: compact(),
        })
    }

    /// Twice the sum of the Hankel singular values that were left out (eq. 5.39) indicates the error.
    pub fn report(&self, diagnostics: &mut Diagnostics) {
        let rank = self.model.rows();
        diagnostics.projection_rank = rank as u64;
        diagnostics.projection_error =
            2.0 * self.hankel_values.iter().skip(rank).fold(0.0, |sum, value| sum + value);
        diagnostics.hankel_values = self.hankel_values.iter().copied().take((2 * rank).min(64)).collect();
    }
}

impl Projection {
    /// `None` where there is no table, or where the rank makes it the identity.
    pub fn read(method: &Table, problem: &Problem) -> Result<Option<Self>> {
        use bases::Distribution::{Gaussian, Rademacher, Uniform};
        let (table, size) = (method.table("projection")?, problem.size());
        let names = ["none", "balanced", "gaussian", "uniform", "rademacher", "coarse", "pod"]
            .map(|name| (name, name));
        let name = table.choice("kind", &names, Some(if table.exists() { "balanced" } else { "none" }))?;
        if name == "none" {
            return Ok(None);
        }
        let rank = table.at_least("rank", 1, Some(20))?.min(size);
        let kind = match name {
            "balanced" => Kind::Balanced,
            "gaussian" => Kind::Random(Gaussian),
            "uniform" => Kind::Random(Uniform),
            "rademacher" => Kind::Random(Rademacher),
            "coarse" => Kind::Coarse,
            _ if table.value("file").is_some() => Kind::Given(table.matrix("file", |matrix| {
                if matrix.columns != size {
                    bail!(
                        Invalid,
                        "it is {} x {}, and must have a snapshot of {size} elements in each row",
                        matrix.rows,
                        matrix.columns
                    );
                }
                memory::require(3.0 * size as f64 * matrix.rows as f64, "this file", "use fewer snapshots")?;
                bases::principal(&Block::new(size, matrix.rows, matrix.into_row_major()), rank)
            })?),
            _ => Kind::RecentAnalyses(table.at_least("snapshots", rank + 1, Some(4 * rank))?),
        };
        let vectors = match kind {
            Kind::Balanced => 150.0 * (rank + 10) as f64,
            Kind::RecentAnalyses(count) => 4.0 * count as f64,
            _ => 8.0 * rank as f64,
        };
        let can_go_stale = matches!(kind, Kind::Balanced | Kind::RecentAnalyses(_));
        let staleness = if can_go_stale {
            table.checked("staleness", "at least 0", |&staleness| staleness >= 0.0)?.unwrap_or(0.25)
        } else {
            f64::INFINITY
        };
        if rank == size {
            return Ok(None);
        }
        memory::require(vectors * size as f64, "this projection", "lower method.projection.rank")?;
        Ok(Some(Self { kind, rank, staleness, fingerprint: method.fingerprint(&["kind", "projection"]) }))
    }

    /// Whether the first cycles must do without it.
    pub fn starts_in_full(&self) -> bool {
        matches!(self.kind, Kind::RecentAnalyses(_))
    }

    pub fn fingerprint(&self) -> &[u8] {
        self.fingerprint.as_bytes()
    }

    fn scope(&self, problem: &Problem) -> Scope {
        Scope::new(Contents::Projection, &[problem.fingerprint.as_bytes(), self.fingerprint()])
    }

    /// Hands on to the next cycle what the projection needs there.
    pub fn remember<'a>(
        &self,
        problem: &Problem,
        cache: &Session,
        prior: &Checkpoint,
        analyses: impl Iterator<Item = &'a [f64]>,
        next: Checkpoint,
    ) -> Checkpoint {
        cache.keep(self.scope(problem));
        let Kind::RecentAnalyses(count) = self.kind else { return next };
        let mut snapshots =
            prior.get(Checkpoint::SNAPSHOTS).cloned().unwrap_or_else(|| Block::zeros(problem.size(), 0));
        analyses.for_each(|analysis| snapshots.append(analysis));
        let kept = snapshots.span(snapshots.columns().saturating_sub(count)..snapshots.columns());
        next.with(Checkpoint::SNAPSHOTS, Block::from_view(dense::view(kept, problem.size())))
    }

    /// `None` where there is nothing yet to find a subspace from, and the whole space must serve.
    pub fn reduce(&self, subject: &Subject, cache: &Session) -> Result<Option<Reduction>> {
        let snapshots =
            subject.prior.get(Checkpoint::SNAPSHOTS).filter(|snapshots| snapshots.columns() > self.rank);
        let scope = self.scope(subject.problem);
        if let Some(known) = Reduction::load(cache, scope) {
            let change = match (&self.kind, snapshots) {
                (Kind::Balanced, _) if subject.steps.iter().any(|step| !step.is_empty()) => {
                    let now = known.sign(subject)?;
                    let relative = |(now, before): (&[f64], &[f64])| {
                        vector::norm(&vector::difference(now, before)) / vector::norm(before).max(1e-12)
                    };
                    now.each_column().zip(known.signature.each_column()).map(relative).fold(0.0, f64::max)
                }
                (Kind::RecentAnalyses(_), Some(snapshots)) => {
                    bases::unexplained(&known.prolongation, snapshots) - known.signature[0]
                }
                _ => 0.0,
            };
            if change <= self.staleness {
                return Ok(Some(known));
            }
            cache.count_refresh();
        }
        let orthonormal = |basis: Block| ([basis.clone(), basis], Vec::new());
        let (pair, hankel_values) = match (&self.kind, snapshots) {
            (Kind::Balanced, _) => balanced::truncate(subject, self.rank)?,
            (&Kind::Random(distribution), _) => orthonormal(bases::random(subject, distribution, self.rank)),
            (Kind::Coarse, _) => orthonormal(bases::coarse(&subject.problem.grid, self.rank)),
            (Kind::Given(basis), _) => orthonormal(basis.clone()),
            (Kind::RecentAnalyses(_), Some(snapshots)) => {
                orthonormal(bases::principal(&bases::anomalies(snapshots), self.rank)?)
            }
            (Kind::RecentAnalyses(_), None) => return Ok(None),
        };
        if pair[0].is_empty() {
            return Ok(None);
        }
        let mut reduction = Reduction::new(subject, pair, hankel_values)?;
        reduction.signature = match (&self.kind, snapshots) {
            (Kind::RecentAnalyses(_), Some(snapshots)) => {
                Block::column_of(vec![bases::unexplained(&reduction.prolongation, snapshots)])
            }
            _ => reduction.sign(subject)?,
        };
        reduction.save(cache, scope);
        Ok(Some(reduction))
    }
}
