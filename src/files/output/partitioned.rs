//! Writes rows into Hive partitions, and replaces those partitions only when all are ready.
//!
//! DataFusion's partitioned writer adds files under random names, so a second run would double the rows, and a
//! failed one would leave some.

use std::collections::BTreeMap;

use bytes::Bytes;
use datafusion::arrow::array::{Array, RecordBatch, UInt32Array};
use datafusion::arrow::compute::take_record_batch;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::execution::SendableRecordBatchStream;
use datafusion::execution::runtime_env::RuntimeEnv;
use futures::TryStreamExt;
use object_store::ObjectStoreExt;

use super::destination::{Output, refuse_foreign};
use super::encode::Encoder;
use super::pending::{Pending, Spool};
use crate::error::suggestion;
use crate::files::hive;
use crate::files::listing::INCOMPLETE;
use crate::files::names::quoted;
use crate::files::options::{WriteOptions, is_among};
use crate::storage::{Location, blocking};
use crate::{Error, Result};

const MAX_PARTITIONS: usize = 10_000;
/// Rows wait until they take this much, so that each partition gets few and large row groups.
const BUFFER_BYTES: usize = 64 << 20;
/// What an array costs beyond its values.
const ARRAY_OVERHEAD: usize = 256;
const MAX_NAME_BYTES: usize = 255;

/// The indices of the columns that name the partitions.
pub(super) fn key_columns(names: &[String], schema: &Schema) -> Result<Vec<usize>> {
    let columns: Vec<_> = schema.fields().iter().map(|field| field.name().as_str()).collect();
    let mut keys = Vec::new();
    for name in names {
        let matches = |index: &usize| is_among(columns[*index], std::slice::from_ref(name), &columns);
        let problem = match (0..columns.len()).filter(matches).collect::<Vec<_>>()[..] {
            [] => format!("there is no such column{}", suggestion(name, columns.iter().copied())),
            [key] if keys.contains(&key) => "it is listed twice".into(),
            [key] if schema.field(key).data_type().is_nested() => "it holds lists or structs".into(),
            [_] if keys.len() + 1 == columns.len() => "no column would be left for the files".into(),
            [key] => {
                keys.push(key);
                continue;
            }
            _ => "several columns have that name".into(),
        };
        return Err(Error::input(format!("cannot partition by {}: {problem}", quoted(name))));
    }
    Ok(keys)
}

pub(super) struct PartitionedWriter<'a> {
    output: &'a Output,
    options: &'a WriteOptions,
    keys: Vec<usize>,
    stored: Vec<usize>,
    stored_schema: SchemaRef,
    /// By path below the output's folder.
    partitions: BTreeMap<String, Partition>,
    buffered_bytes: usize,
}

struct Partition {
    file: Location,
    waiting: Vec<RecordBatch>,
    /// Absent only while a blocking thread has it.
    encoder: Option<Encoder>,
    spool: Spool,
}

impl<'a> PartitionedWriter<'a> {
    pub(super) fn new(
        output: &'a Output,
        options: &'a WriteOptions,
        schema: &Schema,
        keys: Vec<usize>,
    ) -> Result<Self> {
        let stored: Vec<_> = (0..schema.fields().len()).filter(|column| !keys.contains(column)).collect();
        let stored_schema = super::encode::with_unique_names(&schema.project(&stored)?);
        Ok(Self {
            output,
            options,
            keys,
            stored,
            stored_schema,
            partitions: BTreeMap::new(),
            buffered_bytes: 0,
        })
    }

    /// `foreign` are the folder's files that dgp did not write.
    pub(super) async fn write(
        mut self,
        mut rows: SendableRecordBatchStream,
        foreign: &[Location],
        runtime: &RuntimeEnv,
    ) -> Result<u64> {
        let mut count = 0;
        while let Some(batch) = rows.try_next().await? {
            count += batch.num_rows() as u64;
            self.distribute(&batch, foreign)?;
            if self.buffered_bytes > BUFFER_BYTES {
                for partition in
                    self.partitions.values_mut().filter(|partition| !partition.waiting.is_empty())
                {
                    partition.flush(false).await?;
                }
                self.buffered_bytes = 0;
            }
        }
        if count == 0 {
            log::warn!(
                "there are no rows, so no partition of {} was written or replaced",
                self.output.location
            );
        }

        let mut ready = Vec::new();
        let staged = async {
            for mut partition in self.partitions.into_values() {
                partition.flush(true).await?;
                let mut pending = partition.spool.stage(runtime).await?;
                pending.sync().await?;
                ready.push((partition.file, pending));
            }
            Ok(())
        };
        if let Err(error) = staged.await {
            futures::future::join_all(ready.into_iter().map(|(_, pending)| pending.discard())).await;
            return Err(error);
        }
        // A task of its own, so that a cancellation cannot stop it halfway.
        let commit = tokio::spawn(commit_all(ready, runtime.clone()));
        commit.await.map_err(|error| Error::failed(error.to_string()))??;
        Ok(count)
    }

