//! A stationary covariance on a grid of latitudes and longitudes.
//!
//! Turning the globe about its axis changes no distance, so the Fourier transform along the
//! latitudes leaves one small matrix between them for each wavenumber, and each has its own root.
//! A region is part of a periodic band, as wide as its correlations need.

use std::sync::Arc;

use rustfft::num_complex::Complex64;
use rustfft::{Fft, FftPlanner};

use super::Root;
use super::torus::fast_length;
use crate::error::Result;
use crate::grid::{Globe, Metric};
use crate::linalg::{Block, dense, memory, parallel};

pub struct Zonal {
    latitudes: usize,
    /// Longitudes in the band.
    period: usize,
    /// For each cell of the state, its place in the band, by rows.
    cells: Vec<usize>,
    /// For the wavenumbers up to half the period, with the transforms' scaling.
    roots: Vec<Block>,
    transforms: [Arc<dyn Fft<f64>>; 2],
    sigma: Vec<f64>,
}

impl Zonal {
    /// `None` where the correlations reach round the globe, but the longitudes do not divide it.
    pub fn new(globe: &Globe, sigma: &[f64], correlation: &dyn Fn(f64) -> f64) -> Result<Option<Self>> {
        let [latitudes, longitudes] = globe.counts;
        let between = |i: usize, j: usize, offset: usize| {
            correlation(Metric::Sphere.chord(globe.position_at([i, 0]), globe.position_at([j, offset])))
        };
        let half = (180.0 / globe.spacing[1]) as usize;
        let reach = (1..half)
            .find(|&offset| between(0, 0, offset).max(between(latitudes - 1, latitudes - 1, offset)) < 1e-13);
        let band = reach
            .map(|reach| fast_length((longitudes + reach).max(2 * reach)))
            .filter(|&band| band < 2 * half);
        let Some(period) = band.or(globe.circle()) else { return Ok(None) };
        memory::require(
            period as f64 * (latitudes as f64).powi(2),
            "this covariance",
            "use a coarser grid, or an ensemble",
        )?;

        let mut planner = FftPlanner::new();
        let transforms = [planner.plan_fft_forward(period), planner.plan_fft_inverse(period)];
        let mut roots = vec![Block::zeros(latitudes, latitudes); period / 2 + 1];
        for (i, j) in (0..latitudes).flat_map(|i| (0..=i).map(move |j| (i, j))) {
            let mut line: Vec<Complex64> =
                (0..period).map(|offset| between(i, j, offset.min(period - offset)).into()).collect();
            transforms[0].process(&mut line);
            roots.iter_mut().zip(line).for_each(|(matrix, value)| matrix.column_mut(j)[i] = value.re);
        }
        parallel::try_each(&mut roots, period * latitudes.pow(3), |matrix| {
            let (values, vectors) = dense::eigen(matrix)?;
            let mut scaled = vectors.clone();
            scaled.scale_columns(|j| values[j].max(0.0).sqrt() / period as f64);
            *matrix = dense::product(scaled.view(), vectors.t());
            Ok(())
        })?;
        let cells = globe.cells.iter().map(|cell| cell / longitudes * period + cell % longitudes).collect();
        Ok(Some(Self { latitudes, period, cells, roots, transforms, sigma: sigma.to_vec() }))
    }

    /// Multiplies a field on the band by the symmetric root.
    fn smooth(&self, band: &mut [Complex64]) {
        self.transforms[0].process(band);
        let (mut wave, mut mixed) = (Block::zeros(self.latitudes, 2), Block::zeros(self.latitudes, 2));
        for k in 0..self.period {
            for (row, value) in band.iter().skip(k).step_by(self.period).enumerate() {
                (wave[row], wave[self.latitudes + row]) = (value.re, value.im);
            }
            dense::multiply(mixed.view_mut(), self.roots[k.min(self.period - k)].view(), wave.view());
            band.iter_mut()
                .skip(k)
                .step_by(self.period)
                .enumerate()
                .for_each(|(row, value)| *value = Complex64::new(mixed[row], mixed[self.latitudes + row]));
        }
        self.transforms[1].process(band);
    }

    fn band(&self) -> usize {
        self.latitudes * self.period
    }
}

impl Root for Zonal {
    fn size(&self) -> usize {
        self.sigma.len()
    }

    fn controls(&self) -> usize {
        self.sigma.len() / self.cells.len() * self.band()
    }

    fn root(&self, controls: &[f64], out: &mut [f64]) {
        let fields = controls
            .chunks_exact(self.band())
            .zip(out.chunks_exact_mut(self.cells.len()))
            .zip(self.sigma.chunks_exact(self.cells.len()).cycle());
        parallel::each(fields, 20 * controls.len(), |((control, out), sigma)| {
            let mut band: Vec<Complex64> = control.iter().map(Into::into).collect();
            self.smooth(&mut band);
            out.iter_mut()
                .zip(&self.cells)
                .zip(sigma)
                .for_each(|((out, &cell), sigma)| *out = sigma * band[cell].re);
        });
    }

    fn root_transpose(&self, states: &[f64], out: &mut [f64]) {
        let work = 20 * out.len();
        let fields = states
            .chunks_exact(self.cells.len())
            .zip(out.chunks_exact_mut(self.band()))
            .zip(self.sigma.chunks_exact(self.cells.len()).cycle());
        parallel::each(fields, work, |((state, out), sigma)| {
            let mut band = vec![Complex64::ZERO; self.band()];
            state
                .iter()
                .zip(&self.cells)
                .zip(sigma)
                .for_each(|((value, &cell), sigma)| band[cell].re = sigma * value);
            self.smooth(&mut band);
            out.iter_mut().zip(band).for_each(|(out, value)| *out = value.re);
        });
    }
}
