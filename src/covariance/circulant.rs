//! A stationary covariance on a regular grid, applied by FFT.
//!
//! On a periodic grid the correlation matrix is circulant, and the Fourier transform makes it
//! diagonal. Any other grid is a corner of a larger periodic one, so `S` is that grid's symmetric
//! root cut down to the corner's rows. Then `S Sᵀ` is exact, provided that the larger matrix is
//! positive; the grid is enlarged until it is.

use std::sync::Arc;

use rustfft::num_complex::Complex64;
use rustfft::{Fft, FftPlanner};

use super::Covariance;
use crate::error::{Result, bail};
use crate::grid::Lattice;
use crate::linalg::simd::kernel;
use crate::linalg::{parallel, scratch};

pub struct Circulant {
    /// Cells along each axis of the grid.
    inner: [usize; 2],
    torus: Torus,
    /// The roots of the eigenvalues, with the transforms' scaling.
    roots: Vec<f64>,
    sigma: Vec<f64>,
}

/// The most that dropping negative eigenvalues may change a correlation.
const EXACT: f64 = 1e-11;

impl Circulant {
    pub fn embedding(lattice: &Lattice, sigma: Vec<f64>, correlation: &dyn Fn(f64) -> f64) -> Result<Self> {
        let (axes, metric) = (lattice.axes, lattice.metric());
        let is_cut = |axis: usize| !axes[axis].periodic && axes[axis].size > 1;
        // Beyond its reach the correlation is nothing, so the seam need be no further away.
        let reach =
            |axis: usize| (1..axes[axis].size).find(|&i| correlation(i as f64 * axes[axis].spacing) < 1e-17);
        let mut gap = 0;
        loop {
            let sides = [0, 1].map(|axis| match (is_cut(axis), reach(axis)) {
                (false, _) => axes[axis].size,
                (true, Some(reach)) => fast_length(axes[axis].size + reach + gap),
                (true, None) => fast_length(2 * (axes[axis].size - 1) + gap),
            });
            if sides[0] * sides[1] > (16 * lattice.cells()).max(1 << 22) {
                bail!(
                    Invalid,
                    "it is too long for this grid's spacing to be applied by FFT; give the covariance as a `matrix` or `factor`"
                );
            }
            let torus = Torus::new(sides);
            // Offsets that no two cells have are free. A smooth fade there needs a smaller torus.
            for faded in [false, true] {
                let spectrum =
                    torus.spectrum(|offsets| {
                        let fade = |axis: usize| match (
                            faded && is_cut(axis),
                            offsets[axis].checked_sub(axes[axis].size),
                        ) {
                            (true, Some(beyond)) => smooth_step(
                                (beyond + 1) as f64 / (sides[axis] / 2 + 2 - axes[axis].size) as f64,
                            ),
                            _ => 1.0,
                        };
                        fade(0)
                            * fade(1)
                            * correlation(metric.chord(
                                [0.0; 2],
                                [0, 1].map(|axis| offsets[axis] as f64 * axes[axis].spacing),
                            ))
                    });
                let dropped: f64 = spectrum.iter().map(|value| (-value).max(0.0)).sum();
                if dropped <= EXACT * spectrum.len() as f64 || !(is_cut(0) || is_cut(1)) {
                    return Ok(Self::new(lattice, torus, &spectrum, sigma));
                }
            }
            gap += gap / 2 + 8;
        }
    }

    fn new(lattice: &Lattice, torus: Torus, spectrum: &[f64], sigma: Vec<f64>) -> Self {
        let roots = spectrum.iter().map(|value| value.max(0.0).sqrt() / spectrum.len() as f64).collect();
        Self { inner: lattice.axes.map(|axis| axis.size), torus, roots, sigma }
    }

    /// Multiplies each field of `input` by the symmetric root. The root is real, so two fields go
    /// through one complex transform, as its real and imaginary parts.
    fn convolve(&self, input: Fields<&[f64]>, out: Fields<&mut [f64]>) {
        let (input_cells, out_cells) = (input.shape[0] * input.shape[1], out.shape[0] * out.shape[1]);
        let pairs =
            input.values.chunks(2 * input_cells).zip(out.values.chunks_mut(2 * out_cells)).enumerate();
        parallel::each(pairs, 3 * input.values.len().max(out_cells), |(pair, (from, to))| {
            let mut space = scratch::take(2 * self.torus.space());
            let (field, spare) =
                bytemuck::cast_slice_mut::<f64, Complex64>(&mut space).split_at_mut(self.roots.len());
            if input_cells < field.len() {
                field.fill(Complex64::ZERO);
            }
            let side = self.torus.sides[0];
            pack(Fields { values: from, shape: input.shape, sigma: input.sigma }, 2 * pair, field, side);
            self.torus.filter(field, spare, &self.roots);
            unpack(field, side, Fields { values: to, shape: out.shape, sigma: out.sigma }, 2 * pair);
        });
    }
}

impl Covariance for Circulant {
    fn size(&self) -> usize {
        self.sigma.len()
    }

    fn controls(&self) -> usize {
        self.sigma.len() / (self.inner[0] * self.inner[1]) * self.roots.len()
    }

