//! The Fourier transform on a doubly periodic grid.

use std::sync::Arc;

use rustfft::num_complex::Complex64;
use rustfft::{Fft, FftPlanner};

use crate::linalg::simd::kernel;

/// Spectra are stored transposed: wavenumber `(kx, ky)` is at `kx * sides[1] + ky`.
pub struct Torus {
    pub sides: [usize; 2],
    forward: [Arc<dyn Fft<f64>>; 2],
    backward: [Arc<dyn Fft<f64>>; 2],
}

impl Torus {
    pub fn new(sides: [usize; 2]) -> Self {
        let mut planner = FftPlanner::new();
        Self {
            sides,
            forward: sides.map(|side| planner.plan_fft_forward(side)),
            backward: sides.map(|side| planner.plan_fft_inverse(side)),
        }
    }

    /// Complex values of work space, a field included.
    pub fn space(&self) -> usize {
        let plans = self.forward.iter().chain(&self.backward);
        let fields = if self.sides[1] > 1 { 2 } else { 1 };
        fields * self.sides[0] * self.sides[1]
            + plans.map(|plan| plan.get_inplace_scratch_len()).max().unwrap_or(0)
    }

    /// The eigenvalues of the circulant matrix with these entries, by offset along each axis.
    pub fn spectrum(&self, entry: impl Fn([usize; 2]) -> f64) -> Vec<f64> {
        let [nx, ny] = self.sides;
        let mut space = vec![Complex64::ZERO; self.space()];
        let (field, spare) = space.split_at_mut(nx * ny);
        for (cell, value) in field.iter_mut().enumerate() {
            let (ix, iy) = (cell % nx, cell / nx);
            value.re = entry([ix.min(nx - ix), iy.min(ny - iy)]);
        }
        let mut spectrum: Vec<f64> = Vec::new();
        self.in_spectral_space(field, spare, |values| spectrum.extend(values.iter().map(|value| value.re)));
        // Round-off makes opposite wavenumbers differ, and a square root would magnify that.
        let opposite = |k: usize| (nx - k / ny) % nx * ny + (ny - k % ny) % ny;
        (0..nx * ny).map(|k| (spectrum[k] + spectrum[opposite(k)]) / 2.0).collect()
    }

    pub fn filter(&self, field: &mut [Complex64], spare: &mut [Complex64], gains: &[f64]) {
        self.in_spectral_space(field, spare, |values| amplify(values, gains));
    }

    fn in_spectral_space(
        &self,
        field: &mut [Complex64],
        spare: &mut [Complex64],
        change: impl FnOnce(&mut [Complex64]),
    ) {
        let [nx, ny] = self.sides;
        self.forward[0].process_with_scratch(field, spare);
        if ny == 1 {
            change(field);
        } else {
            let (transposed, spare) = spare.split_at_mut(nx * ny);
            transpose::transpose(field, transposed, nx, ny);
            self.forward[1].process_with_scratch(transposed, spare);
            change(transposed);
            self.backward[1].process_with_scratch(transposed, spare);
            transpose::transpose(transposed, field, ny, nx);
        }
        self.backward[0].process_with_scratch(field, spare);
    }
}

kernel! {
    fn amplify(_, values: &'a mut [Complex64], gains: &'a [f64]) {
        for (value, gain) in values.iter_mut().zip(gains) {
            *value *= gain;
        }
    }
}

/// The first length from `least` on that has no prime factor above five.
pub fn fast_length(least: usize) -> usize {
    let is_smooth = |&length: &usize| {
        1 == [2, 3, 5].iter().fold(length, |mut rest, prime| {
            while rest % prime == 0 {
                rest /= prime;
            }
            rest
        })
    };
    (least.max(1)..).find(is_smooth).unwrap_or(least)
}
