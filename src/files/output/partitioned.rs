//! Sorts rows into the files of Hive partitions.
//!
//! DataFusion's partitioned writer adds files under random names, so a second run would double the rows, and a
//! failed one would leave some.

use std::collections::BTreeMap;

use datafusion::arrow::array::{Array, RecordBatch, UInt32Array};
use datafusion::arrow::compute::take_record_batch;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::error::Result as PlanResult;
use datafusion::execution::runtime_env::RuntimeEnv;
use futures::{Stream, TryStreamExt};

use super::destination::{Output, key_columns};
use super::encode::Encoder;
use super::pending::{Spool, Written};
use crate::files::hive;
use crate::files::names::quoted;
use crate::files::options::WriteOptions;
use crate::storage::{Location, blocking};
use crate::{Error, Result};

const MAX_PARTITIONS: usize = 10_000;
/// Rows wait until they take this much, so that each partition gets few and large row groups.
const BUFFER_BYTES: usize = 64 << 20;
/// What an array costs beyond its values.
const ARRAY_OVERHEAD: usize = 256;
const MAX_NAME_BYTES: usize = 255;

pub(super) struct PartitionedWriter<'a> {
    output: &'a Output,
    options: &'a WriteOptions,
    /// The file for a partition's path.
    file_for: &'a (dyn Fn(&str) -> Result<Location> + Sync),
    /// Where the bytes wait if the files are local. Otherwise they wait in the temporary folder.
    near: &'a Location,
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
    rows: u64,
    bytes: u64,
}

impl<'a> PartitionedWriter<'a> {
    pub(super) fn new(
        output: &'a Output,
        options: &'a WriteOptions,
        schema: &Schema,
        near: &'a Location,
        file_for: &'a (dyn Fn(&str) -> Result<Location> + Sync),
    ) -> Result<Self> {
        let keys = key_columns(&output.partition_by, schema)?;
        let stored: Vec<_> = (0..schema.fields().len()).filter(|column| !keys.contains(column)).collect();
        let stored_schema = super::encode::with_unique_names(&schema.project(&stored)?);
        Ok(Self {
            output,
            options,
            file_for,
            near,
            keys,
            stored,
            stored_schema,
            partitions: BTreeMap::new(),
            buffered_bytes: 0,
        })
    }

    /// Each partition's path and file. It takes no more rows once they have `most_bytes` together.
    pub(super) async fn write(
        mut self,
        mut rows: impl Stream<Item = PlanResult<RecordBatch>> + Unpin,
        most_bytes: u64,
        runtime: &RuntimeEnv,
    ) -> Result<Vec<(String, Written)>> {
        while let Some(batch) = rows.try_next().await? {
            self.distribute(&batch)?;
            if self.buffered_bytes > BUFFER_BYTES {
                for partition in
                    self.partitions.values_mut().filter(|partition| !partition.waiting.is_empty())
                {
                    partition.flush(false).await?;
                }
                self.buffered_bytes = 0;
                if self.partitions.values().map(|partition| partition.bytes).sum::<u64>() >= most_bytes {
                    break;
                }
            }
        }

        let mut ready = Vec::new();
        let staged = async {
            for (path, mut partition) in self.partitions {
                partition.flush(true).await?;
                let Partition { file, spool, rows, bytes, .. } = partition;
                let mut pending = spool.stage(runtime).await?;
                pending.sync().await?;
                ready.push((path, Written { file, pending, rows, bytes }));
            }
            Ok(())
        };
        if let Err(error) = staged.await {
            futures::future::join_all(ready.into_iter().map(|(_, written)| written.pending.discard())).await;
            return Err(error);
        }
        Ok(ready)
    }

    fn distribute(&mut self, batch: &RecordBatch) -> Result<()> {
        let stored = batch.project(&self.stored)?;
        self.buffered_bytes += stored.get_array_memory_size();
        for (path, rows) in self.rows_by_path(batch)? {
            if !self.partitions.contains_key(&path) {
                let partition = self.open(&path)?;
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

    fn open(&self, path: &str) -> Result<Partition> {
        if self.partitions.len() == MAX_PARTITIONS {
            return Err(Error::input(format!(
                "one write can make at most {MAX_PARTITIONS} partitions; partition by a column with fewer values"
            )));
        }
        let file = (self.file_for)(path)?;
        let spool = Spool::new(&file, &self.near.local_path().unwrap_or_else(std::env::temp_dir))?;
        let encoder = self.output.encoder(&self.stored_schema, self.options)?;
        Ok(Partition { file, waiting: Vec::new(), encoder: Some(encoder), spool, rows: 0, bytes: 0 })
    }
}

impl Partition {
    async fn flush(&mut self, last: bool) -> Result<()> {
        let (Some(mut encoder), batches) = (self.encoder.take(), std::mem::take(&mut self.waiting)) else {
            return Err(Error::failed(format!("{} was already finished", self.file)));
        };
        self.rows += batches.iter().map(|batch| batch.num_rows() as u64).sum::<u64>();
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
        self.bytes += bytes.len() as u64;
        self.spool.append(bytes).await
    }
}
