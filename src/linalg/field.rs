//! A matrix with a column for each time, and the things that block operators do to one.

use super::vector::{self, Vector};
use super::{Block, parallel, scratch};
use crate::error::Result;

/// An operator on a block of columns.
pub type OnBlock<'a> = &'a (dyn Fn(&[f64], &mut [f64]) -> Result<()> + Sync);
/// An operator on the column of one time.
pub type AtTime<'a> = &'a (dyn Fn(usize, &[f64], &mut [f64]) -> Result<()> + Sync);

#[derive(Clone, Copy, PartialEq)]
pub enum Direction {
    Forward,
    Backward,
}

impl Direction {
    /// The times `0..count` in this direction's order.
    pub fn through(self, count: usize) -> impl Iterator<Item = usize> {
        (0..count).map(move |i| if self == Self::Forward { i } else { count - 1 - i })
    }
}

/// The results of `map` and `map_each` have `rows` rows.
pub trait Field: Vector + Send + Sync {
    /// A dense matrix, in the same representation as this one.
    fn like(&self, dense: &Block) -> Self;

    fn to_dense(&self) -> Block;

    /// Cuts it back to the size that it may keep.
    fn compress(self) -> Self {
        self
    }

    /// Applies one operator to every column, or `first` to the first.
    fn map(&self, rows: usize, first: Option<OnBlock>, operator: OnBlock) -> Result<Self>;

    fn map_each(&self, rows: usize, operator: AtTime) -> Result<Self>;

    /// The recurrence `yₖ = xₖ + operator(j, yⱼ)`, where `j` is the time before `k`.
    fn recur(&self, direction: Direction, operator: AtTime) -> Result<Self>;

    /// The same for the identity: running sums.
    fn accumulate(self, direction: Direction) -> Self;

    /// Moves each column one time on. The column left behind is zero.
    fn shift(self, direction: Direction) -> Self;
}

/// Values that one piece of parallel work reads.
const PIECE: usize = 1 << 14;

/// The times in one piece of parallel work. They are even, since a Fourier transform takes two.
pub fn times_per_piece(rows: usize) -> usize {
    (PIECE / rows).max(1).next_multiple_of(2)
}

impl Vector for Block {
    fn zero_like(&self) -> Self {
        parallel::zeros(self.rows(), self.columns())
    }

    fn dot(&self, other: &Self) -> f64 {
        if self.len() <= PIECE {
            return vector::dot(self, other);
        }
        let mut sums = vec![0.0; self.len().div_ceil(PIECE)];
        let pieces = self.chunks(PIECE).zip(other.chunks(PIECE)).zip(&mut sums);
        parallel::each(pieces, self.len() / 4, |((a, b), sum)| *sum = vector::dot(a, b));
        sums.iter().sum()
    }

    fn combine(&mut self, keep: f64, factor: f64, other: &Self) {
        let pieces = self.chunks_mut(PIECE).zip(other.chunks(PIECE));
        parallel::each(pieces, other.len() / 4, |(y, x)| vector::combine(y, keep, factor, x));
    }

    fn scale(&mut self, factor: f64) {
        vector::scale(self, factor);
    }

    fn stored(&self) -> usize {
        self.len()
    }
}

impl Field for Block {
    fn like(&self, dense: &Block) -> Self {
        dense.clone()
    }

    fn to_dense(&self) -> Block {
        self.clone()
    }

    fn map(&self, rows: usize, first: Option<OnBlock>, operator: OnBlock) -> Result<Self> {
        let mut out = parallel::zeros(rows, self.columns());
        let (skipped, group) = (usize::from(first.is_some()), times_per_piece(self.rows()));
        let (head, rest) = out.split_at_mut(skipped * rows);
        let later =
            self[skipped * self.rows()..].chunks(group * self.rows()).zip(rest.chunks_mut(group * rows));
        let pieces = first
            .map(|first| (first, self.column(0), head))
            .into_iter()
            .chain(later.map(|(from, to)| (operator, from, to)));
        parallel::try_each(pieces, 2 * self.len(), |(operator, from, to)| operator(from, to))?;
        Ok(out)
    }

    fn map_each(&self, rows: usize, operator: AtTime) -> Result<Self> {
        let mut out = parallel::zeros(rows, self.columns());
        parallel::try_each(out.each_column_mut().enumerate(), 2 * self.len(), |(k, out)| {
            operator(k, self.column(k), out)
        })?;
        Ok(out)
    }

    fn recur(&self, direction: Direction, operator: AtTime) -> Result<Self> {
        let (mut out, mut carried) = (self.clone(), scratch::take(self.rows()));
        for (from, to) in direction.through(self.columns()).zip(direction.through(self.columns()).skip(1)) {
            operator(from, out.column(from), &mut carried)?;
            vector::add(out.column_mut(to), 1.0, &carried);
        }
        Ok(out)
    }

    fn accumulate(mut self, direction: Direction) -> Self {
        let mut sum = scratch::zeros(self.rows());
        for k in direction.through(self.columns()) {
            vector::add(&mut sum, 1.0, self.column(k));
            self.column_mut(k).copy_from_slice(&sum);
        }
        self
    }

    fn shift(mut self, direction: Direction) -> Self {
        let (rows, last) = (self.rows(), self.columns() - 1);
        let (from, to, vacated) =
            if direction == Direction::Forward { (0, rows, 0) } else { (rows, 0, last) };
        self.copy_within(from..from + last * rows, to);
        self.column_mut(vacated).fill(0.0);
        self
    }
}
