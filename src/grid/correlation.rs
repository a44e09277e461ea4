//! Functions of distance, in units of a length, that are positive definite in three dimensions.

pub fn exponential(r: f64) -> f64 {
    (-r).exp()
}

pub fn gaussian(r: f64) -> f64 {
    (-r * r / 2.0).exp()
}

/// Second-order autoregressive.
pub fn soar(r: f64) -> f64 {
    if r < 1e3 { (1.0 + r) * (-r).exp() } else { 0.0 }
}

/// Gaspari and Cohn's fifth-order function, which falls from one at zero to zero at one.
#[inline(always)]
pub fn gaspari_cohn(fraction: f64) -> f64 {
    let r = 2.0 * fraction;
    let near = 1.0 + r * r * (-5.0 / 3.0 + r * (5.0 / 8.0 + r * (0.5 - r / 4.0)));
    // In factors, since the expanded polynomial is all round-off near its root.
    let far = (2.0 - r).max(0.0).powi(4) * (r * r + 2.0 * r - 0.5) / (12.0 * r);
    if r <= 1.0 { near } else { far }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gaspari_cohn_has_its_published_values() {
        for (fraction, expected) in [
            (0.0, 1.0),
            (0.25, 263.0 / 384.0),
            (0.5, 5.0 / 24.0),
            (0.75, 19.0 / 1152.0),
            (1.0, 0.0),
            (3.0, 0.0),
        ] {
            assert!((gaspari_cohn(fraction) - expected).abs() < 1e-15, "{fraction}");
        }
    }
}
