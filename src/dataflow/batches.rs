//! Rows kept in scratch files, as Arrow IPC, for the passes that follow.

use std::sync::Arc;

use datafusion::arrow::array::{AsArray, RecordBatch, StringArray};
use datafusion::arrow::buffer::Buffer;
use datafusion::arrow::datatypes::{DataType, SchemaRef};
use datafusion::arrow::ipc::reader::StreamDecoder;
use datafusion::arrow::ipc::writer::StreamWriter;
use datafusion::execution::runtime_env::RuntimeEnv;
use serde::{Deserialize, Serialize};

use super::{Flow, Port, Runner, Step, StoredSchema, findings_schema, schema_of};
use crate::Result;
use crate::storage::Location;

const LARGEST_FILE_BYTES: usize = 32 << 20;

/// Writes `PREFIX-0.arrow`, `PREFIX-1.arrow` and so on. Files start small, so that a small table
/// still spreads over the cores, and grow, so that a large one makes few.
pub(crate) struct BatchWriter {
    folder: Location,
    prefix: String,
    open: Option<StreamWriter<Vec<u8>>>,
    written: usize,
    first_bytes: usize,
}

impl BatchWriter {
    pub(crate) fn new(folder: Location, prefix: String) -> Self {
        Self { folder, prefix, open: None, written: 0, first_bytes: 512 << 10 }
    }

    /// For files that one task will read, and so need not start small.
    pub(crate) fn starting_large(self) -> Self {
        Self { first_bytes: 8 << 20, ..self }
    }

    pub(crate) fn file_name(prefix: &str, number: usize) -> String {
        format!("{prefix}-{number}.arrow")
    }

    pub(crate) async fn write(&mut self, port: &mut Port, batch: &RecordBatch) -> Result<()> {
        let writer = match &mut self.open {
            Some(writer) => writer,
            None => self.open.insert(StreamWriter::try_new(Vec::new(), &batch.schema())?),
        };
        writer.write(batch)?;
        let bytes = writer.get_ref().len();
        if !port.try_hold(bytes)
            || bytes >= LARGEST_FILE_BYTES.min(self.first_bytes << (self.written / 4).min(6))
        {
            self.close_file(&port.runtime).await?;
            port.hold(0);
        }
        Ok(())
    }

    async fn close_file(&mut self, runtime: &RuntimeEnv) -> Result<()> {
        if let Some(writer) = self.open.take() {
            let file = self.folder.join(&Self::file_name(&self.prefix, self.written));
            file.write(runtime, writer.into_inner()?.into()).await?;
            self.written += 1;
        }
        Ok(())
    }

    /// The names of all the files.
    pub(crate) async fn finish(mut self, runtime: &RuntimeEnv) -> Result<Vec<String>> {
        self.close_file(runtime).await?;
        Ok((0..self.written).map(|number| Self::file_name(&self.prefix, number)).collect())
    }
}

/// The step holds the file's bytes until it reads the next.
pub(crate) async fn read_batch_file(port: &mut Port, file: &Location) -> Result<Vec<RecordBatch>> {
    let (mut bytes, mut decoder, mut batches) =
        (Buffer::from(file.read(&port.runtime).await?), StreamDecoder::new(), Vec::new());
    port.hold(bytes.len());
    while !bytes.is_empty() {
        batches.extend(decoder.decode(&mut bytes)?);
    }
    decoder.finish()?;
    Ok(batches)
}

/// A table in scratch files.
pub(crate) struct BatchFiles {
    folder: Location,
    names: Vec<String>,
    schema: SchemaRef,
}

impl BatchFiles {
    /// Runs `flow` once and keeps its rows.
    pub(crate) async fn write(runner: &Runner, flow: Flow) -> Result<Self> {
        let (folder, schema) = (runner.scratch(), flow.schema());
        let names: Vec<Vec<String>> =
            runner.findings(flow.step(WriteBatches { folder: folder.clone() })?).await?;
        // Sorted by a hash, each partition gets both small files and large ones.
        let mut names = names.concat();
        names.sort_by_cached_key(|name| twox_hash::XxHash3_64::oneshot(name.as_bytes()));
        Ok(Self { folder, names, schema })
    }

    /// Keeps rows that the driver has made, which may be too many to travel in a plan. There is a file a batch.
    pub(crate) async fn of_batches(
        runner: &Runner,
        schema: SchemaRef,
        batches: impl Iterator<Item = Result<RecordBatch>> + Send,
    ) -> Result<Self> {
        let (folder, mut names) = (runner.scratch(), Vec::new());
        for (number, batch) in batches.enumerate() {
            let (name, mut writer) =
                (BatchWriter::file_name("rows", number), StreamWriter::try_new(Vec::new(), &schema)?);
            writer.write(&batch?)?;
            folder.join(&name).write(runner.runtime(), writer.into_inner()?.into()).await?;
            names.push(name);
        }
        Ok(Self { folder, names, schema })
    }

    pub(crate) fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    pub(crate) async fn scan(&self, runner: &Runner) -> Result<Flow> {
        let names = Arc::new(StringArray::from_iter_values(&self.names));
        let work = RecordBatch::try_new(schema_of([("file", DataType::Utf8)]), vec![names])?;
        runner
            .deal(&work)
            .await?
            .step(ReadBatches { folder: self.folder.clone(), schema: StoredSchema(Arc::clone(&self.schema)) })
    }

    pub(crate) async fn remove(&self, runner: &Runner) -> Result<()> {
        self.folder.remove_all(runner.runtime()).await
    }
}

/// Writes its input to files, and reports their names.
#[derive(Serialize, Deserialize)]
pub(crate) struct WriteBatches {
    folder: Location,
}

impl Step for WriteBatches {
    const NAME: &str = "WriteBatches";

    fn schema(&self, _: &SchemaRef) -> SchemaRef {
        findings_schema()
    }

    async fn run(&self, port: &mut Port) -> Result<()> {
        // A task that is run again must not touch the files of its first attempt.
        let mut writer = BatchWriter::new(self.folder.clone(), uuid::Uuid::new_v4().simple().to_string());
        while let Some(batch) = port.next().await? {
            writer.write(port, &batch).await?;
        }
        let names = writer.finish(&port.runtime).await?;
        port.report(&names).await
    }
}

/// Reads the files that its input names.
#[derive(Serialize, Deserialize)]
pub(crate) struct ReadBatches {
    folder: Location,
    schema: StoredSchema,
}

impl Step for ReadBatches {
    const NAME: &str = "ReadBatches";

    fn schema(&self, _: &SchemaRef) -> SchemaRef {
        Arc::clone(&self.schema.0)
    }

    async fn run(&self, port: &mut Port) -> Result<()> {
        while let Some(work) = port.next().await? {
            for name in work["file"].as_string::<i32>().iter().flatten() {
                for batch in read_batch_file(port, &self.folder.join(name)).await? {
                    port.emit(batch.columns().to_vec()).await?;
                }
            }
        }
        Ok(())
    }
}
