//! How `local` averages its overlapping experts. With prior variance v₀ and noise variance σₙ², an expert
//! whose variance at the point is vₖ has a weight proportional to
//!
//! ```text
//! (vₖ + σₙ²)^−variance_power · exp(−decay · vₖ/v₀)
//! ```

use serde::{Deserialize, Serialize};

use crate::sums::LARGEST_TERM;
use crate::{Hyperparameters, Prediction};

/// The constants of the blend, which a model stores.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Blend {
    /// Above 1, so that an expert's weight is gone before the edge of its rows shows as a seam.
    pub variance_power: i32,
    /// Far from its rows an expert's variance levels off, and only what it explains tells it from the others.
    pub decay: f64,
    /// Lifts the weights, so that the faintest keep their digits in fixed point.
    pub weight_unit: f64,
    /// No expert counts as surer than this fraction of the prior variance.
    pub least_variance: f64,
    /// How much of an expert's local scale comes from the rows near the point, and not from all of its rows.
    pub kriging_fraction: f64,
    /// Imagined rows that are as wrong as predicted. They keep the scale above zero, and steady in tiny experts.
    pub prior_rows: f64,
    /// A solved expert takes its variance from these of its ordinary rows, and these of its landmarks.
    pub rows: Nearest,
    pub landmarks: Nearest,
    /// See [`fade`].
    pub fade_power: i32,
    /// How many latent functions follow the first. Each has a term for its mean.
    #[serde(default)]
    pub further: usize,
}

/// How many terms the first latent function has.
const TERMS: usize = 5;

/// The `count` points nearest to a query. The first `whole` count in full, and the others ever less.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Nearest {
    pub count: usize,
    pub whole: usize,
}

impl Nearest {
    pub const NONE: Self = Self { count: 0, whole: 0 };
}

/// Takes a measured `factor` to 1 as the variance returns to the prior's: far from the data it says nothing.
pub fn fade(factor: f64, unexplained: f64, power: i32) -> f64 {
    1.0 + (factor - 1.0) * (1.0 - unexplained.min(1.0).powi(power))
}

impl Blend {
    /// For predictions whose variances are not wanted.
    pub const MEANS_ONLY: Self = Self { rows: Nearest::NONE, landmarks: Nearest::NONE, ..Self::PLAIN };
    /// What the rule `local` means where no constants are given. SQL relies on these staying as they are.
    pub const PLAIN: Self = Self {
        variance_power: 3,
        decay: 32.0,
        weight_unit: 10.0,
        least_variance: 1e-8,
        kriging_fraction: 0.5,
        prior_rows: 1.0,
        rows: Nearest { count: 24, whole: 16 },
        landmarks: Nearest { count: 16, whole: 12 },
        fade_power: 32,
        further: 0,
    };

    /// One expert's terms, row by row. An expert in several `parts` divides its weight among them.
    pub fn terms(
        &self,
        theta: &Hyperparameters,
        rows: &[Prediction],
        weights: &[f64],
        parts: usize,
    ) -> Vec<f64> {
        self.terms_with(theta, (rows, &[]), rows, weights, parts)
    }

    /// The same weights and means, with the variances and the local scales of `spreads`. Any `further` means are
    /// given row by row, and are otherwise the prior's.
    pub fn terms_with(
        &self,
        theta: &Hyperparameters,
        (rows, further): (&[Prediction], &[f64]),
        spreads: &[Prediction],
        weights: &[f64],
        parts: usize,
    ) -> Vec<f64> {
        let mut terms = Vec::with_capacity(rows.len() * (TERMS + self.further));
        for (at, ((row, spread), weight)) in rows.iter().zip(spreads).zip(weights).enumerate() {
            let own = self.row_terms(theta, row, spread, weight / parts as f64);
            let mean = |function: usize| further.get(at * self.further + function).copied().unwrap_or(0.0);
            terms.extend(own);
            terms.extend((0..self.further).map(|function| own[0] * mean(function) / theta.signal_std()));
        }
        terms
    }

    /// The means of the further latent functions, from one row's sums.
    pub fn further_means(signal_std: f64, totals: &[f64]) -> Vec<f64> {
        totals.iter().skip(TERMS).map(|total| signal_std * total / totals[0]).collect()
    }

    fn row_terms(
        &self,
        theta: &Hyperparameters,
        expert: &Prediction,
        spread: &Prediction,
        weight: f64,
    ) -> [f64; TERMS] {
        let ((mean, unexplained), noise) = (expert.in_prior_units(theta), theta.noise_variance());
        let variance =
            ((expert.variance + noise) / (theta.signal_variance() + noise)).max(self.least_variance);
        let weight = weight
            * (self.weight_unit / variance).powi(self.variance_power)
            * libm::exp(-self.decay * unexplained);
        let (_, latent) = spread.in_prior_units(theta);
        let scale = fade(spread.local_scale, latent, self.fade_power);
        // An expert that is very sure, and was very wrong about one of its rows, would overflow the sums.
        let weight = weight.min(0.999 * LARGEST_TERM / scale.max(mean.abs()).max(1.0));
        let scaled = weight * scale;
        [weight, weight * mean, weight * unexplained, scaled, scaled * latent]
    }
}
