//! How a target arises from the latent function.

use dgp_math::internal::Family;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Likelihood {
    #[default]
    Gaussian,
    /// Approximated by Laplace's method.
    Laplace(Family),
}

impl Likelihood {
    pub(crate) fn of(family: Option<Family>) -> Self {
        family.map_or(Self::Gaussian, Self::Laplace)
    }

    pub(crate) fn family(self) -> Option<Family> {
        if let Self::Laplace(family) = self { Some(family) } else { None }
    }

    /// The SQL function that sums the experts' log marginal likelihoods and their derivatives.
    pub(crate) fn aggregate(self, with_curvature: bool) -> &'static str {
        match self {
            Self::Gaussian if with_curvature => "gp_information",
            Self::Gaussian => "gp_likelihood",
            Self::Laplace(_) => "gp_laplace",
        }
    }
}
