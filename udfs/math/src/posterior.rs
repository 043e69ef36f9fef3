//! One expert's predictions. With k the covariances of a query with the expert's rows:
//!
//! ```text
//! mean = kᵀK⁻¹y        latent variance = σ² − kᵀK⁻¹k
//! ```

use std::cell::RefCell;

use pulp::{Simd, WithSimd};

use crate::blend::Blend;
use crate::cholesky::Factor;
use crate::covariance::write_tile;
use crate::large::{LARGE_ROWS, LargeFactor, Points, lock_if_large, lock_large};
use crate::panels::{BAND, Tiles, in_threes, solve_tile, sum_of_squares, weighted_sum};
use crate::simd::{Buffer, InstructionSet, MOST_LANES, lanes};
use crate::{Error, Expert, Hyperparameters};

/// What one expert believes about the latent function at one point.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Prediction {
    /// The posterior mean.
    pub mean: f64,
    /// The posterior variance, without the noise.
    pub variance: f64,
    /// How much larger than predicted the squared errors near the point are; 1 unless measured.
    pub(crate) local_scale: f64,
}

impl Prediction {
    pub(crate) fn new(theta: &Hyperparameters, mean: f64, explained: f64, local_scale: f64) -> Self {
        // Below this floor the difference is rounding error, and may be negative.
        let variance = (theta.signal_variance() - explained).max(1e-14 * theta.signal_variance());
        Self { mean, variance, local_scale }
    }

    /// The mean and the variance, in units that suit fixed-point sums.
    pub(crate) fn in_prior_units(&self, theta: &Hyperparameters) -> (f64, f64) {
        (self.mean / theta.signal_std(), self.variance / theta.signal_variance())
    }
}

/// A factorised expert, ready to predict.
pub struct Posterior {
    set: InstructionSet,
    theta: Hyperparameters,
    form: Form,
    jittered: bool,
}

enum Form {
    Tiled(Box<Tiled>),
    Large(Box<LargeFactor>),
}

#[derive(Default)]
pub(crate) struct Tiled {
    pub(crate) factor: Factor,
    /// Each row's squared standardised leave-one-out residual, where local scales are wanted.
    pub(crate) surprises: Vec<f64>,
    /// Their sum, and the number of rows.
    total_surprise: Option<(f64, f64)>,
}

impl Tiled {
    /// The factor must be inverted.
    fn measure_surprises(&mut self, rows: usize) {
        let [alpha, precision] =
            [&self.factor.alpha, &self.factor.precision].map(Buffer::vectors::<pulp::Scalar>);
        self.surprises.clear();
        self.surprises.extend(
            alpha.iter().zip(precision).take(rows).map(|(alpha, precision)| alpha * alpha / precision),
        );
        self.surprises.resize(self.factor.whitened.len(), 0.0);
        self.total_surprise = Some((self.surprises.iter().sum(), rows as f64));
    }
}

thread_local! {
    /// The last dropped posterior's memory, which spares the next one its page faults.
    static SPARE: RefCell<Tiled> = RefCell::default();
}

impl Drop for Posterior {
    fn drop(&mut self) {
        if let Form::Tiled(tiled) = &mut self.form
            && tiled.factor.whitened.len() <= LARGE_ROWS + MOST_LANES
        {
            // This fails only while the thread is ending.
            let _ = SPARE.try_with(|spare| spare.replace(std::mem::take(tiled)));
        }
    }
}

impl Posterior {
    /// Factorises the expert's covariance matrix, with jitter if it must.
    pub fn new(expert: &Expert, theta: &Hyperparameters) -> Result<Self, Error> {
        Self::on(InstructionSet::best(), expert, theta, false)
    }

