//! Error bars measured on rows that the experts did not see (split conformal prediction).

use dgp_math::internal::{Combined, fade, normal_cdf};
use serde::{Deserialize, Serialize};

/// Quantiles are kept at the normal scores −4, −3.9, …, 4.
const SCORE_STEP: f64 = 0.1;
const STEPS_A_SIDE: usize = 40;
/// Measurements are blended with the GP's own error bars, which count as this many rows.
const PRIOR_ROWS: f64 = 5.0;
/// So high that the measured factor holds in full until nearly all the prior variance is left.
const FADE_POWER: i32 = 32;

/// The z whose normal probability is `p`.
fn normal_quantile(p: f64) -> f64 {
    let (mut low, mut high) = (-40.0, 40.0);
    for _ in 0..64 {
        let middle = 0.5 * (low + high);
        if normal_cdf(middle) < p { low = middle } else { high = middle }
    }
    0.5 * (low + high)
}

/// One held-out row, in standardised units.
pub(crate) struct Residual {
    pub(crate) target: f64,
    pub(crate) prediction: Combined,
    /// The same, with the variances that scoring gives when it is asked for the latent function.
    pub(crate) for_latent: Combined,
}

impl Residual {
    fn error(&self) -> f64 {
        self.target - self.prediction.mean
    }
}

fn variance(prediction: &Combined, factor: f64) -> f64 {
    fade(factor, prediction.unexplained, FADE_POWER)
        * (prediction.latent_variance + prediction.noise_variance)
}

/// An interval's ends, in standard deviations from the mean.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Interval {
    pub(crate) lower: f64,
    pub(crate) upper: f64,
}

impl Interval {
    pub(crate) fn normal(level: f64) -> Self {
        let lower = normal_quantile(0.5 - 0.5 * level);
        Self { lower, upper: -lower }
    }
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
    pub(crate) familiar_below: f64,
}

impl Calibration {
    pub(crate) fn measure(rows: &[Residual]) -> Self {
        let count = rows.len() as f64;
        let factor = |prediction: fn(&Residual) -> &Combined| {
            let squares: f64 =
                rows.iter().map(|row| row.error().powi(2) / variance(prediction(row), 1.0)).sum();
            (squares + PRIOR_ROWS) / (count + PRIOR_ROWS)
        };
        let variance_factor = factor(|row| &row.prediction);
        let sorted = |value: &dyn Fn(&Residual) -> f64| {
            let mut values: Vec<f64> = rows.iter().map(value).collect();
            values.sort_by(f64::total_cmp);
            values
        };
        let scores = sorted(&|row| row.error() / variance(&row.prediction, variance_factor).sqrt());
        let quantiles = (0..=2 * STEPS_A_SIDE).map(|step| {
            let normal = (step as f64 - STEPS_A_SIDE as f64) * SCORE_STEP;
            (count * quantile(&scores, normal) + PRIOR_ROWS * normal) / (count + PRIOR_ROWS)
        });
        let unexplained = sorted(&|row| row.prediction.unexplained);
        let familiar_below =
            unexplained.get(rows.len() * 199 / 200).map_or(1.0, |fraction| fraction.min(0.999));
        Self {
            variance_factor,
            latent_factor: factor(|row| &row.for_latent),
            fade_power: FADE_POWER,
            quantiles: quantiles.collect(),
            quantile_step: SCORE_STEP,
            familiar_below,
        }
    }

    /// What to multiply a prediction's variance by.
    pub(super) fn factor(&self, prediction: &Combined, latent: bool) -> f64 {
        fade(
            if latent { self.latent_factor } else { self.variance_factor },
            prediction.unexplained,
            self.fade_power,
        )
    }

    /// The interval that covers a fraction `level` of new rows, with equal tails. It always holds the mean.
    pub(crate) fn interval(&self, level: f64) -> Interval {
        let middle = (self.quantiles.len() / 2) as f64;
        let at = |normal: f64| {
            let position = (normal / self.quantile_step + middle).clamp(0.0, 2.0 * middle);
            interpolate(&self.quantiles, position) + normal - (position - middle) * self.quantile_step
        };
        let normal = Interval::normal(level);
        Interval { lower: at(normal.lower).min(0.0), upper: at(normal.upper).max(0.0) }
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
            .map(|rank| Residual { target: exponential(rank), prediction, for_latent: prediction })
            .collect();
        let calibration = Calibration::measure(&rows);
        assert!((calibration.variance_factor - 4.0).abs() < 0.02);
        for level in [0.5, 0.9, 0.99] {
            let interval = calibration.interval(level);
            assert!((interval.lower - (-(0.5 + 0.5 * level).ln() - 1.0)).abs() < 0.01);
            assert!((interval.upper - (-(0.5 - 0.5 * level).ln() - 1.0)).abs() < 0.05);
        }
        assert!((Interval::normal(0.95).upper - 1.959_963_984_540_054).abs() < 1e-12);
    }
}
