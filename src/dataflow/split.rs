//! Cuts batches of heavy rows short, so that an idle thread can take a partition over between them.

use std::sync::Arc;

use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::SchemaRef;
use serde::{Deserialize, Serialize};

use super::{Port, Step};
use crate::Result;

const BATCH_BYTES: usize = 128 << 10;

/// Passes experts on a few at a time.
#[derive(Serialize, Deserialize)]
pub(crate) struct SplitBatches {}

impl Step for SplitBatches {
    const NAME: &str = "SplitBatches";

    fn schema(&self, input: &SchemaRef) -> SchemaRef {
        Arc::clone(input)
    }

    async fn run(&self, port: &mut Port) -> Result<()> {
        while let Some(batch) = port.next().await? {
            let largest = batch["expert"].as_binary::<i64>().offsets().lengths().max();
            let at_once = BATCH_BYTES.div_ceil(largest.unwrap_or(0).max(1));
            for first in (0..batch.num_rows()).step_by(at_once) {
                let few = batch.slice(first, at_once.min(batch.num_rows() - first));
                port.emit(few.columns().to_vec()).await?;
            }
        }
        Ok(())
    }
}