    /// As [`Self::new`], on a given instruction set, and measuring local scales if asked.
    #[doc(hidden)]
    pub fn on(
        set: InstructionSet,
        expert: &Expert,
        theta: &Hyperparameters,
        local: bool,
    ) -> Result<Self, Error> {
        if expert.rows() > 0 {
            theta.check_dims(expert.dims())?;
        }
        let (form, jittered) = if expert.rows() > LARGE_ROWS && !local && expert.noise.is_empty() {
            let _lock = lock_large();
            let factor = LargeFactor::new(set, expert, theta)?;
            let jittered = factor.jittered;
            (Form::Large(Box::new(factor)), jittered)
        } else {
            let _lock = lock_if_large(expert.rows(), false)?;
            let mut tiled = Box::new(SPARE.take());
            let jittered = set.run(Factorise { expert, theta, local, tiled: &mut tiled })?;
            (Form::Tiled(tiled), jittered)
        };
        Ok(Self { set, theta: theta.clone(), form, jittered })
    }

    /// Whether the matrix factorised only with jitter on its diagonal.
    pub fn jittered(&self) -> bool {
        self.jittered
    }

    /// Predicts at `rows` points, given one after another in `x`.
    pub fn predict(&self, x: &[f64], rows: usize) -> Result<Vec<Prediction>, Error> {
        self.predict_for(&Blend::PLAIN, x, rows)
    }

    /// As [`Self::predict`], with local scales, if they were measured, as `blend` wants them.
    #[doc(hidden)]
    pub fn predict_for(&self, blend: &Blend, x: &[f64], rows: usize) -> Result<Vec<Prediction>, Error> {
        self.theta.check_points(x, rows)?;
        let queries = Points { x, rows };
        match &self.form {
            Form::Large(factor) => {
                let _lock = lock_large();
                factor.predict(self.set, &self.theta, queries)
            }
            Form::Tiled(tiled) => {
                thread_local! {
                    static CROSS: RefCell<Buffer> = RefCell::default();
                }
                Ok(CROSS.with_borrow_mut(|cross| {
                    self.set.run(Predict { tiled, theta: &self.theta, blend, queries, cross })
                }))
            }
        }
    }

    /// For each of the expert's rows, the error and the variance (noise included) of predicting it
    /// from the others: αᵢ/K⁻¹ᵢᵢ and 1/K⁻¹ᵢᵢ.
    #[doc(hidden)]
    pub fn leave_one_out(expert: &Expert, theta: &Hyperparameters) -> Result<Vec<(f64, f64)>, Error> {
        theta.check_dims(expert.dims())?;
        let mut tiled = SPARE.take();
        InstructionSet::best().run(Factorise { expert, theta, local: true, tiled: &mut tiled })?;
        let pairs = tiled
            .factor
            .alpha
            .vectors::<pulp::Scalar>()
            .iter()
            .zip(tiled.factor.precision.vectors::<pulp::Scalar>());
        let residuals = pairs
            .take(expert.rows())
            .map(|(alpha, precision)| (alpha / precision, precision.recip()))
            .collect();
        SPARE.set(tiled);
        Ok(residuals)
    }

    /// The inverted factor, if local scales were measured.
    pub(crate) fn inverted(&self) -> Option<&Tiled> {
        match &self.form {
            Form::Tiled(tiled) if tiled.total_surprise.is_some() => Some(tiled),
            _ => None,
        }
    }

    /// Makes a posterior with local scales that of the expert's first `rows` rows, with no new factorisation.
    pub(crate) fn truncate(&mut self, rows: usize) {
        if let Form::Tiled(tiled) = &mut self.form {
            self.set.run(Truncate { factor: &mut tiled.factor, rows });
            tiled.measure_surprises(rows);
        }
    }

    #[doc(hidden)]
    pub fn bytes(&self) -> usize {
        match &self.form {
            Form::Tiled(tiled) => tiled.factor.bytes(),
            Form::Large(factor) => factor.bytes(),
        }
    }
}

struct Factorise<'a> {
    expert: &'a Expert,
    theta: &'a Hyperparameters,
    local: bool,
    tiled: &'a mut Tiled,
}

impl WithSimd for Factorise<'_> {
    type Output = Result<bool, Error>;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Self::Output {
        let jittered = self.tiled.factor.compute(simd, self.expert, self.theta, None)?;
        self.tiled.total_surprise = None;
        if self.local {
            self.tiled.factor.invert(simd);
            self.tiled.measure_surprises(self.expert.rows());
        }
        Ok(jittered)
    }
}

