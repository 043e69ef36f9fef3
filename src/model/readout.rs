//! From the experts' combined prediction to calibrated error bars in the target's units.

use dgp_math::internal::Combined;

use super::{Calibration, Interval};
use crate::features::Transform;

pub(crate) struct Readout<'a> {
    pub(super) transform: &'a Transform,
    calibration: Option<&'a Calibration>,
    interval: Interval,
    latent: bool,
}

/// Measured from the transform's origin.
pub(super) struct ErrorBars {
    pub(super) mean: f64,
    pub(super) std: f64,
    pub(super) lower: f64,
    pub(super) upper: f64,
}

impl<'a> Readout<'a> {
    pub(super) fn new(
        transform: &'a Transform,
        calibration: Option<&'a Calibration>,
        level: f64,
        latent: bool,
    ) -> Self {
        // The residuals' quantiles describe observations, not the latent function.
        let measured = calibration.filter(|_| !latent).map(|measured| measured.interval(level));
        Self { transform, calibration, interval: measured.unwrap_or_else(|| Interval::normal(level)), latent }
    }

    pub(super) fn error_bars(&self, row: &Combined) -> ErrorBars {
        let variance = row.latent_variance + if self.latent { 0.0 } else { row.noise_variance };
        let spread =
            (self.calibration.map_or(1.0, |measured| measured.factor(row, self.latent)) * variance).sqrt();
        let (mean, std) = self.transform.invert_normal(row.mean, spread);
        let end = |score: f64| self.transform.invert(row.mean + score * spread);
        ErrorBars { mean, std, lower: end(self.interval.lower), upper: end(self.interval.upper) }
    }
}
