//! Hive partitions: folders named `column=value`.
//!
//! DataFusion gives every partition column that it finds the type text, and reads Hive's NULL as a word.

use std::collections::HashMap;
use std::fmt::Write;

use datafusion::arrow::array::{Array, ArrayRef, StringArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Schema, TimeUnit};
use datafusion::common::ScalarValue;
use datafusion::common::cast::as_string_array;
use percent_encoding::percent_decode_str;

use super::annotations::{Annotation, TimeSort};
use super::cells::spelt_time;
use super::names::quoted;
use super::options::{ColumnHints, ReadOptions, Role, is_among};
use super::source_file::SourceFile;
use crate::storage::Location;
use crate::{Error, Result};

const NULL: &str = "__HIVE_DEFAULT_PARTITION__";

/// The partition columns of a table, and each file's values.
pub(super) struct Partitions {
    pub(super) fields: Vec<FieldRef>,
    pub(super) values: Vec<Vec<ScalarValue>>,
}

impl Partitions {
    /// Folders at or above `root` count only if the caller asks for their column, as when one day of a
    /// table is scored. A column that the files hold themselves is theirs.
    pub(super) fn of(
        root: &Location,
        files: &[SourceFile],
        stored: &Schema,
        options: &ReadOptions,
        hints: &ColumnHints,
    ) -> Result<Self> {
        let root_depth = root.path().parts().count();
        let mut keys = Vec::new();
        let mut by_file = Vec::new();
        for file in files {
            let mut found = HashMap::new();
            for (depth, key, value) in folders(&file.location) {
                if stored.index_of(&key).is_err() && (depth >= root_depth || hints.asks_for(&key)) {
                    if !keys.contains(&key) {
                        keys.push(key.clone());
                    }
                    found.insert(key, value);
                }
            }
            by_file.push(found);
        }

        let names: Vec<_> =
            stored.fields().iter().map(|field| field.name()).chain(&keys).map(String::as_str).collect();
        let mut partitions = Self { fields: Vec::new(), values: vec![Vec::new(); files.len()] };
        for key in &keys {
            if let Some(outside) = by_file.iter().position(|found| !found.contains_key(key)) {
                log::warn!(
                    "{} is in no {key}= folder, so its {} is NULL",
                    files[outside].location,
                    quoted(key)
                );
            }
            let role = if is_among(key, &options.text_columns, &names) {
                Role::Text
            } else if is_among(key, &options.numeric_columns, &names) {
                Role::Numeric
            } else {
                hints.role(key, &names)
            };
            let texts: StringArray = by_file.iter().map(|found| found.get(key)?.as_deref()).collect();
            let spelt =
                sort_of_times(&texts).filter(|_| ![Role::Text, Role::Numeric, Role::Target].contains(&role));
            let column = typed(texts, if spelt.is_some() { Role::Used } else { role })
                .map_err(|error| error.context(format!("the partition {}", quoted(key))))?;
            let mut field = Field::new(key, column.data_type().clone(), true);
            if let Some(sort) = spelt.filter(|_| column.data_type().is_string()) {
                Annotation::SpeltTime.put(&mut field, sort.name());
            }
            partitions.fields.push(field.into());
            for (file, values) in partitions.values.iter_mut().enumerate() {
                values.push(ScalarValue::try_from_array(&column, file)?);
            }
        }
        Ok(partitions)
    }
}

/// The depth, column and value of each partition folder above a file.
pub(super) fn folders(file: &Location) -> impl Iterator<Item = (usize, String, Option<String>)> {
    let (folder, _) = file.path().as_ref().rsplit_once('/').unwrap_or_default();
    folder.split('/').enumerate().filter_map(|(depth, name)| {
        let (key, value) = name.split_once('=').filter(|(key, _)| !key.is_empty())?;
        Some((depth, unescape(key), (value != NULL).then(|| unescape(value))))
    })
}

/// If every value is a time, as in `month=2024-01`. Such a column may be text to SQL, but not to a model.
fn sort_of_times(texts: &StringArray) -> Option<TimeSort> {
    let mut sorts = texts.iter().flatten().map(|text| Some(spelt_time(text)?.1));
    sorts.next()?.filter(|first| sorts.all(|sort| sort == Some(*first)))
}

/// The narrowest type that spells every value back as it is, so that `month=01` stays text.
fn typed(texts: StringArray, role: Role) -> Result<ArrayRef> {
    let instant = |zone: Option<&str>| DataType::Timestamp(TimeUnit::Microsecond, zone.map(Into::into));
    let numbers = [DataType::Int64, DataType::Float64, DataType::Boolean];
    let times = [DataType::Date32, instant(None), instant(Some("UTC"))];
    let candidates = match role {
        Role::Text => Vec::new(),
        Role::Numeric | Role::Target => numbers.to_vec(),
        Role::Time => times.to_vec(),
        Role::Used | Role::Unused => [numbers, times].concat(),
    };
    let mut readable = None;
    for data_type in &candidates {
        let values = cast(&texts, data_type)?;
        if values.null_count() > texts.null_count() {
            continue;
        }
        let spelt = cast(&values, &DataType::Utf8)?;
        let same = |(spelt, text): (Option<&str>, Option<&str>)| {
            spelt.zip(text).is_none_or(|(spelt, text)| spelt.eq_ignore_ascii_case(&as_arrow_spells(text)))
        };
        if as_string_array(&spelt)?.iter().zip(&texts).all(same) {
            return Ok(values);
        }
        // A date would drop the time of day.
        if *data_type != DataType::Date32 {
            readable.get_or_insert(values);
        }
    }
    match (role, readable) {
        (Role::Numeric | Role::Time, Some(values)) => Ok(values),
        (Role::Numeric | Role::Time, None) => {
            let values = cast(&texts, &candidates[1])?;
            let odd =
                (0..texts.len()).find(|file| texts.is_valid(*file) && values.is_null(*file)).unwrap_or(0);
            let expected = if role == Role::Time { "date" } else { "number" };
            Err(Error::input(format!("{} is not a {expected}", quoted(texts.value(odd)))))
        }
        _ => Ok(std::sync::Arc::new(texts)),
    }
}

/// pyarrow writes a timestamp with a space, and with a fraction even if it is zero.
fn as_arrow_spells(text: &str) -> String {
    let without_zeros =
        |clock: &str| clock.trim_end_matches('0').strip_suffix('.').unwrap_or(clock).to_owned();
    match text.split_once(' ') {
        Some((date, clock)) => match clock.strip_suffix('Z') {
            Some(clock) => format!("{date}T{}Z", without_zeros(clock)),
            None => format!("{date}T{}", without_zeros(clock)),
        },
        None => text.into(),
    }
}

/// The name of a partition's folder. It is one name, whatever the value holds.
pub(super) fn folder_name(column: &str, value: Option<&str>) -> String {
    let value = value.map_or(NULL.into(), |value| escape(value, value == NULL));
    format!("{}={value}", escape(column, column.starts_with(['.', '~'])))
}

fn escape(text: &str, escape_first: bool) -> String {
    let mut escaped = String::with_capacity(text.len());
    for (position, character) in text.char_indices() {
        let reserved = character.is_ascii_control() || "\"#%'*/:=?\\{}[]^<>|".contains(character);
        if reserved || (position == 0 && escape_first) {
            // Writing to a string cannot fail.
            let _ = write!(escaped, "%{:02X}", u32::from(character));
        } else {
            escaped.push(character);
        }
    }
    escaped
}

fn unescape(text: &str) -> String {
    percent_decode_str(text).decode_utf8().map_or_else(|_| text.into(), String::from)
}
