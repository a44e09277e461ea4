//! Second-level preconditioners: approximate inverses of the Hessian in control space, kept from
//! loop to loop and from cycle to cycle for as long as a probe finds them good.
//!
//! A preconditioned solve explores only what its preconditioner lacks. The kinds that learn from
//! it therefore merge its Lanczos vectors with the pairs in hand, and do not replace them.

mod multilevel;
mod settings;

pub use settings::{KINDS, Kind, Settings};

use super::linearised::Linearised;
use crate::error::Result;
use crate::linalg::dense::{self, multiply_add, product};
use crate::linalg::random::{self, Purpose};
use crate::linalg::ritz::Eigenpairs;
use crate::linalg::{Block, sketch, vector};
use crate::method::Problem;
use crate::method::cache::{Contents, Scope, Session};
use multilevel::Multilevel;

/// A pair with an eigenvalue this near to one does nothing.
const FLOOR: f64 = 1.0 + 1e-6;
/// Beyond this, `1 - 1/λ` has too few digits left for the preconditioner to stay positive.
const CEILING: f64 = 1e8;

fn inverse_root(value: f64) -> f64 {
    value.min(CEILING).sqrt().recip()
}

pub enum Inverse {
    /// With images, the Ritz preconditioner (Daužickaitė et al. 2021, eq. 17); without, the
    /// spectral one (eq. 15).
    Pairs(Eigenpairs),
    Multilevel(Multilevel),
}

impl Inverse {
    pub fn apply(&self, x: &mut [f64]) {
        match self {
            Self::Multilevel(levels) => levels.apply(x),
            Self::Pairs(pairs @ Eigenpairs { images: None, .. }) => {
                pairs.apply_function(x, |value| value.min(CEILING).recip())
            }
            // With a = Θ⁻¹ Uᵀ x and y = x - A U a, it is y - U Θ⁻¹ (A U)ᵀ y + U a.
            Self::Pairs(Eigenpairs { values, vectors, images: Some(images) }) => {
                let size = x.len();
                let weights = |basis: &Block, x: &[f64]| {
                    let mut weights = product(basis.t(), dense::view(x, size));
                    weights.iter_mut().zip(values).for_each(|(weight, value)| *weight /= value);
                    weights
                };
                let mut along = weights(vectors, x);
                multiply_add(dense::view_mut(x, size), -1.0, images.view(), along.view());
                vector::add(&mut along, -1.0, &weights(images, x));
                multiply_add(dense::view_mut(x, size), 1.0, vectors.view(), along.view());
            }
        }
    }

    /// `x = C x` or `Cᵀ x`, where `C Cᵀ` is this inverse, or is near it.
    fn root(&self, x: &mut [f64], transposed: bool) {
        match self {
            Self::Multilevel(levels) => levels.root(x, transposed),
            Self::Pairs(pairs) => pairs.apply_function(x, inverse_root),
        }
    }

    fn pairs(&self) -> &[Eigenpairs] {
        match self {
            Self::Multilevel(levels) => &levels.pairs,
            Self::Pairs(pairs) => std::slice::from_ref(pairs),
        }
    }

    pub fn stored(&self) -> usize {
        self.pairs()
            .iter()
            .map(|pairs| pairs.vectors.len() + pairs.images.as_ref().map_or(0, |images| images.len()))
            .sum()
    }
}

/// An inverse, and what it was made for.
struct Known {
    inverse: Inverse,
    hessian: blake3::Hash,
    /// A random vector, weighted so that every eigenvalue counts alike, and that Hessian's product
    /// with it. Empty until it is needed.
    probe: Block,
    /// The last merge hardly improved the pairs, so more would be wasted.
    settled: bool,
}

impl Known {
    fn new(inverse: Inverse, hessian: blake3::Hash) -> Self {
        Self { inverse, hessian, probe: Block::default(), settled: false }
    }

    /// How much the Hessian has changed, relative to its part beyond the identity. One product.
    fn staleness(&self, window: &Linearised) -> Result<f64> {
        if self.probe.is_empty() {
            return Ok(f64::INFINITY);
        }
        let (vector, before, mut now) =
            (self.probe.column(0), self.probe.column(1), vec![0.0; self.probe.rows()]);
        window.hessian(vector, &mut now)?;
        let [change, part] = [&now[..], vector].map(|other| {
            let mut difference = vector::difference(other, before);
            self.inverse.root(&mut difference, true);
            vector::norm(&difference)
        });
        Ok(change / part.max(f64::MIN_POSITIVE))
    }

