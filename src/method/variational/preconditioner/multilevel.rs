//! The multilevel eigenvalue decomposition, and the three ways of applying it to the Hessian
//! (Brown, Gejadze and Ramage 2016, sections 2 to 4).
//!
//! From the coarsest grid up, each level keeps the eigenpairs of what the coarser ones have left.
//! Coarse vectors are short, so the same memory holds many more of them.

use std::sync::Arc;

use rayon::prelude::*;

use crate::error::{Result, bail};
use crate::formats::settings::Table;
use crate::grid::{Grid, Shape, Transfer};
use crate::linalg::random::{self, Stream};
use crate::linalg::ritz::Eigenpairs;
use crate::linalg::{Block, sketch, team, vector};
use crate::method::variational::cost::Errors;
use crate::method::variational::linearised::Linearised;

type Operator<'a> = &'a (dyn Fn(&[f64]) -> Result<Vec<f64>> + Sync);

const MOST_LEVELS: usize = 12;

pub struct Settings {
    /// Eigenpairs at each level, the finest first.
    ranks: Vec<usize>,
    local: Option<Local>,
    levels: Arc<Levels>,
}

/// The Hessian as a sum over subdomains (eq. 3.4).
struct Local {
    subdomains: usize,
    level: usize,
    rank: usize,
    /// Algorithm 3: the ranks of each local Hessian's own decomposition, from `level` on.
    ranks: Option<Vec<usize>>,
}

/// The control at each resolution.
struct Levels {
    sizes: Vec<usize>,
    /// Entry `k` is between levels `k` and `k + 1`.
    transfers: Vec<Transfer>,
}

impl Levels {
    fn new(mut shapes: Vec<Shape>, count: usize) -> Self {
        let mut levels = Self { sizes: Vec::new(), transfers: Vec::new() };
        for level in 0..count {
            levels.sizes.push(shapes.iter().map(|shape| shape.len()).sum());
            levels.transfers.extend((level + 1 < count).then(|| Transfer::new(&shapes)));
            shapes.iter_mut().for_each(|shape| *shape = shape.coarser());
        }
        levels
    }

    fn transfer(&self, x: &[f64], from: usize, to: usize) -> Vec<f64> {
        match from < to {
            true => self.transfers[from..to].iter().fold(x.to_vec(), |x, transfer| transfer.restrict(&x)),
            false => {
                self.transfers[to..from].iter().rev().fold(x.to_vec(), |x, transfer| transfer.prolong(&x))
            }
        }
    }

    /// An operator of level `own`, applied at level `at` (eqs. 2.5 and 2.6).
    fn carry(&self, operator: Operator, own: usize, at: usize, x: &[f64]) -> Result<Vec<f64>> {
        let moved = self.transfer(x, at, own);
        let mut image = self.transfer(&vector::difference(&operator(&moved)?, &moved), own, at);
        vector::add(&mut image, 1.0, x);
        Ok(image)
    }
}

/// An approximate inverse `C Cᵀ` of an operator at level `first`.
pub struct Multilevel {
    levels: Arc<Levels>,
    first: usize,
    /// For each level from `first` on.
    pub pairs: Vec<Eigenpairs>,
}

impl Multilevel {
    /// Algorithm 2.1.
    fn decompose(
        levels: &Arc<Levels>,
        operator: Operator,
        first: usize,
        ranks: &[usize],
        stream: &mut Stream,
    ) -> Result<Self> {
        let mut found = Self { levels: levels.clone(), first: first + ranks.len(), pairs: Vec::new() };
        for (level, &rank) in (first..first + ranks.len()).zip(ranks).rev() {
            found.first = level;
            found.pairs.insert(0, Eigenpairs::none(levels.sizes[level]));
            let remainder = |x: &Block| {
                let mut x = x.clone();
                found.root(&mut x, false);
                let mut image = levels.carry(operator, first, level, &x)?;
                found.root(&mut image, true);
                Ok(Block::new(image.len(), 1, image))
            };
            found.pairs[0] = sketch::lanczos(&remainder, random::normal(stream, levels.sizes[level]), rank)?;
        }
        Ok(found)
    }

    /// `x = C x`, or `Cᵀ x` (eqs. 2.11 and 2.13).
    pub fn root(&self, x: &mut [f64], transposed: bool) {
        self.root_from(0, x, transposed);
    }

