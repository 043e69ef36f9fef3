//! One expert's log marginal likelihood and its gradient. With K = k(X, X) + σₙ²I and α = K⁻¹y:
//!
//! ```text
//! log p = −½ yᵀα − ½ log|K| − (n/2) log 2π        ∂/∂θⱼ = ½ tr((ααᵀ − K⁻¹) ∂K/∂θⱼ)
//! ```

use std::cell::RefCell;

use pulp::{Simd, WithSimd};

use crate::cholesky::Factor;
use crate::covariance::add_weighted_steps;
use crate::expert::RowNoise;
use crate::information::average_information;
use crate::large::{self, LARGE_ROWS};
use crate::panels::{BAND, Tiles, in_threes};
use crate::simd::{Buffer, InstructionSet, lanes, prefetch_tile};
use crate::sums::Sums;
use crate::{Error, Expert, Hyperparameters};

/// A log marginal likelihood, with its gradient in the coordinates of [`Hyperparameters::logs`].
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Likelihood {
    /// log p(y | X, θ).
    pub value: f64,
    /// By each log length scale, then the log signal std, then the log noise std.
    pub gradient: Vec<f64>,
    /// Whether the matrix factorised only with jitter on its diagonal.
    pub jittered: bool,
    /// The lower triangle of the average information, row by row, if it was asked for.
    #[doc(hidden)]
    pub information: Vec<f64>,
}

/// The log marginal likelihood of one expert, and its gradient.
pub fn likelihood(expert: &Expert, theta: &Hyperparameters) -> Result<Likelihood, Error> {
    likelihood_on(InstructionSet::best(), expert, theta, false)
}

/// [`likelihood`] on a given instruction set, and with the information if asked.
pub fn likelihood_on(
    set: InstructionSet,
    expert: &Expert,
    theta: &Hyperparameters,
    with_information: bool,
) -> Result<Likelihood, Error> {
    likelihood_of_sites(set, expert, theta, with_information, &[])
}

/// If the rows are the sites of Laplace's method, `skews` has each one's ∂ log W/∂f, and the gradient follows the mode
/// as it moves. That needs the information.
pub(crate) fn likelihood_of_sites(
    set: InstructionSet,
    expert: &Expert,
    theta: &Hyperparameters,
    with_information: bool,
    skews: &[f64],
) -> Result<Likelihood, Error> {
    thread_local! {
        static SCRATCH: RefCell<Scratch> = RefCell::default();
    }
    theta.check_dims(expert.dims())?;
    let terms = if expert.rows() > LARGE_ROWS && !with_information && expert.noise.is_empty() {
        large::likelihood_terms(set, expert, theta)?
    } else if let Some(_lock) = large::lock_if_large(expert.rows(), true)? {
        // So large a scratch is not kept.
        set.run(TiledTerms { expert, theta, with_information, skews, scratch: &mut Scratch::default() })?
    } else {
        SCRATCH.with_borrow_mut(|scratch| {
            set.run(TiledTerms { expert, theta, with_information, skews, scratch })
        })?
    };
    let rows = expert.rows() as f64;
    let noise = theta.noise_variance() * terms.trace;
    let mut gradient = terms.length_scales;
    // tr((ααᵀ − K⁻¹) K) = yᵀα − n, so the signal's derivative needs no pass of its own.
    gradient.extend([terms.fit - rows - noise - terms.known_trace, noise]);
    gradient.iter_mut().zip(terms.implicit).for_each(|(slope, implicit)| *slope += implicit);
    let value = -0.5 * (terms.fit + terms.log_determinant + rows * libm::log(std::f64::consts::TAU));
    Ok(Likelihood { value, gradient, jittered: terms.jittered, information: terms.information })
}

/// The parts of the likelihood that need the matrix.
#[derive(Default)]
pub(crate) struct Terms {
    /// yᵀα.
    pub(crate) fit: f64,
    pub(crate) log_determinant: f64,
    /// tr(ααᵀ − K⁻¹), with each row's entry over its weight, and then times its known variance.
    pub(crate) trace: f64,
    pub(crate) known_trace: f64,
    /// What the move of a mode adds to each derivative.
    pub(crate) implicit: Vec<f64>,
    pub(crate) length_scales: Vec<f64>,
    pub(crate) jittered: bool,
    pub(crate) information: Vec<f64>,
}

/// Adds to `totals` what tile `j` of the `M` panels from `first` gives each length scale's derivative.
/// These tiles of K⁻¹ = UUᵀ are used as they leave the registers, and never stored.
#[inline(always)]
#[expect(clippy::needless_range_loop, reason = "counted loops unroll, which keeps the tiles in registers")]
fn add_gradient<S: Simd, const M: usize>(
    simd: S,
    factor: &Factor,
    slopes: &[S::f64s],
    (first, j): (usize, usize),
    totals: &mut [S::f64s],
) {
    let (width, points, stride) = (S::F64_LANES, &factor.points, factor.stride);
    let (upper, alpha) = (factor.upper.vectors::<S>(), factor.alpha.vectors::<S>());
    let (row_alpha, column_alpha) = (&alpha[first..][..M], lanes(&alpha[j..][..1]));
    let mut weights = Tiles::<S, M>::zeros(simd, stride);
    for m in 0..M {
        prefetch_tile::<S>(slopes, (first + m) * stride + j * width);
        for c in 0..width {
            weights.values[m][c] = simd.mul_f64s(row_alpha[m], simd.splat_f64s(column_alpha[c]));
        }
    }
    weights.subtract_triangular(&upper[first * stride..], &upper[j * stride..], first..points.panels);
    for m in 0..M {
        let slopes = &slopes[(first + m) * stride + j * width..][..width];
        for c in 0..width {
            weights.values[m][c] = simd.mul_f64s(weights.values[m][c], slopes[c]);
        }
    }
    // A diagonal tile holds each pair twice.
    if first == j {
        for c in 0..width {
            weights.values[0][c] = simd.mul_f64s(weights.values[0][c], simd.splat_f64s(0.5));
        }
    }
    add_weighted_steps(simd, &weights.values, points.panels_from::<S>(first), points.panel::<S>(j), totals);
}

