//! Writes results to a file, a folder or Hive partitions, replacing what was there in one step.

mod csv;
mod destination;
mod encode;
mod partitioned;
mod pending;

use datafusion::arrow::array::RecordBatch;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::execution::runtime_env::RuntimeEnv;
use futures::{Stream, TryStreamExt};
use object_store::ObjectStoreExt;

pub(crate) use self::destination::Output;
use self::destination::refuse_foreign;
pub(crate) use self::encode::Encoder;
use self::partitioned::{PartitionedWriter, key_columns};
pub(crate) use self::pending::{Pending, real_path};
use super::options::WriteOptions;
use super::table::Part;
use crate::Result;
use crate::storage::{Location, blocking};

impl Output {
    /// Writes the rows and returns their number. Until all are written, the earlier output stays as it was.
    pub(crate) async fn write(
        &self,
        rows: SendableRecordBatchStream,
        options: &WriteOptions,
        runtime: &RuntimeEnv,
    ) -> Result<u64> {
        let schema = rows.schema();
        let mut file = self.location.clone();
        if self.is_folder {
            let keys = key_columns(&self.partition_by, &schema)?;
            let names: Vec<_> = keys.iter().map(|key| schema.field(*key).name().clone()).collect();
            let foreign = self.foreign_files(&names, runtime).await?;
            if !keys.is_empty() {
                return PartitionedWriter::new(self, options, &schema, keys)?
                    .write(rows, &foreign, runtime)
                    .await;
            }
            refuse_foreign(&self.location, &foreign)?;
            file = file.join(&self.part_name());
        }
        let (count, mut pending) = encode_into(rows, self.encoder(&schema, options)?, &file, runtime).await?;
        pending.sync().await?;
        pending.commit().await?;
        Ok(count)
    }
}

/// Writes a numbered Parquet file that only this run reads.
pub(super) async fn write_scratch(
    batches: SendableRecordBatchStream,
    folder: &Location,
    number: usize,
    runtime: &RuntimeEnv,
) -> Result<Part> {
    let (file, encoder) =
        (folder.join(&format!("part-{number:06}.parquet")), Encoder::scratch(&batches.schema())?);
    let mut bytes = 0;
    let batches = batches.inspect_ok(|batch| bytes += batch.get_array_memory_size() as u64);
    let (rows, pending) = encode_into(batches, encoder, &file, runtime).await?;
    pending.commit().await?;
    let object = file.store(runtime)?.head(file.path()).await.map_err(|error| file.explain(error))?;
    Ok(Part { object, rows, bytes })
}

async fn encode_into(
    mut rows: impl Stream<Item = datafusion::error::Result<RecordBatch>> + Unpin,
    mut encoder: Encoder,
    file: &Location,
    runtime: &RuntimeEnv,
) -> Result<(u64, Pending)> {
    let mut pending = Pending::new(file, runtime)?;
    let written = async {
        let mut count = 0;
        while let Some(batch) = rows.try_next().await? {
            count += batch.num_rows() as u64;
            let bytes;
            (bytes, encoder) = blocking(move || Ok((encoder.encode(&batch)?, encoder))).await?;
            pending.append(bytes).await?;
        }
        pending.append(blocking(move || encoder.finish()).await?).await?;
        Ok(count)
    };
    match written.await {
        Ok(count) => Ok((count, pending)),
        Err(error) => {
            pending.discard().await;
            Err(error)
        }
    }
}
