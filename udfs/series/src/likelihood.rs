//! The marginal likelihood of a series, whose overall variance is integrated out under a weak prior. With n rows,
//! q = yᵀK⁻¹y and ν imagined rows of unit variance:
//!
//! ```text
//! log p = −½ ln|K| − ½ (n + ν) ln((q + ν) / (n + ν)) − ½ n (1 + ln 2π)
//! ```

use dgp_math::Error;
use faer::linalg::matmul::matmul;
use faer::{Accum, Mat, Par};

use crate::covariance::{Covariance, InputTerms, Lags, compare, own_product};
use crate::kernel::{INPUTS, Kernel, LINEAR, NOISE, OF_LAG, Regressor, SCALES};
use crate::linear::{add_scaled, dot, times, vectorised};
use crate::window::Window;

pub(crate) const PRIOR_ROWS: f64 = 2.0;

/// Sums over some series.
#[derive(Clone, Debug, Default)]
pub struct Totals {
    pub rows: f64,
    /// How many series did not factorise. They add nothing else.
    pub failed: f64,
    pub value: f64,
    /// By each of the kernel's logarithms.
    pub gradient: Vec<f64>,
    /// The average information matrix, row by row.
    pub information: Vec<f64>,
}

/// For each hyperparameter, with D the derivative of K: Dα, and the trace of K⁻¹D.
struct Derivatives {
    products: Mat<f64>,
    traces: Vec<f64>,
}

impl Derivatives {
    fn new(covariance: &Covariance, lags: &Lags, inverse: &Mat<f64>, alpha: &[f64]) -> Self {
        let (kernel, rows) = (covariance.kernel, alpha.len());
        let mut all =
            Self { products: Mat::zeros(rows, kernel.logs.len()), traces: vec![0.0; kernel.logs.len()] };
        all.add_lagged(&covariance.slopes, lags, inverse, alpha);
        add_scaled(all.products.col_as_slice_mut(NOISE), 2.0 * kernel.variance(NOISE), alpha);
        all.traces[NOISE] =
            2.0 * kernel.variance(NOISE) * (0..rows).map(|row| inverse[(row, row)]).sum::<f64>();
        for Regressor { amplitude, values, .. } in &covariance.regressors {
            add_scaled(all.products.col_as_slice_mut(*amplitude), 2.0 * dot(values, alpha), values);
            all.traces[*amplitude] += 2.0 * dot(values, &times(inverse, values));
        }
        if !kernel.categories.is_empty() {
            all.add_inputs(kernel, covariance.window, inverse, alpha);
        }
        all
    }

    fn add_lagged(&mut self, slopes: &[[f64; OF_LAG]], lags: &Lags, inverse: &Mat<f64>, alpha: &[f64]) {
        let (mut products, mut weights, mut slots) =
            (vec![[0.0; OF_LAG]; alpha.len()], vec![0.0; slopes.len()], &lags.slots[..]);
        vectorised(
            #[inline(always)]
            || {
                for column in 0..alpha.len() {
                    let (own, below) = (alpha[column], &inverse.col_as_slice(column)[column..]);
                    let mut sum = slopes[slots[0] as usize].map(|slope| slope * own);
                    weights[slots[0] as usize] += below[0];
                    let others = products[column + 1..].iter_mut().zip(&alpha[column + 1..]);
                    for (((product, other), slot), entry) in others.zip(&slots[1..]).zip(&below[1..]) {
                        let slopes = slopes[*slot as usize];
                        *product = std::array::from_fn(|at| product[at] + slopes[at] * own);
                        sum = std::array::from_fn(|at| sum[at] + slopes[at] * other);
                        weights[*slot as usize] += 2.0 * entry;
                    }
                    add_scaled(&mut products[column], 1.0, &sum);
                    slots = &slots[below.len()..];
                }
                slopes
                    .iter()
                    .zip(&weights)
                    .for_each(|(slopes, weight)| add_scaled(&mut self.traces, *weight, slopes));
            },
        );
        for at in 0..OF_LAG {
            self.products
                .col_as_slice_mut(at)
                .iter_mut()
                .zip(&products)
                .for_each(|(to, from)| *to = from[at]);
        }
    }

