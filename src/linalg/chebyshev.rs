//! `(I + G)⁻¹ x` and `(I + G)^(-1/2) x` for a small Gram matrix `G`, without decomposing it.
//!
//! The spectrum of `G` lies between zero and its Frobenius norm. On that interval both functions
//! have Chebyshev series that converge geometrically, and the two share their matrix products.

use std::f64::consts::PI;
use std::sync::OnceLock;

use super::simd::{Lanes, MAX_LANES, Simd, kernel};
use super::{scratch, vector};

/// Series exist for the bounds `2^(level / LEVELS_PER_OCTAVE) * SMALLEST_BOUND`.
const LEVELS_PER_OCTAVE: f64 = 4.0;
const SMALLEST_BOUND: f64 = 1.0 / 64.0;
/// The last bound is 16,384, with over 2,000 terms; a decomposition is faster beyond it.
const LEVELS: usize = 81;
const TRUNCATION: f64 = 1e-14;

/// The coefficients of `1 / (1 + g)` and `1 / sqrt(1 + g)` for `0 <= g <= bound`.
struct Series {
    bound: f64,
    terms: Vec<[f64; 2]>,
}

impl Series {
    fn covering(bound: f64) -> Option<&'static Self> {
        static TABLE: [OnceLock<Series>; LEVELS] = [const { OnceLock::new() }; LEVELS];
        let level = (LEVELS_PER_OCTAVE * (bound / SMALLEST_BOUND).log2()).ceil().max(0.0);
        let slot = TABLE.get(level as usize).filter(|_| bound.is_finite())?;
        Some(slot.get_or_init(|| Self::new(SMALLEST_BOUND * (level / LEVELS_PER_OCTAVE).exp2())))
    }

    /// With `q = (s - 1) / (s + 1)` and `s = sqrt(1 + bound)`, term `k` is of order `q^k`.
    fn new(bound: f64) -> Self {
        let s = (1.0 + bound).sqrt();
        let count = (TRUNCATION.ln() / ((s - 1.0) / (s + 1.0)).ln()).ceil() as usize + 1;
        // Interpolation at the Chebyshev nodes. Angles are multiples of π / (2 count).
        let cosines: Vec<f64> = (0..4 * count).map(|i| (PI * i as f64 / (2 * count) as f64).cos()).collect();
        let at_node =
            |j: usize| (1.0 + bound * (PI * (2 * j + 1) as f64 / (4 * count) as f64).cos().powi(2)).recip();
        let values: Vec<[f64; 2]> =
            (0..count).map(at_node).map(|inverse| [inverse, inverse.sqrt()]).collect();
        let term = |k: usize, function: usize| {
            let sum: f64 =
                (0..count).map(|j| values[j][function] * cosines[k * (2 * j + 1) % (4 * count)]).sum();
            sum * if k == 0 { 1.0 } else { 2.0 } / count as f64
        };
        Self { bound, terms: (0..count).map(|k| [term(k, 0), term(k, 1)]).collect() }
    }
}

/// The length to which vectors here must be padded with zeros.
pub fn padded(len: usize) -> usize {
    len.next_multiple_of(MAX_LANES)
}

/// Sets `inverse = (I + G)⁻¹ x` and `root = (I + G)^(-1/2) x`, where `G` is the sum of `r rᵀ` over
/// the vectors `r` of `rows`. Returns false, having done neither, when `G` is too large.
pub fn inverse_and_root(rows: &[f64], x: &[f64], inverse: &mut [f64], root: &mut [f64]) -> bool {
    let size = x.len();
    let mut space = scratch::take(size * (size + 2));
    let (gram, vectors) = space.split_at_mut(size * size);
    form_gram(rows, size, gram);
    let Some(series) = Series::covering(vector::norm(gram)) else { return false };
    sum_series(series, gram, x, vectors, [inverse, root]);
    true
}

/// Calls `$tile::<S, R>(.., first)` on runs of `R` registers that together cover the values from
/// `$first` up to `$size`.
macro_rules! for_each_run {
    ($first:expr, $size:expr, $longest:expr, $tile:ident($($argument:expr),*)) => {{
        let mut first = $first;
        while first < $size {
            let registers = (($size - first) / Lanes::<S>::WIDTH).min($longest);
            match registers {
                1 => $tile::<S, 1>($($argument,)* first),
                2 => $tile::<S, 2>($($argument,)* first),
                3 => $tile::<S, 3>($($argument,)* first),
                4 => $tile::<S, 4>($($argument,)* first),
                _ => $tile::<S, 5>($($argument,)* first),
            }
            first += registers * Lanes::<S>::WIDTH;
        }
    }};
}

/// Columns of the Gram matrix formed at once.
const COLUMNS: usize = 4;

kernel! {
    fn form_gram(simd, rows: &'a [f64], size: usize, gram: &'a mut [f64]) {
        let longest = if S::REGISTER_COUNT >= 32 { 5 } else { 2 };
        for column in (0..size).step_by(COLUMNS) {
            for_each_run!(column / MAX_LANES * MAX_LANES, size, longest, gram_tile(simd, rows, size, gram, column));
        }
        // The blocks above the diagonal mirror those below it.
        for column in (MAX_LANES..size).step_by(MAX_LANES) {
            let (left, right) = gram.split_at_mut(column * size);
            for (row, source) in left.chunks_exact(size).enumerate() {
                for (target, value) in right.chunks_exact_mut(size).zip(&source[column..column + MAX_LANES]) {
                    target[row] = *value;
                }
            }
        }
    }
}

