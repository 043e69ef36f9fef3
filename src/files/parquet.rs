//! Reads the footers of Parquet files, and merges their schemas.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::datasource::physical_plan::parquet::metadata::DFParquetMetadata;
use datafusion::error::DataFusionError;
use datafusion::execution::SessionState;
use datafusion::logical_expr::type_coercion::binary::{binary_numeric_coercion, type_union_coercion};
use datafusion::parquet::arrow::parquet_to_arrow_schema;
use futures::{StreamExt, stream};
use object_store::{ObjectMeta, ObjectStore};

use super::names::quoted;
use super::options::{ColumnHints, Role};
use super::table::Parts;
use crate::storage::Location;
use crate::{Error, Result};

const CONCURRENT_FOOTERS: usize = 32;
/// Most footers fit, and then take one request.
const FOOTER_BYTES: usize = 64 << 10;

/// Checks that every file is whole, and that together they make a table.
pub(super) async fn inspect(
    root: &Location,
    objects: &[ObjectMeta],
    hints: &ColumnHints,
    state: &SessionState,
) -> Result<Parts> {
    let store = root.store(state.runtime_env())?;
    let footers: Vec<_> = objects.iter().map(|object| read_footer(store.as_ref(), root, object)).collect();
    let mut footers = stream::iter(footers).buffered(CONCURRENT_FOOTERS);
    let mut columns = Columns::default();
    let mut files = Vec::new();
    while let Some(footer) = footers.next().await {
        let (schema, rows) = footer?;
        let object = &objects[files.len()];
        columns.merge(&schema, &root.with_path(object.location.clone()), hints)?;
        files.push((object.clone(), rows));
    }
    Ok(Parts { store: root.store_url(), schema: Arc::new(columns.into_schema(files.len())), files })
}

async fn read_footer(store: &dyn ObjectStore, root: &Location, object: &ObjectMeta) -> Result<(Schema, u64)> {
    let file = root.with_path(object.location.clone());
    let damaged = |detail: &dyn std::fmt::Display| {
        Error::input(format!(
            "{file} is not a whole Parquet file; it may be truncated, so copy it again ({detail})"
        ))
    };
    let reader = DFParquetMetadata::new(store, object).with_metadata_size_hint(Some(FOOTER_BYTES));
    let metadata = reader.fetch_metadata().await.map_err(|error| match error {
        DataFusionError::ObjectStore(error) => file.explain(*error),
        other => damaged(&other.message()),
    })?;
    let footer = metadata.file_metadata();
    let schema = parquet_to_arrow_schema(footer.schema_descr(), footer.key_value_metadata())
        .map_err(|error| Error::input(format!("{file} has a column that cannot be read: {error}")))?;
    let mut rows = 0_u64;
    for group in metadata.row_groups() {
        let group_rows = u64::try_from(group.num_rows()).map_err(|_| damaged(&"a negative row count"))?;
        rows = rows.saturating_add(group_rows);
        for chunk in group.columns() {
            let start = chunk.dictionary_page_offset().unwrap_or(chunk.data_page_offset());
            let end = u64::try_from(start).ok().zip(u64::try_from(chunk.compressed_size()).ok());
            if end.is_none_or(|(start, length)| start + length > object.size) {
                return Err(damaged(&"its footer points past its end"));
            }
        }
    }
    Ok((schema, rows))
}

/// The union of the files' columns, in the order they were first seen.
#[derive(Default)]
struct Columns {
    columns: Vec<Column>,
    indices: HashMap<String, usize>,
}

struct Column {
    name: String,
    data_type: DataType,
    /// The file that gave it its type.
    origin: Location,
    file_count: usize,
}

impl Columns {
    fn merge(&mut self, schema: &Schema, file: &Location, hints: &ColumnHints) -> Result<()> {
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
                let (name, data_type) = (name.clone(), found.clone());
                self.columns.push(Column { name, data_type, origin: file.clone(), file_count: 1 });
                continue;
            };
            let may_be_text = || {
                matches!(hints.role(name, &names), Role::Unused | Role::Text)
                    && !found.is_nested()
                    && !column.data_type.is_nested()
            };
            let Some(merged) =
                common_type(&column.data_type, found).or_else(|| may_be_text().then_some(DataType::Utf8))
            else {
                return Err(Error::input(format!(
                    "column {} is {} in {} but {found} in {file}; write it with one type, or read the files apart",
                    quoted(name),
                    column.data_type,
                    column.origin
                )));
            };
            if column.data_type.is_null() {
                column.origin = file.clone();
            }
            column.data_type = merged;
            column.file_count += 1;
        }
        Ok(())
    }

    fn into_schema(self, file_count: usize) -> Schema {
        let field = |column: Column| {
            if column.file_count < file_count {
                log::warn!(
                    "column {} is in only {} of {file_count} files, such as {}; it is NULL in the others",
                    quoted(&column.name),
                    column.file_count,
                    column.origin
                );
            }
            Field::new(column.name, column.data_type, true)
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