    fn add_inputs(&mut self, kernel: &Kernel, window: &Window, inverse: &Mat<f64>, alpha: &[f64]) {
        let linear = kernel.variance(LINEAR);
        vectorised(
            #[inline(always)]
            || {
                for column in 0..alpha.len() {
                    let terms = InputTerms::new(kernel, (window, column), (window, column), true);
                    let below = &inverse.col_as_slice(column)[column..];
                    self.add_column(INPUTS, 2.0, &terms.smooth, below, alpha);
                    self.add_column(LINEAR, 2.0, &terms.linear, below, alpha);
                    let mut slopes = terms.smooth;
                    for (input, &is_category) in kernel.categories.iter().enumerate() {
                        let values = &window.inputs[input][column..];
                        for ((to, slope), other) in slopes.iter_mut().zip(&terms.slope).zip(values) {
                            let (gap, product) = compare(is_category, values[0], *other);
                            *to = slope * gap - 2.0 * linear * product;
                        }
                        slopes[0] = -2.0 * linear * own_product(is_category, values[0]);
                        self.add_column(
                            SCALES + input,
                            kernel.variance(SCALES + input).recip(),
                            &slopes,
                            below,
                            alpha,
                        );
                    }
                }
            },
        );
    }

    /// Adds a column of D from the diagonal down, which is `factor` times `entries`, and the row that mirrors it.
    #[inline(always)]
    fn add_column(&mut self, at: usize, factor: f64, entries: &[f64], of_inverse: &[f64], alpha: &[f64]) {
        let column = alpha.len() - entries.len();
        let products = &mut self.products.col_as_slice_mut(at)[column..];
        products[0] += factor * dot(entries, &alpha[column..]);
        add_scaled(&mut products[1..], factor * alpha[column], &entries[1..]);
        self.traces[at] += factor * (2.0 * dot(entries, of_inverse) - entries[0] * of_inverse[0]);
    }
}

impl Totals {
    pub fn of(window: &Window, kernel: &Kernel) -> Result<Self, Error> {
        kernel.check(window.inputs.len())?;
        Ok(if window.is_empty() {
            Self::none(kernel, 0.0)
        } else {
            Self::with_lags(window, &Lags::within(window), kernel)
        })
    }

    fn none(kernel: &Kernel, failed: f64) -> Self {
        let count = kernel.logs.len();
        Self { failed, gradient: vec![0.0; count], information: vec![0.0; count * count], ..Self::default() }
    }

    pub(crate) fn with_lags(window: &Window, lags: &Lags, kernel: &Kernel) -> Self {
        let covariance = Covariance::new(kernel, window, lags, true);
        let Some(inverse) = covariance.inverse() else { return Self::none(kernel, 1.0) };
        let (y, rows, count) = (covariance.centred(), window.len() as f64, kernel.logs.len());
        let alpha = times(&inverse.matrix, &y);
        let squares = dot(&y, &alpha) + PRIOR_ROWS;
        let variance = squares / (rows + PRIOR_ROWS);
        let value = -0.5
            * (inverse.log_determinant
                + (rows + PRIOR_ROWS) * variance.ln()
                + rows * (1.0 + std::f64::consts::TAU.ln()));

        let Derivatives { products, traces } = Derivatives::new(&covariance, lags, &inverse.matrix, &alpha);
        let fits: Vec<f64> = (0..count).map(|at| dot(products.col_as_slice(at), &alpha)).collect();
        let (mut solved, mut curvature) = (Mat::zeros(window.len(), count), Mat::<f64>::zeros(count, count));
        matmul(&mut solved, Accum::Replace, &inverse.matrix, &products, 1.0, Par::Seq);
        matmul(&mut curvature, Accum::Replace, products.transpose(), &solved, 1.0, Par::Seq);
        let entry = |at: usize| {
            let (a, b) = (at / count, at % count);
            0.5 * (curvature[(a, b)] - fits[a] * fits[b] / squares) / variance
        };
        let totals = Self {
            rows,
            failed: 0.0,
            value,
            gradient: fits.iter().zip(traces).map(|(fit, trace)| 0.5 * (fit / variance - trace)).collect(),
            information: (0..count * count).map(entry).collect(),
        };
        if totals.terms().iter().all(|term| term.abs() < 1e18) { totals } else { Self::none(kernel, 1.0) }
    }

    /// All of it, as an aggregate adds it up.
    pub fn terms(&self) -> Vec<f64> {
        [&[self.rows, self.failed, self.value][..], &self.gradient, &self.information].concat()
    }

    pub fn from_terms(terms: &[f64], kernel: &Kernel) -> Self {
        let (gradient, information) = terms[3..].split_at(kernel.logs.len());
        Self {
            rows: terms[0],
            failed: terms[1],
            value: terms[2],
            gradient: gradient.to_vec(),
            information: information.to_vec(),
        }
    }
}
