//! Reads any numeric or temporal column without losing digits.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, StringArray};
use datafusion::arrow::compute::{CastOptions, cast, cast_with_options};
use datafusion::arrow::datatypes::{
    DataType, Decimal128Type, Field, Float64Type, Int64Type, TimeUnit, UInt64Type,
};
use serde::{Deserialize, Serialize};

use crate::files::{Annotation, TimeSort, category, quoted, spells_missing, spelt_time};
use crate::{Error, Result};
use twox_hash::XxHash3_64;

/// What a column's type allows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Kind {
    Number,
    /// Dates, timestamps, times of day and durations, in nanoseconds.
    Time,
    Text,
}

impl Kind {
    pub(super) fn of_field(field: &Field) -> Option<Self> {
        TimeSort::of(field).map(|_| Self::Time).or_else(|| Self::of(field.data_type()))
    }

    pub(super) fn of(kind: &DataType) -> Option<Self> {
        use DataType::*;
        match kind {
            Boolean | Null => Some(Self::Number),
            _ if kind.is_numeric() => Some(Self::Number),
            Date32 | Date64 | Timestamp(..) | Time32(_) | Time64(_) | Duration(_) => Some(Self::Time),
            Utf8 | LargeUtf8 | Utf8View => Some(Self::Text),
            Dictionary(_, values) => Self::of(values).map(|_| Self::Text),
            _ => None,
        }
    }
}

/// A number as the sum of two floats, which holds a 64-bit integer exactly.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd, Serialize, Deserialize)]
pub(super) struct Wide(pub(super) f64, f64);

impl Wide {
    fn from_integer(value: i128) -> Self {
        Self(value as f64, (value - (value as f64) as i128) as f64)
    }

    pub(super) fn minus(self, origin: Self) -> f64 {
        (self.0 - origin.0) + (self.1 - origin.1)
    }
}

fn nanoseconds(kind: &DataType) -> i128 {
    use DataType::*;
    match kind {
        Date32 => 86_400_000_000_000,
        Date64 => 1_000_000,
        Timestamp(unit, _) | Time32(unit) | Time64(unit) | Duration(unit) => match unit {
            TimeUnit::Second => 1_000_000_000,
            TimeUnit::Millisecond => 1_000_000,
            TimeUnit::Microsecond => 1_000,
            TimeUnit::Nanosecond => 1,
        },
        _ => 1,
    }
}

/// A column's values; `None` for NULL, NaN and infinity. Text is parsed, and must all be of the kind.
pub(super) fn read(column: &ArrayRef, name: &str, expected: Kind) -> Result<Vec<Option<Wide>>> {
    use DataType::*;
    let noun = if expected == Kind::Time { "dates or times" } else { "numbers" };
    let kind = column.data_type();
    if column.logical_null_count() == column.len() {
        return Ok(vec![None; column.len()]);
    }
    Ok(match kind {
        Dictionary(_, values) => read(&cast(column, values)?, name, expected)?,
        Utf8 | LargeUtf8 | Utf8View if expected == Kind::Time => read_spelt_times(column, name)?,
        Utf8 | LargeUtf8 | Utf8View => {
            let parsed =
                cast_with_options(column, &Float64, &CastOptions { safe: false, ..Default::default() })
                    .map_err(|error| {
                        Error::input(format!("column `{name}` must hold {noun}, as in training: {error}"))
                    })?;
            read(&parsed, name, expected)?
        }
        _ if Kind::of(kind) != Some(expected) => {
            return Err(Error::input(format!(
                "column `{name}` must hold {noun}, as in training, not {kind}; cast it"
            )));
        }
        UInt64 => {
            column.as_primitive::<UInt64Type>().iter().map(|v| Some(Wide::from_integer(v?.into()))).collect()
        }
        Decimal128(_, scale @ 0..) => {
            column.as_primitive::<Decimal128Type>().iter().map(|v| Some(decimal(v?, *scale))).collect()
        }
        _ if expected == Kind::Time || kind == &Int64 => {
            let narrow = matches!(kind, Date32 | Time32(_));
            let integers = cast(&if narrow { cast(column, &Int32)? } else { column.clone() }, &Int64)?;
            let unit = nanoseconds(kind);
            integers
                .as_primitive::<Int64Type>()
                .iter()
                .map(|v| Some(Wide::from_integer(i128::from(v?) * unit)))
                .collect()
        }
        _ => {
            // Adding zero turns −0 into 0, so that the order of rows cannot decide a minimum's sign.
            let finite = |value: Option<f64>| {
                value.filter(|value| value.is_finite()).map(|value| Wide(value + 0.0, 0.0))
            };
            cast(column, &Float64)?.as_primitive::<Float64Type>().iter().map(finite).collect()
        }
    })
}

