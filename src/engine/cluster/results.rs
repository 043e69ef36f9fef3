//! Fetching a finished job's output from the executors.
//!
//! A job whose executor dies meanwhile must run again, without repeating or losing a row. So all the output
//! is fetched before any is passed on, unless its reader can start afresh.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{BufReader, BufWriter, Seek};
use std::sync::Arc;

use ballista_core::serde::protobuf::PartitionLocation;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::arrow::ipc::reader::StreamReader;
use datafusion::arrow::ipc::writer::StreamWriter;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};

use super::client::Setback;
use super::peers::Peers;
use crate::error::{Error, Result};

/// Output beyond this waits in a temporary file.
const MAX_BYTES_IN_MEMORY: usize = 64 << 20;
const CONCURRENT_FETCHES: usize = 4;
const LOST_OUTPUT: &str = "an executor with part of the result cannot be reached";

/// In a session's configuration: the reader runs the query again after [`is_lost_output`], so no rows need
/// wait on the driver.
pub(crate) struct Restartable;

pub(crate) fn is_lost_output(error: &Error) -> bool {
    error.to_string().ends_with(LOST_OUTPUT)
}

type Batches = BoxStream<'static, Result<RecordBatch, Setback>>;

/// The output's partitions, one after another.
pub(super) fn batches(peers: Arc<Peers>, locations: Vec<PartitionLocation>) -> Batches {
    let openings: Vec<_> = latest(locations).map(|location| open(Arc::clone(&peers), location)).collect();
    stream::iter(openings).buffered(CONCURRENT_FETCHES).try_flatten().boxed()
}

/// Fetches all of the output now.
pub(super) async fn keep(
    mut batches: Batches,
    schema: SchemaRef,
) -> Result<SendableRecordBatchStream, Setback> {
    let mut spool = Spool::new(schema, MAX_BYTES_IN_MEMORY);
    while let Some(batch) = batches.try_next().await? {
        spool.push(batch)?;
    }
    Ok(spool.finish()?)
}

/// Fetches the output as it is read. Its files last as long as `job`.
pub(super) fn pass_on(
    batches: Batches,
    schema: SchemaRef,
    job: impl Send + 'static,
) -> SendableRecordBatchStream {
    let batches = batches.map_err(move |setback| {
        let _job = &job;
        match setback {
            Setback::Fatal(error) => error.into(),
            Setback::Lost(why) | Setback::Unsuitable(why) => Error::failed(why).into(),
        }
    });
    Box::pin(RecordBatchStreamAdapter::new(schema, batches))
}

/// The non-empty partitions in order. One that was computed again after a fault is listed twice.
fn latest(locations: Vec<PartitionLocation>) -> impl Iterator<Item = PartitionLocation> {
    let number = |location: &PartitionLocation| location.partition_id.as_ref().map(|id| id.partition_id);
    let by_number: BTreeMap<_, _> =
        locations.into_iter().map(|location| (number(&location), location)).collect();
    by_number
        .into_values()
        .filter(|location| location.partition_stats.as_ref().is_none_or(|stats| stats.num_rows != 0))
}

async fn open(peers: Arc<Peers>, location: PartitionLocation) -> Result<Batches, Setback> {
    let layout = location.layout();
    let (Some(executor), Some(partition)) = (location.executor_meta, location.partition_id) else {
        return Err(Error::failed("the scheduler did not say where the job's output is").into());
    };
    let mut client =
        peers.connect(&executor.host, executor.port as u16).await.map_err(unreachable_executor)?;
    let use_flight = false; // The file's own blocks need no decoding on the executor, and keep dictionaries.
    let batches =
        client.fetch_partition(&executor.id, &partition.into(), location.file_id, layout, use_flight).await;
    Ok(batches.map_err(unreachable_executor)?.map_err(unreachable_executor).boxed())
}

fn unreachable_executor(error: impl std::fmt::Display) -> Setback {
    log::debug!("cannot fetch a partition: {error}");
    Setback::Lost(LOST_OUTPUT.to_owned())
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
    use ballista_core::serde::protobuf::PartitionId;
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

    #[test]
    fn a_partition_computed_twice_is_read_once() {
        let at = |partition_id, file| PartitionLocation {
            partition_id: Some(PartitionId { partition_id, ..Default::default() }),
            file_id: Some(file),
            ..Default::default()
        };
        assert_eq!(latest(vec![at(1, 0), at(0, 1), at(1, 2)]).collect::<Vec<_>>(), [at(0, 1), at(1, 2)]);
    }
}
