//! What kind of thing the target is, and the columns that say how much each row's counts.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch, StringArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Float64Type};
use dgp_math::internal::Family;
use serde::{Deserialize, Serialize};

use super::matching::{Categories, Match};
use super::numbers::finite_values;
use crate::files::quoted;
use crate::{Error, Result};

/// The columns of a training table that hold each row's weight, and its exposure or the deviation of its error.
pub(super) const NOTES: [&str; 2] = ["__dgp_weight", "__dgp_known"];
/// In the target's variances. A noisier row says nothing.
const MOST_KNOWN: f64 = 1e12;

/// The option `task`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Task {
    Regression,
    Classification,
    Count,
}

impl Task {
    pub(crate) const ALL: [Self; 3] = [Self::Regression, Self::Classification, Self::Count];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Regression => "regression",
            Self::Classification => "classification",
            Self::Count => "count",
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Classes {
    /// In rising order. Training sees a class as its position here.
    pub(crate) labels: Vec<String>,
    /// Of the predicted class.
    pub(super) data_type: String,
    /// Words such as `NA` that stand for no value.
    pub(super) missing_words: Vec<String>,
    /// Whether a prediction has the columns of a number, which is the probability of `true`.
    pub(crate) as_number: bool,
}

impl Classes {
    pub(crate) fn data_type(&self) -> DataType {
        self.data_type.parse().unwrap_or(DataType::Utf8)
    }

    /// The classes that have these numbers, in the target's type.
    pub(crate) fn column(&self, numbers: impl Iterator<Item = usize>) -> Result<ArrayRef> {
        let labels: ArrayRef =
            Arc::new(StringArray::from_iter_values(numbers.map(|number| &self.labels[number])));
        Ok(cast(&labels, &self.data_type())?)
    }

    fn numbers(&self, column: &ArrayRef, name: &str) -> Result<Vec<Option<f64>>> {
        let known = self.labels.iter().map(String::as_str).collect();
        let categories = Categories { known, rare: &[], missing_words: &self.missing_words };
        let mut found = categories.find(column, name)?;
        if column.data_type().is_floating() {
            let finite = finite_values(column, name)?;
            found
                .iter_mut()
                .zip(finite)
                .filter(|(_, value)| value.is_none())
                .for_each(|(found, _)| *found = Match::Missing);
        }
        let number = |found| match found {
            Match::Missing => None,
            Match::Known(label) => self.labels.iter().position(|known| known == label).map(|at| at as f64),
            Match::Rare | Match::Unknown => Some(-1.0),
        };
        Ok(found.into_iter().map(number).collect())
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Outcome {
    #[default]
    Number,
    Class(Classes),
    Count,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Observation {
    pub(crate) outcome: Outcome,
    /// The columns that have these roles.
    pub(crate) weight: Option<String>,
    pub(crate) noise: Option<String>,
    pub(crate) exposure: Option<String>,
    pub(crate) mean_weight: f64,
    /// The mean square of the known errors, in the GP's units.
    pub(crate) known_variance: f64,
    /// Each class's share, or the count to a unit of exposure.
    pub(crate) means: Vec<f64>,
}

impl Default for Observation {
    fn default() -> Self {
        Self {
            outcome: Outcome::Number,
            weight: None,
            noise: None,
            exposure: None,
            mean_weight: 1.0,
            known_variance: 0.0,
            means: Vec::new(),
        }
    }
}

impl Observation {
    pub(crate) fn task(&self) -> Task {
        match self.outcome {
            Outcome::Number => Task::Regression,
            Outcome::Class(_) => Task::Classification,
            Outcome::Count => Task::Count,
        }
    }

    pub(crate) fn family(&self) -> Option<Family> {
        match self.outcome {
            Outcome::Number => None,
            Outcome::Class(_) => Some(Family::Bernoulli),
            Outcome::Count => Some(Family::Poisson),
        }
    }

    pub(crate) fn classes(&self) -> Option<&Classes> {
        if let Outcome::Class(classes) = &self.outcome { Some(classes) } else { None }
    }

    /// How many numbers follow a training row's values or inputs.
    pub(crate) fn note_count(&self) -> usize {
        if self.family().is_some() || self.weight.is_some() || self.noise.is_some() { NOTES.len() } else { 0 }
    }

    /// Whether rows of classes or counts stand for several each, so that equal features belong together.
    pub(crate) fn is_tallied(&self) -> bool {
        self.family().is_some() && self.mean_weight != 1.0
    }

    /// Those numbers, for a batch of the training table. For a target that is a number, whose `unit` this is, they are
    /// the weight over the usual one and the known variance. Otherwise they are the weight and the exposure.
    pub(crate) fn notes(&self, rows: &RecordBatch, unit: f64) -> Vec<[f64; 2]> {
        if self.note_count() == 0 {
            return Vec::new();
        }
        let [weights, known] = NOTES.map(|name| rows[name].as_primitive::<Float64Type>().values());
        let note = |(&weight, &known): (&f64, &f64)| match self.outcome {
            Outcome::Number => [weight / self.mean_weight, known_variance(known, unit) / weight],
            _ => [weight, if self.exposure.is_some() { known } else { 1.0 }],
        };
        weights.iter().zip(known).map(note).collect()
    }

    /// Of scored rows: each target as a number, or the number of its class, which is −1 for an unknown one.
    pub(crate) fn targets(&self, column: &ArrayRef, name: &str) -> Result<Vec<Option<f64>>> {
        if let Some(classes) = self.classes() {
            return classes.numbers(column, name);
        }
        let values = finite_values(column, name)?;
        match values
            .iter()
            .flatten()
            .find(|count| self.task() == Task::Count && (**count < 0.0 || count.fract() != 0.0))
        {
            Some(bad) => Err(Error::input(format!(
                "the count {} is {bad} in a row, but must be a whole number from 0 up; correct it, or filter such rows out",
                quoted(name)
            ))),
            None => Ok(values),
        }
    }

    /// Of rows to score. `column` is given if the model has an exposure.
    pub(crate) fn exposures(&self, column: Option<&ArrayRef>, rows: usize) -> Result<Vec<f64>> {
        let (Some(name), Some(column)) = (&self.exposure, column) else { return Ok(vec![1.0; rows]) };
        let checked = |value: Option<f64>| {
            value.filter(|value| (0.0..=1e100).contains(value)).ok_or_else(|| {
                Error::input(format!(
                    "the exposure {} must be a number from 0 up, but a row has {}; fill it in, as with coalesce, or filter such rows out",
                    quoted(name),
                    value.map_or("none".into(), |value| format!("{value:?}"))
                ))
            })
        };
        finite_values(column, name)?.into_iter().map(checked).collect()
    }
}

pub(super) fn known_variance(deviation: f64, unit: f64) -> f64 {
    (deviation / unit).powi(2).min(MOST_KNOWN)
}
