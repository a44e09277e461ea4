//! Vectors, matrices and solvers that know nothing of assimilation.
//!
//! A *block* is several vectors of one length, end to end in one slice. Nothing here lets the
//! thread count reach a result: work is cut into pieces of fixed size, and faer runs sequentially.

mod block;
pub mod cg;
pub mod chebyshev;
pub mod dense;
pub mod field;
pub mod gmres;
pub mod low_rank;
pub mod memory;
pub mod minres;
pub mod parallel;
pub mod random;
pub mod ritz;
pub mod scratch;
pub mod simd;
pub mod sketch;
mod sparse;
pub mod stein;
pub mod team;
mod tridiagonal;
pub mod vector;

pub use block::Block;
pub use sparse::Sparse;
pub use tridiagonal::Tridiagonal;
