//! The dense and Toeplitz algebra of one series. Each loop adds in a fixed order, so that no result depends on how
//! the rows to score were batched.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::llt::{factor, inverse};
use faer::{Mat, Par};

/// Runs `work` compiled for the widest vectors that the processor has.
#[inline(always)]
pub(crate) fn vectorised<T>(work: impl FnOnce() -> T) -> T {
    pulp::Arch::new().dispatch(work)
}

#[inline(always)]
pub(crate) fn dot(a: &[f64], b: &[f64]) -> f64 {
    let ((whole_a, rest_a), (whole_b, rest_b)) = (a.as_chunks::<16>(), b[..a.len()].as_chunks::<16>());
    let mut sums = [0.0; 16];
    for (a, b) in whole_a.iter().zip(whole_b) {
        for lane in 0..16 {
            sums[lane] += a[lane] * b[lane];
        }
    }
    sums.iter().sum::<f64>() + rest_a.iter().zip(rest_b).map(|(a, b)| a * b).sum::<f64>()
}

#[inline(always)]
pub(crate) fn add_scaled(to: &mut [f64], factor: f64, from: &[f64]) {
    to.iter_mut().zip(from).for_each(|(to, from)| *to += factor * from);
}

/// The product of a symmetric matrix and a vector.
pub(crate) fn times(matrix: &Mat<f64>, vector: &[f64]) -> Vec<f64> {
    let mut product = vec![0.0; vector.len()];
    vectorised(
        #[inline(always)]
        || {
            for (column, factor) in vector.iter().enumerate() {
                add_scaled(&mut product, *factor, matrix.col_as_slice(column));
            }
        },
    );
    product
}

/// Replaces the lower triangle by its Cholesky factor.
pub(crate) fn factorise(mut matrix: Mat<f64>) -> Option<Mat<f64>> {
    let needed = factor::cholesky_in_place_scratch::<f64>(matrix.nrows(), Par::Seq, Default::default());
    let mut scratch = MemBuffer::new(needed);
    let stack = MemStack::new(&mut scratch);
    factor::cholesky_in_place(matrix.as_mut(), Default::default(), Par::Seq, stack, Default::default())
        .ok()?;
    Some(matrix)
}

/// Solves Lx = b in place, for eight right-hand sides at once.
pub(crate) fn solve_lower(factor: &Mat<f64>, sides: &mut [[f64; 8]]) {
    vectorised(
        #[inline(always)]
        || {
            for column in 0..sides.len() {
                let below = &factor.col_as_slice(column)[column..];
                let solved = sides[column].map(|side| side / below[0]);
                sides[column] = solved;
                for (side, entry) in sides[column + 1..].iter_mut().zip(&below[1..]) {
                    *side = std::array::from_fn(|lane| side[lane] - entry * solved[lane]);
                }
            }
        },
    );
}

/// A symmetric matrix's whole inverse, with the logarithm of its determinant.
pub(crate) struct Inverse {
    pub(crate) matrix: Mat<f64>,
    pub(crate) log_determinant: f64,
}

impl Inverse {
    pub(crate) fn of_factor(factor: &Mat<f64>) -> Self {
        let rows = factor.nrows();
        let (mut matrix, mut scratch) =
            (Mat::zeros(rows, rows), MemBuffer::new(inverse::inverse_scratch::<f64>(rows, Par::Seq)));
        inverse::inverse(matrix.as_mut(), factor.as_ref(), Par::Seq, MemStack::new(&mut scratch));
        for column in 0..rows {
            (0..column).for_each(|row| matrix[(row, column)] = matrix[(column, row)]);
        }
        Self { matrix, log_determinant: (0..rows).map(|row| 2.0 * factor[(row, row)].ln()).sum() }
    }

    /// Of the Toeplitz matrix with this first column, in quadratic time: Durbin's recursion, then Trench's.
    pub(crate) fn of_toeplitz(first: &[f64]) -> Option<Self> {
        let (rows, reversed) = (first.len(), Vec::from_iter(first.iter().rev().copied()));
        vectorised(
            #[inline(always)]
            || {
                // The filter that whitens, from its start; and from its end, at the end of a buffer.
                let (mut forward, mut backward) = (vec![0.0; rows], vec![0.0; rows]);
                (forward[0], backward[rows - 1]) = (1.0, 1.0);
                let (mut variance, mut log_determinant) = (first[0], first[0].ln());
                for order in 1..rows {
                    let reflection = -dot(&forward[..order], &reversed[rows - 1 - order..]) / variance;
                    for (ahead, behind) in forward[..=order].iter_mut().zip(&mut backward[rows - 1 - order..])
                    {
                        (*ahead, *behind) = (*ahead + reflection * *behind, *behind + reflection * *ahead);
                    }
                    variance *= 1.0 - reflection * reflection;
                    log_determinant += variance.ln();
                }
                let (mut matrix, mut previous) = (Mat::zeros(rows, rows), vec![0.0; rows]);
                for column in 0..rows {
                    let (ahead, behind) = (
                        forward[column] / variance,
                        if column == 0 { 0.0 } else { backward[column - 1] / variance },
                    );
                    let own = matrix.col_as_slice_mut(column);
                    own[0] = ahead;
                    for (((entry, before), a), b) in
                        own[1..].iter_mut().zip(&previous).zip(&forward[1..]).zip(&backward)
                    {
                        *entry = before + ahead * a - behind * b;
                    }
                    previous.copy_from_slice(own);
                }
                log_determinant.is_finite().then_some(Self { matrix, log_determinant })
            },
        )
    }

    /// Becomes the inverse of the matrix plus xxᵀ.
    pub(crate) fn add_outer(&mut self, x: &[f64]) {
        let solved = times(&self.matrix, x);
        let gain = 1.0 + dot(x, &solved);
        self.log_determinant += gain.ln();
        vectorised(
            #[inline(always)]
            || {
                for (column, value) in solved.iter().enumerate() {
                    add_scaled(self.matrix.col_as_slice_mut(column), -value / gain, &solved);
                }
            },
        );
    }
}
