//! Covariances, known by a square root: `C = S Sᵀ`.

mod circulant;
mod diagonal;
mod factor;
pub mod flow;
mod segments;
mod stationary;
mod torus;
mod zonal;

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

pub type Covariance = CovarianceRef<'static>;

/// A covariance that may borrow what it is made from.
pub struct CovarianceRef<'a> {
    root: Box<dyn Root + 'a>,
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
    pub fn of_sum(mut root: Block, other: Option<&CovarianceRef>) -> Self {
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

impl<'a> Deref for CovarianceRef<'a> {
    type Target = dyn Root + 'a;

    fn deref(&self) -> &Self::Target {
        &*self.root
    }
}

impl<'a> CovarianceRef<'a> {
    pub fn new(root: impl Root + 'a) -> Self {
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

    /// The root `Uᵀ S`, of the covariance of `Uᵀ x`.
    pub fn restricted(&self, restriction: &Block) -> Compact {
        let mut transpose = Block::zeros(self.controls(), restriction.columns());
        self.root_transpose(restriction, &mut transpose);
        Compact::of_transpose(&transpose)
    }

    /// A root of nearly the best approximation of this rank, by subspace iteration.
    pub fn leading(&self, rank: usize) -> Result<Block> {
        let (size, columns) = (self.size(), (2 * rank + 10).min(self.size()));
        let mut basis = Block::new(
            size,
            columns,
            random::normal(&mut random::stream(0, 0, 0, Purpose::Sketch), size * columns),
        );
        for _ in 0..4 {
            self.apply(&basis.clone(), &mut basis);
            basis = dense::qr(&basis).0;
        }
        let dense::Svd { mut left, values, .. } = dense::svd(&self.restricted(&basis).root)?;
        left.truncate(rank);
        left.scale_columns(|j| values[j]);
        Ok(dense::product(basis.view(), left.view()))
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

/// Gaspari and Cohn's correlation, the same between any two variables: over one variable's cells on
/// a regular grid, and over all elements on another. Without a radius, it is one everywhere.
pub fn localisation(grid: &Grid, radius: Option<f64>) -> Result<Covariance> {
    let Some(radius) = radius else { return Ok(Covariance::of_root(Block::identity(1))) };
    let taper = |distance: f64| correlation::gaspari_cohn((distance / radius).min(1.0));
    if let Some(lattice) = grid.as_lattice() {
        return circulant::Circulant::embedding(lattice, vec![1.0; lattice.cells()], &taper)
            .map(Covariance::new);
    }
    if let Some(zonal) = grid
        .as_globe()
        .map_or(Ok(None), |globe| zonal::Zonal::new(globe, &vec![1.0; globe.cells.len()], &taper))?
    {
        return Ok(Covariance::new(zonal));
    }
    factor::Factor::require_room(grid.size())?;
    let entry = |i: usize, j: usize| taper(grid.metric().chord(grid.position(i), grid.position(j)));
    factor::Factor::of(&Block::from_fn(grid.size(), grid.size(), entry)).map(Covariance::new)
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
