//! A matrix stored row by row, without its zeros.

#[derive(Clone, Debug)]
pub struct Sparse {
    columns: usize,
    /// Row `i` is `entries[starts[i]..starts[i + 1]]`.
    starts: Vec<usize>,
    entries: Vec<(usize, f64)>,
}

impl Sparse {
    /// A matrix with no rows yet.
    pub fn new(columns: usize) -> Self {
        Self { columns, starts: vec![0], entries: Vec::new() }
    }

    /// From `(row, column, value)`; repeated positions add up.
    pub fn from_triplets(rows: usize, columns: usize, mut triplets: Vec<(usize, usize, f64)>) -> Self {
        triplets.sort_by_key(|&(row, column, _)| (row, column));
        let starts = (0..=rows).map(|row| triplets.partition_point(|entry| entry.0 < row)).collect();
        let entries = triplets.iter().map(|&(_, column, value)| (column, value)).collect();
        Self { columns, starts, entries }
    }

    pub fn push_row(&mut self, entries: &[(usize, f64)]) {
        self.entries.extend_from_slice(entries);
        self.starts.push(self.entries.len());
    }

    pub fn rows(&self) -> usize {
        self.starts.len() - 1
    }

    pub fn columns(&self) -> usize {
        self.columns
    }

    /// The `(column, value)` pairs of a row.
    pub fn row(&self, i: usize) -> &[(usize, f64)] {
        &self.entries[self.starts[i]..self.starts[i + 1]]
    }

    /// `out = A block`.
    pub fn apply(&self, block: &[f64], out: &mut [f64]) {
        for (x, y) in block.chunks_exact(self.columns).zip(out.chunks_exact_mut(self.rows().max(1))) {
            for (i, y) in y.iter_mut().enumerate() {
                *y = match *self.row(i) {
                    [(j, value)] => value * x[j],
                    ref row => row.iter().map(|&(j, value)| value * x[j]).sum(),
                };
            }
        }
    }

    /// `out += Aᵀ block`.
    pub fn add_transpose(&self, block: &[f64], out: &mut [f64]) {
        for (y, x) in block.chunks_exact(self.rows().max(1)).zip(out.chunks_exact_mut(self.columns)) {
            for (i, y) in y.iter().enumerate() {
                match *self.row(i) {
                    [(j, value)] => x[j] += value * y,
                    ref row => row.iter().for_each(|&(j, value)| x[j] += value * y),
                }
            }
        }
    }
}
