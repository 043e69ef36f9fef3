//! Downloading what tasks wrote from their executors, and checking that all of it arrives.

use std::fmt::Display;
use std::sync::Arc;

use ballista_core::serde::protobuf::{ExecutorMetadata, PartitionLocation};
use datafusion::arrow::array::RecordBatch;
use datafusion::execution::SendableRecordBatchStream;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};

use super::peers::Peers;
use crate::error::{Error, Fault, Result};

/// How many downloads of one reader are open at a time, the one in use included.
pub(super) const OPEN_DOWNLOADS: usize = 4;

pub(super) type Batches = BoxStream<'static, Result<RecordBatch>>;

/// The rows at `locations`, in that order. They are fetched as they are read, so few are in memory.
pub(super) fn download(peers: &Arc<Peers>, mut locations: Vec<PartitionLocation>) -> Batches {
    locations.retain(|location| rows_at(location) > 0);
    let openings: Vec<_> = locations.into_iter().map(|location| open(Arc::clone(peers), location)).collect();
    stream::iter(openings).buffered(OPEN_DOWNLOADS).try_flatten().boxed()
}

/// How many rows the task said that it wrote.
pub(super) fn rows_at(location: &PartitionLocation) -> usize {
    location.partition_stats.as_ref().map_or(0, |stats| stats.num_rows as usize)
}

async fn open(peers: Arc<Peers>, location: PartitionLocation) -> Result<Batches> {
    let (layout, rows) = (location.layout(), rows_at(&location));
    let (Some(executor), Some(partition)) = (location.executor_meta, location.partition_id) else {
        return Err(Error::failed("the scheduler did not say where a task's output is"));
    };
    let opening = async {
        let mut client = peers.connect(&executor.host, executor.port as u16).await?;
        let use_flight = false; // The file's own blocks need no decoding on the executor, and keep dictionaries.
        client.fetch_partition(&executor.id, &partition.into(), location.file_id, layout, use_flight).await
    };
    let batches = opening.await.map_err(|error| undelivered(&executor, error))?;
    Ok(whole(batches, rows, executor))
}

/// Passes on output that `executor` holds, and fails unless it has `rows` rows. A file that was cut short
/// would otherwise just end.
pub(super) fn whole(batches: SendableRecordBatchStream, rows: usize, executor: ExecutorMetadata) -> Batches {
    stream::try_unfold((batches, 0, executor), move |(mut batches, seen, executor)| async move {
        match batches.try_next().await {
            Ok(Some(batch)) => {
                let seen = seen + batch.num_rows();
                Ok(Some((batch, (batches, seen, executor))))
            }
            Ok(None) if seen == rows => Ok(None),
            Ok(None) => Err(undelivered(&executor, format!("it holds {seen} rows, not {rows}"))),
            Err(error) => Err(undelivered(&executor, error)),
        }
    })
    .boxed()
}

fn undelivered(executor: &ExecutorMetadata, cause: impl Display) -> Error {
    let ExecutorMetadata { id, host, port, .. } = executor;
    log::debug!("cannot read from executor {host}:{port}: {cause}");
    Error::failed(format!("the output of a task on executor {host}:{port} cannot be read"))
        .with_fault(Some(Fault::Lost { suspect: Some(id.clone()) }))
}
