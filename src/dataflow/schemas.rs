//! The schemas of steps.

use std::io::Cursor;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::arrow::ipc::reader::StreamReader;
use datafusion::arrow::ipc::writer::StreamWriter;
use datafusion::error::Result as PlanResult;
use datafusion::physical_expr::expressions::col;
use datafusion::physical_expr::{LexOrdering, PhysicalSortExpr};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

pub(crate) fn schema_of<'a>(columns: impl IntoIterator<Item = (&'a str, DataType)>) -> SchemaRef {
    Arc::new(Schema::new(
        columns.into_iter().map(|(name, kind)| Field::new(name, kind, true)).collect::<Vec<_>>(),
    ))
}

/// The output of a step that only reports to the driver.
pub(crate) fn findings_schema() -> SchemaRef {
    schema_of([("finding", DataType::LargeUtf8)])
}

/// A schema among a step's fields. It travels as an empty IPC stream.
#[derive(Clone)]
pub(crate) struct StoredSchema(pub(crate) SchemaRef);

impl Serialize for StoredSchema {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let stream = StreamWriter::try_new(Vec::new(), &self.0).and_then(StreamWriter::into_inner);
        stream.map_err(serde::ser::Error::custom)?.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for StoredSchema {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let stream = StreamReader::try_new(Cursor::new(Vec::<u8>::deserialize(deserializer)?), None);
        Ok(Self(stream.map_err(serde::de::Error::custom)?.schema()))
    }
}

pub(super) fn ascending(schema: &Schema, columns: &[impl AsRef<str>]) -> PlanResult<Option<LexOrdering>> {
    let keys = columns.iter().map(|name| Ok(PhysicalSortExpr::new_default(col(name.as_ref(), schema)?)));
    Ok(LexOrdering::new(keys.collect::<PlanResult<Vec<_>>>()?))
}
