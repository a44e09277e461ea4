//! The largest eigenpairs of a symmetric, positive definite operator, from its product with a
//! Gaussian block (Daužickaitė et al. 2021, algorithms 3 to 5), or from Lanczos's iteration.

use super::dense::{self, Cholesky, product};
use super::ritz::Eigenpairs;
use super::{Block, vector};
use crate::error::{Result, error};

pub type Product<'a> = &'a (dyn Fn(&Block) -> Result<Block> + Sync);

/// Algorithm 3: Rayleigh-Ritz in the range of the sketch. Two block products.
pub fn revd(operator: Product, gaussian: Block) -> Result<Eigenpairs> {
    let basis = dense::qr(&operator(&gaussian)?).0;
    rayleigh_ritz(&basis, &operator(&basis)?)
}

/// Algorithm 4: the pairs of `A Z (Zᵀ A Z)⁻¹ Zᵀ A`. Two block products.
pub fn nystrom(operator: Product, gaussian: Block) -> Result<Eigenpairs> {
    let basis = dense::qr(&operator(&gaussian)?).0;
    let images = operator(&basis)?;
    let Some(cholesky) = Cholesky::of(&product(basis.t(), images.view())) else {
        return rayleigh_ritz(&basis, &images);
    };
    let mut transpose = Block::from_view(images.t());
    cholesky.solve_lower(&mut transpose);
    let svd = dense::svd(&Block::from_view(transpose.t()))?;
    Ok(Eigenpairs::new(svd.values.iter().map(|value| value * value).collect(), svd.left))
}

/// Algorithm 5: the singular vectors of one product with an orthonormal block.
pub fn ritzit(operator: Product, gaussian: Block) -> Result<Eigenpairs> {
    let svd = dense::svd(&operator(&dense::qr(&gaussian).0)?)?;
    Ok(Eigenpairs::new(svd.values, svd.left))
}

fn rayleigh_ritz(basis: &Block, images: &Block) -> Result<Eigenpairs> {
    let (values, primitive) = dense::eigen(&product(basis.t(), images.view()))?;
    Ok(Eigenpairs::new(values, product(basis.view(), primitive.view())))
}

/// The `count` pairs whose values are furthest from one by their logarithm, for an operator that is
/// mostly the identity. It takes `2 count + 10` products, or fewer if it finds all there is.
pub fn lanczos(operator: Product, start: Vec<f64>, count: usize) -> Result<Eigenpairs> {
    let size = start.len();
    let (mut basis, mut images, mut next) =
        (Block::zeros(size, 0), Block::zeros(size, 0), Block::new(size, 1, start));
    while count > 0 && basis.columns() < (2 * count + 10).min(size) {
        let before = vector::norm(&next);
        for _ in 0..2 {
            let overlap = product(basis.t(), next.view());
            dense::multiply_add(next.view_mut(), -1.0, basis.view(), overlap.view());
        }
        let norm = vector::norm(&next);
        if !norm.is_finite() {
            return Err(error!(Numerical, "Lanczos's iteration overflowed"));
        }
        if norm <= 1e-12 * before {
            break;
        }
        vector::scale(&mut next, norm.recip());
        basis.append(&next);
        next = operator(&next)?;
        images.append(&next);
    }
    let all = rayleigh_ritz(&basis, &images)?;
    let mut order: Vec<usize> = (0..all.len()).filter(|&i| all.values[i] > 0.0).collect();
    order.sort_by(|&a, &b| all.values[b].ln().abs().total_cmp(&all.values[a].ln().abs()));
    order.truncate(count);
    order.sort_unstable();
    Ok(Eigenpairs::new(
        order.iter().map(|&i| all.values[i]).collect(),
        Block::from_fn(size, order.len(), |i, j| all.vectors.at(i, order[j])),
    ))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linalg::random;

    #[test]
    fn each_eigen_solver_agrees_with_the_dense_decomposition() {
        // The identity, plus six large eigenvalues.
        let mut factor = random::matrix(1, 60, 6);
        factor.scale_columns(|j| 3e3 / 1.5f64.powi(j as i32));
        let mut matrix = Block::identity(60);
        dense::multiply_add(matrix.view_mut(), 1.0, factor.view(), factor.t());
        let (values, vectors) = dense::eigen(&matrix).unwrap();
        let operator = |block: &Block| Ok(product(matrix.view(), block.view()));
        let gaussian = |columns| random::matrix(2, 60, columns);
        // One product with a narrow block finds the space, but only part of each value.
        let narrow = ritzit(&operator, gaussian(11)).unwrap();
        let overlap = product(narrow.vectors.t().subrows(0, 6), vectors.view().subcols(0, 6));
        assert!((vector::dot(&overlap, &overlap) - 6.0).abs() < 1e-8 && narrow.values[0] < values[0]);

        let found = [
            revd(&operator, gaussian(11)),
            nystrom(&operator, gaussian(11)),
            ritzit(&operator, gaussian(60)),
            lanczos(&operator, gaussian(1).into_values(), 6),
        ];
        for (solver, pairs) in found.into_iter().map(Result::unwrap).enumerate() {
            for (j, value) in values.iter().enumerate().take(6) {
                assert!((pairs.values[j] / value - 1.0).abs() < 1e-8, "solver {solver}");
                assert!(
                    (vector::dot(pairs.vectors.column(j), vectors.column(j)).abs() - 1.0).abs() < 1e-8,
                    "solver {solver}"
                );
            }
        }
    }

    #[test]
    fn lanczos_also_keeps_small_eigenvalues() {
        let diagonal: Vec<f64> = [50.0, 2.0, 0.01].into_iter().chain([1.0; 20]).collect();
        let operator = |block: &Block| Ok(Block::from_fn(23, 1, |i, _| diagonal[i] * block[i]));
        let values = lanczos(&operator, vec![1.0; 23], 2).unwrap().values;
        assert!(vector::rms_difference(&values, &[50.0, 0.01]) < 1e-10, "{values:?}");
    }
}
