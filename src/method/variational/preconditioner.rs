//! The spectral limited-memory preconditioner `I - Σ (1 - 1/λᵢ) uᵢ uᵢᵀ`
//! (Daužickaitė et al. 2021, eq. 15), with eigenpairs that it learns from the solves it serves.
//!
//! A preconditioned solve explores only what its preconditioner lacks. Its Lanczos vectors are
//! therefore merged with the pairs in hand; replacing them would forget every other solve.

use super::linearised::Linearised;
use crate::error::Result;
use crate::formats::settings::Table;
use crate::linalg::random::{self, Purpose};
use crate::linalg::ritz::Eigenpairs;
use crate::linalg::{Block, dense, memory, vector};
use crate::method::Problem;
use crate::method::cache::{Scope, Session};

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Kind {
    #[default]
    None,
    Lanczos,
}

pub const KINDS: [(&str, Kind); 1] = [("lanczos", Kind::Lanczos)];

#[derive(Clone, Default)]
pub struct Settings {
    kind: Kind,
    rank: usize,
}

/// The default keeps its vectors, and those that it learns from, within this many numbers.
const DEFAULT_ROOM: usize = 1 << 26;
/// A pair with an eigenvalue this near to one does nothing.
const FLOOR: f64 = 1.0 + 1e-6;
/// Beyond this, `1 - 1/λ` has too few digits left for the preconditioner to stay positive.
const CEILING: f64 = 1e8;
/// Pairs still serve another Hessian if the probe's relative error is below this.
const STILL_GOOD: f64 = 0.25;

impl Settings {
    pub fn is_none(&self) -> bool {
        self.kind == Kind::None
    }

    pub fn read(table: &Table, problem: &Problem, controls: usize) -> Result<Self> {
        let rank = table.checked("rank", "at least 1", |&rank: &usize| rank > 0)?;
        let affordable = (DEFAULT_ROOM / 8 / controls).min(20);
        let pays = rank.is_some() || problem.model.is_linear() && affordable > 0;
        let automatic = if pays { Kind::Lanczos } else { Kind::None };
        let kind = table.choice(
            "kind",
            &[&[("auto", automatic), ("none", Kind::None)][..], &KINDS].concat(),
            Some(automatic),
        )?;
        if kind == Kind::None && rank.is_some() {
            return Err(table.invalid("rank", "it has no effect with kind = \"none\""));
        }
        let rank = if kind == Kind::None { 0 } else { rank.unwrap_or(affordable.max(1)).min(controls) };
        memory::require(
            8.0 * rank as f64 * controls as f64,
            "this preconditioner",
            "lower method.preconditioner.rank",
        )?;
        Ok(Self { kind, rank })
    }
}

/// What is known of a Hessian.
pub struct Spectrum {
    pairs: Eigenpairs,
    /// Which Hessian these are the Ritz pairs of.
    hessian: blake3::Hash,
    /// The last merge hardly improved them, so more would be wasted.
    settled: bool,
}

impl Spectrum {
    pub fn apply(&self, block: &mut [f64]) {
        self.pairs.apply_function(block, |value| value.min(CEILING).recip());
    }

    pub fn stored(&self) -> usize {
        self.pairs.vectors.len()
    }

    fn save(&self, cache: &mut Session, scope: Scope) {
        let notes: Vec<f64> =
            self.hessian.as_bytes().iter().map(|&byte| byte.into()).chain([self.settled.into()]).collect();
        let column = |values: Vec<f64>| Block::new(values.len(), 1, values);
        cache.save(scope, &[&column(notes), &column(self.pairs.values.clone()), &self.pairs.vectors]);
    }

    fn load(cache: &mut Session, scope: Scope) -> Option<Self> {
        let [notes, values, vectors] = <[Block; 3]>::try_from(cache.load(scope)?).ok()?;
        let hessian = blake3::Hash::from_bytes(std::array::from_fn(|i| notes[i] as u8));
        Some(Self {
            pairs: Eigenpairs { values: values.into_values(), vectors },
            hessian,
            settled: notes[32] != 0.0,
        })
    }
}