    fn save(&self, cache: &Session, scope: Scope) {
        let notes = Block::column_of(
            self.hessian.as_bytes().iter().map(|&byte| byte.into()).chain([self.settled.into()]).collect(),
        );
        let (none, values) = (
            Block::default(),
            self.inverse
                .pairs()
                .iter()
                .map(|pairs| Block::column_of(pairs.values.clone()))
                .collect::<Vec<_>>(),
        );
        let levels = self
            .inverse
            .pairs()
            .iter()
            .zip(&values)
            .flat_map(|(pairs, values)| [values, &pairs.vectors, pairs.images.as_ref().unwrap_or(&none)]);
        cache.save(scope, &[&notes, &self.probe].into_iter().chain(levels).collect::<Vec<_>>());
    }

    fn load(cache: &Session, scope: Scope, settings: &Settings) -> Option<Self> {
        let mut blocks = cache.load(scope)?.into_iter();
        let (notes, probe) = (blocks.next()?, blocks.next()?);
        let mut levels = std::iter::from_fn(|| {
            Some(Eigenpairs {
                values: blocks.next()?.into_values(),
                vectors: blocks.next()?,
                images: blocks.next().filter(|images| images.rows() > 0),
            })
        });
        let inverse = match &settings.multilevel {
            Some(multilevel) => Inverse::Multilevel(multilevel.with_pairs(levels.collect())),
            None => Inverse::Pairs(levels.next()?),
        };
        Some(Self {
            inverse,
            hessian: blake3::Hash::from_bytes(std::array::from_fn(|i| notes[i] as u8)),
            probe,
            settled: notes[32] != 0.0,
        })
    }
}

/// The preconditioner of one cycle, through all its outer loops.
pub struct Preconditioner<'a> {
    settings: Settings,
    seed: u64,
    cache: &'a Session<'a>,
    scope: Scope,
    known: Option<Known>,
    changed: bool,
    /// Inner loops since the control was last zero.
    loops: usize,
    /// Cycles in a row in which it was stale, or rested for that reason.
    stale_cycles: u64,
    was_stale: bool,
}

impl<'a> Preconditioner<'a> {
    /// `variant` tells apart the costs that one problem can have.
    pub fn new(
        settings: Option<&Settings>,
        problem: &Problem,
        variant: &[u8],
        stale_cycles: u64,
        cache: &'a Session<'a>,
    ) -> Self {
        let settings = settings.cloned().unwrap_or_default();
        let scope = Scope::new(
            Contents::Eigenpairs,
            &[problem.fingerprint.as_bytes(), variant, &settings.fingerprint],
        );
        if settings.kind != Kind::None {
            cache.keep(scope);
        }
        Self {
            settings,
            seed: problem.seed,
            cache,
            scope,
            known: None,
            changed: false,
            loops: 0,
            stale_cycles,
            was_stale: false,
        }
    }

    /// Fits itself to this window. Returns how many search directions it wants to learn from.
    pub fn prepare(&mut self, window: &Linearised) -> Result<usize> {
        let Settings { kind, rank, staleness, first_loop, .. } = self.settings;
        self.loops = if window.control_norm == 0.0 { 1 } else { self.loops + 1 };
        if kind == Kind::None || self.loops < first_loop && !kind.learns() {
            return Ok(0);
        }
        // Where the network keeps changing, refreshing costs more than it saves. A few tries in a
        // row, now and then, show whether it has settled.
        if self.settings.is_optional && self.stale_cycles % 64 > 2 {
            self.was_stale = true;
            return Ok(0);
        }
        let hessian = window.identify();
        let known = self.known.take().or_else(|| Known::load(self.cache, self.scope, &self.settings));
        let known = known.filter(|known| known.inverse.pairs()[0].vectors.rows() == window.controls());
        // Too few learnt pairs are refreshed even if they are good, since only exact ones can be added to.
        let is_full = |known: &Known| {
            !kind.learns()
                || known.settled
                || known.inverse.pairs()[0].len() >= rank.min(window.observations())
        };
        let known = match known {
            Some(known)
                if known.hessian == hessian
                    || staleness > 0.0 && is_full(&known) && known.staleness(window)? < staleness =>
            {
                known
            }
            stale => {
                if let Some(stale) = &stale {
                    self.cache.count_refresh();
                    self.was_stale |= !stale.probe.is_empty();
                }
                self.changed = true;
                Known::new(self.build(window, stale)?, hessian)
            }
        };
        let learning = kind.learns() && known.hessian == hessian && !known.settled;
        self.known = Some(known);
        Ok(if learning { 2 * rank } else { 0 })
    }

