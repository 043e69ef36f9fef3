//! How an outcome that is no plain number arises from a latent value f.
//!
//! | family | mean | log p(y) |
//! |---|---|---|
//! | `bernoulli` | 1/(1 + e⁻ᶠ) | y f − log(1 + eᶠ) |
//! | `poisson` | eᶠ | y f − eᶠ − log y! |

use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::Error;

/// A flatter site says nothing, and its target would be lost to rounding.
const LEAST_CURVATURE: f64 = 1e-9;
/// Far past any count, so that a step which overshoots still has a finite cost.
const MOST_LOG_MEAN: f64 = 200.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Family {
    Bernoulli,
    Poisson,
}

/// The normal density that has a row's slope and curvature at one latent value.
#[derive(Clone, Copy, Debug)]
pub struct Site {
    /// From that value to the density's peak.
    pub step: f64,
    /// W = −∂² log p/∂f².
    pub curvature: f64,
    /// ∂ log W/∂f.
    pub skew: f64,
}

pub fn sigmoid(latent: f64) -> f64 {
    1.0 / (1.0 + libm::exp(-latent))
}

pub fn log_sigmoid(latent: f64) -> f64 {
    latent.min(0.0) - libm::log1p(libm::exp(-latent.abs()))
}

impl Family {
    pub fn name(self) -> &'static str {
        match self {
            Self::Bernoulli => "bernoulli",
            Self::Poisson => "poisson",
        }
    }

    pub fn mean(self, latent: f64) -> f64 {
        match self {
            Self::Bernoulli => sigmoid(latent),
            Self::Poisson => libm::exp(latent.min(MOST_LOG_MEAN)),
        }
    }

    /// The latent value that has this mean.
    pub fn link(self, mean: f64) -> f64 {
        match self {
            Self::Bernoulli => libm::log(mean / (1.0 - mean)),
            Self::Poisson => libm::log(mean),
        }
    }

    /// The outcome that latent function number `function`, of so many, explains. Each of several tells its own class
    /// from the rest.
    pub fn outcome(y: f64, function: usize, functions: usize) -> f64 {
        if functions == 1 { y } else { f64::from(y == function as f64) }
    }

    pub fn log_density(self, y: f64, latent: f64) -> f64 {
        match self {
            Self::Bernoulli => y * latent + log_sigmoid(-latent),
            Self::Poisson => y * latent.min(MOST_LOG_MEAN) - self.mean(latent) - libm::lgamma(y + 1.0),
        }
    }

    pub fn site(self, y: f64, latent: f64) -> Site {
        let mean = self.mean(latent);
        let (curvature, skew) = match self {
            Self::Bernoulli => (mean * (1.0 - mean), 1.0 - 2.0 * mean),
            Self::Poisson => (mean, 1.0),
        };
        let curvature = curvature.max(LEAST_CURVATURE);
        Site { step: (y - mean) / curvature, curvature, skew }
    }
}

impl FromStr for Family {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        [Self::Bernoulli, Self::Poisson]
            .into_iter()
            .find(|family| family.name().eq_ignore_ascii_case(name))
            .ok_or_else(|| Error::invalid(format!("unknown family `{name}`; use bernoulli or poisson")))
    }
}
