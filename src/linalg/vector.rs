//! Arithmetic on slices, and the vector space that the Krylov solvers ask for.

use super::simd::{Lanes, kernel};

kernel! {
    pub fn dot(simd, a: &'a [f64], b: &'a [f64]) -> f64 {
        assert_eq!(a.len(), b.len());
        let width = Lanes::<S>::WIDTH;
        let (a, b) = (a.chunks_exact(4 * width), b.chunks_exact(4 * width));
        let tail: f64 = a.remainder().iter().zip(b.remainder()).map(|(a, b)| a * b).sum();
        let mut sums = [Lanes::splat(simd, 0.0); 4];
        for (a, b) in a.zip(b) {
            for (k, sum) in sums.iter_mut().enumerate() {
                *sum = Lanes::load(simd, a, k * width).mul_add(Lanes::load(simd, b, k * width), *sum);
            }
        }
        ((sums[0] + sums[1]) + (sums[2] + sums[3])).sum() + tail
    }
}

kernel! {
    /// `y = keep y + factor x`.
    pub fn combine(_, y: &'a mut [f64], keep: f64, factor: f64, x: &'a [f64]) {
        assert_eq!(x.len(), y.len());
        for (y, x) in y.iter_mut().zip(x) {
            *y = keep * *y + factor * x;
        }
    }
}

kernel! {
    pub fn scale(_, x: &'a mut [f64], factor: f64) {
        for x in x {
            *x *= factor;
        }
    }
}

kernel! {
    /// Multiplies each vector of a block by `factors`, element by element.
    pub fn scale_each(_, block: &'a mut [f64], factors: &'a [f64]) {
        for vector in block.chunks_exact_mut(factors.len().max(1)) {
            for (x, factor) in vector.iter_mut().zip(factors) {
                *x *= factor;
            }
        }
    }
}

kernel! {
    pub fn is_finite(_, x: &'a [f64]) -> bool {
        let mut finite = true;
        for x in x {
            finite &= x.is_finite();
        }
        finite
    }
}

/// `y += factor x`.
pub fn add(y: &mut [f64], factor: f64, x: &[f64]) {
    combine(y, 1.0, factor, x);
}

pub fn difference(a: &[f64], b: &[f64]) -> Vec<f64> {
    a.iter().zip(b).map(|(a, b)| a - b).collect()
}

pub fn norm(x: &[f64]) -> f64 {
    dot(x, x).sqrt()
}

/// The root mean square of `a - b`.
pub fn rms_difference(a: &[f64], b: &[f64]) -> f64 {
    norm(&difference(a, b)) / (a.len() as f64).sqrt()
}

/// An element of an inner product space.
pub trait Vector: Clone {
    fn zero_like(&self) -> Self;

    fn dot(&self, other: &Self) -> f64;

    /// `self = keep self + factor other`.
    fn combine(&mut self, keep: f64, factor: f64, other: &Self);

    fn scale(&mut self, factor: f64);

    /// How many numbers it holds.
    fn stored(&self) -> usize;

    fn norm(&self) -> f64 {
        self.dot(self).abs().sqrt()
    }
}

impl Vector for Vec<f64> {
    fn zero_like(&self) -> Self {
        vec![0.0; self.len()]
    }

    fn dot(&self, other: &Self) -> f64 {
        dot(self, other)
    }

    fn combine(&mut self, keep: f64, factor: f64, other: &Self) {
        combine(self, keep, factor, other);
    }

    fn scale(&mut self, factor: f64) {
        scale(self, factor);
    }

    fn stored(&self) -> usize {
        self.len()
    }
}

/// Several vectors, taken as one.
impl<V: Vector, const N: usize> Vector for [V; N] {
    fn zero_like(&self) -> Self {
        self.each_ref().map(V::zero_like)
    }

    fn dot(&self, other: &Self) -> f64 {
        self.iter().zip(other).map(|(a, b)| a.dot(b)).sum()
    }

    fn combine(&mut self, keep: f64, factor: f64, other: &Self) {
        self.iter_mut().zip(other).for_each(|(a, b)| a.combine(keep, factor, b));
    }

    fn scale(&mut self, factor: f64) {
        self.iter_mut().for_each(|part| part.scale(factor));
    }

    fn stored(&self) -> usize {
        self.iter().map(V::stored).sum()
    }
}

/// A linear map: reads its first argument and overwrites its second.
pub type Map<'a, V> = &'a (dyn Fn(&V, &mut V) -> crate::error::Result<()> + Sync);
