//! From a table's columns to points.
//!
//! A plain model takes each feature's own inputs. An adapted one first reads a row's *values*, a number for each
//! feature and each derived column, and lists the inputs that it makes of those.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BinaryArray, BooleanArray, RecordBatch};
use datafusion::arrow::buffer::{Buffer, OffsetBuffer};
use dgp_tabular::{Column, Input, Inputs, Table};
use serde::{Deserialize, Serialize};

use super::derived::{Derived, seconds};
use super::encoding::{Dimension, Encoding, Feature};
use super::matching::Match;
use super::observation::Observation;
use super::target::Target;
use crate::Result;

/// The values of categories that have no level.
pub(super) const RARE: f64 = -2.0;
const UNKNOWN: f64 = -1.0;
/// The name of the input that sums the features' effects.
const SUMMARY: &str = "(global part)";

/// The target's and the features' encodings.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Encoder {
    pub(crate) target: Target,
    #[serde(default)]
    pub(crate) observation: Observation,
    pub(crate) features: Vec<Feature>,
    #[serde(default)]
    pub(crate) derived: Vec<Derived>,
    /// None in a plain model.
    #[serde(default)]
    pub(crate) inputs: Option<Inputs>,
}

/// Why a row says nothing of a feature.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Absence {
    /// It is missing, as it was in some training rows.
    Familiar,
    /// It is missing, as it never was in training.
    New,
    /// It is a category that training did not see.
    Unknown,
}

/// Packs `rows` points, which `x` holds one after another.
pub(crate) fn packed_points(x: &[f64], rows: usize) -> Result<ArrayRef> {
    let mut packed = Vec::new();
    dgp_math::internal::extend_with_floats(&mut packed, x);
    let offsets = OffsetBuffer::from_repeated_length(packed.len() / rows.max(1), rows);
    Ok(Arc::new(BinaryArray::try_new(offsets, Buffer::from_vec(packed), None)?))
}

/// The points in `x`, each followed by its own of any `notes`.
pub(crate) fn with_notes<N: AsRef<[f64]>>(x: Vec<f64>, notes: &[N]) -> Vec<f64> {
    let Some(dims) = x.len().checked_div(notes.len()) else { return x };
    let mut noted = Vec::with_capacity(notes.len() * (dims + notes[0].as_ref().len()));
    for (row, note) in notes.iter().enumerate() {
        noted.extend_from_slice(&x[row * dims..][..dims]);
        noted.extend_from_slice(note.as_ref());
    }
    noted
}

