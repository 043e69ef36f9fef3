//! Brings a model's small files to the aggregates that take them.

use std::sync::Arc;

use datafusion::arrow::array::{Array, BinaryViewArray, UInt32Array};
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::{DataType, Field, SchemaBuilder, SchemaRef};
use serde::{Deserialize, Serialize};

use crate::Result;
use crate::dataflow::{Port, Step};
use crate::model::Blob;
use crate::storage::Location;

/// Adds the content of some files to every row, without copying it. A plan is too small to carry them.
#[derive(Serialize, Deserialize)]
pub(crate) struct Attach {
    folder: Location,
    columns: Vec<(String, Blob)>,
    order: Vec<String>,
}

impl Attach {
    pub(crate) fn new(folder: &Location, files: &[(&str, &Blob)]) -> Self {
        let columns = files.iter().map(|&(name, blob)| (name.to_string(), blob.clone())).collect();
        Self { folder: folder.clone(), columns, order: Vec::new() }
    }

    pub(super) fn keeping_order(self, order: &[String]) -> Self {
        Self { order: order.to_vec(), ..self }
    }
}

impl Step for Attach {
    const NAME: &str = "Attach";

    fn schema(&self, input: &SchemaRef) -> SchemaRef {
        let mut schema = SchemaBuilder::from(input.fields());
        schema.extend(self.columns.iter().map(|(name, _)| Field::new(name, DataType::BinaryView, true)));
        Arc::new(schema.finish())
    }

    fn output_order(&self) -> Vec<String> {
        self.order.clone()
    }

    async fn run(&self, port: &mut Port) -> Result<()> {
        let mut values = Vec::new();
        for (_, blob) in &self.columns {
            values.push(BinaryViewArray::from_iter_values([blob.read(&port.runtime, &self.folder).await?]));
        }
        port.hold(values.iter().map(Array::get_array_memory_size).sum());
        while let Some(batch) = port.next().await? {
            let (mut columns, first) =
                (batch.columns().to_vec(), UInt32Array::from_value(0, batch.num_rows()));
            for value in &values {
                columns.push(take(value, &first, None)?);
            }
            port.emit(columns).await?;
        }
        Ok(())
    }
}
