//! What holds everywhere, and is not left to the experts.

use dgp_math::internal::Combined;
use dgp_tabular::{Additive, Doubt, Table};
use serde::{Deserialize, Serialize};

use super::widening::Residual;
use crate::features::{Absence, Encoder};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum GlobalPart {
    None,
    /// Of the encoder's values, in the GP's units.
    Additive(Additive),
}

impl GlobalPart {
    pub(crate) fn at(&self, values: &[f64]) -> f64 {
        match self {
            Self::None => 0.0,
            Self::Additive(part) => part.at(values),
        }
    }

    /// The column of each term.
    pub(crate) fn columns(&self) -> impl Iterator<Item = usize> {
        let effects = if let Self::Additive(part) = self { &part.effects[..] } else { &[] };
        effects.iter().map(|effect| effect.term.column)
    }

    /// Adds itself to the experts' prediction for a row, with the doubt that is familiar. Returns all its doubt,
    /// apart from that about features which are newly absent.
    pub(super) fn add_to(&self, prediction: &mut Combined, encoder: &Encoder, values: &[f64]) -> Doubt {
        let Self::Additive(part) = self else { return Doubt::default() };
        let is_new = |column: usize| {
            column < encoder.features.len()
                && matches!(encoder.absence(column, values[column]), Some(Absence::New | Absence::Unknown))
        };
        let doubt = part.doubt(values, |column| !is_new(column));
        prediction.mean += part.at(values);
        prediction.latent_variance += doubt.familiar;
        doubt
    }

    /// Adds itself to held-out rows with these `values`, and to their predictions.
    pub(crate) fn add_to_held(&self, rows: &mut [Residual], encoder: &Encoder, values: &Table) {
        for (row, values) in rows.iter_mut().zip(values.each_row()) {
            row.target += self.at(values);
            for prediction in [&mut row.belief.prediction].into_iter().chain(&mut row.for_latent) {
                let doubt = self.add_to(prediction, encoder, values);
                prediction.latent_variance += (doubt.overshoot + doubt.new_levels.powi(2)).min(1.0);
            }
        }
    }
}
