//! A series' key as one text: the JSON list of its columns' values, each spelt the same whatever its type.

use std::borrow::Cow;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, StringArray, StringBuilder};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::DataType;

use super::matching::unescaped;
use crate::Result;
use crate::files::quoted;

/// Without the zeros that a float or a decimal writes after its point.
pub(super) fn shortest(number: &str) -> &str {
    if number.contains('.') && !number.contains('e') {
        number.trim_end_matches('0').trim_end_matches('.')
    } else {
        number
    }
}

pub(crate) fn key_texts(columns: &[ArrayRef], rows: usize) -> Result<StringArray> {
    let texts = columns.iter().map(|column| cast(column, &DataType::Utf8)).collect::<Result<Vec<_>, _>>()?;
    let (mut keys, mut values, mut last, mut key) =
        (StringBuilder::new(), Vec::new(), Vec::new(), "[]".to_string());
    for row in 0..rows {
        values.clear();
        values.extend(texts.iter().zip(columns).map(|(text, column)| {
            let value = text.is_valid(row).then(|| text.as_string::<i32>().value(row))?;
            Some(if column.data_type().is_numeric() { shortest(value) } else { unescaped(value) })
        }));
        if values != last {
            key = serde_json::to_string(&values)?;
            std::mem::swap(&mut values, &mut last);
        }
        keys.append_value(&key);
    }
    Ok(keys.finish())
}

/// Each column's value.
pub(crate) fn key_values(key: &str) -> Vec<Option<String>> {
    serde_json::from_str(key).unwrap_or_default()
}

/// For a message.
pub(crate) fn key_in_words(key: &str) -> String {
    let values = key_values(key)
        .into_iter()
        .map(|value| value.map_or(Cow::from("NULL"), |value| quoted(&value).into()));
    values.collect::<Vec<_>>().join(", ")
}
