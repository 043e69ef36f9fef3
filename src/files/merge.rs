//! One schema from those of many Parquet files.

use std::collections::HashMap;

use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::logical_expr::type_coercion::binary::{binary_numeric_coercion, type_union_coercion};

use super::annotations::Annotation;
use super::names::quoted;
use super::options::{ColumnHints, Role};
use crate::storage::Location;
use crate::{Error, Result};

/// The union of the files' columns, in the order they were first seen.
#[derive(Default)]
pub(super) struct Columns {
    columns: Vec<Column>,
    indices: HashMap<String, usize>,
}

struct Column {
    /// With the annotations that the first file gave it.
    field: Field,
    /// The file that gave it its type.
    origin: Location,
    file_count: usize,
}

impl Columns {
    pub(super) fn merge(&mut self, schema: &Schema, file: &Location, hints: &ColumnHints) -> Result<()> {
        let names: Vec<_> = schema.fields().iter().map(|field| field.name().as_str()).collect();
        let mut sorted = names.clone();
        sorted.sort_unstable();
        if let Some(twins) = sorted.windows(2).find(|pair| pair[0] == pair[1]) {
            return Err(Error::input(format!(
                "{file} has two columns named {}; rename one",
                quoted(twins[0])
            )));
        }
        for field in schema.fields() {
            let name = field.name();
            let found = match field.data_type() {
                DataType::Dictionary(_, values) => values,
                other => other,
            };
            let index = *self.indices.entry(name.clone()).or_insert(self.columns.len());
            let Some(column) = self.columns.get_mut(index) else {
                let mut own = Field::new(name, found.clone(), true);
                for annotation in Annotation::ALL {
                    annotation.value(field).into_iter().for_each(|value| annotation.put(&mut own, value));
                }
                self.columns.push(Column { field: own, origin: file.clone(), file_count: 1 });
                continue;
            };
            let may_be_text = || {
                matches!(hints.role(name, &names), Role::Unused | Role::Text)
                    && !found.is_nested()
                    && !column.field.data_type().is_nested()
            };
            let Some(merged) = common_type(column.field.data_type(), found)
                .or_else(|| may_be_text().then_some(DataType::Utf8))
            else {
                return Err(Error::input(format!(
                    "column {} is {} in {} but {found} in {file}; write it with one type, or read the files apart",
                    quoted(name),
                    column.field.data_type(),
                    column.origin
                )));
            };
            if column.field.data_type().is_null() {
                column.origin = file.clone();
            }
            column.field.set_data_type(merged);
            column.file_count += 1;
        }
        Ok(())
    }

    pub(super) fn into_schema(self, file_count: usize) -> Schema {
        let field = |column: Column| {
            if column.file_count < file_count {
                log::warn!(
                    "column {} is in only {} of {file_count} files, such as {}; it is NULL in the others",
                    quoted(column.field.name()),
                    column.file_count,
                    column.origin
                );
            }
            column.field
        };
        Schema::new(self.columns.into_iter().map(field).collect::<Vec<_>>())
    }
}

/// A type that holds the values of both, if they are the same kind of thing.
fn common_type(a: &DataType, b: &DataType) -> Option<DataType> {
    use DataType::{Date32, Date64, Float64, Null, Timestamp, Utf8};
    match (a, b) {
        _ if a == b => Some(a.clone()),
        (Null, other) | (other, Null) => Some(other.clone()),
        _ if a.is_numeric() && b.is_numeric() && (a.is_floating() || b.is_floating()) => Some(Float64),
        _ if a.is_numeric() && b.is_numeric() => binary_numeric_coercion(a, b),
        _ if a.is_string() && b.is_string() => Some(Utf8),
        (Timestamp(unit, zone), Timestamp(other_unit, other_zone)) => {
            // Each file keeps its own instants: only times without a zone need one, and they are taken as UTC.
            let zone = if zone == other_zone { zone.clone() } else { Some("UTC".into()) };
            Some(Timestamp(*unit.max(other_unit), zone))
        }
        (instant @ Timestamp(..), Date32 | Date64) | (Date32 | Date64, instant @ Timestamp(..)) => {
            Some(instant.clone())
        }
        _ if (a.is_nested() && b.is_nested()) || (a.is_temporal() && b.is_temporal()) => {
            type_union_coercion(a, b)
        }
        _ if a.is_binary() && b.is_binary() => type_union_coercion(a, b),
        _ => None,
    }
}
