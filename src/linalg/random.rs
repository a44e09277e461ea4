//! Random streams that depend on what they are for, and never on what was drawn before.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::StandardNormal;

pub type Stream = ChaCha8Rng;

/// The numbers are part of every seeded result: add new ones, and change none.
#[derive(Clone, Copy)]
pub enum Purpose {
    InitialMembers = 1,
    ModelNoise = 2,
    ForecastNoise = 3,
    Contract = 4,
    Truth = 5,
    Network = 6,
    Probe = 7,
    Sketch = 8,
    Projection = 9,
    Perturbation = 10,
    Rotation = 11,
    Posterior = 12,
    ForecastMembers = 13,
    GrossErrors = 14,
}

pub fn stream(seed: u64, cycle: u64, member: usize, purpose: Purpose) -> Stream {
    let words = [seed, cycle, member as u64, purpose as u64].map(u64::to_le_bytes);
    Stream::from_seed(bytemuck::cast(words))
}

pub fn fill_normal(stream: &mut Stream, out: &mut [f64]) {
    out.fill_with(|| stream.sample(StandardNormal));
}

pub fn normal(stream: &mut Stream, len: usize) -> Vec<f64> {
    let mut values = vec![0.0; len];
    fill_normal(stream, &mut values);
    values
}

/// A Gaussian matrix for tests.
#[cfg(test)]
pub fn matrix(seed: u64, rows: usize, columns: usize) -> super::Block {
    super::Block::new(rows, columns, normal(&mut stream(seed, 0, 0, Purpose::Contract), rows * columns))
}
