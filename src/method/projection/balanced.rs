//! Balanced truncation (Green 2019, section 5.3.3): the directions that errors reach most and that
//! the observations see best.
//!
//! The Gramians are `G_o = Σ (Mᵀ)ʲ Hᵀ R⁻¹ H Mʲ` and `G_r = B + M X Mᵀ` with `X = M X Mᵀ + Q`. The
//! second is at least `B`, and has no small factor. So only `G_o = L Lᵀ` is factored; then
//! `Lᵀ G_r L = Y Σ² Yᵀ`, `U = L Y Σ^(-1/2)` and `V = G_r U Σ⁻¹`.

use super::Subject;
use crate::covariance::CovarianceRef;
use crate::error::{Result, bail};
use crate::linalg::dense::{self, product};
use crate::linalg::random::{self, Purpose};
use crate::linalg::sketch::Product;
use crate::linalg::stein::{Series, squared_smith};
use crate::linalg::{Block, vector};

/// Up to this many elements, the Gramians are formed.
const DENSE: usize = 1000;
/// The most terms of a matrix-free series.
const HORIZON: usize = 4096;

/// `[U, V]`, and the Hankel singular values.
pub fn truncate(subject: &Subject, rank: usize) -> Result<([Block; 2], Vec<f64>)> {
    truncate_as(subject, rank, subject.problem.size() <= DENSE)
}

fn truncate_as(subject: &Subject, rank: usize, is_dense: bool) -> Result<([Block; 2], Vec<f64>)> {
    let size = subject.problem.size();
    let gaussian = |columns: usize| {
        Block::new(
            size,
            columns,
            random::normal(
                &mut random::stream(subject.problem.seed, 0, 0, Purpose::Projection),
                size * columns,
            ),
        )
    };
    let (alpha, terms) = bound(subject, gaussian(1))?;
    let scaled = |mut block: Block, factor: f64| {
        vector::scale(&mut block, factor);
        block
    };
    let forward = |block: &Block| Ok(scaled(subject.tangent(block)?, alpha.recip()));
    let backward = |block: &Block| Ok(scaled(subject.adjoint(block)?, alpha.recip()));
    let information = |block: &Block| Ok(scaled(subject.information(block), alpha.recip()));
    let times = |covariance: &CovarianceRef, block: &Block| {
        let mut out = block.clone();
        covariance.apply(block, &mut out);
        out
    };
    // A Gramian's product with a block.
    let gramian = |forward: Product, transpose: Product, forcing: Product, block: &Block| match is_dense {
        true => Ok(product(
            squared_smith(forward(&Block::identity(size))?, forcing(&Block::identity(size))?).view(),
            block.view(),
        )),
        false => Series { forward, transpose, forcing, terms }.apply(block),
    };
    let observability = |block: &Block| gramian(&backward, &forward, &information, block);
    let reachability = |block: &Block| {
        let mut sum = scaled(times(subject.background, block), alpha.sqrt().recip());
        if let Some(noise) = subject.model_error {
            vector::add(
                &mut sum,
                1.0,
                &forward(&gramian(
                    &forward,
                    &backward,
                    &|block| Ok(times(noise, block)),
                    &backward(block)?,
                )?)?,
            );
        }
        Ok::<_, crate::error::Error>(sum)
    };

    // `L` is exact on a space `Z`: the whole space, or else the leading one of `G_r G_o`.
    let space = match is_dense {
        true => Block::identity(size),
        false => {
            dense::qr(&reachability(
                &dense::qr(&observability(&times(subject.background, &gaussian((2 * rank + 10).min(size))))?)
                    .0,
            )?)
            .0
        }
    };
    let seen = observability(&space)?;
    let factor = product(seen.view(), powered(&product(space.t(), seen.view()), -0.5)?.1.view());
    let reached = reachability(&factor)?;
    let (squares, mut weights) = powered(&product(factor.t(), reached.view()), -0.25)?;
    let hankel_values: Vec<f64> = squares.iter().map(|square| square.sqrt()).collect();
    weights.truncate(rank);
    let (restriction, mut prolongation) =
        (product(factor.view(), weights.view()), product(reached.view(), weights.view()));
    prolongation.scale_columns(|j| hankel_values[j].recip());
    Ok(([restriction, prolongation], hankel_values))
}

/// The eigenvalues that are more than round-off, and their vectors, each times a power of its value.
fn powered(symmetric: &Block, power: f64) -> Result<(Vec<f64>, Block)> {
    let (mut values, mut vectors) = dense::eigen(symmetric)?;
    values.truncate(values.partition_point(|&value| value > 1e-14 * values[0]));
    vectors.truncate(values.len());
    vectors.scale_columns(|j| values[j].powf(power));
    Ok((values, vectors))
}