/// A column of numbers as floats; `None` where missing or not finite.
pub(crate) fn finite_values(column: &ArrayRef, name: &str) -> Result<Vec<Option<f64>>> {
    Ok(read(column, name, Kind::Number)?.into_iter().map(|value| Some(value?.0)).collect())
}

/// Each number or time as bytes that depend on its value alone. None for a column of anything else.
pub(crate) fn exact_values(column: &ArrayRef, field: &Field) -> Result<Option<Vec<Option<[u8; 16]>>>> {
    let Some(kind) = Kind::of_field(field).filter(|kind| *kind != Kind::Text) else { return Ok(None) };
    let bytes = |Wide(high, low)| {
        (u128::from((high + 0.0).to_bits()) << 64 | u128::from((low + 0.0).to_bits())).to_le_bytes()
    };
    Ok(Some(read(column, field.name(), kind)?.into_iter().map(|value| value.map(bytes)).collect()))
}

/// A hash of each value, as a whole number that a float holds exactly. Missing values share one.
pub(crate) fn group_numbers(column: &ArrayRef, field: &Field) -> Result<Vec<f64>> {
    let number = |bytes: Option<&[u8]>| (XxHash3_64::oneshot(bytes.unwrap_or_default()) >> 12) as f64;
    Ok(match exact_values(column, field)? {
        Some(values) => values.iter().map(|bytes| number(bytes.as_ref().map(|bytes| &bytes[..]))).collect(),
        None => read_text(column, field)?
            .as_string::<i32>()
            .iter()
            .map(|text| number(text.map(str::as_bytes)))
            .collect(),
    })
}

fn read_spelt_times(column: &ArrayRef, name: &str) -> Result<Vec<Option<Wide>>> {
    let (cells, as_sql) =
        (as_text(column, name)?, cast(column, &DataType::Timestamp(TimeUnit::Nanosecond, None))?);
    let time = |(cell, as_sql): (Option<&str>, Option<Wide>)| match cell.map(str::trim) {
        Some(text) if as_sql.is_none() && !spells_missing(text) => match spelt_time(text) {
            Some((nanoseconds, _)) => Ok(Some(Wide::from_integer(nanoseconds))),
            None => Err(Error::input(format!(
                "column `{name}` must hold dates or times, as in training, and {} is not clearly one; cast it",
                quoted(text)
            ))),
        },
        _ => Ok(as_sql),
    };
    cells.as_string::<i32>().iter().zip(read(&as_sql, name, Kind::Time)?).map(time).collect()
}

/// A decimal that fits a float is the same number as when it is read from text.
fn decimal(digits: i128, scale: i8) -> Wide {
    let unit = 10i128.pow(scale as u32);
    if digits.unsigned_abs() < 1 << 53 {
        return Wide(digits as f64 / unit as f64, 0.0);
    }
    let (whole, fraction) = (Wide::from_integer(digits / unit), (digits % unit) as f64 / unit as f64);
    let rounded = whole.0 + (whole.1 + fraction);
    Wide(rounded, (whole.0 - rounded) + (whole.1 + fraction))
}

/// A training column's values as categories: trimmed, and NULL where they are empty or stand for no value.
pub(super) fn read_text(column: &ArrayRef, field: &Field) -> Result<ArrayRef> {
    let (cells, has_missing_words) = (as_text(column, field.name())?, Annotation::MissingWords.is_on(field));
    let cells = cells.as_string::<i32>().iter();
    let cells = cells.map(|cell| cell.filter(|text| !(has_missing_words && spells_missing(text.trim()))));
    Ok(Arc::new(cells.map(|cell| category(cell?)).collect::<StringArray>()))
}

pub(super) fn as_text(column: &ArrayRef, name: &str) -> Result<ArrayRef> {
    let refuse = || {
        Error::input(format!(
            "column `{name}` must hold categories, as in training, not {}",
            column.data_type()
        ))
    };
    Kind::of(column.data_type()).ok_or_else(refuse)?;
    cast(column, &DataType::Utf8).map_err(|_| refuse())
}
