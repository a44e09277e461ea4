//! Random linear systems and their textbook answers, by dense algebra that shares no code with varcast.

use faer::linalg::solvers::DenseSolveCore;
use faer::{Mat, Scale};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::harness::{Folder, observations};

pub struct Linear {
    pub model: Mat<f64>,
    pub state: Mat<f64>,
    /// Square roots of `B` and `Q`.
    pub background: Mat<f64>,
    pub noise: Mat<f64>,
    pub window: usize,
    pub cycles: usize,
    /// `(step, index, value, sigma)`.
    pub observations: Vec<(i64, usize, f64, f64)>,
}

/// Means and standard deviations, in the order of `analysis.csv`.
#[derive(Default)]
pub struct Answer {
    pub mean: Vec<f64>,
    pub std: Vec<f64>,
}

impl Answer {
    fn push(&mut self, mean: &Mat<f64>, covariance: &Mat<f64>, from: usize) {
        self.mean.extend((from..mean.nrows()).map(|i| mean[(i, 0)]));
        self.std.extend((from..mean.nrows()).map(|i| covariance[(i, i)].max(0.0).sqrt()));
    }
}

pub fn csv(matrix: faer::MatRef<f64>) -> String {
    matrix.row_iter().map(|row| row.iter().map(f64::to_string).collect::<Vec<_>>().join(",") + "\n").collect()
}

/// The Gaussian update with observations `(index, value, sigma)`.
pub fn update(mean: &Mat<f64>, covariance: &Mat<f64>, seen: &[(usize, f64, f64)]) -> (Mat<f64>, Mat<f64>) {
    let h = Mat::from_fn(seen.len(), mean.nrows(), |i, j| f64::from(seen[i].0 == j));
    let r = Mat::from_fn(seen.len(), seen.len(), |i, j| f64::from(i == j) * seen[i].2.powi(2));
    let y = Mat::from_fn(seen.len(), 1, |i, _| seen[i].1);
    let gain = covariance * h.transpose() * (&h * covariance * h.transpose() + r).partial_piv_lu().inverse();
    (mean + &gain * (y - &h * mean), covariance - &gain * &h * covariance)
}