/// An `α` that makes `M / α` stable, which is one where `M` is, and the terms until a series has died away.
fn bound(subject: &Subject, mut probe: Block) -> Result<(f64, usize)> {
    // The logarithm of the growth after each step of a power iteration.
    let mut growth = vec![0.0];
    while growth.len() <= HORIZON && growth[growth.len() - 1] > -8.0 {
        let before = vector::norm(&probe);
        vector::scale(&mut probe, before.recip());
        probe = subject.tangent(&probe)?;
        growth.push(growth[growth.len() - 1] + vector::norm(&probe).ln());
    }
    let (steps, total) = (growth.len() - 1, growth[growth.len() - 1]);
    if total.is_nan() || total == f64::INFINITY {
        bail!(Numerical, "the tangent linear model overflowed");
    }
    let rate = (total - growth[steps / 2]) / (steps - steps / 2) as f64;
    if total <= -8.0 || rate < -1.0 / HORIZON as f64 {
        return Ok((1.0, steps));
    }
    // The margin lets the slowest mode fade over a few windows, which is as far as it matters.
    let margin = (4.0 * subject.steps.len() as f64).clamp(40.0, 1000.0).recip();
    Ok(((rate.max(0.0) + margin).exp(), ((6.0 / margin) as usize).min(HORIZON)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::grid::Site;
    use crate::observation::{Identity, Observation, Observed};
    use crate::system::from_toml;

    fn hankel_values(keys: &[&str], observed: &[(usize, f64)], is_dense: bool) -> Vec<f64> {
        let system =
            from_toml("cycle = { start = 2026-01-01, step = '1h' }\nmethod.kind = 'weak-4dvar'", keys)
                .unwrap();
        let problem = &system.problem;
        let observe = |&(element, sigma)| Observation {
            identity: Identity::default(),
            step: 0,
            site: Site::Element(element),
            value: 0.0,
            sigma,
        };
        let steps = &[Observed::new(
            &problem.grid,
            &problem.instruments,
            &observed.iter().map(observe).collect::<Vec<_>>(),
            None,
        )
        .unwrap()];
        let (background, prior) =
            (problem.background.covariance.as_ref().unwrap(), &problem.first_checkpoint());
        let subject = Subject {
            problem,
            background,
            model_error: problem.model_error.as_ref(),
            about: (0, prior.state()),
            steps,
            prior,
        };
        let ([restriction, prolongation], values) = truncate_as(&subject, 2, is_dense).unwrap();
        assert!(
            vector::rms_difference(&product(restriction.t(), prolongation.view()), &Block::identity(2))
                < 1e-9
        );
        values
    }

    #[test]
    fn uncoupled_modes_have_the_hankel_values_of_geometric_series() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, "0.9,0,0\n0,0.5,0\n0,0,0.7").unwrap();
        let model = format!("model={{kind='linear',matrix={:?}}}", file.path());
        let keys = [
            &model,
            "grid={kind='line',size=3}",
            "background.covariance={kind='diagonal',sigma=2}",
            "model_error.covariance={kind='diagonal',sigma=3}",
        ];
        let expected = [(0.81, 1.0), (0.25, 0.5)]
            .map(|(m2, sigma): (f64, f64)| ((4.0 + 9.0 * m2 / (1.0 - m2)) / (1.0 - m2)).sqrt() / sigma);
        for is_dense in [true, false] {
            assert!(
                vector::rms_difference(&hankel_values(&keys, &[(0, 1.0), (1, 0.5)], is_dense), &expected)
                    < if is_dense { 1e-9 } else { 1e-3 }
            );
        }
    }

    #[test]
    fn the_matrix_free_iteration_agrees_with_squared_smith_also_on_an_unstable_model() {
        for model in
            ["model={kind='advection-diffusion',size=60,dt=0.004}", "model={kind='lorenz96',size=60}"]
        {
            let keys = [
                model,
                "background.covariance={kind='soar',sigma=1,length=0.1}",
                "model_error.covariance={kind='diagonal',sigma=0.1}",
            ];
            let [dense, free] = [true, false]
                .map(|is_dense| hankel_values(&keys, &[(10, 1.0), (30, 1.0), (50, 1.0)], is_dense));
            assert!((0..2).all(|i| (free[i] / dense[i] - 1.0).abs() < 0.02), "{model}: {free:?} {dense:?}");
        }
    }
}
