//! Checks each training row's count, weight, exposure and known error as the table is read.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BooleanArray, Float64Array, RecordBatch};
use datafusion::arrow::compute::filter_record_batch;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::arrow::util::display::array_value_to_string;
use serde::{Deserialize, Serialize};

use super::labels::read_labels;
use super::numbers::finite_values;
use super::observation::NOTES;
use super::training_table::TARGET;
use crate::dataflow::{Port, Step};
use crate::files::quoted;
use crate::{Error, Result};

/// Within these, the sums over a table keep their digits.
const SIZES: std::ops::RangeInclusive<f64> = 1e-12..=1e14;
const MOST_COUNT: f64 = 1e13;
/// How many of a row's values name it.
const NAMING_VALUES: usize = 4;

/// Puts the two columns of notes in place of those that the options name, and drops the rows that weigh nothing.
#[derive(Serialize, Deserialize)]
pub(crate) struct CheckRows {
    /// The position of the first column after the features.
    pub(super) features_end: usize,
    /// Those columns are any weight, then any exposure or known error.
    pub(super) has_weight: bool,
    pub(super) has_exposure: bool,
    pub(super) has_noise: bool,
    pub(super) is_count: bool,
    /// Whether the rows come in the table's order, so that their numbers mean something.
    pub(super) is_in_order: bool,
}

impl CheckRows {
    fn replaced(&self) -> std::ops::Range<usize> {
        let count = usize::from(self.has_weight) + usize::from(self.has_exposure || self.has_noise);
        self.features_end..self.features_end + count
    }

    /// `before` rows came before the batch.
    fn name_row(&self, batch: &RecordBatch, row: usize, before: usize) -> String {
        let value = |column: usize| {
            let (name, values) = (batch.schema_ref().field(column).name(), batch.column(column));
            let text = array_value_to_string(values, row).ok().filter(|_| values.is_valid(row));
            format!("{} is {}", quoted(name), text.map_or("NULL".into(), |text| quoted(&text)))
        };
        let values =
            Vec::from_iter((TARGET + 1..self.features_end).take(NAMING_VALUES).map(value)).join(", ");
        if self.is_in_order {
            format!("row {} (where {values})", before + row + 1)
        } else {
            format!("the row where {values}")
        }
    }

    /// Each row's notes, or none if it is to be dropped.
    fn notes(&self, batch: &RecordBatch, before: usize) -> Result<Vec<Option<[f64; 2]>>> {
        let field = |column: usize| batch.schema_ref().field(column);
        let read = |column: Option<usize>| {
            column
                .map(|at| Ok::<_, Error>((at, finite_values(batch.column(at), field(at).name())?)))
                .transpose()
        };
        let counts = read(self.is_count.then_some(TARGET))?;
        let weights = read(self.has_weight.then_some(self.features_end))?;
        let known = read((self.has_exposure || self.has_noise).then(|| self.replaced().end - 1))?;
        let has_target: Vec<bool> = match field(TARGET).data_type().is_numeric() {
            true => finite_values(batch.column(TARGET), field(TARGET).name())?
                .iter()
                .map(Option::is_some)
                .collect(),
            false => read_labels(batch.column(TARGET), field(TARGET))?.iter().map(Option::is_some).collect(),
        };
        let of_row = |row: usize| {
            let checked = |column: &Option<(usize, Vec<Option<f64>>)>,
                           role: &str,
                           rule: &str,
                           obeys: &dyn Fn(f64) -> bool| {
                let Some((at, values)) = column else { return Ok(None) };
                values[row].filter(|value| obeys(*value)).map(Some).ok_or_else(|| {
                    Error::input(format!(
                        "the {role} {} is {} in {}, but must be {rule}; correct it, or filter such rows out",
                        quoted(field(*at).name()),
                        values[row].map_or("NULL or not finite".into(), spelt),
                        self.name_row(batch, row, before)
                    ))
                })
            };
            if !has_target[row] {
                return Ok(Some([1.0, 0.0]));
            }
            let (size, is_size) =
                ("0, or from 1e-12 to 1e14", |value: f64| value == 0.0 || SIZES.contains(&value));
            let weight = checked(&weights, "weight", size, &is_size)?.unwrap_or(1.0);
            if weight == 0.0 {
                return Ok(None);
            }
            let is_count = |value: f64| (0.0..=MOST_COUNT).contains(&value) && value.fract() == 0.0;
            let count = checked(&counts, "count", "a whole number from 0 to 1e13", &is_count)?;
            if self.has_noise {
                let deviation =
                    checked(&known, "noise", "a standard deviation from 0 up", &|value| value >= 0.0)?;
                return Ok(deviation.map(|deviation| [weight, deviation]));
            }
            let exposure = match count {
                Some(0.0) => checked(&known, "exposure", size, &is_size)?,
                _ => checked(&known, "exposure", "from 1e-12 to 1e14 where the count is not 0", &|value| {
                    SIZES.contains(&value)
                })?,
            };
            Ok((exposure != Some(0.0)).then(|| [weight, exposure.unwrap_or(0.0)]))
        };
        (0..batch.num_rows()).map(of_row).collect()
    }
}

fn spelt(value: f64) -> String {
    if (1e-5..1e15).contains(&value.abs()) || value == 0.0 { value.to_string() } else { format!("{value:e}") }
}

impl Step for CheckRows {
    const NAME: &str = "CheckRows";

    fn schema(&self, input: &SchemaRef) -> SchemaRef {
        let mut fields = input.fields().to_vec();
        fields.splice(self.replaced(), NOTES.map(|name| Arc::new(Field::new(name, DataType::Float64, true))));
        Arc::new(Schema::new(fields))
    }

    async fn run(&self, port: &mut Port) -> Result<()> {
        let mut before = 0;
        while let Some(batch) = port.next().await? {
            let notes = self.notes(&batch, before)?;
            before += batch.num_rows();
            let kept: BooleanArray = notes.iter().map(|note| Some(note.is_some())).collect();
            let mut columns = filter_record_batch(&batch, &kept)?.columns().to_vec();
            let column = |at: usize| {
                Arc::new(Float64Array::from_iter_values(notes.iter().flatten().map(|note| note[at])))
                    as ArrayRef
            };
            columns.splice(self.replaced(), [0, 1].map(column));
            port.emit(columns).await?;
        }
        Ok(())
    }
}