    fn distribute(&mut self, batch: &RecordBatch, foreign: &[Location]) -> Result<()> {
        let stored = batch.project(&self.stored)?;
        self.buffered_bytes += stored.get_array_memory_size();
        for (path, rows) in self.rows_by_path(batch)? {
            if !self.partitions.contains_key(&path) {
                let partition = self.open(&path, foreign)?;
                self.partitions.insert(path.clone(), partition);
            }
            let rows = take_record_batch(&stored, &UInt32Array::from(rows))?;
            self.buffered_bytes += ARRAY_OVERHEAD * rows.num_columns();
            self.partitions.entry(path).and_modify(|partition| partition.waiting.push(rows));
        }
        Ok(())
    }

    fn rows_by_path(&self, batch: &RecordBatch) -> Result<BTreeMap<String, Vec<u32>>> {
        let mut paths = vec![String::new(); batch.num_rows()];
        for &key in &self.keys {
            let (name, column) = (batch.schema_ref().field(key).name(), batch.column(key));
            let (values, nulls) =
                (ArrayFormatter::try_new(column, &FormatOptions::new())?, column.logical_nulls());
            for (row, path) in paths.iter_mut().enumerate() {
                let is_null = nulls.as_ref().is_some_and(|nulls| nulls.is_null(row));
                let value = if is_null { None } else { Some(values.value(row).try_to_string()?) };
                let folder = hive::folder_name(name, value.as_deref());
                if folder.len() > MAX_NAME_BYTES {
                    let problem =
                        format!("{} is too long for a folder's name", quoted(&value.unwrap_or_default()));
                    return Err(Error::input(format!("cannot partition by {}: {problem}", quoted(name))));
                }
                path.push_str(&folder);
                path.push('/');
            }
        }
        let mut groups = BTreeMap::<_, Vec<_>>::new();
        paths.into_iter().zip(0..).for_each(|(path, row)| groups.entry(path).or_default().push(row));
        Ok(groups)
    }

    fn open(&self, path: &str, foreign: &[Location]) -> Result<Partition> {
        if self.partitions.len() == MAX_PARTITIONS {
            return Err(Error::input(format!(
                "one write can make at most {MAX_PARTITIONS} partitions; partition by a column with fewer values"
            )));
        }
        let folder = self.output.location.join(path.trim_end_matches('/'));
        refuse_foreign(&folder, foreign)?;
        let file = folder.join(&self.output.part_name());
        let spool = Spool::new(&file, &self.output.location.local_path().unwrap_or_else(std::env::temp_dir))?;
        let encoder = self.output.encoder(&self.stored_schema, self.options)?;
        Ok(Partition { file, waiting: Vec::new(), encoder: Some(encoder), spool })
    }
}

impl Partition {
    async fn flush(&mut self, last: bool) -> Result<()> {
        let (Some(mut encoder), batches) = (self.encoder.take(), std::mem::take(&mut self.waiting)) else {
            return Err(Error::failed(format!("{} was already finished", self.file)));
        };
        let bytes;
        (self.encoder, bytes) = blocking(move || {
            let mut bytes = Vec::new();
            for batch in batches {
                bytes.append(&mut encoder.encode(&batch)?);
            }
            if last {
                bytes.append(&mut encoder.finish()?);
                return Ok((None, bytes));
            }
            bytes.append(&mut encoder.rest()?);
            Ok((Some(encoder), bytes))
        })
        .await?;
        self.spool.append(bytes).await
    }
}

/// No store replaces several files in one step, so each partition is marked until all are replaced.
async fn commit_all(ready: Vec<(Location, Pending)>, runtime: RuntimeEnv) -> Result<()> {
    let markers: Vec<_> =
        ready.iter().filter_map(|(file, _)| Some(file.parent()?.join(INCOMPLETE))).collect();
    let several = markers.len() > 1;
    let mut placed = Vec::new();
    for marker in markers.iter().filter(|_| several) {
        let note =
            Bytes::from(format!("dgp is replacing this partition (write {}).\n", uuid::Uuid::new_v4()));
        match marker.create(&runtime, note).await {
            Ok(created) => placed.extend(created.then_some(marker)),
            Err(error) => {
                // Nothing was replaced yet, so what was whole still is.
                let _ = remove(placed, &runtime).await;
                return Err(error);
            }
        }
    }
    for (_, pending) in ready {
        pending.commit().await?;
    }
    remove(markers.iter().collect(), &runtime).await
}

async fn remove(markers: Vec<&Location>, runtime: &RuntimeEnv) -> Result<()> {
    for marker in markers {
        match marker.store(runtime)?.delete(marker.path()).await {
            Ok(()) | Err(object_store::Error::NotFound { .. }) => {}
            Err(error) => return Err(marker.explain(error)),
        }
    }
    Ok(())
}