    fn root_from(&self, depth: usize, x: &mut [f64], transposed: bool) {
        let own = |x: &mut [f64]| self.pairs[depth].apply_function(x, super::inverse_root);
        if !transposed {
            own(x);
        }
        if self.pairs[depth + 1..].iter().any(|pairs| !pairs.is_empty()) {
            let transfer = &self.levels.transfers[self.first + depth];
            let restricted = transfer.restrict(x);
            let mut coarse = restricted.clone();
            self.root_from(depth + 1, &mut coarse, transposed);
            vector::add(x, 1.0, &transfer.prolong(&vector::difference(&coarse, &restricted)));
        }
        if transposed {
            own(x);
        }
    }

    pub fn apply(&self, x: &mut [f64]) {
        self.root(x, true);
        self.root(x, false);
    }
}

impl Settings {
    /// `rank` is the memory to spend, in vectors of the finest level.
    pub fn read(
        table: &Table,
        grid: &Grid,
        errors: Errors,
        steps: usize,
        rank: Option<usize>,
    ) -> Result<Self> {
        let Some(lattice) = grid.as_lattice() else {
            bail!(
                Invalid,
                "preconditioner \"multilevel\" needs a line, ring or plane; use \"lanczos\" or \"ritzit\""
            );
        };
        let read_ranks = |key: &str, first: usize| {
            table.checked(
                key,
                &format!("a list for at most {MOST_LEVELS} levels in all"),
                |ranks: &Vec<usize>| !ranks.is_empty() && first + ranks.len() <= MOST_LEVELS,
            )
        };
        let ranks = match (read_ranks("ranks", 0)?, rank) {
            (Some(_), Some(_)) => return Err(table.invalid("rank", "give either it or `ranks`")),
            (Some(ranks), None) => ranks,
            // A quarter of the memory at each level.
            (None, rank) => (0..4)
                .map(|level| rank.unwrap_or(8).saturating_mul(1 << (level * lattice.dimensions())) / 4)
                .collect(),
        };
        let algorithm = table
            .checked("algorithm", "1, 2 or 3", |algorithm: &usize| (1..=3).contains(algorithm))?
            .unwrap_or(1);
        let local = (algorithm > 1).then(|| {
            let level = table
                .checked("local_level", &format!("below {}", MOST_LEVELS - 1), |&level: &usize| {
                    level + 1 < MOST_LEVELS
                })?
                .unwrap_or(1);
            let rank = table.at_least("local_rank", 1, Some(8))?;
            let ranks = (algorithm == 3)
                .then(|| read_ranks("local_ranks", level).map(|ranks| ranks.unwrap_or(vec![0, rank])))
                .transpose()?;
            Ok::<_, crate::error::Error>(Local {
                subdomains: table.at_least("subdomains", 1, Some(8))?,
                level,
                rank,
                ranks,
            })
        });
        let local = local.transpose()?;
        let count = local
            .as_ref()
            .map_or(0, |local| local.level + local.ranks.as_ref().map_or(1, Vec::len))
            .max(ranks.len());
        let later = errors
            .model
            .map(|error| error.shape(lattice))
            .map(|shape| Shape { fields: shape.fields * steps, ..shape });
        let levels =
            Levels::new([errors.background.shape(lattice)].into_iter().chain(later).collect(), count);
        let ranks = ranks.iter().zip(&levels.sizes).map(|(&rank, &size)| rank.min(size)).collect();
        Ok(Self { ranks, local, levels: levels.into() })
    }

    /// The most numbers that building it holds.
    pub fn numbers(&self) -> f64 {
        let at = |level: usize, rank: usize| {
            (rank as f64).min(self.levels.sizes[level] as f64) * self.levels.sizes[level] as f64
        };
        let local = self
            .local
            .as_ref()
            .map_or(0.0, |local| at(local.level, local.rank) * local.subdomains.min(1000) as f64);
        local + 7.0 * self.ranks.iter().enumerate().map(|(level, &rank)| at(level, rank)).sum::<f64>()
    }

    pub fn with_pairs(&self, pairs: Vec<Eigenpairs>) -> Multilevel {
        Multilevel { levels: self.levels.clone(), first: 0, pairs }
    }

