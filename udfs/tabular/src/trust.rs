//! How much a row that has a weight and a known error counts in an additive fit, whose own noise is not known yet.

use serde::{Deserialize, Serialize};

use crate::table::{mean, quantile};

/// The share of the targets' variance that such a fit is taken to leave.
const LEFT: f64 = 0.1;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Trust {
    /// The variance that a row of weight 1 has beside its known one.
    unknown: f64,
    unit: f64,
}

impl Trust {
    /// `notes` holds each row's weight and known variance, or nothing.
    pub fn new(notes: &[[f64; 2]], targets: &[f64]) -> Self {
        let mut known = Vec::from_iter(notes.iter().map(|[_, known]| *known));
        known.sort_unstable_by(f64::total_cmp);
        let typical = if known.is_empty() { 0.0 } else { quantile(&known, 0.5) };
        let with = |unknown: f64| {
            let raw = Self { unknown, unit: 1.0 };
            Self { unit: mean(notes.iter().map(|note| raw.of(*note))), ..raw }
        };
        let rough = with(typical.max(1e-12));
        let weighted = || notes.iter().zip(targets).map(|(note, target)| (rough.of(*note), target));
        let centre = mean(weighted().map(|(trust, target)| trust * target));
        with(rough.unknown + LEFT * mean(weighted().map(|(trust, target)| trust * (target - centre).powi(2))))
    }

    /// It is 1 on average over those rows.
    pub fn of(self, [weight, known]: [f64; 2]) -> f64 {
        (weight.recip() + known / self.unknown).recip() / self.unit
    }
}