/// The preconditioner of one cycle, through all its outer loops.
pub struct Preconditioner<'a, 'cache> {
    settings: Settings,
    seed: u64,
    cache: &'a mut Session<'cache>,
    scope: Scope,
    spectrum: Option<Spectrum>,
    changed: bool,
}

impl<'a, 'cache> Preconditioner<'a, 'cache> {
    /// `variant` tells apart the costs that one problem can have.
    pub fn new(
        settings: Settings,
        problem: &Problem,
        variant: &[u8],
        cache: &'a mut Session<'cache>,
    ) -> Self {
        let scope = Scope::new(&[
            b"eigenpairs 1",
            problem.fingerprint.as_bytes(),
            variant,
            &settings.rank.to_le_bytes(),
        ]);
        if settings.kind != Kind::None {
            cache.keep(scope);
        }
        Self { settings, seed: problem.seed, cache, scope, spectrum: None, changed: false }
    }

    /// Fits the pairs to this window. Returns how many search directions it wants to learn from.
    pub fn prepare(&mut self, window: &Linearised) -> Result<usize> {
        if self.settings.kind == Kind::None {
            return Ok(0);
        }
        let (hessian, rank) = (window.identify(), self.settings.rank);
        let none = || Eigenpairs::none(window.controls());
        let known = self.spectrum.take().or_else(|| Spectrum::load(self.cache, self.scope));
        let mut spectrum = known.unwrap_or_else(|| Spectrum { pairs: none(), hessian, settled: false });
        // Too few pairs are refreshed even if they are good, since only exact ones can be added to.
        let is_full = spectrum.pairs.len() >= rank.min(window.observations());
        if spectrum.hessian != hessian && !(is_full && self.probe(&spectrum.pairs, window)? < STILL_GOOD) {
            let images = window.hessian_of(&spectrum.pairs.vectors)?;
            let pairs = none().merged(spectrum.pairs.vectors, images, rank)?.truncated(rank, FLOOR);
            spectrum = Spectrum { pairs, hessian, settled: false };
            self.cache.count_refresh();
            self.changed = true;
        }
        let learning = spectrum.hessian == hessian && !spectrum.settled;
        self.spectrum = Some(spectrum);
        Ok(if learning { 2 * rank } else { 0 })
    }

    /// How far one product, along a random mix of the vectors, is from what the pairs predict.
    /// It is measured after preconditioning, where every pair counts alike.
    fn probe(&self, pairs: &Eigenpairs, window: &Linearised) -> Result<f64> {
        let weights =
            random::normal(&mut random::stream(self.seed, window.first_step, 0, Purpose::Probe), pairs.len());
        let mix = dense::product(pairs.vectors.view(), dense::view(&weights, pairs.len()));
        let mut scaled = mix.clone();
        pairs.apply_function(&mut scaled, |value| value.sqrt().recip());
        let mut image = window.hessian_of(&scaled)?;
        pairs.apply_function(&mut image, |value| value.sqrt().recip());
        Ok(vector::norm(&vector::difference(&image, &mix)) / vector::norm(&mix))
    }

    /// The approximate inverse of the Hessian, unless it is the identity.
    pub fn inverse(&self) -> Option<&Spectrum> {
        self.spectrum.as_ref().filter(|spectrum| !spectrum.pairs.is_empty())
    }

    pub fn learn(&mut self, directions: Block, images: Block) -> Result<()> {
        // A solve that took one step had nothing to find.
        let Some(spectrum) = self.spectrum.as_mut().filter(|_| directions.columns() > 1) else {
            return Ok(());
        };
        let rank = self.settings.rank;
        let merged = spectrum.pairs.merged(directions, images, rank)?.truncated(rank, FLOOR);
        let gained = merged.values.iter().zip(&spectrum.pairs.values).any(|(new, old)| *new > 1.001 * old);
        spectrum.settled = spectrum.pairs.len() == rank && !gained;
        spectrum.pairs = merged;
        self.changed = true;
        Ok(())
    }

    /// Leaves what was learnt for the next cycle.
    pub fn finish(self) {
        if let Some(spectrum) = self.spectrum.filter(|_| self.changed) {
            spectrum.save(self.cache, self.scope);
        }
    }
}