    /// `stream` takes the number of the piece of work.
    pub fn build(&self, window: &Linearised, stream: impl Fn(usize) -> Stream + Sync) -> Result<Multilevel> {
        let Some(local) = &self.local else {
            let hessian =
                |x: &[f64]| window.hessian_of(&Block::new(x.len(), 1, x.to_vec())).map(Block::into_values);
            return Multilevel::decompose(&self.levels, &hessian, 0, &self.ranks, &mut stream(0));
        };
        let subdomain_of = subdomains(window, local.subdomains);
        let count = subdomain_of.iter().max().map_or(0, |last| last + 1);
        let decompose = |subdomain: usize| {
            self.local_hessian(window, local, &|i| subdomain_of[i] == subdomain, &mut stream(1 + subdomain))
        };
        let blocks = team::gather(count, |own| {
            let parts: Vec<Result<Multilevel>> = own.into_par_iter().map(decompose).collect();
            let levels =
                parts.into_iter().collect::<Result<Vec<_>>>()?.into_iter().flat_map(|part| part.pairs);
            Ok(levels.flat_map(|pairs| [Block::column_of(pairs.values), pairs.vectors]).collect())
        })?;
        let (mut blocks, depth) = (blocks.into_iter(), local.ranks.as_ref().map_or(1, Vec::len));
        let mut levels = std::iter::from_fn(|| {
            Some(Eigenpairs { values: blocks.next()?.into_values(), vectors: blocks.next()?, images: None })
        });
        let part = |_| Multilevel {
            levels: self.levels.clone(),
            first: local.level,
            pairs: levels.by_ref().take(depth).collect(),
        };
        let parts: Vec<Multilevel> = (0..count).map(part).collect();
        let sum = |x: &[f64]| {
            let mut sum = x.to_vec();
            for part in &parts {
                let mut image = x.to_vec();
                part.apply(&mut image);
                vector::add(&mut sum, 1.0, &vector::difference(&image, x));
            }
            Ok(sum)
        };
        Multilevel::decompose(
            &self.levels,
            &|x| self.levels.carry(&sum, local.level, 0, x),
            0,
            &self.ranks,
            &mut stream(0),
        )
    }

    /// The Hessian of some observations alone, held as the inverse of its inverse.
    fn local_hessian(
        &self,
        window: &Linearised,
        local: &Local,
        is_own: &(dyn Fn(usize) -> bool + Sync),
        stream: &mut Stream,
    ) -> Result<Multilevel> {
        let hessian = |x: &[f64]| {
            window.meter.counted(1, || {
                let (mut departures, mut image) = (window.observed(x)?, x.to_vec());
                (0..departures.len()).filter(|&i| !is_own(i)).for_each(|i| departures[i] = 0.0);
                window.observe_adjoint(1, &mut departures, &mut image)?;
                vector::add(&mut image, 1.0, x);
                Ok(image)
            })
        };
        let inverse = Multilevel::decompose(
            &self.levels,
            &|x| self.levels.carry(&hessian, 0, local.level, x),
            local.level,
            &[local.rank.min(1 << 30)],
            stream,
        )?;
        let Some(ranks) = &local.ranks else {
            let mut itself = inverse;
            itself.pairs[0].values.iter_mut().for_each(|value| *value = value.recip());
            return Ok(itself);
        };
        let apply = |x: &[f64]| {
            let mut image = x.to_vec();
            inverse.apply(&mut image);
            Ok(image)
        };
        Multilevel::decompose(
            &self.levels,
            &apply,
            local.level,
            &ranks.iter().map(|&rank| rank.min(1 << 30)).collect::<Vec<_>>(),
            stream,
        )
    }
}

/// For each observation, its subdomain: strips along `x`, with equally many observed places.
fn subdomains(window: &Linearised, count: usize) -> Vec<usize> {
    let positions = || window.steps.iter().flat_map(|observed| observed.positions());
    let mut places: Vec<_> = positions().collect();
    places.sort_by(|a, b| a.partial_cmp(b).unwrap_or(std::cmp::Ordering::Equal));
    places.dedup();
    positions()
        .map(|position| {
            places.partition_point(|place| *place < position) * count.min(places.len()) / places.len()
        })
        .collect()
}