impl Encoder {
    pub(crate) fn dimensions(&self) -> Vec<Dimension<'_>> {
        match &self.inputs {
            Some(inputs) => inputs.list.iter().map(|input| self.dimension(input)).collect(),
            None => self.features.iter().flat_map(Feature::dimensions).collect(),
        }
    }

    fn dimension(&self, input: &Input) -> Dimension<'_> {
        let Some(column) = input.column() else {
            return Dimension { feature: None, name: SUMMARY.into(), unit: 1.0, is_value: false };
        };
        let (feature, name) = (&self.features[self.sources(column)[0]], self.value_name(column));
        let is_own = column < self.features.len();
        let (name, unit) = match (input, &feature.encoding) {
            (Input::Number { spread, .. }, _) if !is_own => (name, *spread),
            (Input::Number { .. }, _) => (name, feature.dimensions()[0].unit),
            (Input::Indicator { level, .. }, Encoding::Category { indicators, .. }) if is_own => {
                (format!("{name}={}", indicators[*level]), 1.0)
            }
            (Input::Indicator { level, .. }, _) => (format!("{name}={level}"), 1.0),
            (Input::Missing { .. }, _) => (format!("{name} (missing)"), 1.0),
            _ => (format!("{name} (mean target)"), 1.0),
        };
        Dimension {
            feature: Some(feature),
            name,
            unit,
            is_value: is_own && !matches!(input, Input::Missing { .. }),
        }
    }

    /// Whether an adapted model of these features could have an input of this name that a plain one lacks.
    pub(crate) fn could_adapt_to(&self, name: &str) -> bool {
        let is_of = |feature: &Feature| {
            let rest = name.strip_prefix(&feature.name).and_then(|rest| rest.strip_prefix(" ("));
            rest.is_some_and(|rest| rest == "mean target)" || matches!(feature.encoding, Encoding::Time(_)))
        };
        name == SUMMARY || self.features.iter().any(is_of)
    }

    /// One of the GP's units in those in which people give the signal, and in those of the noise of a row that weighs 1.
    pub(crate) fn kernel_units(&self) -> [f64; 2] {
        let unit = self.target.transform.unit();
        if self.observation.family().is_some() {
            [1.0; 2]
        } else {
            [unit, unit * self.observation.mean_weight.sqrt()]
        }
    }

    /// What follows each row's values or inputs, for a batch of the training table.
    pub(crate) fn notes(&self, rows: &RecordBatch) -> Vec<[f64; 2]> {
        self.observation.notes(rows, self.target.transform.unit())
    }

    /// The number of a row's values.
    pub(crate) fn width(&self) -> usize {
        self.features.len() + self.derived.len()
    }

    /// The features that a column of the values is read from. Both may be the same.
    pub(crate) fn sources(&self, column: usize) -> [usize; 2] {
        column.checked_sub(self.features.len()).map_or([column; 2], |derived| self.derived[derived].sources())
    }

    pub(crate) fn value_name(&self, column: usize) -> String {
        match column.checked_sub(self.features.len()) {
            Some(derived) => self.derived[derived].name(&self.features),
            None => self.features[column].name.clone(),
        }
    }

    pub(crate) fn value_columns(&self) -> Vec<Column> {
        let own = self.features.iter().map(|feature| {
            let has_missing = feature.nulls > 0;
            match &feature.encoding {
                Encoding::Category { .. } => Column::Category { levels: feature.levels().len(), has_missing },
                Encoding::Number(scale) | Encoding::Time(scale) => {
                    Column::Number { ends: Some(scale.ends()), has_missing }
                }
            }
        });
        own.chain(self.derived.iter().map(Derived::column)).collect()
    }

    /// The features' columns in a batch of the training table.
    pub(crate) fn columns_of(&self, batch: &RecordBatch) -> Result<Vec<ArrayRef>> {
        let column =
            |feature: &Feature| Ok(Arc::clone(batch.column(batch.schema_ref().index_of(&feature.name)?)));
        self.features.iter().map(column).collect()
    }

    /// `columns` holds one column a feature. Numbers are as their scales measure them.
    pub(crate) fn values(&self, columns: &[ArrayRef], rows: usize) -> Result<Table> {
        let width = self.width();
        let mut cells = vec![f64::NAN; rows * width];
        for (at, (feature, column)) in self.features.iter().zip(columns).enumerate() {
            let cells = cells.iter_mut().skip(at).step_by(width);
            match &feature.encoding {
                Encoding::Number(scale) | Encoding::Time(scale) => {
                    for (cell, value) in cells.zip(feature.numbers(column)?) {
                        *cell = value
                            .filter(|value| !feature.is_wild(*value))
                            .map_or(f64::NAN, |value| scale.measure(value));
                    }
                }
                Encoding::Category { .. } => {
                    let levels: HashMap<&str, usize> = feature.levels().into_iter().zip(0..).collect();
                    for (cell, found) in cells.zip(feature.matches(column)?) {
                        *cell = match found {
                            Match::Missing => f64::NAN,
                            Match::Known(value) => levels[value] as f64,
                            Match::Rare => RARE,
                            Match::Unknown => UNKNOWN,
                        };
                    }
                }
            }
        }
        Ok(self.with_derived(Table { rows, width, cells }))
    }

    /// Works the derived columns of some rows of values out from their features.
    pub(crate) fn with_derived(&self, mut table: Table) -> Table {
        for (at, derived) in (self.features.len()..).zip(&self.derived) {
            table
                .cells
                .chunks_exact_mut(table.width)
                .for_each(|row| row[at] = derived.value(&self.features, row));
        }
        table
    }

    /// The rows of `table` with one `feature` set to these values, a row each.
    pub(crate) fn with_feature(
        &self,
        table: &Table,
        feature: usize,
        values: impl Iterator<Item = f64>,
    ) -> Table {
        let mut changed = table.clone();
        changed
            .cells
            .iter_mut()
            .skip(feature)
            .step_by(table.width)
            .zip(values)
            .for_each(|(cell, new)| *cell = new);
        self.with_derived(changed)
    }

    /// For a model of series, whose first feature is the time: each row's time, in seconds unless it is a plain number,
    /// and its other values.
    pub(crate) fn times_and_values(&self, columns: &[ArrayRef], rows: usize) -> Result<(Vec<f64>, Table)> {
        let (all, mut others) = (self.values(columns, rows)?, Table::new(self.width() - 1));
        all.each_row().for_each(|row| others.push(row[1..].iter().copied()));
        let time = |row: &[f64]| match &self.features[0].encoding {
            Encoding::Time(scale) => seconds(scale.restore(row[0])),
            Encoding::Number(scale) => scale.restore(row[0]),
            Encoding::Category { .. } => f64::NAN,
        };
        Ok((all.each_row().map(time).collect(), others))
    }

    /// For a feature's number, and its value in a row.
    pub(crate) fn absence(&self, feature: usize, value: f64) -> Option<Absence> {
        let feature = &self.features[feature];
        if value.is_nan() {
            return Some(if feature.nulls > 0 { Absence::Familiar } else { Absence::New });
        }
        (value == UNKNOWN && feature.lists_all_categories()).then_some(Absence::Unknown)
    }

    /// Each row as a packed point. `columns` holds one column a feature.
    pub(crate) fn points(&self, columns: &[ArrayRef], rows: usize) -> Result<ArrayRef> {
        packed_points(&self.inputs_of(columns, rows)?, rows)
    }

    /// The same, one point after another.
    pub(crate) fn inputs_of(&self, columns: &[ArrayRef], rows: usize) -> Result<Vec<f64>> {
        if let Some(inputs) = &self.inputs {
            return Ok(inputs.points(&self.values(columns, rows)?));
        }
        let width = self.dimensions().len();
        let (mut x, mut start) = (vec![0.0; rows * width], 0);
        for (feature, column) in self.features.iter().zip(columns) {
            feature.encode(column, x.chunks_exact_mut(width).map(|row| &mut row[start..]))?;
            start += feature.dimensions().len();
        }
        Ok(x)
    }

    /// For each row, whether a feature is past its training range, a new category, or newly missing. The features before
    /// `first` do not count.
    pub(crate) fn out_of_range(
        &self,
        columns: &[ArrayRef],
        rows: usize,
        first: usize,
    ) -> Result<BooleanArray> {
        let mut outside = vec![false; rows];
        for (feature, column) in self.features.iter().zip(columns).skip(first) {
            outside
                .iter_mut()
                .zip(feature.is_unseen(column)?)
                .for_each(|(outside, unseen)| *outside |= unseen);
        }
        Ok(outside.into())
    }
}
