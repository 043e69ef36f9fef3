//! From a belief to calibrated error bars in the target's units.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Float64Array};
use dgp_math::internal::normal_cdf;

use super::calibration::{Calibration, normal_quantile};
use super::widening::{Belief, variance};
use crate::features::{Power, Transform};
use dgp_tabular::mean;

/// The mean under a power is summed at the normal scores −4, −3.75, …, 4.
const NODE_STEP: f64 = 0.25;
const NODES_A_SIDE: i32 = 16;
/// Of the normal scores among which an actual value's is sought.
const FARTHEST_SCORE: f64 = 8.0;
const BISECTIONS: usize = 24;

pub(crate) struct Readout<'a> {
    pub(super) transform: &'a Transform,
    calibration: Option<&'a Calibration>,
    pub(super) level: f64,
    /// The normal score of the interval's upper end.
    reach: f64,
    latent: bool,
    /// Normal scores, each with the residuals' quantile there and its weight.
    nodes: Vec<[f64; 3]>,
}

/// Measured from the transform's origin.
pub(crate) struct ErrorBars {
    pub(crate) mean: f64,
    pub(super) std: f64,
    pub(crate) lower: f64,
    pub(crate) upper: f64,
}

impl ErrorBars {
    /// A prediction's four columns.
    pub(crate) fn columns(rows: &[Self], origin: f64) -> Vec<ArrayRef> {
        let column = |value: &dyn Fn(&Self) -> f64| {
            Arc::new(Float64Array::from_iter_values(rows.iter().map(value))) as _
        };
        vec![
            column(&|row| origin + row.mean),
            column(&|row| row.std),
            column(&|row| origin + row.lower),
            column(&|row| origin + row.upper),
        ]
    }
}

/// How a row's outcomes are spread, in the GP's units.
#[derive(Clone, Copy)]
struct Spread {
    centre: f64,
    std: f64,
    /// The share of the variance that has the held-out residuals' shape. The rest is normal.
    measured: f64,
    /// Of that shape's lower side, and of its upper.
    stretch: [f64; 2],
}

impl Spread {
    fn at(self, normal: f64, quantile: f64) -> f64 {
        let quantile = quantile * self.stretch[usize::from(quantile > 0.0)];
        self.centre + self.std * (self.measured * quantile + (1.0 - self.measured) * normal)
    }
}

impl<'a> Readout<'a> {
    pub(super) fn new(
        transform: &'a Transform,
        calibration: Option<&'a Calibration>,
        level: f64,
        latent: bool,
    ) -> Self {
        let reach = -normal_quantile(0.5 - 0.5 * level);
        let mut readout = Self { transform, calibration, level, reach, latent, nodes: Vec::new() };
        let scores = (-NODES_A_SIDE..=NODES_A_SIDE).map(|node| f64::from(node) * NODE_STEP);
        let density = |normal: f64| (-0.5 * normal * normal).exp();
        let total: f64 = scores.clone().map(density).sum();
        readout.nodes =
            scores.map(|normal| [normal, readout.quantile(normal), density(normal) / total]).collect();
        readout
    }

    fn quantile(&self, normal: f64) -> f64 {
        self.calibration.map_or(normal, |measured| measured.quantile(normal))
    }

    fn spread(&self, belief: &Belief, latent: bool) -> Spread {
        let measured = match self.calibration {
            Some(calibration) => calibration.variance(belief, latent),
            None if latent => belief.prediction.latent_variance,
            None => variance(&belief.prediction),
        };
        let total = measured + belief.unmeasured;
        let share = if belief.unmeasured > 0.0 { measured / total } else { 1.0 };
        let stretch = self.calibration.map_or([1.0; 2], |calibration| calibration.stretch(measured.sqrt()));
        Spread { centre: belief.prediction.mean, std: total.sqrt(), measured: share, stretch }
    }

