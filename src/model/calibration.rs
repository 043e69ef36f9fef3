//! Error bars measured on rows that the experts did not see (split conformal prediction).

use dgp_math::internal::{Combined, fade, normal_cdf};
use serde::{Deserialize, Serialize};

use super::tails::Tails;
use super::widening::{Belief, Residual, Widening, variance};
use crate::features::Power;
use dgp_tabular::run_means;

/// Quantiles are kept at the normal scores −4, −3.9, …, 4.
const SCORE_STEP: f64 = 0.1;
const STEPS_A_SIDE: usize = 40;
/// Measurements are blended with the GP's own error bars, which count as this many rows.
const PRIOR_ROWS: f64 = 5.0;
/// The degrees of freedom that a held-out row is worth, since choices were made on it too.
const FREEDOM_A_ROW: f64 = 0.4;
/// A variance matters if it is this much of the others.
const MATERIAL: f64 = 0.05;
const SMEAR_NODES: usize = 64;
/// So high that the measured factor holds in full until nearly all the prior variance is left.
const FADE_POWER: i32 = 32;

/// The z whose normal probability is `p`.
pub(crate) fn normal_quantile(p: f64) -> f64 {
    let (mut low, mut high) = (-40.0, 40.0);
    for _ in 0..64 {
        let middle = 0.5 * (low + high);
        if normal_cdf(middle) < p { low = middle } else { high = middle }
    }
    0.5 * (low + high)
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Calibration {
    /// Multiplies the variance.
    variance_factor: f64,
    /// Does so for the latent function.
    latent_factor: f64,
    /// How late those factors fade, far from the data.
    fade_power: i32,
    /// Of the standardised residuals, at normal scores that lie evenly about 0.
    quantiles: Vec<f64>,
    /// From one of those scores to the next.
    quantile_step: f64,
    /// All but one in two hundred held-out rows had less of the prior variance unexplained.
    familiar_below: f64,
    /// None in a plain model.
    #[serde(default)]
    pub(crate) widening: Option<Widening>,
    /// If not empty, equally likely errors over which the mean under a power is taken, whatever the row's variance.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) smear: Vec<f64>,
    /// Only an adapted model can have these.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    tails: Option<Tails>,
    /// Whether the latent variance is the experts' own. With known errors, the residuals say little of it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    has_own_latent: bool,
}

impl Calibration {
    /// An adapted model gives its widening, and the number of independent rows or groups among `rows`.
    pub(crate) fn measure(rows: &[Residual], adapted: Option<(Widening, usize)>, power: Power) -> Self {
        let (count, (widening, units)) = (rows.len() as f64, adapted.unzip());
        let factor = |prediction: fn(&Residual) -> Option<Combined>| {
            let square =
                |row: &Residual| Some((row.error() / row.belief.size).powi(2) / variance(&prediction(row)?));
            let (squares, count) = rows
                .iter()
                .filter_map(square)
                .fold((0.0, 0.0), |(sum, count), square| (sum + square, count + 1.0));
            let blended = (squares + PRIOR_ROWS) / (count + PRIOR_ROWS);
            // An adapted model of a few rows fits them too well for its own error bars to deserve a say.
            if units.is_some() && count > 0.0 { f64::max(blended, squares / count) } else { blended }
        };
        let sorted = |value: &dyn Fn(&Residual) -> f64| {
            let mut values: Vec<f64> = rows.iter().map(value).collect();
            values.sort_by(f64::total_cmp);
            values
        };
        let unexplained = sorted(&|row| row.belief.prediction.unexplained);
        let mut measured = Self {
            variance_factor: factor(|row| Some(row.belief.prediction)),
            latent_factor: factor(|row| row.for_latent),
            fade_power: FADE_POWER,
            quantiles: Vec::new(),
            quantile_step: SCORE_STEP,
            familiar_below: unexplained
                .get(rows.len() * 199 / 200)
                .map_or(1.0, |fraction| fraction.min(if widening.is_some() { 1.0 } else { 0.999 })),
            widening,
            smear: Vec::new(),
            tails: None,
            has_own_latent: false,
        };
        // Under a power the tails make the mean, which must go on following the deviation.
        if units.is_some() && power == Power::None {
            let with_std = |row: &Residual| (row.error(), measured.variance(&row.belief, false).sqrt());
            measured.tails = Tails::measure(&Vec::from_iter(rows.iter().map(with_std)));
        }
        let scores = sorted(&|row| {
            let std = measured.variance(&row.belief, false).sqrt();
            row.error() / (std * measured.stretch(std)[usize::from(row.error() > 0.0)])
        });
        let quantiles = (0..=2 * STEPS_A_SIDE).map(|step| {
            let normal = (step as f64 - STEPS_A_SIDE as f64) * SCORE_STEP;
            let blended = (count * quantile(&scores, normal) + PRIOR_ROWS * normal) / (count + PRIOR_ROWS);
            // Few rows measure the spread only roughly. This is the first term of Student's correction.
            let freedom = units.map_or(f64::INFINITY, |units| FREEDOM_A_ROW * units.max(3) as f64);
            blended + normal * (normal * normal + 1.0) / (4.0 * freedom)
        });
        measured.quantiles = quantiles.collect();
        measured
    }

    pub(crate) fn with_own_latent(self, has_own_latent: bool) -> Self {
        Self { has_own_latent, ..self }
    }

    /// The same with Duan's smear: the errors as they are, whatever the row's variance.
    pub(super) fn with_even_smear(self, rows: &[Residual]) -> Self {
        Self { smear: run_means(rows.iter().map(Residual::error).collect(), SMEAR_NODES), ..self }
    }

    /// The calibrated variance of a new row, or of the `latent` function, without what is unmeasured.
    pub(super) fn variance(&self, belief: &Belief, latent: bool) -> f64 {
        let Belief { prediction, size, .. } = belief;
        let (factor, own) = match latent {
            true if self.has_own_latent => (1.0, prediction.latent_variance),
            true => (self.latent_factor * size * size, prediction.latent_variance),
            false => (self.variance_factor * size * size, variance(prediction)),
        };
        let Some(widening) = &self.widening else {
            return fade(factor, prediction.unexplained, self.fade_power) * own;
        };
        // Experts that the global part leaves nothing may explain little anywhere, so far is past the held-out rows.
        let farness = (prediction.unexplained - self.familiar_below).max(0.0)
            / (1.0 - self.familiar_below).max(MATERIAL);
        // There the factor says nothing, but the errors are no smaller than near the data.
        (fade(factor, farness, self.fade_power) * own).max(factor * own.min(widening.familiar_variance))
    }

    /// Whether the model knows less about a row than about nearly all that were held out.
    pub(crate) fn is_uncertain(&self, Belief { prediction, unmeasured, .. }: &Belief) -> bool {
        let is_far = prediction.unexplained > self.familiar_below;
        let Some(widening) = &self.widening else { return is_far };
        // Where the global part does the work, the experts' doubt may be too small to matter.
        is_far && prediction.latent_variance > MATERIAL * prediction.noise_variance
            || *unmeasured > MATERIAL * variance(prediction)
                && variance(prediction) + unmeasured > 2.0 * widening.familiar_variance
    }

    /// What multiplies the negative quantiles, and the positive ones, in a row of this deviation.
    pub(super) fn stretch(&self, std: f64) -> [f64; 2] {
        self.tails.as_ref().map_or([1.0; 2], |tails| tails.stretch(std))
    }

    /// The standardised residual that is as rare as a normal score.
    pub(super) fn quantile(&self, normal: f64) -> f64 {
        let middle = (self.quantiles.len() / 2) as f64;
        let position = (normal / self.quantile_step + middle).clamp(0.0, 2.0 * middle);
        interpolate(&self.quantiles, position) + normal - (position - middle) * self.quantile_step
    }
}

/// The conformal quantile at a normal score. Past the extreme residuals it goes on as a normal would.
fn quantile(sorted: &[f64], normal: f64) -> f64 {
    let count = sorted.len() as f64;
    let reach = normal_quantile(count / (count + 1.0)).max(0.0);
    let within = normal.clamp(-reach, reach);
    interpolate(sorted, normal_cdf(within) * (count + 1.0) - 1.0) + normal - within
}

fn interpolate(values: &[f64], position: f64) -> f64 {
    let at = |index: f64| values.get(index as usize).or(values.last()).copied().unwrap_or(0.0);
    let position = position.max(0.0);
    at(position.floor()) + position.fract() * (at(position.ceil()) - at(position.floor()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn skewed_residuals_are_covered_at_the_level_asked() {
        let prediction = Combined { mean: 0.0, latent_variance: 0.0, noise_variance: 0.25, unexplained: 0.0 };
        let exponential = |rank: i32| -(1.0 - (f64::from(rank) + 0.5) / 5000.0).ln() - 1.0;
        let rows: Vec<_> = (0..5000)
            .map(|rank| Residual {
                target: exponential(rank),
                belief: prediction.into(),
                for_latent: None,
                further: Vec::new(),
                shuffled: Vec::new(),
            })
            .collect();
        let calibration = Calibration::measure(&rows, None, Power::None);
        assert!((calibration.variance_factor - 4.0).abs() < 0.02);
        for level in [0.5, 0.9, 0.99] {
            let [lower, upper] =
                [-0.5, 0.5].map(|side| calibration.quantile(normal_quantile(0.5 + side * level)));
            assert!((lower - (-(0.5 + 0.5 * level).ln() - 1.0)).abs() < 0.01);
            assert!((upper - (-(0.5 - 0.5 * level).ln() - 1.0)).abs() < 0.05);
        }
        assert!((normal_quantile(0.975) - 1.959_963_984_540_054).abs() < 1e-12);
    }
}
