//! Writes results to a file, a folder or Hive partitions, replacing what was there in one step.

mod csv;
mod destination;
mod encode;
mod partitioned;
mod pending;
mod replace;
mod staging;

use datafusion::execution::SendableRecordBatchStream;
use datafusion::execution::runtime_env::RuntimeEnv;
use futures::TryStreamExt;
use object_store::ObjectStoreExt;

pub(crate) use self::destination::Output;
use self::destination::refuse_foreign;
pub(crate) use self::encode::Encoder;
use self::encode::encode_into;
use self::partitioned::PartitionedWriter;
pub(crate) use self::pending::{Pending, real_path};
use self::replace::{Content, replace};
pub(crate) use self::staging::StagedPart;
use super::options::WriteOptions;
use super::table::Part;
use crate::Result;
use crate::storage::Location;

impl Output {
    /// Writes the rows and returns their number. Until all are written, the earlier output stays as it was.
    pub(crate) async fn write(
        &self,
        rows: SendableRecordBatchStream,
        options: &WriteOptions,
        runtime: &RuntimeEnv,
    ) -> Result<u64> {
        let schema = rows.schema();
        let foreign = self.check(&schema, runtime).await?;
        let files = if self.partition_by.is_empty() {
            let file = if self.is_folder { self.only_part(&self.location) } else { self.location.clone() };
            let mut written =
                encode_into(rows, self.encoder(&schema, options)?, file, u64::MAX, runtime).await?;
            written.pending.sync().await?;
            if !self.is_folder {
                return written.pending.commit().await.map(|()| written.rows);
            }
            vec![written]
        } else {
            let file_for = |path: &str| {
                let folder = self.partition(path);
                refuse_foreign(&folder, &foreign).map(|()| self.only_part(&folder))
            };
            let writer = PartitionedWriter::new(self, options, &schema, &self.location, &file_for)?;
            writer.write(rows, u64::MAX, runtime).await?.into_iter().map(|(_, written)| written).collect()
        };
        if files.is_empty() {
            log::warn!("there are no rows, so no partition of {} was written or replaced", self.location);
        }
        let count = files.iter().map(|written| written.rows).sum();
        let files = files.into_iter().map(|written| (written.file, Content::Pending(written.pending)));
        replace(self, files.collect(), runtime).await?;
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
    let written = encode_into(batches, encoder, file.clone(), u64::MAX, runtime).await?;
    written.pending.commit().await?;
    let object = file.store(runtime)?.head(file.path()).await.map_err(|error| file.explain(error))?;
    Ok(Part { object, rows: written.rows, bytes })
}