struct Truncate<'a> {
    factor: &'a mut Factor,
    rows: usize,
}

impl WithSimd for Truncate<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        self.factor.truncate(simd, self.rows);
    }
}

struct Predict<'a> {
    tiled: &'a Tiled,
    theta: &'a Hyperparameters,
    blend: &'a Blend,
    queries: Points<'a>,
    cross: &'a mut Buffer,
}

impl WithSimd for Predict<'_> {
    type Output = Vec<Prediction>;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Vec<Prediction> {
        let factor = &self.tiled.factor;
        let (width, panels, stride) = (S::F64_LANES, factor.points.panels, factor.stride);
        let queries = self.queries.scaled(simd, self.theta);
        let cross = self.cross.take::<S>(BAND * stride);
        let mut predictions = Vec::with_capacity(queries.panels * width);
        for start in (0..queries.panels).step_by(BAND) {
            let count = BAND.min(queries.panels - start);
            for j in 0..panels {
                for q in 0..count {
                    let (own, other) = (queries.panel::<S>(start + q), factor.points.panel::<S>(j));
                    let out = &mut cross[q * stride + j * width..][..width];
                    write_tile(simd, self.theta.kernel(), own, other, out, None);
                }
                let lower = &factor.lower.vectors::<S>()[j * stride..];
                in_threes!(0..count, |first, M| {
                    solve_tile::<S, M>(simd, &mut cross[first * stride..], stride, lower, j)
                });
            }
            let scales = local_scales(simd, self.tiled, self.blend, cross, count);
            for q in 0..count {
                let solved = &cross[q * stride..][..panels * width];
                let (means, explained) =
                    ([weighted_sum(simd, solved, &factor.whitened)], [sum_of_squares(simd, solved)]);
                for c in 0..width {
                    let scale = lanes(&scales[q..])[c];
                    predictions.push(Prediction::new(
                        self.theta,
                        lanes(&means)[c],
                        lanes(&explained)[c],
                        scale,
                    ));
                }
            }
        }
        predictions.truncate(self.queries.rows);
        predictions
    }
}

/// The mean surprise, in part plain and in part weighted by each query's squared kriging weights K⁻¹k.
#[inline(always)]
fn local_scales<S: Simd>(
    simd: S,
    tiled: &Tiled,
    blend: &Blend,
    solved: &[S::f64s],
    count: usize,
) -> [S::f64s; BAND] {
    let Some((total, rows)) = tiled.total_surprise else {
        return [simd.splat_f64s(1.0); BAND];
    };
    let plain = (total + blend.prior_rows) / (rows + blend.prior_rows);
    let (width, panels, stride) = (S::F64_LANES, tiled.factor.points.panels, tiled.factor.stride);
    // A far query has no weights; these starting values then give it the plain mean, not 0/0.
    let (mut weighted, mut totals) = ([simd.splat_f64s(1e-30 * plain); BAND], [simd.splat_f64s(1e-30); BAND]);
    for j in 0..panels {
        let (upper, surprises) =
            (&tiled.factor.upper.vectors::<S>()[j * stride..], &tiled.surprises[j * width..][..width]);
        in_threes!(0..count, |first, M| {
            // Their sign is lost in the square.
            let mut weights = Tiles::<S, M>::zeros(simd, stride);
            weights.subtract(&solved[first * stride..], upper, j..panels);
            for (q, weights) in (first..).zip(weights.values) {
                for c in 0..width {
                    let square = simd.mul_f64s(weights[c], weights[c]);
                    weighted[q] = simd.mul_add_e_f64s(square, simd.splat_f64s(surprises[c]), weighted[q]);
                    totals[q] = simd.add_f64s(totals[q], square);
                }
            }
        });
    }
    for (scale, total) in weighted.iter_mut().zip(totals) {
        *scale = simd.mul_add_e_f64s(
            simd.div_f64s(*scale, total),
            simd.splat_f64s(blend.kriging_fraction),
            simd.splat_f64s((1.0 - blend.kriging_fraction) * plain),
        );
    }
    weighted
}
