//! How experts' predictions become one. Every rule is a few sums over the experts, and a formula at
//! the root. With prior variance v₀, B = Σβₖ, P = Σβₖ/vₖ and Q = Σβₖmₖ/vₖ, the mean is vQ, and:
//!
//! | rule | βₖ | 1/v |
//! |---|---|---|
//! | `poe` | 1 | P |
//! | `gpoe` | 1/M | P |
//! | `bcm` | 1 | P + (1 − B)/v₀ |
//! | `rbcm` | ½ (ln v₀ − ln vₖ) | P + (1 − B)/v₀ |
//!
//! `grbcm` is the rBCM with a shared expert's posterior in place of the prior. `local` is a weighted
//! average: see `blend.rs`.

use std::str::FromStr;

use crate::blend::Blend;
use crate::{Error, Hyperparameters, Prediction};

/// A rule for combining experts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Rule {
    /// Product of experts: overconfident, and never returns to the prior.
    Poe,
    /// Generalised product of experts: too wide inside the data.
    Gpoe,
    /// Bayesian committee machine: its mean suffers from weak experts.
    Bcm,
    /// Robust Bayesian committee machine.
    Rbcm,
    /// A weighted average of overlapping neighbours.
    Local,
}

/// A row's prediction at the root.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Combined {
    pub mean: f64,
    pub latent_variance: f64,
    pub noise_variance: f64,
    /// The fraction of the prior variance that the data leave unexplained: 1 far from every row.
    pub unexplained: f64,
}

/// The standard normal distribution function.
pub fn normal_cdf(z: f64) -> f64 {
    0.5 * libm::erfc(-z * std::f64::consts::FRAC_1_SQRT_2)
}

impl Rule {
    /// The name used in options and SQL.
    pub fn name(self) -> &'static str {
        match self {
            Self::Poe => "poe",
            Self::Gpoe => "gpoe",
            Self::Bcm => "bcm",
            Self::Rbcm => "rbcm",
            Self::Local => "local",
        }
    }

    /// The latent mean and variance that the experts' predictions at one point combine to.
    pub fn combine(self, theta: &Hyperparameters, experts: &[Prediction]) -> Result<Prediction, Error> {
        let terms = self.terms(theta, experts, &vec![1.0; experts.len()], 1);
        let width = terms.len() / experts.len().max(1);
        let totals: Vec<f64> = (0..width).map(|term| terms[term..].iter().step_by(width).sum()).collect();
        let root = self.root(theta, &totals)?;
        Ok(Prediction { mean: root.mean, variance: root.latent_variance, local_scale: 1.0 })
    }

    /// One expert's terms, row by row. An expert in several `parts` divides its weight among them.
    #[doc(hidden)]
    pub fn terms(
        self,
        theta: &Hyperparameters,
        rows: &[Prediction],
        weights: &[f64],
        parts: usize,
    ) -> Vec<f64> {
        if self == Self::Local {
            return Blend::PLAIN.terms(theta, rows, weights, parts);
        }
        let terms = |(row, weight): (&Prediction, &f64)| {
            let (mean, unexplained) = row.in_prior_units(theta);
            let beta =
                weight / parts as f64 * if self == Self::Rbcm { -0.5 * libm::log(unexplained) } else { 1.0 };
            [beta, beta / unexplained, beta * mean / unexplained]
        };
        rows.iter().zip(weights).flat_map(terms).collect()
    }

    /// The prediction from one row's sums.
    #[doc(hidden)]
    pub fn root(self, theta: &Hyperparameters, totals: &[f64]) -> Result<Combined, Error> {
        let (mean, latent, noise, unexplained) = match (self, totals) {
            (Self::Local, &[weight, mean, unexplained, scale, latent, ..]) => {
                (mean / weight, latent / weight, scale / weight, unexplained / weight)
            }
            (Self::Poe, &[_, p, q]) => (q / p, 1.0 / p, 1.0, 1.0 / p),
            (Self::Gpoe, &[b, p, q]) => (q / p, b / p, 1.0, b / p),
            (Self::Bcm | Self::Rbcm, &[b, p, q]) => {
                let variance = (p + 1.0 - b).recip();
                (q * variance, variance, 1.0, variance)
            }
            _ => {
                return Err(Error::invalid(format!(
                    "expected sums made by gp_predict for `{}`",
                    self.name()
                )));
            }
        };
        let root = Combined {
            mean: mean * theta.signal_std(),
            latent_variance: latent * theta.signal_variance(),
            noise_variance: noise * theta.noise_variance(),
            unexplained,
        };
        if (root.mean + root.latent_variance + root.noise_variance).is_finite() {
            return Ok(root);
        }
        Err(Error::invalid(
            "a prediction is not finite; check that the hyperparameters suit the data's units",
        ))
    }
}

/// One expert's terms for the generalised rBCM, row by row: what it adds to the shared expert's
/// precision and weighted mean. The root is the BCM's.
pub fn shared_terms(
    theta: &Hyperparameters,
    expert: &[Prediction],
    shared: &[Prediction],
    in_full: bool,
) -> Vec<f64> {
    let terms = |(expert, shared): (&Prediction, &Prediction)| {
        let beta = if in_full { 1.0 } else { 0.5 * libm::log(shared.variance / expert.variance) };
        let precision = theta.signal_variance() * (expert.variance.recip() - shared.variance.recip());
        let mean = theta.signal_std() * (expert.mean / expert.variance - shared.mean / shared.variance);
        [0.0, beta * precision, beta * mean]
    };
    expert.iter().zip(shared).flat_map(terms).collect()
}

impl FromStr for Rule {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        [Self::Poe, Self::Gpoe, Self::Bcm, Self::Rbcm, Self::Local]
            .into_iter()
            .find(|rule| rule.name().eq_ignore_ascii_case(name))
            .ok_or_else(|| {
                Error::invalid(format!("unknown rule `{name}`; use poe, gpoe, bcm, rbcm or local"))
            })
    }
}
