//! A stationary covariance on a regular grid, applied by FFT.
//!
//! On a periodic grid the correlation matrix is circulant, and the Fourier transform makes it
//! diagonal. Any other grid is a corner of a larger periodic one, so `S` is that grid's symmetric
//! root cut down to the corner's rows. Then `S Sᵀ` is exact, provided that the larger matrix is
//! positive; the grid is enlarged until it is.

use std::f64::consts::PI;
use std::sync::OnceLock;

use rustfft::num_complex::Complex64;

use super::Root;
use super::segments::Segments;
use super::torus::{Torus, fast_length};
use crate::error::{Result, bail};
use crate::grid::{Axis, Lattice, Shape};
use crate::linalg::cg::{ConjugateGradients, Stop};
use crate::linalg::simd::kernel;
use crate::linalg::{parallel, scratch, vector};

pub struct Circulant {
    /// Cells along each axis of the grid.
    inner: [usize; 2],
    torus: Torus,
    sigma: Vec<f64>,
    /// The roots of the eigenvalues.
    roots: Gains,
    /// The eigenvalues and their inverses, for the solvers that use them.
    square: OnceLock<Gains>,
    inverse: OnceLock<Gains>,
}

/// A factor for each wave of the torus, with the transforms' scaling.
struct Gains {
    values: Vec<f64>,
    /// A faster way to apply them, on some grids.
    segments: Option<Segments>,
}

impl Gains {
    fn new(torus: &Torus, values: Vec<f64>) -> Self {
        Self { segments: Segments::new(torus, &values), values }
    }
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
            let torus = Self::torus(lattice, sides.map(|side| side as f64))?;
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

    /// The inverse of `I + (L⁴ / 2) Δ²`, with `Δ` the second differences of an endless grid, scaled
    /// to unit variance.
    pub fn laplacian(lattice: &Lattice, sigma: Vec<f64>, length: f64) -> Result<Self> {
        // The correlation falls by a factor of e every 1.19 lengths.
        let side = |axis: Axis| {
            if axis.periodic || axis.size == 1 {
                axis.size as f64
            } else {
                fast_length((axis.size as f64 + 30.0 * length / axis.spacing + 8.0).min(1e9) as usize) as f64
            }
        };
        let torus = Self::torus(lattice, lattice.axes.map(side))?;
        let curvature = |axis: usize, k: usize| {
            (2.0 * length / lattice.axes[axis].spacing
                * (PI * k.min(torus.sides[axis] - k) as f64 / torus.sides[axis] as f64).sin())
            .powi(2)
        };
        let eigenvalue = |k: usize| {
            (1.0 + (curvature(0, k / torus.sides[1]) + curvature(1, k % torus.sides[1])).powi(2) / 2.0)
                .recip()
        };
        let mut spectrum: Vec<f64> = (0..torus.sides[0] * torus.sides[1]).map(eigenvalue).collect();
        let variance = spectrum.iter().sum::<f64>() / spectrum.len() as f64;
        vector::scale(&mut spectrum, variance.recip());
        Ok(Self::new(lattice, torus, &spectrum, sigma))
    }

    fn torus(lattice: &Lattice, sides: [f64; 2]) -> Result<Torus> {
        if sides[0] * sides[1] > (16 * lattice.cells()).max(1 << 22) as f64 {
            bail!(
                Invalid,
                "it is too long for this grid's spacing to be applied by FFT; give the covariance as a `matrix` or `factor`"
            );
        }
        Ok(Torus::new(sides.map(|side| side as usize)))
    }

    fn new(lattice: &Lattice, torus: Torus, spectrum: &[f64], sigma: Vec<f64>) -> Self {
        let roots: Vec<f64> =
            spectrum.iter().map(|value| value.max(0.0).sqrt() / spectrum.len() as f64).collect();
        Self {
            inner: lattice.axes.map(|axis| axis.size),
            roots: Gains::new(&torus, roots),
            torus,
            sigma,
            square: OnceLock::new(),
            inverse: OnceLock::new(),
        }
    }

    /// A function of the torus's correlation matrix, cut down to the grid and scaled by `sigma`.
    fn apply_function(
        &self,
        gains: &OnceLock<Gains>,
        f: fn(f64) -> f64,
        sigma: Option<&[f64]>,
        block: &[f64],
        out: &mut [f64],
    ) {
        let cells = self.roots.values.len() as f64;
        let gains = gains.get_or_init(|| {
            Gains::new(
                &self.torus,
                self.roots.values.iter().map(|root| f((root * cells).powi(2)) / cells).collect(),
            )
        });
        self.filter(
            gains,
            Fields { values: block, shape: self.inner, sigma },
            Fields { values: out, shape: self.inner, sigma },
        );
    }

