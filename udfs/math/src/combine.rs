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
//! `grbcm` is the rBCM with a shared expert's posterior in place of the prior. `local` averages the
//! experts with weights proportional to (vₖ + σₙ²)⁻³ exp(−32 vₖ/v₀).

use std::str::FromStr;

use crate::sums::LARGEST_TERM;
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
    /// The share of the prior variance that the data leave unexplained: 1 far from every row.
    pub unexplained: f64,
}

/// The standard normal distribution function.
pub fn normal_cdf(z: f64) -> f64 {
    0.5 * libm::erfc(-z * std::f64::consts::FRAC_1_SQRT_2)
}

impl Combined {
    /// The variance, scaled by a factor that was measured on held-out rows.
    pub fn calibrated_variance(&self, factor: f64, with_noise: bool) -> f64 {
        Self::fade(factor, self.unexplained)
            * (self.latent_variance + if with_noise { self.noise_variance } else { 0.0 })
    }

    /// Applies a factor that was measured on the data, and so says nothing far from them.
    fn fade(factor: f64, unexplained: f64) -> f64 {
        1.0 + (factor - 1.0) * (1.0 - unexplained.min(1.0).powi(32))
    }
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
        let mut terms = Vec::new();
        experts.iter().for_each(|expert| self.push_terms(theta, expert, 1.0, &mut terms));
        let width = terms.len() / experts.len().max(1);
        let totals: Vec<f64> = (0..width).map(|term| terms[term..].iter().step_by(width).sum()).collect();
        let root = self.root(theta, &totals)?;
        Ok(Prediction { mean: root.mean, variance: root.latent_variance, local_scale: 1.0 })
    }

    /// One expert's terms, row by row. An expert in several `parts` shares its weight among them.
    #[doc(hidden)]
    pub fn terms(
        self,
        theta: &Hyperparameters,
        rows: &[Prediction],
        weights: &[f64],
        parts: usize,
    ) -> Vec<f64> {
        let mut terms = Vec::with_capacity(5 * rows.len());
        rows.iter()
            .zip(weights)
            .for_each(|(row, weight)| self.push_terms(theta, row, weight / parts as f64, &mut terms));
        terms
    }

    /// Terms are in units of the prior, to suit fixed point.
    fn push_terms(self, theta: &Hyperparameters, expert: &Prediction, weight: f64, terms: &mut Vec<f64>) {
        let (mean, unexplained) =
            (expert.mean / theta.signal_std(), expert.variance / theta.signal_variance());
        if self == Self::Local {
            let noise = theta.noise_variance();
            let share = ((expert.variance + noise) / (theta.signal_variance() + noise)).max(1e-8);
            // Far from its rows an expert's variance levels off, and only what it explains tells it from the others.
            let weight = weight * (10.0 / share).powi(3) * libm::exp(-32.0 * unexplained);
            let scale = Combined::fade(expert.local_scale, unexplained);
            // An expert that is very sure, and was very wrong about one of its rows, would overflow the sums.
            let weight = weight.min(0.999 * LARGEST_TERM / scale.max(mean.abs()).max(1.0));
            let scaled = weight * scale;
            terms.extend([weight, weight * mean, weight * unexplained, scaled, scaled * unexplained]);
        } else {
            let beta = weight * if self == Self::Rbcm { -0.5 * libm::log(unexplained) } else { 1.0 };
            terms.extend([beta, beta / unexplained, beta * mean / unexplained]);
        }
    }

    /// The prediction from one row's sums.
    #[doc(hidden)]
    pub fn root(self, theta: &Hyperparameters, totals: &[f64]) -> Result<Combined, Error> {
        let (mean, latent, noise, unexplained) = match (self, totals) {
            (Self::Local, &[weight, mean, unexplained, scale, latent]) => {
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
