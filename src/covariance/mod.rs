//! Covariances, known by a square root: `C = S Sᵀ`.

mod circulant;
mod diagonal;
mod factor;
mod stationary;
mod torus;

use std::ops::Deref;
use std::sync::OnceLock;

use crate::error::{Result, bail};
use crate::formats::settings::Table;
use crate::grid::{Grid, Lattice, Shape, correlation};
use crate::linalg::random::{self, Purpose, Stream};
use crate::linalg::{Block, dense, scratch, vector};

/// `S` takes [`Self::controls`] independent unit variables to the state's elements. It need not
/// be square. Methods take blocks, and overwrite `out`.
pub trait Root: Send + Sync {
    /// The number of rows of `S`.
    fn size(&self) -> usize;

    /// The number of columns of `S`, at least one.
    fn controls(&self) -> usize;

    /// `out = S controls`.
    fn root(&self, controls: &[f64], out: &mut [f64]);

    /// `out = Sᵀ states`.
    fn root_transpose(&self, states: &[f64], out: &mut [f64]);

    /// How the controls lie in space, given the state's grid. Ones that do not are single cells.
    fn shape(&self, lattice: &Lattice) -> Shape {
        let sides = if self.controls() == self.size() { lattice.axes.map(|axis| axis.size) } else { [1, 1] };
        Shape {
            fields: self.controls() / (sides[0] * sides[1]),
            sides,
            periodic: lattice.axes.map(|axis| axis.periodic),
        }
    }

    /// `out = C states`.
    fn apply(&self, states: &[f64], out: &mut [f64]) {
        let mut controls = scratch::take(states.len() / self.size() * self.controls());
        self.root_transpose(states, &mut controls);
        self.root(&controls, out);
    }

    /// `out = C⁻¹ states`. Call [`Covariance::require_invertible`] first.
    fn solve(&self, _states: &[f64], _out: &mut [f64]) -> Result<()> {
        bail!(Numerical, "it has no inverse")
    }
}

pub struct Covariance {
    root: Box<dyn Root>,
    compact: OnceLock<Compact>,
}

/// A dense root with no more columns than rows: `S = root basisᵀ`.
pub struct Compact {
    pub root: Block,
    /// Orthonormal columns; absent where `S` was narrow enough as it is.
    pub basis: Option<Block>,
}

impl Compact {
    /// From `Sᵀ`.
    pub fn of_transpose(transpose: &Block) -> Self {
        let (basis, triangle) = dense::qr(transpose);
        Self { root: Block::from_view(triangle.t()), basis: Some(basis) }
    }

    /// The root of `root rootᵀ + other`.
    pub fn of_sum(mut root: Block, other: Option<&Covariance>) -> Self {
        root.append(other.map_or(&[], |other| &other.compact().root));
        if root.columns() <= root.rows() {
            Self { root, basis: None }
        } else {
            Self::of_transpose(&Block::from_view(root.t()))
        }
    }

    /// The controls of `S` that do what these weights of `root` do.
    pub fn lift(&self, weights: &[f64], controls: &mut [f64]) {
        match &self.basis {
            Some(basis) => dense::apply(basis.view(), weights, controls),
            None => controls.copy_from_slice(weights),
        }
    }

    /// The transpose of [`Self::lift`].
    pub fn project(&self, controls: &[f64], weights: &mut [f64]) {
        match &self.basis {
            Some(basis) => dense::apply(basis.t(), controls, weights),
            None => weights.copy_from_slice(controls),
        }
    }
}

impl Deref for Covariance {
    type Target = dyn Root;

    fn deref(&self) -> &Self::Target {
        &*self.root
    }
}

impl Covariance {
    pub fn new(root: impl Root + 'static) -> Self {
        Self { root: Box::new(root), compact: OnceLock::new() }
    }

    /// `root rootᵀ`.
    pub fn of_root(root: Block) -> Self {
        Self::new(factor::Factor::new(root))
    }

    /// Overwrites each vector of `out` with a draw from its own stream.
    pub fn sample(&self, streams: &mut [Stream], out: &mut [f64]) {
        let mut controls = scratch::take(self.controls() * streams.len());
        for (stream, controls) in streams.iter_mut().zip(controls.chunks_exact_mut(self.controls())) {
            random::fill_normal(stream, controls);
        }
        self.root(&controls, out);
    }

    /// For methods that hold dense matrices anyway. It is formed once.
    pub fn compact(&self) -> &Compact {
        if let Some(compact) = self.compact.get() {
            return compact;
        }
        // Not inside `get_or_init`: a thread that waits there for parallel work may take up
        // other work that comes back here.
        let (size, controls) = (self.size(), self.controls());
        let compact = if controls <= size {
            let mut root = Block::zeros(size, controls);
            self.root(&Block::identity(controls), &mut root);
            Compact { root, basis: None }
        } else {
            let mut transpose = Block::zeros(controls, size);
            self.root_transpose(&Block::identity(size), &mut transpose);
            Compact::of_transpose(&transpose)
        };
        self.compact.get_or_init(|| compact)
    }

    /// An error finishes the sentence "the covariance, which ...".
    pub fn require_invertible(&self) -> Result<()> {
        if self.controls() < self.size() {
            bail!(Invalid, "has rank {} of {}", self.controls(), self.size());
        }
        // Recovering a vector from its product tests the inverse as it will be used.
        let original = random::normal(&mut random::stream(0, 0, 0, Purpose::Contract), self.size());
        let (mut product, mut recovered) = (original.clone(), original.clone());
        self.apply(&original, &mut product);
        if !(self.solve(&product, &mut recovered).is_ok()
            && vector::rms_difference(&recovered, &original) < 1e-4)
        {
            bail!(Invalid, "is singular, or too nearly so");
        }
        Ok(())
    }
}

type Reader = fn(&Table, &Grid) -> Result<Covariance>;

const KINDS: &[(&str, Reader)] = &[
    ("diagonal", diagonal::read),
    ("exponential", |table, grid| stationary::read(table, grid, correlation::exponential)),
    ("factor", factor::read_factor),
    ("gaussian", |table, grid| stationary::read(table, grid, correlation::gaussian)),
    ("laplacian", stationary::read_laplacian),
    ("matrix", factor::read_matrix),
    ("soar", |table, grid| stationary::read(table, grid, correlation::soar)),
];

/// The covariance that a table describes, if the table exists.
pub fn read(table: &Table, grid: &Grid) -> Result<Option<Covariance>> {
    table.exists().then(|| table.choice("kind", KINDS, None)?(table, grid)).transpose()
}

/// The standard deviation of each element.
fn read_sigma(table: &Table, grid: &Grid) -> Result<Vec<f64>> {
    let sigma = grid.field(table, "sigma", None)?.ok_or_else(|| table.missing("sigma"))?;
    match sigma.iter().find(|sigma| !(0.0..1e150).contains(*sigma)) {
        Some(bad) => Err(table.invalid("sigma", format_args!("{bad:?} is not between 0 and 1e150"))),
        None => Ok(sigma),
    }
}

/// `C`, entry by entry.
#[cfg(test)]
pub fn to_matrix(covariance: &dyn Root) -> Block {
    let mut matrix = Block::zeros(covariance.size(), covariance.size());
    covariance.apply(&Block::identity(covariance.size()), &mut matrix);
    matrix
}
