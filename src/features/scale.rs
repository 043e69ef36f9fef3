//! The standardisation of one column of numbers.

use serde::{Deserialize, Serialize};

use super::numbers::Wide;

/// Standardised values are kept within this, far past the reach of any kernel, so squares stay finite.
const FARTHEST: f64 = 1e12;

/// Values are measured from the smallest seen, which keeps the digits of numbers
/// that are large but close together.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Scale {
    pub(super) minimum: Wide,
    pub(super) range: f64,
    /// The mean, less the minimum.
    pub(super) centre: f64,
    pub(super) spread: f64,
}

impl Scale {
    pub(super) fn standardise(&self, value: Wide) -> f64 {
        ((value.minus(self.minimum) - self.centre) / self.spread).clamp(-FARTHEST, FARTHEST)
    }

    /// Zero, unless all the values lie to one side of it. Measured from there, none loses a digit to a wild one.
    fn origin(&self) -> Wide {
        if self.minimum.0 > 0.0 || self.maximum() < 0.5 * self.minimum.0 {
            self.minimum
        } else {
            Wide::default()
        }
    }

    pub(super) fn measure(&self, value: Wide) -> f64 {
        value.minus(self.origin())
    }

    /// A measured value in the column's own units.
    pub(crate) fn restore(&self, measured: f64) -> f64 {
        self.origin().0 + measured
    }

    /// The reverse.
    pub(crate) fn measure_number(&self, value: f64) -> f64 {
        value - self.origin().0
    }

    /// The least and the greatest value, measured.
    pub(crate) fn ends(&self) -> [f64; 2] {
        [0.0, self.range].map(|above| self.measure(self.minimum) + above)
    }

    pub(crate) fn standardise_measured(&self, measured: f64) -> f64 {
        (measured - self.measure(self.minimum) - self.centre) / self.spread
    }

    pub(super) fn measure_standardised(&self, standardised: f64) -> f64 {
        self.measure(self.minimum) + self.centre + standardised * self.spread
    }

    pub(crate) fn minimum(&self) -> f64 {
        self.minimum.0
    }

    pub(crate) fn maximum(&self) -> f64 {
        self.minimum.0 + self.range
    }

    pub(crate) fn mean(&self) -> f64 {
        self.minimum.0 + self.centre
    }

    /// The standard deviation; for a constant, its magnitude or 1.
    pub(crate) fn spread(&self) -> f64 {
        self.spread
    }
}
