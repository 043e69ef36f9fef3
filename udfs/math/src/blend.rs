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
    /// See [`fade`].
    pub fade_power: i32,
}

/// Takes a measured `factor` to 1 as the variance returns to the prior's: far from the data it says nothing.
pub fn fade(factor: f64, unexplained: f64, power: i32) -> f64 {
    1.0 + (factor - 1.0) * (1.0 - unexplained.min(1.0).powi(power))
}

impl Blend {
    /// What the rule `local` means where no constants are given. SQL relies on these staying as they are.
    pub const PLAIN: Self = Self {
        variance_power: 3,
        decay: 32.0,
        weight_unit: 10.0,
        least_variance: 1e-8,
        kriging_fraction: 0.5,
        prior_rows: 1.0,
        fade_power: 32,
    };

    /// One expert's terms, row by row. An expert in several `parts` divides its weight among them.
    pub fn terms(
        &self,
        theta: &Hyperparameters,
        rows: &[Prediction],
        weights: &[f64],
        parts: usize,
    ) -> Vec<f64> {
        let terms = |(row, weight): (&Prediction, &f64)| self.row_terms(theta, row, weight / parts as f64);
        rows.iter().zip(weights).flat_map(terms).collect()
    }

    fn row_terms(&self, theta: &Hyperparameters, expert: &Prediction, weight: f64) -> [f64; 5] {
        let ((mean, unexplained), noise) = (expert.in_prior_units(theta), theta.noise_variance());
        let variance =
            ((expert.variance + noise) / (theta.signal_variance() + noise)).max(self.least_variance);
        let weight = weight
            * (self.weight_unit / variance).powi(self.variance_power)
            * libm::exp(-self.decay * unexplained);
        let scale = fade(expert.local_scale, unexplained, self.fade_power);
        // An expert that is very sure, and was very wrong about one of its rows, would overflow the sums.
        let weight = weight.min(0.999 * LARGEST_TERM / scale.max(mean.abs()).max(1.0));
        let scaled = weight * scale;
        [weight, weight * mean, weight * unexplained, scaled, scaled * unexplained]
    }
}
