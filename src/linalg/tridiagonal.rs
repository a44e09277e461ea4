//! Tridiagonal systems, by elimination without pivoting.

/// `A = L U`, where `U` has a unit diagonal.
pub struct Tridiagonal {
    /// For each row: its entry left of the diagonal, `1 / Lᵢᵢ`, and `Uᵢ,ᵢ₊₁`.
    rows: Vec<[f64; 3]>,
}

impl Tridiagonal {
    /// From each row's entries left of, on and right of the diagonal.
    pub fn factorise(mut rows: Vec<[f64; 3]>) -> Self {
        let mut above = 0.0;
        for [left, middle, right] in &mut rows {
            *middle = (*middle - *left * above).recip();
            *right *= *middle;
            above = *right;
        }
        Self { rows }
    }

    /// `block = A⁻¹ block`.
    pub fn solve(&self, block: &mut [f64]) {
        for x in block.chunks_exact_mut(self.rows.len()) {
            let mut neighbour = 0.0;
            for (x, [left, inverse, _]) in x.iter_mut().zip(&self.rows) {
                *x = *x * inverse - left * inverse * neighbour;
                neighbour = *x;
            }
            neighbour = 0.0;
            for (x, [.., right]) in x.iter_mut().zip(&self.rows).rev() {
                *x -= right * neighbour;
                neighbour = *x;
            }
        }
    }

    /// `block = A⁻ᵀ block`.
    pub fn solve_transpose(&self, block: &mut [f64]) {
        for x in block.chunks_exact_mut(self.rows.len()) {
            let mut carried = 0.0;
            for (x, [.., right]) in x.iter_mut().zip(&self.rows) {
                *x -= carried;
                carried = right * *x;
            }
            carried = 0.0;
            for (x, [left, inverse, _]) in x.iter_mut().zip(&self.rows).rev() {
                let scaled = *x - carried;
                (*x, carried) = (scaled * inverse, scaled * (left * inverse));
            }
        }
    }
}
