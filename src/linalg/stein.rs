//! The Stein equation `X = A X Aᵀ + F`, whose solution is `Σ Aʲ F (Aᵀ)ʲ` for a stable `A`.

use super::dense::{multiply_add, product};
use super::sketch::Product;
use super::{Block, vector};
use crate::error::Result;

/// Squared Smith iteration: each pass doubles the number of terms, up to 65,536.
pub fn squared_smith(mut power: Block, mut sum: Block) -> Block {
    for _ in 0..16 {
        let half = product(power.view(), sum.view());
        multiply_add(sum.view_mut(), 1.0, half.view(), power.t());
        power = product(power.view(), power.view());
        if vector::norm(&power) < 1e-7 {
            break;
        }
    }
    sum
}

/// The equation by products alone, for one too large to hold.
pub struct Series<'a> {
    pub forward: Product<'a>,
    pub transpose: Product<'a>,
    pub forcing: Product<'a>,
    pub terms: usize,
}

impl Series<'_> {
    /// `X block`, by Horner's rule. That meets the powers `(Aᵀ)ʲ block` last to first, so only one
    /// in every `sqrt(terms)` is kept, and those between are computed again.
    pub fn apply(&self, block: &Block) -> Result<Block> {
        let stride = self.terms.isqrt().max(1);
        let powers = |first: &Block, count: usize, every: usize| {
            let (mut kept, mut power) = (vec![first.clone()], first.clone());
            for j in 1..=(count - 1) * every {
                power = (self.transpose)(&power)?;
                kept.extend((j % every == 0).then(|| power.clone()));
            }
            Ok::<_, crate::error::Error>(kept)
        };
        let mut sum = Block::zeros(block.rows(), block.columns());
        for start in powers(block, self.terms.div_ceil(stride), stride)?.iter().rev() {
            for power in powers(start, stride, 1)?.iter().rev() {
                sum = (self.forward)(&sum)?;
                vector::add(&mut sum, 1.0, &(self.forcing)(power)?);
            }
        }
        Ok(sum)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linalg::random;

    #[test]
    fn both_solvers_satisfy_the_equation() {
        let (mut a, root) = (random::matrix(1, 9, 9), random::matrix(2, 9, 2));
        vector::scale(&mut a, 0.2);
        let f = product(root.view(), root.t());
        let by = |matrix: faer::MatRef<'_, f64>| {
            let matrix = Block::from_view(matrix);
            move |block: &Block| Ok(product(matrix.view(), block.view()))
        };
        let series =
            Series { forward: &by(a.view()), transpose: &by(a.t()), forcing: &by(f.view()), terms: 150 };
        for x in [squared_smith(a.clone(), f.clone()), series.apply(&Block::identity(9)).unwrap()] {
            let mut right = f.clone();
            multiply_add(right.view_mut(), 1.0, product(a.view(), x.view()).view(), a.t());
            assert!(vector::rms_difference(&x, &right) < 1e-12);
        }
    }
}
