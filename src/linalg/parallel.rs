//! Spreads independent pieces of work over the threads, when there is enough of it.

use faer::MatMut;
use rayon::prelude::*;

use super::Block;
use crate::error::Result;

/// Whether `work`, in rough nanoseconds, repays waking another thread.
pub fn worthwhile(work: usize) -> bool {
    work > 60_000
}

/// Runs `job` on every piece. The error, if any, is that of the first piece that failed.
pub fn try_each<T: Send>(
    pieces: impl IntoIterator<Item = T>,
    work: usize,
    job: impl Fn(T) -> Result<()> + Sync + Send,
) -> Result<()> {
    super::team::within(None, || {
        if !worthwhile(work) || rayon::current_num_threads() == 1 {
            return pieces.into_iter().try_for_each(job);
        }
        let pieces: Vec<T> = pieces.into_iter().collect();
        pieces.into_par_iter().map(job).find_first(Result::is_err).unwrap_or(Ok(()))
    })
}

pub fn each<T: Send>(pieces: impl IntoIterator<Item = T>, work: usize, job: impl Fn(T) + Sync + Send) {
    let _never_fails = try_each(pieces, work, |piece| {
        job(piece);
        Ok(())
    });
}

/// A block for a parallel loop to fill. All threads share in clearing it, and so in its page faults.
pub fn zeros(rows: usize, columns: usize) -> Block {
    let count = rows * columns;
    if !worthwhile(count / 2) {
        return Block::zeros(rows, columns);
    }
    let clear = || (0..count).into_par_iter().with_min_len(1 << 15).map(|_| 0.0).collect();
    Block::new(rows, columns, super::team::within(None, clear))
}

/// Cuts a matrix into bands of `height` rows, each with the number of its first row.
pub fn row_bands(matrix: MatMut<'_, f64>, height: usize) -> impl Iterator<Item = (usize, MatMut<'_, f64>)> {
    let mut rest = Some(matrix);
    (0..).step_by(height).map_while(move |first| {
        let matrix = rest.take().filter(|matrix| matrix.nrows() > 0)?;
        let rows = height.min(matrix.nrows());
        let (band, below) = matrix.split_at_row_mut(rows);
        rest = Some(below);
        Some((first, band))
    })
}