#[derive(Default)]
struct Scratch {
    factor: Factor,
    slopes: Buffer,
    totals: Buffer,
    products: Buffer,
}

struct TiledTerms<'a> {
    expert: &'a Expert,
    theta: &'a Hyperparameters,
    with_information: bool,
    skews: &'a [f64],
    scratch: &'a mut Scratch,
}

impl WithSimd for TiledTerms<'_> {
    type Output = Result<Terms, Error>;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Self::Output {
        let Scratch { factor, slopes, totals, products } = self.scratch;
        let jittered = factor.compute(simd, self.expert, self.theta, Some(slopes))?;
        factor.invert(simd);

        let (width, panels) = (S::F64_LANES, factor.points.panels);
        let (alpha, slopes) = (factor.alpha.vectors::<S>(), slopes.vectors::<S>());
        let totals = totals.take::<S>(self.expert.dims());
        totals.fill(simd.splat_f64s(0.0));
        for start in (0..panels).step_by(BAND) {
            let end = panels.min(start + BAND);
            for j in 0..end {
                in_threes!(start.max(j)..end, |first, M| {
                    add_gradient::<S, M>(simd, factor, slopes, (first, j), totals)
                });
            }
        }
        let mut length_scales = Vec::with_capacity(totals.len() + 2);
        length_scales.extend(lanes(totals).chunks_exact(width).map(|total| total.iter().sum::<f64>()));
        let diagonal =
            lanes(alpha).iter().zip(lanes(factor.precision.vectors::<S>())).take(self.expert.rows());
        let information = match self.with_information {
            true => average_information(simd, factor, slopes, (self.expert, self.theta), products),
            false => Vec::new(),
        };
        let (mut trace, mut known_trace) = (0.0, 0.0);
        for (row, (alpha, precision)) in diagonal.enumerate() {
            let (entry, noise) =
                (alpha * alpha - precision, self.expert.noise.get(row).unwrap_or(&RowNoise::USUAL));
            (trace, known_trace) = (trace + entry / noise.weight, known_trace + entry * noise.known);
        }
        let mut implicit = Vec::new();
        if !self.skews.is_empty() {
            // With Σᵢᵢ the posterior variance at a site, it is tᵀK⁻¹Kⱼα, where tᵢ = −½ Σᵢᵢ ∂ log Wᵢ/∂f.
            let (mut tilts, precisions) = (vec![0.0; panels * width], lanes(factor.precision.vectors::<S>()));
            for (row, (skew, RowNoise { known, .. })) in self.skews.iter().zip(&self.expert.noise).enumerate()
            {
                tilts[row] = -0.5 * skew * known * (1.0 - known * precisions[row]);
            }
            factor.whiten(simd, &mut tilts);
            let products =
                lanes(products.vectors::<S>()).chunks_exact(tilts.len()).take(self.expert.dims() + 2);
            implicit
                .extend(products.map(|product| product.iter().zip(&tilts).map(|(a, b)| a * b).sum::<f64>()));
        }
        Ok(Terms {
            information,
            implicit,
            known_trace,
            fit: factor.whitened.iter().map(|z| z * z).sum(),
            log_determinant: factor.log_determinant,
            trace,
            length_scales,
            jittered,
        })
    }
}

/// The likelihood of many experts, as it travels up a tree of sums.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct LikelihoodTotals {
    pub rows: f64,
    /// Experts that did not factorise. They add nothing to the value or the gradient.
    pub failed: f64,
    pub jittered: f64,
    pub value: f64,
    pub gradient: Vec<f64>,
    pub information: Vec<f64>,
}

impl LikelihoodTotals {
    /// Adds one expert. A matrix that does not factorise is counted, not raised.
    pub fn add_expert(
        sums: &mut Sums,
        expert: &Expert,
        theta: &Hyperparameters,
        with_information: bool,
    ) -> Result<(), Error> {
        let found = likelihood_on(InstructionSet::best(), expert, theta, with_information);
        Self::add(sums, found, expert.rows(), expert.dims() + 2, with_information)
    }

    /// Adds what was `found` for `rows` rows and `count` hyperparameters.
    pub(crate) fn add(
        sums: &mut Sums,
        found: Result<Likelihood, Error>,
        rows: usize,
        count: usize,
        with_information: bool,
    ) -> Result<(), Error> {
        let rows = rows as f64;
        let mut terms = match found {
            Ok(Likelihood { value, gradient, jittered, information }) => {
                [vec![rows, 0.0, f64::from(jittered), value], gradient, information].concat()
            }
            Err(Error::NotPositiveDefinite) => vec![rows, 1.0],
            Err(error) => return Err(error),
        };
        terms.resize(4 + count + if with_information { count * (count + 1) / 2 } else { 0 }, 0.0);
        sums.add(&[0], &terms)
    }

    /// Reads the root of the tree.
    pub fn from_sums(sums: &Sums, theta: &Hyperparameters) -> Result<Self, Error> {
        let totals = sums.totals()?;
        match totals.split_at_checked(theta.length_scales().len() + 6) {
            Some((&[rows, failed, jittered, value, ref gradient @ ..], information)) => {
                let (gradient, information) = (gradient.to_vec(), information.to_vec());
                Ok(Self { rows, failed, jittered, value, gradient, information })
            }
            _ => Err(Error::invalid("expected sums made by gp_likelihood")),
        }
    }
}