    /// The outcomes' mean and standard deviation in the target's units.
    fn moments(&self, spread: Spread) -> (f64, f64) {
        let (centre, unit) = (self.transform.invert(spread.centre), self.transform.unit());
        if self.transform.power() == Power::None {
            return (centre, unit * spread.std);
        }
        let (mut shift, mut square) = (0.0, 0.0);
        for &[normal, quantile, weight] in &self.nodes {
            let step = (self.transform.invert(spread.at(normal, quantile)) - centre) / unit;
            (shift, square) = (shift + weight * step, square + weight * step * step);
        }
        // Where every outcome is cut off at zero, the deviation must still be positive.
        let (own, std) =
            (centre + unit * shift, unit * (square - shift * shift).max((1e-3 * spread.std).powi(2)).sqrt());
        let Some(Calibration { smear, .. }) = self.calibration.filter(|measured| !measured.smear.is_empty())
        else {
            return (own, std);
        };
        let even = mean(smear.iter().map(|error| self.transform.invert(spread.centre + error)));
        // What overstates the mean overstates the deviation too.
        (even, if 0.0 < even && even < own { std * even / own } else { std })
    }

    fn floor(&self) -> f64 {
        let widening = self.calibration.and_then(|calibration| calibration.widening.as_ref());
        if widening.is_some_and(|widening| widening.never_negative) {
            -self.transform.origin()
        } else {
            f64::NEG_INFINITY
        }
    }

    /// A held-out row's target. Rounding must not take a zero out of its interval.
    pub(super) fn actual(&self, transformed: f64) -> f64 {
        self.transform.invert(transformed).max(self.floor())
    }

    /// The outcome that is as rare as a normal score, but on that side of the centre.
    fn end(&self, spread: Spread, normal: f64) -> f64 {
        let at = spread.at(normal, self.quantile(normal));
        self.transform
            .invert(if normal < 0.0 { at.min(spread.centre) } else { at.max(spread.centre) })
            .max(self.floor())
    }

    /// The interval always holds the mean.
    pub(crate) fn error_bars(&self, belief: &Belief) -> ErrorBars {
        let outcomes = self.spread(belief, false);
        let (mean, mut std) = self.moments(outcomes);
        let mut ends = [-self.reach, self.reach].map(|normal| self.end(outcomes, normal));
        // The residuals' quantiles describe observations. The latent function is their mean, were the centre known.
        if self.latent {
            let doubt = self.spread(belief, true).std;
            let moved =
                |score: f64| self.moments(Spread { centre: outcomes.centre + score * doubt, ..outcomes }).0;
            ends = [-self.reach, self.reach].map(|normal| moved(normal).max(self.floor()));
            std = match self.transform.power() {
                Power::None => self.transform.unit() * doubt,
                _ => (0.5 * (moved(1.0) - moved(-1.0))).max(1e-3 * self.transform.unit() * doubt),
            };
        }
        let mean = mean.max(self.floor());
        ErrorBars { mean, std, lower: ends[0].min(mean), upper: ends[1].max(mean) }
    }

    pub(crate) fn columns(&self, rows: &[Belief]) -> Vec<ArrayRef> {
        ErrorBars::columns(
            &Vec::from_iter(rows.iter().map(|row| self.error_bars(row))),
            self.transform.origin(),
        )
    }

    /// One less the lowest level whose interval holds `actual`.
    pub(crate) fn p_value(&self, belief: &Belief, actual: f64) -> f64 {
        let (outcomes, origin) = (self.spread(belief, false), self.transform.origin());
        let mean = origin + self.moments(outcomes).0.max(self.floor());
        let (mut low, mut high) = (0.0, FARTHEST_SCORE);
        for _ in 0..BISECTIONS {
            let middle = 0.5 * (low + high);
            let [lower, upper] = [-middle, middle].map(|normal| origin + self.end(outcomes, normal));
            if (lower.min(mean)..=upper.max(mean)).contains(&actual) { high = middle } else { low = middle }
        }
        2.0 * normal_cdf(-high)
    }
}
