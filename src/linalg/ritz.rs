//! Approximate eigenpairs of a symmetric operator, by Rayleigh-Ritz
//! (Daužickaitė et al. 2021, algorithm 2).

use super::dense::{self, multiply_add, product};
use super::{Block, scratch, vector};
use crate::error::Result;

/// Orthonormal vectors `U` with `Uᵀ A U = diag(values)`, largest value first.
#[derive(Clone, Debug)]
pub struct Eigenpairs {
    pub values: Vec<f64>,
    pub vectors: Block,
    /// `A U`, where it is wanted. Merging keeps it up to date.
    pub images: Option<Block>,
}

/// A new direction is dropped when less than this part of it lies outside the known space,
/// because its Rayleigh quotient would be mostly round-off.
const INDEPENDENT: f64 = 1e-4;

impl Eigenpairs {
    pub fn new(values: Vec<f64>, vectors: Block) -> Self {
        Self { values, vectors, images: None }
    }

    pub fn none(size: usize) -> Self {
        Self::new(Vec::new(), Block::zeros(size, 0))
    }

    pub fn len(&self) -> usize {
        self.values.len()
    }

    pub fn is_empty(&self) -> bool {
        self.values.is_empty()
    }

    /// Keeps at most `rank` pairs, and only those whose value exceeds `floor`.
    pub fn truncated(mut self, rank: usize, floor: f64) -> Self {
        let kept = self.values.partition_point(|&value| value > floor).min(rank);
        self.values.truncate(kept);
        self.vectors.truncate(kept);
        self.images.iter_mut().for_each(|images| images.truncate(kept));
        self
    }

    /// `block += U diag(f(values) - 1) Uᵀ block`: the function `f` of the operator that has these
    /// pairs and is otherwise the identity.
    pub fn apply_function(&self, block: &mut [f64], f: impl Fn(f64) -> f64) {
        if self.is_empty() {
            return;
        }
        let size = self.vectors.rows();
        let mut weights = scratch::take(self.len() * block.len() / size);
        dense::multiply(
            dense::view_mut(&mut weights, self.len()),
            self.vectors.t(),
            dense::view(block, size),
        );
        for (weight, &value) in weights.iter_mut().zip(self.values.iter().cycle()) {
            *weight *= f(value) - 1.0;
        }
        multiply_add(
            dense::view_mut(block, size),
            1.0,
            self.vectors.view(),
            dense::view(&weights, self.len()),
        );
    }

    /// The `rank` largest Ritz pairs in the space of these vectors and `directions`, whose
    /// products with the operator are `images`. It needs no further product.
    pub fn merged(&self, mut directions: Block, mut images: Block, rank: usize) -> Result<Self> {
        let norms: Vec<f64> = directions.each_column().map(vector::norm).collect();
        let inverse_norm = |j: usize| if norms[j] > 0.0 { norms[j].recip() } else { 0.0 };
        directions.scale_columns(inverse_norm);
        images.scale_columns(inverse_norm);

        // With Z the directions: `coupling` is Uᵀ A Z and `inner` is Zᵀ A Z. Both follow Z as it is
        // made orthonormal to U and to itself, twice, since once leaves round-off behind.
        let mut coupling = product(self.vectors.t(), images.view());
        let mut inner = product(directions.t(), images.view());
        let mut images = self.images.as_ref().map(|known| (known, images));
        for _ in 0..2 {
            let overlap = product(self.vectors.t(), directions.view());
            multiply_add(directions.view_mut(), -1.0, self.vectors.view(), overlap.view());
            multiply_add(inner.view_mut(), -1.0, overlap.t(), coupling.view());
            let mut weighted = overlap.clone();
            vector::scale_each(&mut weighted, &self.values);
            vector::add(&mut coupling, -1.0, &weighted);
            multiply_add(inner.view_mut(), -1.0, coupling.t(), overlap.view());

            let (squares, mut basis) = dense::eigen(&product(directions.t(), directions.view()))?;
            basis.truncate(squares.partition_point(|&square| square > INDEPENDENT.powi(2)));
            basis.scale_columns(|j| squares[j].sqrt().recip());
            directions = product(directions.view(), basis.view());
            coupling = product(coupling.view(), basis.view());
            if let Some((known, images)) = &mut images {
                multiply_add(images.view_mut(), -1.0, known.view(), overlap.view());
                *images = product(images.view(), basis.view());
            }
            inner = product(basis.t(), product(inner.view(), basis.view()).view());
        }

        let (old, all) = (self.len(), self.len() + directions.columns());
        let projected = Block::from_fn(all, all, |i, j| match (i.min(j), i.max(j)) {
            (i, j) if i >= old => (inner.at(i - old, j - old) + inner.at(j - old, i - old)) / 2.0,
            (i, j) if j >= old => coupling.at(i, j - old),
            (i, j) if i == j => self.values[i],
            _ => 0.0,
        });
        let (mut values, mut primitive) = dense::eigen(&projected)?;
        values.truncate(rank);
        primitive.truncate(rank);
        let (from_old, from_new) = primitive.view().split_at_row(old);
        let mix = |old: &Block, new: &Block| {
            let mut mixed = product(new.view(), from_new);
            multiply_add(mixed.view_mut(), 1.0, old.view(), from_old);
            mixed
        };
        Ok(Self {
            values,
            vectors: mix(&self.vectors, &directions),
            images: images.map(|(known, new)| mix(known, &new)),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linalg::random;

    #[test]
    fn merging_overlapping_spaces_recovers_the_eigenpairs() {
        let spectrum: Vec<f64> = (0..12).map(|i| 2f64.powi(11 - i)).collect();
        let mut pairs = Eigenpairs { images: Some(Block::zeros(12, 0)), ..Eigenpairs::none(12) };
        for seed in 0..4 {
            let mut directions = random::matrix(seed, 12, 4);
            let repeated = directions.column(0).to_vec();
            directions.append(&repeated);
            let mut images = directions.clone();
            vector::scale_each(&mut images, &spectrum);
            pairs = pairs.merged(directions, images, 12).unwrap();
        }
        assert_eq!(pairs.len(), 12);
        for (i, expected) in spectrum.iter().enumerate() {
            assert!((pairs.values[i] / expected - 1.0).abs() < 1e-9);
            assert!((pairs.images.as_ref().unwrap().at(i, i).abs() / expected - 1.0).abs() < 1e-9);
            assert!((pairs.vectors.at(i, i).abs() - 1.0).abs() < 1e-9);
        }
    }
}
