//! How a row's outcomes are spread, in the target's units.

use dgp_math::internal::normal_cdf;

use crate::calibration::Quantiles;
use crate::filter::Belief;
use crate::kernel::{PARTS, Parts};
use crate::scaling::{Power, Scaling};

/// The most variance of a logarithm that raises the mean.
const MOST_LOG_VARIANCE: f64 = 2.0;
const FARTHEST_SCORE: f64 = 8.0;
const BISECTIONS: usize = 24;

#[derive(Clone, Copy)]
pub struct Outcomes<'a> {
    scaling: Scaling,
    /// Of the standardised errors.
    quantiles: &'a Quantiles,
    parts: Parts,
    std: f64,
    latent_std: f64,
}

impl<'a> Outcomes<'a> {
    /// `factor` multiplies the deviations.
    pub(crate) fn new(scaling: Scaling, quantiles: &'a Quantiles, belief: Belief, factor: f64) -> Self {
        let [std, latent_std] =
            [belief.noise_variance, 0.0].map(|noise| factor * (belief.latent_variance + noise).sqrt());
        Self { scaling, quantiles, parts: belief.parts, std, latent_std }
    }

    fn centre(&self) -> f64 {
        self.parts.iter().sum()
    }

    /// The mean, were this the centre.
    fn mean_at(&self, centre: f64) -> f64 {
        let Scaling { power, unit, .. } = self.scaling;
        let (powered, spread) = (self.scaling.centre + unit * centre, unit * self.std);
        match power {
            Power::None => self.scaling.invert(centre),
            Power::Sqrt => self.scaling.invert(centre) + (spread + powered.min(0.0)).max(0.0).powi(2),
            Power::Log => self.scaling.invert(centre + 0.5 * (spread * spread).min(MOST_LOG_VARIANCE) / unit),
        }
    }

    pub fn mean(&self) -> f64 {
        self.mean_at(self.centre())
    }

    /// The standard deviation of a new row, or of the `latent` function.
    pub fn std(&self, latent: bool) -> f64 {
        let (Scaling { power, unit, level, .. }, centre) = (self.scaling, self.centre());
        let std = if latent { self.latent_std } else { self.std };
        let [low, high] = [-2.0, 2.0].map(|score| self.end(score, latent, score));
        let powered = (self.scaling.centre + unit * centre).max(0.0);
        let own = match power {
            Power::None => unit * std,
            Power::Sqrt if !latent => {
                unit * std * (4.0 * powered * powered + 2.0 * (unit * std).powi(2)).sqrt()
            }
            _ => 0.25 * (high - low),
        };
        own.max(1e-12 * level)
    }

    /// `quantile` is that of the errors at the `normal` score.
    fn end(&self, normal: f64, latent: bool, quantile: f64) -> f64 {
        match latent {
            true => self.mean_at(self.centre() + normal * self.latent_std),
            false => self.scaling.invert(self.centre() + quantile * self.std),
        }
    }

    /// The interval whose ends are as rare as the normal scores ±`reach`. It always holds the mean.
    pub fn interval(&self, reach: f64, latent: bool) -> [f64; 2] {
        let [lower, upper] =
            [-reach, reach].map(|normal| self.end(normal, latent, self.quantiles.at(normal)));
        [lower.min(self.mean()), upper.max(self.mean())]
    }

    /// One less the lowest level whose interval holds `actual`.
    pub fn p_value(&self, actual: f64) -> f64 {
        let (mut low, mut high) = (0.0, FARTHEST_SCORE);
        for _ in 0..BISECTIONS {
            let middle = 0.5 * (low + high);
            let [lower, upper] = self.interval(middle, false);
            if (lower..=upper).contains(&actual) { high = middle } else { low = middle }
        }
        2.0 * normal_cdf(-high)
    }

    /// The trend, each season and the inputs, which add up to the mean. The trend is the mean without the others,
    /// and those share the rest as they do under the transform.
    pub fn components(&self) -> Parts {
        let (trend, others) = (self.mean_at(self.parts[0]), self.centre() - self.parts[0]);
        let step = if others.abs() < 1e-6 { 1e-6 } else { others };
        let slope = (self.mean_at(self.parts[0] + step) - trend) / step;
        let mut components: [f64; PARTS] = self.parts.map(|part| slope * part + 0.0);
        components[0] = self.mean() - components[1..].iter().sum::<f64>();
        components
    }
}