    /// Inverts the correlation: at once on a periodic grid, and otherwise by conjugate gradients,
    /// for which the torus's inverse is wrong only near the edges.
    fn decorrelate(&self, block: &mut [f64]) -> Result<()> {
        let invert = |block: &[f64], out: &mut [f64]| {
            self.apply_function(&self.inverse, |value| value.max(1e-13).recip(), None, block, out)
        };
        if self.inner == self.torus.sides {
            let mut copy = scratch::take(block.len());
            copy.copy_from_slice(block);
            invert(&copy, block);
            return Ok(());
        }
        let operator = |x: &Vec<f64>, out: &mut Vec<f64>| {
            self.apply_function(&self.square, |value| value, None, x, out);
            Ok(())
        };
        let preconditioner = |x: &Vec<f64>, out: &mut Vec<f64>| {
            invert(x, out);
            Ok(())
        };
        let solver = ConjugateGradients::new(&operator, 2000).preconditioned(&preconditioner);
        let work = 100 * block.len();
        parallel::try_each(block.chunks_mut(self.size()), work, |state| {
            let target = 1e-14 * vector::norm(state);
            let solved = solver.solve(state.to_vec(), &mut |iterate| iterate.residual_norm <= target)?;
            if solved.stop == Stop::MaxIterations {
                bail!(Numerical, "a covariance is too nearly singular to invert");
            }
            state.copy_from_slice(&solved.solution);
            Ok(())
        })
    }

    fn filter(&self, gains: &Gains, input: Fields<&[f64]>, out: Fields<&mut [f64]>) {
        let Some(segments) = &gains.segments else { return self.convolve(&gains.values, input, out) };
        let fields = input.values.chunks_exact(input.shape[0]).zip(out.values.chunks_exact_mut(out.shape[0]));
        parallel::each(fields.enumerate(), 3 * input.values.len(), |(field, (from, to))| {
            let [before, after] = [input.sigma, out.sigma]
                .map(|sigma| sigma.map(|sigma| &sigma[field * self.inner[0] % sigma.len()..]));
            segments.filter(from, before, to, after);
        });
    }

    /// Multiplies each field of `input` by `gains` in spectral space. They are real, so two fields go
    /// through one complex transform, as its real and imaginary parts.
    fn convolve(&self, gains: &[f64], input: Fields<&[f64]>, out: Fields<&mut [f64]>) {
        let (input_cells, out_cells) = (input.shape[0] * input.shape[1], out.shape[0] * out.shape[1]);
        let pairs =
            input.values.chunks(2 * input_cells).zip(out.values.chunks_mut(2 * out_cells)).enumerate();
        parallel::each(pairs, 3 * input.values.len().max(out_cells), |(pair, (from, to))| {
            let mut space = scratch::take(2 * self.torus.space());
            let (field, spare) =
                bytemuck::cast_slice_mut::<f64, Complex64>(&mut space).split_at_mut(self.roots.values.len());
            if input_cells < field.len() {
                field.fill(Complex64::ZERO);
            }
            let side = self.torus.sides[0];
            pack(Fields { values: from, shape: input.shape, sigma: input.sigma }, 2 * pair, field, side);
            self.torus.filter(field, spare, gains);
            unpack(field, side, Fields { values: to, shape: out.shape, sigma: out.sigma }, 2 * pair);
        });
    }
}

impl Root for Circulant {
    fn size(&self) -> usize {
        self.sigma.len()
    }

    fn controls(&self) -> usize {
        self.sigma.len() / (self.inner[0] * self.inner[1]) * self.roots.values.len()
    }

    fn root(&self, controls: &[f64], out: &mut [f64]) {
        let input = Fields { values: controls, shape: self.torus.sides, sigma: None };
        self.filter(&self.roots, input, Fields { values: out, shape: self.inner, sigma: Some(&self.sigma) });
    }

    fn root_transpose(&self, states: &[f64], out: &mut [f64]) {
        let input = Fields { values: states, shape: self.inner, sigma: Some(&self.sigma) };
        self.filter(&self.roots, input, Fields { values: out, shape: self.torus.sides, sigma: None });
    }

    fn shape(&self, _: &Lattice) -> Shape {
        Shape {
            fields: self.controls() / self.roots.values.len(),
            sides: self.torus.sides,
            periodic: [true; 2],
        }
    }

    fn apply(&self, states: &[f64], out: &mut [f64]) {
        self.apply_function(&self.square, |value| value, Some(&self.sigma), states, out);
    }

    fn solve(&self, states: &[f64], out: &mut [f64]) -> Result<()> {
        let unscale = |block: &mut [f64]| {
            block.iter_mut().zip(self.sigma.iter().cycle()).for_each(|(value, sigma)| *value /= sigma)
        };
        out.copy_from_slice(states);
        unscale(out);
        self.decorrelate(out)?;
        unscale(out);
        Ok(())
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

/// Falls from one at zero to zero at one, with every derivative continuous.
fn smooth_step(t: f64) -> f64 {
    1.0 / (1.0 + (1.0 / (1.0 - t) - 1.0 / t).exp())
}
