//! What scoring can add to each row. A relation says which of these it wants.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BooleanArray, Float64Array};
use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::logical_expr::{Expr, ident};
use dgp_math::internal::Combined;
use serde::{Deserialize, Serialize};

use crate::features::finite_values;
use crate::model::{Likelihood, Readout, Specification};
use crate::{Error, Result};

/// Without held-out rows to compare with, a row is uncertain if this much of the prior variance is left.
const FAMILIAR_BELOW: f64 = 0.9;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Output {
    /// The likelihood's columns.
    Prediction,
    /// The target as a number.
    Actual,
    /// Whether the experts know less about the row than about nearly all that were held out.
    Uncertain,
    /// Whether training saw nothing like one of the row's values.
    OutOfRange,
}

/// Some of the input's rows, with the experts' predictions.
pub(super) struct ScoredRows<'a> {
    pub(super) specification: &'a Specification,
    pub(super) readout: &'a Readout<'a>,
    pub(super) predictions: &'a [Combined],
    pub(super) features: Vec<ArrayRef>,
    pub(super) target: Option<&'a ArrayRef>,
}

impl Output {
    /// A name that no table has.
    fn name(self, suffix: &str) -> String {
        format!("__dgp_{self:?}{suffix}").to_lowercase()
    }

    pub(super) fn column(self) -> Expr {
        ident(self.name(""))
    }

    /// The prediction's column with one of the likelihood's suffixes.
    pub(super) fn predicted(suffix: &str) -> Expr {
        ident(Self::Prediction.name(suffix))
    }

    pub(super) fn fields(self, likelihood: Likelihood) -> Vec<Field> {
        let (suffixes, kind) = match self {
            Self::Prediction => (likelihood.suffixes(), DataType::Float64),
            Self::Actual => (&[""][..], DataType::Float64),
            Self::Uncertain | Self::OutOfRange => (&[""][..], DataType::Boolean),
        };
        suffixes.iter().map(|suffix| Field::new(self.name(suffix), kind.clone(), true)).collect()
    }

    /// One array for each of its fields.
    pub(super) fn values(self, rows: &ScoredRows) -> Result<Vec<ArrayRef>> {
        let Specification { encoder, likelihood, calibration, .. } = rows.specification;
        Ok(match self {
            Self::Prediction => likelihood.predict(rows.predictions, rows.readout),
            Self::Actual => {
                let target = rows.target.ok_or_else(|| Error::failed("scoring was not given the target"))?;
                vec![Arc::new(Float64Array::from(finite_values(target, &encoder.target.name)?))]
            }
            Self::Uncertain => {
                let limit = calibration.as_ref().map_or(FAMILIAR_BELOW, |measured| measured.familiar_below);
                let uncertain = rows.predictions.iter().map(|row| Some(row.unexplained > limit));
                vec![Arc::new(uncertain.collect::<BooleanArray>())]
            }
            Self::OutOfRange => vec![Arc::new(encoder.out_of_range(&rows.features, rows.predictions.len())?)],
        })
    }
}

/// What one use of a relation wants.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Wanted {
    pub(super) outputs: Vec<Output>,
    pub(super) level: f64,
    pub(super) latent: bool,
    /// Whether a table that differs from training is an error.
    pub(super) strict: bool,
}

impl Wanted {
    pub(super) fn fields(&self, likelihood: Likelihood) -> impl Iterator<Item = Field> {
        self.outputs.iter().flat_map(move |output| output.fields(likelihood))
    }
}
