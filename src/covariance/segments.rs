//! Convolution along a long line or ring, a short segment at a time (overlap-save).
//!
//! Where a kernel dies away within a few hundred cells, small transforms that stay in the
//! processor's cache give the same result as one large one, in a time linear in the length.

use rustfft::num_complex::Complex64;

use super::torus::Torus;
use crate::linalg::simd::kernel;
use crate::linalg::{parallel, scratch, vector};

pub struct Segments {
    /// The cells of the whole ring.
    period: usize,
    /// The cells at each end of a segment that the wrap spoils.
    halo: usize,
    torus: Torus,
    gains: Vec<f64>,
}

/// The part of the kernel's norm that may be cut off.
const NEGLIGIBLE: f64 = 1e-14;
const WIDEST_HALO: usize = 512;

impl Segments {
    /// For the filter with these gains on a ring; `None` where segments would gain nothing.
    pub fn new(ring: &Torus, gains: &[f64]) -> Option<Self> {
        let [period @ (4096..), 1] = ring.sides else { return None };
        // The transform of an even sequence is its own inverse.
        let kernel = ring.spectrum(|[k, _]| gains[k]);
        let (allowed, mut tail) = (NEGLIGIBLE.powi(2) * vector::dot(&kernel, &kernel), 0.0);
        let halo = (0..=period / 2).rfind(|&offset| {
            tail += 2.0 * kernel[offset].powi(2);
            tail > allowed
        })?;
        let length = (8 * halo).next_power_of_two().max(1024);
        if halo > WIDEST_HALO || 4 * length > period {
            return None;
        }
        let torus = Torus::new([length, 1]);
        let gains =
            torus.spectrum(|[offset, _]| if offset <= halo { kernel[offset] / length as f64 } else { 0.0 });
        Some(Self { period, halo, torus, gains })
    }

    /// Filters one field. Either may be only the start of the ring, with zeros after it.
    pub fn filter(&self, input: &[f64], before: Option<&[f64]>, out: &mut [f64], after: Option<&[f64]>) {
        let (length, work) = (self.gains.len(), 3 * out.len());
        let useful = length - 2 * self.halo;
        parallel::each(out.chunks_mut(2 * useful).enumerate(), work, |(pair, out)| {
            let (mut space, mut parts) = (scratch::take(2 * self.torus.space()), scratch::take(2 * length));
            let (field, spare) = bytemuck::cast_slice_mut::<f64, Complex64>(&mut space).split_at_mut(length);
            // Two segments go through one transform, as its real and imaginary parts.
            for (segment, part) in (2 * pair..).zip(parts.chunks_exact_mut(length)) {
                self.gather(input, before, segment * useful + self.period - self.halo, part);
            }
            interleave(&parts[..length], &parts[length..], field);
            self.torus.filter(field, spare, &self.gains);
            separate(&field[self.halo..][..useful], out);
            after.inspect(|sigma| vector::scale_each(out, &sigma[2 * pair * useful..][..out.len()]));
        });
    }

    fn gather(&self, input: &[f64], sigma: Option<&[f64]>, mut first: usize, mut part: &mut [f64]) {
        while !part.is_empty() {
            first %= self.period;
            let end = if first < input.len() { input.len() } else { self.period };
            let run;
            (run, part) = part.split_at_mut(part.len().min(end - first));
            match input.get(first..first + run.len()) {
                Some(values) => {
                    run.copy_from_slice(values);
                    sigma.inspect(|sigma| vector::scale_each(run, &sigma[first..][..values.len()]));
                }
                None => run.fill(0.0),
            }
            first += run.len();
        }
    }
}

kernel! {
    fn interleave(_, real: &'a [f64], imaginary: &'a [f64], field: &'a mut [Complex64]) {
        for (value, (real, imaginary)) in field.iter_mut().zip(real.iter().zip(imaginary)) {
            *value = Complex64::new(*real, *imaginary);
        }
    }
}

kernel! {
    /// Fills `out` with the real parts, and then with the imaginary ones.
    fn separate(_, field: &'a [Complex64], out: &'a mut [f64]) {
        let (real, imaginary) = out.split_at_mut(field.len().min(out.len()));
        for (out, value) in real.iter_mut().zip(field) {
            *out = value.re;
        }
        for (out, value) in imaginary.iter_mut().zip(field) {
            *out = value.im;
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::covariance::read;
    use crate::formats::settings;
    use crate::grid::from_toml;

    #[test]
    fn a_long_ring_or_line_has_the_formula_s_covariance() {
        let size = 9001;
        for kind in ["ring", "line"] {
            let grid = from_toml(&format!("kind = '{kind}'\nsize = {size}\nvariables = ['a', 'b']"));
            let covariance = settings::with("kind = 'soar'\nsigma = { a = 1, b = 3 }\nlength = 2", |table| {
                read(table, &grid)
            })
            .unwrap()
            .unwrap();
            for column in [0, 3, 880, 4444, size - 1] {
                let (mut unit, mut controls) = (vec![0.0; 2 * size], vec![0.0; covariance.controls()]);
                unit[size + column] = 1.0;
                let mut at_once = unit.clone();
                covariance.apply(&unit, &mut at_once);
                covariance.root_transpose(&unit, &mut controls);
                covariance.root(&controls, &mut unit);
                assert!(unit.iter().zip(at_once).all(|(a, b)| (a - b).abs() < 1e-10));
                for (i, got) in unit.iter().enumerate() {
                    let r = grid.metric().chord(grid.position(i), grid.position(column)) / 2.0;
                    assert!(
                        (got - f64::from(i >= size) * 9.0 * (1.0 + r) * (-r).exp()).abs() < 1e-10,
                        "{kind} {column} {i}"
                    );
                }
            }
        }
    }
}
