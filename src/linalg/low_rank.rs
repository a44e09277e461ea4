//! A matrix kept as `left rightᵀ`, and cut back to a small rank after every sum
//! (Green 2019, section 3.2.3).

use super::Block;
use super::dense::{self, product};
use super::field::{AtTime, Direction, Field, OnBlock};
use super::vector::{self, Vector};
use crate::error::Result;

#[derive(Clone, Copy)]
pub struct Truncation {
    pub rank: usize,
    /// Singular values below this part of the largest go too.
    pub tolerance: f64,
}

#[derive(Clone)]
pub struct LowRank {
    left: Block,
    /// A row for each time.
    right: Block,
    truncation: Truncation,
}

impl LowRank {
    pub fn zero(rows: usize, times: usize, truncation: Truncation) -> Self {
        Self { left: Block::zeros(rows, 0), right: Block::zeros(times, 0), truncation }
    }

    fn times(&self) -> usize {
        self.right.rows()
    }

    /// A skinny QR of each factor, then a singular value decomposition of the small core.
    fn truncate(&mut self, rank: usize) {
        let core =
            product(dense::orthonormalise(&mut self.left).view(), dense::orthonormalise(&mut self.right).t());
        let (mut left, mut right) = match dense::svd(&core) {
            Ok(dense::Svd { mut left, values, right }) => {
                left.truncate(values.partition_point(|&value| value > self.truncation.tolerance * values[0]));
                left.scale_columns(|j| values[j]);
                (left, right)
            }
            // An overflow stays in the matrix, where the solver's next norm finds it.
            Err(_) => (core, Block::identity(self.right.columns())),
        };
        left.truncate(rank);
        right.truncate(left.columns());
        (self.left, self.right) =
            (product(self.left.view(), left.view()), product(self.right.view(), right.view()));
    }

    fn column(&self, time: usize, out: &mut [f64]) {
        dense::multiply(
            dense::view_mut(out, self.left.rows()),
            self.left.view(),
            self.right.t().subcols(time, 1),
        );
    }

    fn push_column(&mut self, time: usize, column: &[f64]) {
        self.left.append(column);
        self.right.append(&(0..self.times()).map(|k| f64::from(k == time)).collect::<Vec<_>>());
    }

    /// Builds a matrix column by column, truncating as it goes, so that it is never dense. Keeping
    /// twice the rank meanwhile loses little of what a truncation at the end would keep.
    fn collect(
        &self,
        rows: usize,
        direction: Direction,
        mut fill: impl FnMut(usize, &mut [f64]) -> Result<()>,
    ) -> Result<Self> {
        let (mut out, mut column) = (Self::zero(rows, self.times(), self.truncation), vec![0.0; rows]);
        let working = self.truncation.rank.saturating_mul(2);
        for time in direction.through(self.times()) {
            fill(time, &mut column)?;
            out.push_column(time, &column);
            if out.left.columns() >= working.saturating_add(self.truncation.rank.max(16)) {
                out.truncate(working);
            }
        }
        out.truncate(working);
        Ok(out)
    }

    /// Changes the time factor, as the same change to the dense matrix would.
    fn along_time(mut self, change: impl FnOnce(Block) -> Block) -> Self {
        self.right = Block::from_view(change(Block::from_view(self.right.t())).t());
        self
    }
}

impl Vector for LowRank {
    fn zero_like(&self) -> Self {
        Self::zero(self.left.rows(), self.times(), self.truncation)
    }

    /// The trace of a product of small matrices (Green 2019, eq. 3.43).
    fn dot(&self, other: &Self) -> f64 {
        vector::dot(&product(self.left.t(), other.left.view()), &product(self.right.t(), other.right.view()))
    }

    fn combine(&mut self, keep: f64, factor: f64, other: &Self) {
        let own = self.left.columns();
        self.left.append(&other.left);
        self.right.append(&other.right);
        self.left.scale_columns(|j| if j < own { keep } else { factor });
        self.truncate(self.truncation.rank);
    }

    fn scale(&mut self, factor: f64) {
        vector::scale(&mut self.left, factor);
    }

    fn stored(&self) -> usize {
        self.left.len() + self.right.len()
    }
}

impl Field for LowRank {
    fn like(&self, dense: &Block) -> Self {
        let copied = self.collect(dense.rows(), Direction::Forward, |time, out| {
            out.copy_from_slice(dense.column(time));
            Ok(())
        });
        copied.unwrap_or_else(|_| self.zero_like()).compress()
    }

    fn compress(mut self) -> Self {
        self.truncate(self.truncation.rank);
        self
    }

    fn to_dense(&self) -> Block {
        product(self.left.view(), self.right.t())
    }

    /// The Kronecker form: the operator meets only the left factor.
    fn map(&self, rows: usize, first: Option<OnBlock>, operator: OnBlock) -> Result<Self> {
        let mut out =
            Self { left: Block::zeros(rows, self.left.columns()), right: self.right.clone(), ..*self };
        if self.left.is_empty() {
            return Ok(out);
        }
        operator(&self.left, &mut out.left)?;
        if let Some(first) = first {
            let (mut column, mut image) = (vec![0.0; self.left.rows()], vec![0.0; rows]);
            self.column(0, &mut column);
            first(&column, &mut image)?;
            out.right.each_column_mut().for_each(|weights| weights[0] = 0.0);
            out.push_column(0, &image);
        }
        Ok(out)
    }

    fn map_each(&self, rows: usize, operator: AtTime) -> Result<Self> {
        let mut column = vec![0.0; self.left.rows()];
        self.collect(rows, Direction::Forward, |time, out| {
            self.column(time, &mut column);
            operator(time, &column, out)
        })
    }

    fn recur(&self, direction: Direction, operator: AtTime) -> Result<Self> {
        let (mut carried, mut before) = (vec![0.0; self.left.rows()], None);
        // `out` still holds the column before.
        self.collect(self.left.rows(), direction, |time, out| {
            if let Some(before) = before.replace(time) {
                operator(before, out, &mut carried)?;
            }
            self.column(time, out);
            vector::add(out, 1.0, &carried);
            Ok(())
        })
    }

    fn accumulate(self, direction: Direction) -> Self {
        self.along_time(|weights| weights.accumulate(direction))
    }

    fn shift(self, direction: Direction) -> Self {
        self.along_time(|weights| weights.shift(direction))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linalg::random;

    #[test]
    fn a_truncated_sum_is_the_best_of_its_rank() {
        let shape = LowRank::zero(30, 12, Truncation { rank: 3, tolerance: 1e-14 });
        let [a, b] = [1, 3]
            .map(|seed| product(random::matrix(seed, 30, 3).view(), random::matrix(seed + 1, 12, 3).t()));
        let (mut factored, mut exact) = (shape.like(&a), a);
        factored.combine(2.0, -1.0, &shape.like(&b));
        exact.combine(2.0, -1.0, &b);
        // Eckart and Young: the error is the norm of the singular values that are left out.
        let best = vector::norm(&dense::svd(&exact).unwrap().values[3..]);
        assert!((vector::norm(&vector::difference(&factored.to_dense(), &exact)) / best - 1.0).abs() < 1e-12);
        assert_eq!(factored.stored(), 3 * (30 + 12));
    }
}
