//! Makes columns of a table's types from values in PostgreSQL's formats.

use std::sync::Arc;

use bytes::Bytes;
use datafusion::arrow::array::{ArrayRef, BinaryArray, ListBuilder, RecordBatch, StringArray, StringBuilder};
use datafusion::arrow::compute::{CastOptions, cast_with_options};
use datafusion::arrow::datatypes::{DataType, SchemaRef};

use super::records::Record;
use crate::server::failure::{Answer, Failure};
use crate::server::parameters::{binary_as_text, binary_items, text_items, with_clock_in_words};
use crate::server::rows::postgresql_type;
use crate::server::wire::{Body, utf8};

/// `earlier` counts the rows before these.
pub(super) fn batch(
    records: &[Record],
    earlier: usize,
    schema: &SchemaRef,
    is_binary: bool,
) -> Answer<RecordBatch> {
    let mut columns = Vec::new();
    for (position, field) in schema.fields().iter().enumerate() {
        let values: Vec<_> = records.iter().map(|record| record[position].clone()).collect();
        let convert = |values: &[Option<Bytes>]| column(values, field.data_type(), is_binary);
        columns.push(convert(&values).map_err(|whole| {
            let first =
                values.chunks(1).enumerate().find_map(|(row, value)| Some((row, convert(value).err()?)));
            let (row, cause) = first.unwrap_or((0, whole));
            let place = format!("row {}, column `{}`", earlier + row + 1, field.name());
            Failure::new("22P02", format!("COPY added nothing: {place}: {}", cause.message))
        })?);
    }
    Ok(RecordBatch::try_new(Arc::clone(schema), columns)?)
}

fn column(values: &[Option<Bytes>], kind: &DataType, is_binary: bool) -> Answer<ArrayRef> {
    let sent = postgresql_type(kind)?;
    let text = |value: &Bytes| -> Answer<String> {
        Ok(match (sent.name(), is_binary) {
            ("timestamptz", true) => binary_as_text("timestamptz", value.clone())? + "+00:00",
            (name, true) => binary_as_text(name, value.clone())?,
            ("interval", false) => with_clock_in_words(utf8(value)?),
            ("text" | "varchar", false) => utf8(value)?.into(),
            (_, false) => utf8(value)?.trim().into(),
        })
    };
    let given: ArrayRef = if let Some(item) = sent.name().strip_prefix('_') {
        let mut lists = ListBuilder::new(StringBuilder::new());
        for value in values {
            let items = |value: &Bytes| match is_binary {
                true => binary_items(item, Body(value.clone())),
                false => text_items(utf8(value)?),
            };
            lists.append_option(value.as_ref().map(items).transpose()?);
        }
        Arc::new(lists.finish())
    } else if sent.name() == "bytea" {
        let bytes = |value: &Bytes| if is_binary { Ok(value.to_vec()) } else { from_hex(value) };
        Arc::new(
            values
                .iter()
                .map(|value| value.as_ref().map(bytes).transpose())
                .collect::<Answer<BinaryArray>>()?,
        )
    } else {
        Arc::new(
            values
                .iter()
                .map(|value| value.as_ref().map(text).transpose())
                .collect::<Answer<StringArray>>()?,
        )
    };
    Ok(cast_with_options(&given, kind, &CastOptions { safe: false, ..CastOptions::default() })?)
}

fn from_hex(text: &[u8]) -> Answer<Vec<u8>> {
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    let pair = |pair: &[u8]| Some((digit(&pair[0])? * 16 + digit(pair.get(1)?)?) as u8);
    let bytes = text.strip_prefix(b"\\x").and_then(|digits| digits.chunks(2).map(pair).collect());
    bytes.ok_or_else(|| Failure::new("22P02", "bytes are written as \\x and hexadecimal digits"))
}
