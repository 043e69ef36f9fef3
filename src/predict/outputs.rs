//! What scoring can add to each row. A relation says which of these it wants.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BooleanArray, Float64Array, RecordBatch};
use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::logical_expr::{Expr, ident};
use serde::{Deserialize, Serialize};

use crate::features::finite_values;
use crate::model::{Belief, Readout, Specification};
use crate::{Error, Result};

/// Without held-out rows to compare with, a row is uncertain if this much of the prior variance is left.
const FAMILIAR_BELOW: f64 = 0.9;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Output {
    /// The likelihood's columns.
    Prediction,
    /// The target as a number, or the number of its class, which is −1 for an unknown one.
    Actual,
    /// For classes and counts, the columns of [`Output::JUDGED`].
    Judged,
    /// One less the lowest level whose interval holds the target.
    PValue,
    /// Whether the experts know less about the row than about nearly all that were held out.
    Uncertain,
    /// Whether training saw nothing like one of the row's values.
    OutOfRange,
    /// A series' trend, seasons and inputs.
    Components,
    /// The baseline, and each feature's contribution. It comes right after the prediction.
    Reasons,
    /// The columns of [`Output::TRIVIAL`].
    Trivial,
}

/// Some of the input's rows, with the experts' predictions.
pub(super) struct ScoredRows<'a> {
    pub(super) specification: &'a Specification,
    pub(super) readout: &'a Readout<'a>,
    /// Empty for a model of series, which has `stated` its outputs itself.
    pub(super) predictions: &'a [Belief],
    pub(super) stated: RecordBatch,
    pub(super) features: Vec<ArrayRef>,
    pub(super) target: Option<&'a ArrayRef>,
}

impl Output {
    /// The target's negative log probability. Then for a count its deviance, and for a class whether it is the
    /// likeliest, the Brier score, its p-value and all the probabilities, packed.
    const JUDGED: [&[&str]; 2] =
        [&["_loss", "_deviance"], &["_loss", "_right", "_brier", "_p_value", "_packed"]];

    /// The terms of the metrics of a model without features, and last that of this model's MASE.
    const TRIVIAL: [&str; 6] = ["_size", "_square", "_loss", "_right", "_scaled", "_own_scaled"];

    pub(super) fn trivial(suffix: &str) -> Expr {
        ident(Self::Trivial.name(suffix))
    }

    /// The baseline is number 0.
    pub(super) fn reason(number: usize) -> Expr {
        ident(Self::Reasons.name(&number.to_string()))
    }

    pub(super) fn judged(suffix: &str) -> Expr {
        ident(Self::Judged.name(suffix))
    }

    /// A name that no table has.
    fn name(self, suffix: &str) -> String {
        format!("__dgp_{self:?}").to_lowercase() + suffix
    }

    pub(super) fn column(self) -> Expr {
        ident(self.name(""))
    }

    /// The prediction's column with one of the likelihood's suffixes.
    pub(super) fn predicted(suffix: &str) -> Expr {
        ident(Self::Prediction.name(suffix))
    }

    pub(super) fn component(name: &str) -> Expr {
        ident(Self::Components.name(name))
    }

    pub(super) fn fields(self, specification: &Specification) -> Vec<Field> {
        let components =
            specification.series.iter().flat_map(|series| series.components()).map(|(name, _)| name);
        let (suffixes, kind) = match self {
            Self::Prediction => (specification.suffixes(), DataType::Float64),
            Self::Judged => {
                let is_class = specification.encoder.observation.classes().is_some();
                (
                    Self::JUDGED[usize::from(is_class)].iter().map(ToString::to_string).collect(),
                    DataType::Float64,
                )
            }
            Self::Components => (components.collect(), DataType::Float64),
            Self::Reasons => (
                (0..=specification.encoder.features.len()).map(|number| number.to_string()).collect(),
                DataType::Float64,
            ),
            Self::Trivial => (Self::TRIVIAL.map(String::from).into(), DataType::Float64),
            Self::Actual | Self::PValue => (vec![String::new()], DataType::Float64),
            Self::Uncertain | Self::OutOfRange => (vec![String::new()], DataType::Boolean),
        };
        let kind_of = |suffix: &str| match (self, suffix, specification.listed_classes()) {
            (Self::Prediction, "", Some(classes)) => classes.data_type(),
            (Self::Judged, "_packed", _) => DataType::Binary,
            _ => kind.clone(),
        };
        suffixes.iter().map(|suffix| Field::new(self.name(suffix), kind_of(suffix), true)).collect()
    }

    /// Whether it is read from the row, and needs no prediction.
    pub(super) fn is_of_row(self) -> bool {
        matches!(self, Self::Actual | Self::OutOfRange)
    }

    /// One array for each of its fields.
    pub(super) fn values(self, rows: &ScoredRows) -> Result<Vec<ArrayRef>> {
        let Specification { encoder, calibration, series, .. } = rows.specification;
        let stated = || {
            self.fields(rows.specification)
                .iter()
                .map(|field| Arc::clone(&rows.stated[field.name()]))
                .collect()
        };
        let actual = || {
            let target = rows.target.ok_or_else(|| Error::failed("scoring was not given the target"))?;
            finite_values(target, &encoder.target.name)
        };
        Ok(match self {
            Self::Components | Self::Judged | Self::Reasons | Self::Trivial => stated(),
            _ if series.is_some() && !self.is_of_row() => stated(),
            Self::Prediction => rows.readout.columns(rows.predictions),
            Self::Actual => vec![Arc::new(Float64Array::from(actual()?))],
            Self::PValue => {
                let p_value =
                    |(actual, belief): (Option<f64>, _)| Some(rows.readout.p_value(belief, actual?));
                vec![Arc::new(
                    actual()?.into_iter().zip(rows.predictions).map(p_value).collect::<Float64Array>(),
                )]
            }
            Self::Uncertain => {
                let is_uncertain = |row: &Belief| match calibration {
                    Some(measured) => measured.is_uncertain(row),
                    None => row.prediction.unexplained > FAMILIAR_BELOW,
                };
                vec![Arc::new(
                    rows.predictions.iter().map(|row| Some(is_uncertain(row))).collect::<BooleanArray>(),
                )]
            }
            // A forecast's times are meant to be new.
            Self::OutOfRange => vec![Arc::new(encoder.out_of_range(
                &rows.features,
                rows.stated.num_rows(),
                usize::from(series.is_some()),
            )?)],
        })
    }
}

/// What one use of a relation wants.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Wanted {
    pub(super) outputs: Vec<Output>,
    pub(super) level: f64,
    pub(super) latent: bool,
    /// The number of the class to explain, if not each row's likeliest.
    pub(super) class: Option<usize>,
    /// Whether a table that differs from training is an error.
    pub(super) strict: bool,
    /// Whether the predictions are summed into metrics.
    pub(super) is_evaluation: bool,
}

impl Wanted {
    pub(super) fn fields(&self, specification: &Specification) -> impl Iterator<Item = Field> {
        self.outputs.iter().flat_map(|output| output.fields(specification))
    }
}
