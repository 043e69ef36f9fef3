//! Experts too large for one core's cache, as in `exact`: the same formulas on faer, with threads.

use std::sync::{Mutex, MutexGuard, PoisonError};

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::llt::{factor, inverse};
use faer::linalg::triangular_solve::{solve_lower_triangular_in_place, solve_upper_triangular_in_place};
use faer::{Mat, MatRef, Par};
use pulp::{Simd, WithSimd};

use crate::covariance::{ScaledPoints, add_weighted_steps, tile};
use crate::likelihood::Terms;
use crate::simd::{InstructionSet, lanes};
use crate::threads::parallelism;
use crate::{Error, Expert, Hyperparameters, Prediction};

/// Experts with more rows than this are large.
pub const LARGE_ROWS: usize = 3072;

/// Queries solved together against a large factor.
const QUERIES: usize = 1024;

/// The memory that experts of `rows` rows need on `threads` threads, for gradients or predictions.
pub fn working_bytes(rows: u64, threads: usize, gradients: bool) -> f64 {
    match (rows > LARGE_ROWS as u64, gradients) {
        (true, true) => 24.0 * (rows as f64).powi(2),
        (true, false) => 8.0 * rows as f64 * (rows as f64 + QUERIES as f64),
        (false, _) => threads as f64 * tiled_bytes(rows, gradients),
    }
}

/// The same for one expert on the tiled path, which local scales and the information take at any size.
pub fn tiled_bytes(rows: u64, gradients: bool) -> f64 {
    (if gradients { 24.0 } else { 16.0 }) * (rows as f64).powi(2)
}

/// Large experts are worked on one at a time: each uses every thread, and several at once could exhaust the memory.
pub(crate) fn lock_large() -> MutexGuard<'static, ()> {
    static LARGE: Mutex<()> = Mutex::new(());
    LARGE.lock().unwrap_or_else(PoisonError::into_inner)
}

/// For an expert on the tiled path, whose buffers cannot fail softly: if it is large, the lock, once the system
/// has shown that it would grant the memory.
pub(crate) fn lock_if_large(rows: usize, gradients: bool) -> Result<Option<MutexGuard<'static, ()>>, Error> {
    if rows <= LARGE_ROWS {
        return Ok(None);
    }
    let (lock, mut room) = (lock_large(), Vec::<u8>::new());
    let granted = room.try_reserve_exact(tiled_bytes(rows as u64, gradients) as usize);
    // Or the compiler would leave the unused allocation out.
    std::hint::black_box(&room);
    granted.map_err(|_| Error::invalid(format!("an expert of {rows} rows does not fit in memory")))?;
    Ok(Some(lock))
}

/// A zeroed matrix, or an error where the system refuses the memory.
pub(crate) fn allocate(rows: usize, columns: usize) -> Result<Mat<f64>, Error> {
    let mut matrix = Mat::new();
    matrix
        .try_reserve(rows, columns)
        .map_err(|_| Error::invalid(format!("a matrix of {rows} by {columns} does not fit in memory")))?;
    matrix.resize_with(rows, columns, |_, _| 0.0);
    Ok(matrix)
}

/// Points with the number of rows that are not padding.
#[derive(Clone, Copy)]
pub(crate) struct Points<'a> {
    pub(crate) x: &'a [f64],
    pub(crate) rows: usize,
}

impl Points<'_> {
    #[inline(always)]
    pub(crate) fn scaled<S: Simd>(self, simd: S, theta: &Hyperparameters) -> ScaledPoints {
        let mut scaled = ScaledPoints::default();
        scaled.fill(simd, self.x, self.rows, theta);
        scaled
    }
}

impl<'a> From<&'a Expert> for Points<'a> {
    fn from(expert: &'a Expert) -> Self {
        Self { x: expert.x(), rows: expert.rows() }
    }
}

/// Fills `out` with k(rows, columns), or with its lower triangle alone.
pub(crate) struct Covariances<'a> {
    pub(crate) theta: &'a Hyperparameters,
    pub(crate) rows: Points<'a>,
    pub(crate) columns: Points<'a>,
    pub(crate) lower_only: bool,
    pub(crate) out: &'a mut Mat<f64>,
}

impl WithSimd for Covariances<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let width = S::F64_LANES;
        let (rows, columns) = (self.rows.scaled(simd, self.theta), self.columns.scaled(simd, self.theta));
        for j in 0..columns.panels {
            for p in if self.lower_only { j } else { 0 }..rows.panels {
                let (values, _) = tile(simd, self.theta.kernel(), rows.panel::<S>(p), columns.panel::<S>(j));
                for (column, value) in (j * width..self.columns.rows).zip(&values[..width]) {
                    let out = &mut self.out.col_as_slice_mut(column)
                        [p * width..self.rows.rows.min((p + 1) * width)];
                    simd.partial_store_f64s(out, *value);
                }
            }
        }
    }
}

/// Factorises the lower triangle of `matrix` in place.
pub(crate) fn factorise_in_place(matrix: &mut Mat<f64>, par: Par) -> Option<()> {
    let mut scratch =
        MemBuffer::new(factor::cholesky_in_place_scratch::<f64>(matrix.nrows(), par, Default::default()));
    let stack = MemStack::new(&mut scratch);
    factor::cholesky_in_place(matrix.as_mut(), Default::default(), par, stack, Default::default())
        .ok()
        .map(|_| ())
}

pub(crate) fn log_determinant(lower: MatRef<f64>) -> f64 {
    2.0 * (0..lower.nrows()).map(|i| libm::log(lower[(i, i)])).sum::<f64>()
}