    fn stream(&self, window: &Linearised, piece: usize, purpose: Purpose) -> random::Stream {
        random::stream(self.seed, window.first_step, piece << 20 | self.loops, purpose)
    }

    fn build(&self, window: &Linearised, stale: Option<Known>) -> Result<Inverse> {
        let (&Settings { kind, rank, oversampling, .. }, controls) = (&self.settings, window.controls());
        if let Some(levels) = &self.settings.multilevel {
            return levels
                .build(window, |piece| self.stream(window, piece, Purpose::Sketch))
                .map(Inverse::Multilevel);
        }
        let hessian = |block: &Block| window.hessian_of(block);
        let gaussian = || {
            let columns = (rank + oversampling).min(controls);
            Block::new(
                controls,
                columns,
                random::normal(&mut self.stream(window, 0, Purpose::Sketch), controls * columns),
            )
        };
        let pairs = match kind {
            Kind::Revd => sketch::revd(&hessian, gaussian())?,
            Kind::Nystrom => sketch::nystrom(&hessian, gaussian())?,
            Kind::Ritzit => sketch::ritzit(&hessian, gaussian())?,
            _ => {
                let none = Eigenpairs {
                    images: (kind == Kind::Ritz).then(|| Block::zeros(controls, 0)),
                    ..Eigenpairs::none(controls)
                };
                let Some(Known { inverse: Inverse::Pairs(old), .. }) = stale else {
                    return Ok(Inverse::Pairs(none));
                };
                let images = hessian(&old.vectors)?;
                none.merged(old.vectors, images, rank)?
            }
        };
        Ok(Inverse::Pairs(pairs.truncated(rank, FLOOR)))
    }

    /// The approximate inverse of the Hessian, unless it is the identity.
    pub fn inverse(&self) -> Option<&Inverse> {
        self.known
            .as_ref()
            .map(|known| &known.inverse)
            .filter(|inverse| self.loops >= self.settings.first_loop && inverse.stored() > 0)
    }

    /// Takes in a solve's search directions and their products.
    pub fn learn(&mut self, window: &Linearised, directions: Block, images: Block) -> Result<()> {
        let (rank, mut stream) = (self.settings.rank, self.stream(window, 0, Purpose::Probe));
        let Some(known) = &mut self.known else { return Ok(()) };
        // A solve that took one step had nothing to find.
        if let (Inverse::Pairs(pairs), 2..) = (&mut known.inverse, directions.columns()) {
            let merged = pairs.merged(directions, images, rank)?.truncated(rank, FLOOR);
            let gained = merged.values.iter().zip(&pairs.values).any(|(new, old)| *new > 1.001 * old);
            known.settled = pairs.len() == rank && !gained;
            (*pairs, known.probe, self.changed) = (merged, Block::default(), true);
        }
        if known.probe.is_empty() && self.settings.staleness > 0.0 && known.inverse.stored() > 0 {
            known.probe = Block::column_of(random::normal(&mut stream, window.controls()));
            known.inverse.root(&mut known.probe, false);
            let image = window.hessian_of(&known.probe)?;
            known.probe.append(&image);
        }
        Ok(())
    }

    /// Leaves what was found for the next cycle, and returns the new count of stale cycles.
    pub fn finish(self) -> u64 {
        if let Some(known) = self.known.filter(|_| self.changed) {
            known.save(self.cache, self.scope);
        }
        if self.was_stale { self.stale_cycles + 1 } else { 0 }
    }
}

/// The Riemann distance between the inverse Hessian and its approximation, over that between it and
/// the identity (Brown et al. 2016, eq. 5.4). It forms both matrices.
pub fn distance(window: &Linearised, inverse: Option<&Inverse>) -> Result<f64> {
    let identity = Block::identity(window.controls());
    let (hessian, mut approximation) = (window.hessian_of(&identity)?, identity);
    approximation
        .each_column_mut()
        .for_each(|column| inverse.into_iter().for_each(|inverse| inverse.apply(column)));
    let (values, mut root) = dense::eigen(&hessian)?;
    root.scale_columns(|j| values[j].sqrt());
    let (preconditioned, _) =
        dense::eigen(&product(root.t(), product(approximation.view(), root.view()).view()))?;
    let spread = |values: &[f64]| values.iter().map(|value| value.ln().powi(2)).sum::<f64>().sqrt();
    Ok(spread(&preconditioned) / spread(&values))
}