impl Linear {
    /// Three cycles, the second empty, with a different network at every step.
    pub fn random(seed: u64) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let (n, window) = (rng.random_range(2..7), rng.random_range(1..5));
        let mut matrix = |columns, scale: f64, diagonal: f64| {
            Mat::from_fn(n, columns, |i, j| {
                scale * rng.random_range(-1.0..1.0) + diagonal * f64::from(i == j)
            })
        };
        let (model, state, background, noise) =
            (matrix(n, 0.3, 0.8), matrix(1, 2.0, 0.0), matrix(n, 0.3, 1.0), matrix(n, 0.1, 0.4));
        let mut observations = Vec::new();
        for step in (0..=3 * window).filter(|step| !(window + 1..=2 * window).contains(step)) {
            for index in 0..n {
                if rng.random_bool(0.4) || index == 0 && step % window == 0 {
                    observations.push((
                        step as i64,
                        index,
                        rng.random_range(-3.0..3.0),
                        rng.random_range(0.1..1.0),
                    ));
                }
            }
        }
        Self { model, state, background, noise, window, cycles: 3, observations }
    }

    pub fn size(&self) -> usize {
        self.state.nrows()
    }

    pub fn folder(&self) -> Folder {
        let system = format!(
            "cycle = {{ start = 2026-01-01, step = '1h', window = {} }}
            grid = {{ kind = 'line', size = {} }}
            model = {{ kind = 'linear', matrix = 'model.csv' }}
            background = {{ state = 'state.csv', covariance = {{ kind = 'matrix', file = 'background.csv' }} }}
            model_error.covariance = {{ kind = 'factor', file = 'noise.csv' }}
            method.kind = 'weak-4dvar'",
            self.window,
            self.size()
        );
        let folder = Folder::with(&system, &observations(self.observations.clone()));
        folder.write("model.csv", csv(self.model.as_ref()));
        folder.write("state.csv", csv(self.state.as_ref()));
        folder.write("background.csv", csv((&self.background * self.background.transpose()).as_ref()));
        folder.write("noise.csv", csv(self.noise.as_ref()));
        folder.write("ensemble.csv", csv(self.members().transpose()));
        folder
    }

    /// `2n` members whose mean and sample covariance are exactly the background's.
    pub fn members(&self) -> Mat<f64> {
        let root = |i, j| if j < self.background.ncols() { self.background[(i, j)] } else { 0.0 };
        let (n, scale) = (self.size(), (self.size() as f64 - 0.5).sqrt());
        Mat::from_fn(n, 2 * n, |i, j| {
            self.state[(i, 0)] + if j < n { scale } else { -scale } * root(i, j % n)
        })
    }

    pub fn seen_at(&self, step: usize) -> Vec<(usize, f64, f64)> {
        self.observations.iter().filter(|row| row.0 == step as i64).map(|row| (row.1, row.2, row.3)).collect()
    }

    /// Each window's states given its observations, with `B` fixed.
    pub fn smoother(&self) -> Answer {
        self.smooth(false)
    }

    /// The same, with each window's posterior as the next one's background.
    pub fn carrying_smoother(&self) -> Answer {
        self.smooth(true)
    }

    fn smooth(&self, carry: bool) -> Answer {
        let (n, times) = (self.size(), self.window + 1);
        let mut propagator = Mat::<f64>::identity(n * times, n * times);
        for k in 1..times {
            let earlier = &self.model * propagator.submatrix((k - 1) * n, 0, n, k * n);
            propagator.submatrix_mut(k * n, 0, n, k * n).copy_from(earlier);
        }
        let mut forcing = Mat::<f64>::zeros(n * times, n * times);
        for k in 0..times {
            let root = if k == 0 { &self.background } else { &self.noise };
            forcing.submatrix_mut(k * n, k * n, n, n).copy_from(root * root.transpose());
        }
        let (mut answer, mut state) = (Answer::default(), self.state.clone());
        for cycle in 0..self.cycles {
            let first = usize::from(cycle > 0);
            let at = |k| {
                self.seen_at(cycle * self.window + k)
                    .into_iter()
                    .map(move |(i, value, sigma)| (k * n + i, value, sigma))
            };
            let prior = &propagator * &forcing * propagator.transpose();
            let (mean, covariance) = update(
                &(propagator.subcols(0, n) * &state),
                &prior,
                &(first..times).flat_map(at).collect::<Vec<_>>(),
            );
            answer.push(&mean, &covariance, first * n);
            if carry {
                forcing.submatrix_mut(0, 0, n, n).copy_from(covariance.submatrix(
                    self.window * n,
                    self.window * n,
                    n,
                    n,
                ));
            }
            state = mean.subrows(self.window * n, n).to_owned();
        }
        answer
    }

    /// The Kalman filter, its covariance multiplied by `inflation²` after each update.
    pub fn filter(&self, inflation: f64) -> Answer {
        let (mut answer, mut mean, mut covariance) =
            (Answer::default(), self.state.clone(), &self.background * self.background.transpose());
        for step in 0..=self.cycles * self.window {
            if !self.seen_at(step).is_empty() {
                (mean, covariance) = update(&mean, &covariance, &self.seen_at(step));
                covariance *= Scale(inflation * inflation);
            }
            answer.push(&mean, &covariance, 0);
            mean = &self.model * mean;
            covariance =
                &self.model * covariance * self.model.transpose() + &self.noise * self.noise.transpose();
        }
        answer
    }

    pub fn without_noise(self) -> Self {
        Self { noise: Mat::zeros(self.size(), 1), ..self }
    }
}

/// A Lorenz-96 system and noisy observations of a smooth wave, which keep any method busy.
pub fn lorenz96(size: usize, steps: i64) -> (String, Vec<(i64, usize, f64, f64)>) {
    let system = format!(
        "name = 'lorenz96'
        seed = 5
        cycle = {{ start = 2026-01-01, step = '1h', window = 3 }}
        model = {{ kind = 'lorenz96', size = {size}, dt = 0.02 }}
        background = {{ state = 2, covariance = {{ kind = 'soar', sigma = 1, length = 1 }} }}
        model_error.covariance = {{ kind = 'soar', sigma = 0.2, length = 1 }}
        method.kind = 'weak-4dvar'\n"
    );
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    let cells =
        (1..=steps).flat_map(|step| (step as usize % 3..size).step_by(3).map(move |index| (step, index)));
    let rows = cells.map(|(step, index)| {
        (step, index, 2.0 + 3.0 * (index as f64 + 0.1 * step as f64).sin() + rng.random_range(-0.5..0.5), 0.5)
    });
    (system, rows.collect())
}

/// Advection round a ring of 20, with noise entering at three places. Four gauges report at each
/// step for which `reports(step, index)` holds; a cycle is four steps.
pub fn river(cycles: usize, reports: impl Fn(i64, usize) -> bool) -> Linear {
    let n = 20;
    let rows = (1..=4 * cycles as i64)
        .flat_map(|step| [0, 1, 5, 9].map(|i| (step, i, (step as f64 * (1.3 + i as f64)).sin(), 0.1)));
    Linear {
        model: Mat::from_fn(n, n, |i, j| 0.6 * f64::from(i == j) + 0.35 * f64::from((i + 1) % n == j)),
        state: Mat::zeros(n, 1),
        background: Mat::identity(n, n),
        noise: Mat::identity(n, 3),
        window: 4,
        cycles,
        observations: rows.filter(|row| reports(row.0, row.1)).collect(),
    }
}
