//! What pandas keeps in a Parquet file's metadata and not in its values: indexes, and periods.

use std::sync::Arc;

use chrono::{Months, NaiveDate};
use datafusion::arrow::array::{ArrayRef, AsArray, Int64Array, RecordBatch};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Date32Type, Field, Int64Type, Schema, SchemaRef, TimeUnit};
use serde_json::Value;

use super::annotations::{Annotation, TimeSort};
use super::names::quoted;
use super::options::{ColumnHints, is_among};
use crate::{Error, Result};

/// How to get a data frame's columns from those of its file.
#[derive(Clone)]
pub(super) struct Frame {
    pub(super) schema: SchemaRef,
    periods: Vec<(usize, Period)>,
    /// The start and step of a named index that is stored as a range. It becomes the last column.
    range: Option<(i64, i64)>,
}

/// What a period's number counts, since 1970.
#[derive(Clone, Copy)]
enum Period {
    Years,
    Months(i64),
    /// That end this many days after Sunday.
    Weeks(i64),
    Days,
    Microseconds(i64),
}

impl Frame {
    pub(super) fn new(stored: &Schema, rows: u64, hints: &ColumnHints) -> Self {
        let metadata =
            stored.metadata().get("pandas").and_then(|json| serde_json::from_str::<Value>(json).ok());
        let indexes =
            metadata.as_ref().and_then(|all| all["index_columns"].as_array()).map_or(&[][..], Vec::as_slice);
        let (mut fields, mut periods, mut range) = (Vec::new(), Vec::new(), None);
        for (position, field) in stored.fields().iter().enumerate() {
            let (mut field, name) = (field.as_ref().clone(), field.name());
            // These are fastparquet's names for an index that has none.
            if (name == "index" || name.starts_with("level_")) && indexes.iter().any(|index| index == name) {
                Annotation::RowLabel.put(&mut field, "true");
            }
            if let Some(period) = Period::of(&field).filter(|_| !is_among(name, &hints.untimed, &[])) {
                field = Field::new(name, period.data_type(), true);
                if let Some(sort) = TimeSort::of(&field) {
                    Annotation::SpeltTime.put(&mut field, sort.name());
                }
                periods.push((position, period));
            }
            fields.push(field);
        }
        if let [index] = indexes
            && let Some(name) = index["name"].as_str().filter(|name| stored.index_of(name).is_err())
            && let [Some(start), Some(stop), Some(step)] =
                ["start", "stop", "step"].map(|key| index[key].as_i64())
        {
            let [from, to, by] = [start, stop, step].map(i128::from);
            // A part of a data set has the whole frame's range, and then nothing says which rows it holds.
            if by != 0 && (to - from + by - by.signum()) / by == i128::from(rows) {
                let mut field = Field::new(name, DataType::Int64, true);
                if name == "index" {
                    Annotation::RowLabel.put(&mut field, "true");
                }
                fields.push(field);
                range = Some((start, step));
            }
        }
        Self { schema: Arc::new(Schema::new(fields)), periods, range }
    }

    pub(super) fn is_as_stored(&self) -> bool {
        self.periods.is_empty() && self.range.is_none()
    }

    /// `first_row` is the position in the file of the first of the `stored` rows.
    pub(super) fn rows(&self, stored: &RecordBatch, first_row: i64) -> Result<RecordBatch> {
        let mut columns = stored.columns().to_vec();
        for &(position, period) in &self.periods {
            let out_of_range = || {
                Error::input(format!(
                    "column {} has a period past every date",
                    quoted(self.schema.field(position).name())
                ))
            };
            let starts: Int64Array = columns[position]
                .as_primitive::<Int64Type>()
                .try_unary(|number| period.start(number).ok_or_else(out_of_range))?;
            columns[position] = cast(&starts, &period.data_type())?;
        }
        columns.extend(self.range.map(|(start, step)| {
            let rows = first_row..first_row + stored.num_rows() as i64;
            Arc::new(Int64Array::from_iter_values(rows.map(|row| start.wrapping_add(step.wrapping_mul(row)))))
                as ArrayRef
        }));
        Ok(RecordBatch::try_new(self.schema.clone(), columns)?)
    }
}

impl Period {
    fn of(field: &Field) -> Option<Self> {
        const WEEKDAYS: [&str; 7] = ["SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT"];
        if field.extension_type_name() != Some("pandas.period") || field.data_type() != &DataType::Int64 {
            return None;
        }
        let metadata: Value = serde_json::from_str(field.extension_type_metadata()?).ok()?;
        let frequency = metadata["freq"].as_str()?.trim_start_matches(|first: char| first.is_ascii_digit());
        // A fiscal quarter is read by its label, as it is in CSV.
        Some(match frequency.split_once('-').unwrap_or((frequency, "SUN")) {
            ("Y" | "A" | "YE", _) => Self::Years,
            ("Q" | "QE", _) => Self::Months(3),
            ("M" | "ME", _) => Self::Months(1),
            ("W", last) => Self::Weeks(WEEKDAYS.iter().position(|day| *day == last)? as i64),
            ("D", _) => Self::Days,
            ("h" | "H", _) => Self::Microseconds(3_600_000_000),
            ("min" | "T", _) => Self::Microseconds(60_000_000),
            ("s" | "S", _) => Self::Microseconds(1_000_000),
            ("ms" | "L", _) => Self::Microseconds(1000),
            ("us" | "U", _) => Self::Microseconds(1),
            _ => {
                log::warn!(
                    "column {} holds periods of `{frequency}`, which are read as their numbers",
                    quoted(field.name())
                );
                return None;
            }
        })
    }

    fn data_type(self) -> DataType {
        match self {
            Self::Years => DataType::Int64,
            Self::Microseconds(_) => DataType::Timestamp(TimeUnit::Microsecond, None),
            _ => DataType::Date32,
        }
    }

    /// In the unit of [`Self::data_type`].
    fn start(self, number: i64) -> Option<i64> {
        match self {
            Self::Years => number.checked_add(1970),
            Self::Months(length) => {
                let since_year_zero =
                    u32::try_from(number.checked_mul(length)?.checked_add(1970 * 12)?).ok()?;
                let day =
                    NaiveDate::from_ymd_opt(0, 1, 1)?.checked_add_months(Months::new(since_year_zero))?;
                Some(Date32Type::from_naive_date(day).into())
            }
            Self::Weeks(last) => number.checked_mul(7)?.checked_add(last - 10),
            Self::Days => Some(number),
            Self::Microseconds(length) => number.checked_mul(length),
        }
    }
}
