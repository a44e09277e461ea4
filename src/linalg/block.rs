//! An owned dense matrix whose columns lie end to end.

use std::ops::{Deref, DerefMut, Range};

use faer::{MatMut, MatRef};

/// A column-major matrix with no padding. It dereferences to its values.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Block {
    rows: usize,
    columns: usize,
    values: Vec<f64>,
}

impl Block {
    pub fn new(rows: usize, columns: usize, values: Vec<f64>) -> Self {
        assert_eq!(values.len(), rows * columns);
        Self { rows, columns, values }
    }

    pub fn zeros(rows: usize, columns: usize) -> Self {
        Self::new(rows, columns, vec![0.0; rows * columns])
    }

    pub fn from_fn(rows: usize, columns: usize, mut entry: impl FnMut(usize, usize) -> f64) -> Self {
        let mut values = Vec::with_capacity(rows * columns);
        for j in 0..columns {
            values.extend((0..rows).map(|i| entry(i, j)));
        }
        Self::new(rows, columns, values)
    }

    pub fn column_of(values: Vec<f64>) -> Self {
        Self::new(values.len(), 1, values)
    }

    pub fn identity(size: usize) -> Self {
        Self::from_fn(size, size, |i, j| f64::from(i == j))
    }

    pub fn from_view(view: MatRef<f64>) -> Self {
        Self::from_fn(view.nrows(), view.ncols(), |i, j| view[(i, j)])
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    pub fn columns(&self) -> usize {
        self.columns
    }

    pub fn at(&self, row: usize, column: usize) -> f64 {
        self.column(column)[row]
    }

    pub fn column(&self, j: usize) -> &[f64] {
        self.span(j..j + 1)
    }

    pub fn column_mut(&mut self, j: usize) -> &mut [f64] {
        &mut self.values[j * self.rows..][..self.rows]
    }

    /// A run of columns, as a block.
    pub fn span(&self, columns: Range<usize>) -> &[f64] {
        &self.values[columns.start * self.rows..columns.end * self.rows]
    }

    pub fn each_column(&self) -> impl Iterator<Item = &[f64]> {
        (0..self.columns).map(|j| self.column(j))
    }

    pub fn each_column_mut(&mut self) -> impl Iterator<Item = &mut [f64]> {
        self.values.chunks_exact_mut(self.rows.max(1))
    }

    /// Adds the columns of a block on the right.
    pub fn append(&mut self, block: &[f64]) {
        self.values.extend_from_slice(block);
        self.columns += block.len().checked_div(self.rows).unwrap_or(0);
    }

    /// Keeps at most the first `columns` columns.
    pub fn truncate(&mut self, columns: usize) {
        self.columns = self.columns.min(columns);
        self.values.truncate(self.rows * self.columns);
    }

    /// Multiplies column `j` by `factor(j)`.
    pub fn scale_columns(&mut self, factor: impl Fn(usize) -> f64) {
        for (j, column) in self.each_column_mut().enumerate() {
            super::vector::scale(column, factor(j));
        }
    }

    /// Adds `factor` times `offset` to every column.
    pub fn add_to_columns(&mut self, factor: f64, offset: &[f64]) {
        let work = self.len() / 4;
        super::parallel::each(self.each_column_mut(), work, |column| {
            super::vector::add(column, factor, offset)
        });
    }

    /// The norm of each row.
    pub fn row_norms(&self) -> Vec<f64> {
        let mut squares = vec![0.0; self.rows];
        self.each_column()
            .for_each(|column| squares.iter_mut().zip(column).for_each(|(sum, value)| *sum += value * value));
        squares.into_iter().map(f64::sqrt).collect()
    }

    pub fn view(&self) -> MatRef<'_, f64> {
        MatRef::from_column_major_slice(&self.values, self.rows, self.columns)
    }

    /// A view of the transpose.
    pub fn t(&self) -> MatRef<'_, f64> {
        self.view().transpose()
    }

    pub fn view_mut(&mut self) -> MatMut<'_, f64> {
        MatMut::from_column_major_slice_mut(&mut self.values, self.rows, self.columns)
    }

    pub fn into_values(self) -> Vec<f64> {
        self.values
    }
}

impl Deref for Block {
    type Target = [f64];

    fn deref(&self) -> &[f64] {
        &self.values
    }
}

impl DerefMut for Block {
    fn deref_mut(&mut self) -> &mut [f64] {
        &mut self.values
    }
}