#[inline(always)]
fn gram_tile<S: Simd, const R: usize>(
    simd: S,
    rows: &[f64],
    size: usize,
    gram: &mut [f64],
    column: usize,
    first: usize,
) {
    let width = Lanes::<S>::WIDTH;
    let mut sums = [[Lanes::splat(simd, 0.0); R]; COLUMNS];
    for row in rows.chunks_exact(size) {
        let (run, factors) = (&row[first..first + R * width], &row[column..column + COLUMNS]);
        for (sums, &factor) in sums.iter_mut().zip(factors) {
            for (r, sum) in sums.iter_mut().enumerate() {
                *sum = Lanes::load(simd, run, r * width).mul_add(Lanes::splat(simd, factor), *sum);
            }
        }
    }
    for (c, sums) in sums.iter().enumerate() {
        for (r, sum) in sums.iter().enumerate() {
            sum.store(gram, (column + c) * size + first + r * width);
        }
    }
}

kernel! {
    /// Runs `T₀ = x`, `T₁ = S x`, `Tₖ₊₁ = 2 S Tₖ - Tₖ₋₁` with `S = 2 G / bound - I`.
    fn sum_series(simd, series: &'a Series, gram: &'a mut [f64], x: &'a [f64], vectors: &'a mut [f64], sums: [&'a mut [f64]; 2]) {
        let (size, mut sums) = (x.len(), sums);
        let factor = 4.0 / series.bound;
        for entry in gram.iter_mut() {
            *entry *= factor;
        }
        for entry in gram.iter_mut().step_by(size + 1) {
            *entry -= 2.0;
        }
        let (mut current, mut other) = vectors.split_at_mut(size);
        for i in 0..size {
            (current[i], other[i]) = (x[i], 0.0);
            (sums[0][i], sums[1][i]) = (series.terms[0][0] * x[i], series.terms[0][1] * x[i]);
        }
        for (k, term) in series.terms.iter().enumerate().skip(1) {
            let step = Recurrence { twice_shifted: gram, current, term: *term, factor: if k == 1 { 0.5 } else { 1.0 } };
            for_each_run!(0, size, 5, series_tile(simd, &step, other, &mut sums));
            std::mem::swap(&mut current, &mut other);
        }
    }
}

struct Recurrence<'a> {
    twice_shifted: &'a [f64],
    current: &'a [f64],
    term: [f64; 2],
    factor: f64,
}

/// Turns a run of `Tₖ₋₁`, in `other`, into `Tₖ₊₁`, and adds it to both sums.
#[inline(always)]
fn series_tile<S: Simd, const R: usize>(
    simd: S,
    step: &Recurrence,
    other: &mut [f64],
    sums: &mut [&mut [f64]; 2],
    first: usize,
) {
    let (width, size) = (Lanes::<S>::WIDTH, step.current.len());
    // Two columns at a time, so that each sum waits on half as many earlier ones.
    let mut products = [[Lanes::splat(simd, 0.0); R]; 2];
    let mut columns = step.twice_shifted;
    for factors in step.current.chunks_exact(2) {
        for (products, &factor) in products.iter_mut().zip(factors) {
            let column;
            (column, columns) = columns.split_at(size);
            let run = &column[first..first + R * width];
            for (r, product) in products.iter_mut().enumerate() {
                *product = Lanes::load(simd, run, r * width).mul_add(Lanes::splat(simd, factor), *product);
            }
        }
    }
    for (r, (&even, &odd)) in products[0].iter().zip(&products[1]).enumerate() {
        let at = first + r * width;
        let next = (even + odd) * Lanes::splat(simd, step.factor) - Lanes::load(simd, other, at);
        next.store(other, at);
        for (sum, coefficient) in sums.iter_mut().zip(step.term) {
            next.mul_add(Lanes::splat(simd, coefficient), Lanes::load(simd, sum, at)).store(sum, at);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linalg::{dense, random};

    #[test]
    fn the_series_equal_the_eigen_decomposition() {
        for (size, count, scale) in [(8, 1, 1e-3), (8, 30, 1.0), (24, 5, 0.3), (40, 67, 0.2), (56, 9, 8.0)] {
            let mut rows = random::matrix(1, size, count);
            vector::scale(&mut rows, scale);
            let x = random::matrix(2, size, 1);
            let (mut inverse, mut root) = (vec![0.0; size], vec![0.0; size]);
            assert!(inverse_and_root(&rows, &x, &mut inverse, &mut root));

            let (values, vectors) = dense::eigen(&dense::product(rows.view(), rows.t())).unwrap();
            for (power, got) in [(-1.0, inverse), (-0.5, root)] {
                let mut scaled = vectors.clone();
                scaled.scale_columns(|j| (1.0 + values[j]).powf(power));
                let expected = dense::product(scaled.view(), dense::product(vectors.t(), x.view()).view());
                assert!(vector::rms_difference(&got, &expected) < 1e-11, "size {size}, power {power}");
            }
        }
    }

    #[test]
    fn a_huge_or_broken_matrix_is_declined() {
        for value in [1e4, f64::NAN, f64::INFINITY] {
            assert!(!inverse_and_root(&[value; 8], &[1.0; 8], &mut [0.0; 8], &mut [0.0; 8]));
        }
    }
}