    fn root(&self, controls: &[f64], out: &mut [f64]) {
        let input = Fields { values: controls, shape: self.torus.sides, sigma: None };
        self.convolve(input, Fields { values: out, shape: self.inner, sigma: Some(&self.sigma) });
    }

    fn root_transpose(&self, states: &[f64], out: &mut [f64]) {
        let input = Fields { values: states, shape: self.inner, sigma: Some(&self.sigma) };
        self.convolve(input, Fields { values: out, shape: self.torus.sides, sigma: None });
    }
}

/// Fields of one variable each, end to end, and the sigmas that scale them, which repeat.
struct Fields<'a, Values> {
    values: Values,
    shape: [usize; 2],
    sigma: Option<&'a [f64]>,
}

impl<'a, Values> Fields<'a, Values> {
    /// The sigmas of one row of a field and of the same row of the next.
    #[inline(always)]
    fn sigmas(&self, field: usize, row: usize) -> Option<[&'a [f64]; 2]> {
        let ([width, height], sigma) = (self.shape, self.sigma?);
        Some([field, field + 1].map(|field| &sigma[(field * height + row) * width % sigma.len()..][..width]))
    }
}

kernel! {
    /// Puts one or two fields into the corner of `torus`. A lone field is its own partner.
    fn pack(_, pair: Fields<'a, &'a [f64]>, first: usize, torus: &'a mut [Complex64], side: usize) {
        let [width, height] = pair.shape;
        let (real, imaginary) = (&pair.values[..width * height], &pair.values[pair.values.len() - width * height..]);
        for row in 0..height {
            let (to, a, b) = (&mut torus[row * side..][..width], &real[row * width..][..width], &imaginary[row * width..][..width]);
            match pair.sigmas(first, row) {
                Some([sigma_a, sigma_b]) => for i in 0..width { to[i] = Complex64::new(a[i] * sigma_a[i], b[i] * sigma_b[i]) },
                None => for i in 0..width { to[i] = Complex64::new(a[i], b[i]) },
            }
        }
    }
}

kernel! {
    fn unpack(_, torus: &'a [Complex64], side: usize, pair: Fields<'a, &'a mut [f64]>, first: usize) {
        let [width, height] = pair.shape;
        for row in 0..height {
            let (from, sigmas) = (&torus[row * side..][..width], pair.sigmas(first, row));
            let (real, imaginary) = pair.values.split_at_mut(width * height);
            let a = &mut real[row * width..][..width];
            match (imaginary.get_mut(row * width..(row + 1) * width), sigmas) {
                (Some(b), Some([sigma_a, sigma_b])) => for i in 0..width { (a[i], b[i]) = (from[i].re * sigma_a[i], from[i].im * sigma_b[i]) },
                (Some(b), None) => for i in 0..width { (a[i], b[i]) = (from[i].re, from[i].im) },
                (None, _) => for i in 0..width { a[i] = from[i].re * sigmas.map_or(1.0, |sigmas| sigmas[0][i]) },
            }
        }
    }
}

/// The Fourier transform on a doubly periodic grid. Spectra are stored transposed.
struct Torus {
    sides: [usize; 2],
    forward: [Arc<dyn Fft<f64>>; 2],
    backward: [Arc<dyn Fft<f64>>; 2],
}

impl Torus {
    fn new(sides: [usize; 2]) -> Self {
        let mut planner = FftPlanner::new();
        Self {
            sides,
            forward: sides.map(|side| planner.plan_fft_forward(side)),
            backward: sides.map(|side| planner.plan_fft_inverse(side)),
        }
    }

    /// Complex values of work space, a field included.
    fn space(&self) -> usize {
        let plans = self.forward.iter().chain(&self.backward);
        let fields = if self.sides[1] > 1 { 2 } else { 1 };
        fields * self.sides[0] * self.sides[1]
            + plans.map(|plan| plan.get_inplace_scratch_len()).max().unwrap_or(0)
    }

    /// The eigenvalues of the circulant matrix with these entries, by offset along each axis.
    fn spectrum(&self, entry: impl Fn([usize; 2]) -> f64) -> Vec<f64> {
        let [nx, ny] = self.sides;
        let mut space = vec![Complex64::ZERO; self.space()];
        let (field, spare) = space.split_at_mut(nx * ny);
        for (cell, value) in field.iter_mut().enumerate() {
            let (ix, iy) = (cell % nx, cell / nx);
            value.re = entry([ix.min(nx - ix), iy.min(ny - iy)]);
        }
        let mut spectrum = Vec::new();
        self.in_spectral_space(field, spare, |values| spectrum.extend(values.iter().map(|value| value.re)));
        spectrum
    }

    fn filter(&self, field: &mut [Complex64], spare: &mut [Complex64], gains: &[f64]) {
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
fn fast_length(least: usize) -> usize {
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

/// Falls from one at zero to zero at one, with every derivative continuous.
fn smooth_step(t: f64) -> f64 {
    1.0 / (1.0 + (1.0 / (1.0 - t) - 1.0 / t).exp())
}