/// A large expert, factorised.
pub(crate) struct LargeFactor {
    expert: Expert,
    lower: Mat<f64>,
    /// L⁻¹y.
    whitened: Mat<f64>,
    pub(crate) jittered: bool,
}

impl LargeFactor {
    pub(crate) fn new(set: InstructionSet, expert: &Expert, theta: &Hyperparameters) -> Result<Self, Error> {
        let (rows, par) = (expert.rows(), parallelism());
        let mut lower = allocate(rows, rows)?;
        let failures = theta.nuggets().into_iter().position(|nugget| {
            set.run(Covariances {
                theta,
                rows: expert.into(),
                columns: expert.into(),
                lower_only: true,
                out: &mut lower,
            });
            let diagonal = theta.signal_variance() + nugget;
            (0..rows).for_each(|i| lower[(i, i)] = diagonal);
            factorise_in_place(&mut lower, par).is_some()
                && (0..rows).all(|i| lower[(i, i)].powi(2) > 1e-13 * diagonal)
        });
        let jittered = failures.ok_or(Error::NotPositiveDefinite)? > 0;
        let mut whitened = Mat::from_fn(rows, 1, |i, _| expert.y()[i]);
        solve_lower_triangular_in_place(lower.as_ref(), whitened.as_mut(), Par::Seq);
        Ok(Self { expert: expert.clone(), lower, whitened, jittered })
    }

    pub(crate) fn predict(
        &self,
        set: InstructionSet,
        theta: &Hyperparameters,
        queries: Points,
    ) -> Result<Vec<Prediction>, Error> {
        let mut predictions = Vec::with_capacity(queries.rows);
        let mut cross = allocate(self.expert.rows(), queries.rows.min(QUERIES))?;
        for start in (0..queries.rows).step_by(QUERIES) {
            let rows = QUERIES.min(queries.rows - start);
            let columns = Points { x: &queries.x[start * self.expert.dims()..], rows };
            set.run(Covariances {
                theta,
                rows: (&self.expert).into(),
                columns,
                lower_only: false,
                out: &mut cross,
            });
            solve_lower_triangular_in_place(self.lower.as_ref(), cross.subcols_mut(0, rows), parallelism());
            predictions.extend(cross.col_iter().take(rows).map(|solved| {
                Prediction::new(
                    theta,
                    solved.transpose() * self.whitened.col(0),
                    solved.squared_norm_l2(),
                    1.0,
                )
            }));
        }
        Ok(predictions)
    }

    pub(crate) fn bytes(&self) -> usize {
        8 * self.expert.rows().pow(2)
    }
}

pub(crate) fn likelihood_terms(
    set: InstructionSet,
    expert: &Expert,
    theta: &Hyperparameters,
) -> Result<Terms, Error> {
    let _lock = lock_large();
    let (rows, par) = (expert.rows(), parallelism());
    let factor = LargeFactor::new(set, expert, theta)?;
    let mut alpha = factor.whitened.clone();
    solve_upper_triangular_in_place(factor.lower.transpose(), alpha.as_mut(), Par::Seq);
    let mut precision = allocate(rows, rows)?;
    let mut scratch = MemBuffer::try_new(inverse::inverse_scratch::<f64>(rows, par))
        .map_err(|_| Error::invalid(format!("an expert of {rows} rows does not fit in memory")))?;
    inverse::inverse(precision.as_mut(), factor.lower.as_ref(), par, MemStack::new(&mut scratch));
    let alpha = alpha.col_as_slice(0);
    let mut weights = precision;
    for column in 0..rows {
        for (weight, row_alpha) in weights.col_as_slice_mut(column).iter_mut().zip(alpha).skip(column) {
            *weight = row_alpha * alpha[column] - *weight;
        }
    }
    let points = expert.into();
    Ok(Terms {
        fit: factor.whitened.squared_norm_l2(),
        log_determinant: log_determinant(factor.lower.as_ref()),
        trace: weights.diagonal().column_vector().sum(),
        length_scales: set.run(Derivatives {
            theta,
            rows: points,
            columns: points,
            lower_only: true,
            weights: &weights,
        }),
        jittered: factor.jittered,
        ..Terms::default()
    })
}

/// Σ weights ∘ ∂k(rows, columns)/∂log ℓ for each length scale. With `lower_only`, the weights above
/// the diagonal must be zero.
pub(crate) struct Derivatives<'a> {
    pub(crate) theta: &'a Hyperparameters,
    pub(crate) rows: Points<'a>,
    pub(crate) columns: Points<'a>,
    pub(crate) lower_only: bool,
    pub(crate) weights: &'a Mat<f64>,
}

impl WithSimd for Derivatives<'_> {
    type Output = Vec<f64>;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Vec<f64> {
        let width = S::F64_LANES;
        let (rows, columns) = (self.rows.scaled(simd, self.theta), self.columns.scaled(simd, self.theta));
        let mut totals = vec![simd.splat_f64s(0.0); self.theta.length_scales().len()];
        for j in 0..columns.panels {
            for p in if self.lower_only { j } else { 0 }..rows.panels {
                let (own, other) = (rows.panel::<S>(p), columns.panel::<S>(j));
                let (_, mut slopes) = tile(simd, self.theta.kernel(), own, other);
                for (column, slope) in (j * width..self.columns.rows).zip(&mut slopes[..width]) {
                    let weights =
                        &self.weights.col_as_slice(column)[p * width..self.rows.rows.min((p + 1) * width)];
                    *slope = simd.mul_f64s(*slope, simd.partial_load_f64s(weights));
                }
                add_weighted_steps(simd, &[slopes], own, other, &mut totals);
            }
        }
        lanes(&totals).chunks_exact(width).map(|total| total.iter().sum()).collect()
    }
}
