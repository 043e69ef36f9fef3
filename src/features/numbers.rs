//! Reads any numeric or temporal column without losing digits.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, StringArray};
use datafusion::arrow::compute::{CastOptions, cast, cast_with_options};
use datafusion::arrow::datatypes::{DataType, Decimal128Type, Float64Type, Int64Type, TimeUnit, UInt64Type};
use serde::{Deserialize, Serialize};

use crate::files::category;
use crate::{Error, Result};

/// What a column's type allows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Kind {
    Number,
    /// Dates, timestamps, times of day and durations, in nanoseconds.
    Time,
    Text,
}

impl Kind {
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
        Utf8 | LargeUtf8 | Utf8View => {
            let wanted = if expected == Kind::Time { Timestamp(TimeUnit::Nanosecond, None) } else { Float64 };
            let parsed =
                cast_with_options(column, &wanted, &CastOptions { safe: false, ..Default::default() })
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

/// A column's values as categories: trimmed, and NULL where they spell a missing value.
pub(super) fn read_text(column: &ArrayRef, name: &str) -> Result<ArrayRef> {
    let refuse = || {
        Error::input(format!(
            "column `{name}` must hold categories, as in training, not {}",
            column.data_type()
        ))
    };
    Kind::of(column.data_type()).ok_or_else(refuse)?;
    let cells = cast(column, &DataType::Utf8).map_err(|_| refuse())?;
    Ok(Arc::new(cells.as_string::<i32>().iter().map(|cell| category(cell?)).collect::<StringArray>()))
}
