//! Passing on a finished job's output.
//!
//! A job whose executor dies meanwhile must run again, without repeating or losing a row. So all the output
//! is fetched before any is passed on, unless its reader can start afresh.

use std::fs::File;
use std::io::{BufReader, BufWriter, Seek};

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::arrow::ipc::reader::StreamReader;
use datafusion::arrow::ipc::writer::StreamWriter;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::{TryStreamExt, stream};

use super::fetch::Batches;
use crate::error::Result;

/// Output beyond this waits in a temporary file.
const MAX_BYTES_IN_MEMORY: usize = 64 << 20;

/// In a session's configuration: the reader runs the query again if its job is lost, so no rows need wait on
/// the driver.
pub(crate) struct Restartable;

/// Fetches all of the output now.
pub(super) async fn keep(mut batches: Batches, schema: SchemaRef) -> Result<SendableRecordBatchStream> {
    let mut spool = Spool::new(schema, MAX_BYTES_IN_MEMORY);
    while let Some(batch) = batches.try_next().await? {
        spool.push(batch)?;
    }
    spool.finish()
}

/// Fetches the output as it is read. Its files last as long as `job`.
pub(super) fn pass_on(
    batches: Batches,
    schema: SchemaRef,
    job: impl Send + 'static,
) -> SendableRecordBatchStream {
    let batches = batches.map_err(move |error| {
        let _job = &job;
        error.into()
    });
    Box::pin(RecordBatchStreamAdapter::new(schema, batches))
}

struct Spool {
    schema: SchemaRef,
    room: usize,
    first: Vec<RecordBatch>,
    rest: Option<StreamWriter<BufWriter<File>>>,
}

impl Spool {
    fn new(schema: SchemaRef, room: usize) -> Self {
        Self { schema, room, first: Vec::new(), rest: None }
    }

    fn push(&mut self, batch: RecordBatch) -> Result<()> {
        if self.room > 0 {
            // Decoded columns share one buffer, which the batch's own count would add once for each.
            let bytes = datafusion::common::utils::memory::get_record_batch_memory_size(&batch);
            self.room = self.room.saturating_sub(bytes);
            self.first.push(batch);
            return Ok(());
        }
        let mut write = || -> Result<()> {
            let writer = match &mut self.rest {
                Some(writer) => writer,
                empty => {
                    empty.insert(StreamWriter::try_new_buffered(tempfile::tempfile()?, &batch.schema())?)
                }
            };
            Ok(writer.write(&batch)?)
        };
        write().map_err(|error| error.context("cannot keep the result in a temporary file (set TMPDIR)"))
    }

    fn finish(self) -> Result<SendableRecordBatchStream> {
        let mut rest = None;
        if let Some(writer) = self.rest {
            let mut file = writer.into_inner()?.into_inner().map_err(|error| error.into_error())?;
            file.rewind()?;
            rest = Some(StreamReader::try_new(BufReader::new(file), None)?);
        }
        let batches = self.first.into_iter().map(Ok).chain(rest.into_iter().flatten());
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema, stream::iter(batches).err_into())))
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use datafusion::arrow::array::Int32Array;

    use super::*;

    #[tokio::test]
    async fn output_that_overflows_to_a_file_keeps_its_order() {
        let batch =
            |n| RecordBatch::try_from_iter([("n", Arc::new(Int32Array::from(vec![n])) as _)]).unwrap();
        let batches: Vec<_> = (0..4).map(batch).collect();
        let mut spool = Spool::new(batches[0].schema(), 1);
        batches.iter().for_each(|batch| spool.push(batch.clone()).unwrap());
        assert_eq!(spool.first.len(), 1);
        assert_eq!(spool.finish().unwrap().try_collect::<Vec<_>>().await.unwrap(), batches);
    }
}
