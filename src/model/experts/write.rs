//! Writes packed experts, one file after another.

use datafusion::arrow::array::{AsArray, RecordBatch};
use datafusion::arrow::datatypes::{Int64Type, SchemaRef};
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::errors::ParquetError;
use datafusion::parquet::file::metadata::KeyValue;
use datafusion::parquet::file::properties::{EnabledStatistics, WriterProperties};
use serde::{Deserialize, Serialize};

use super::{GROUPS_KEY, IndexEntry, RowGroup, Written, schema};
use crate::dataflow::{Port, Step, findings_schema};
use crate::model::blob::checksum;
use crate::storage::Location;
use crate::{Error, Result};

/// A row group ends at this size: a local expert has its own, and small experts share one.
const GROUP_BYTES: usize = 32 << 10;

/// Writes the files of a partition's experts, and reports their index entries.
#[derive(Serialize, Deserialize)]
pub(crate) struct WriteExperts {
    pub(super) folder: Location,
    pub(super) per_file: usize,
}

impl Step for WriteExperts {
    const NAME: &str = "WriteExperts";
    const INPUT_ORDER: &[&str] = &["expert_id"];

    fn schema(&self, _: &SchemaRef) -> SchemaRef {
        findings_schema()
    }

    async fn run(&self, port: &mut Port) -> Result<()> {
        let mut open: Option<FileWriter> = None;
        while let Some(batch) = port.next().await? {
            let experts =
                RecordBatch::try_new(schema(), vec![batch["expert_id"].clone(), batch["expert"].clone()])?;
            for (row, &id) in batch["expert_id"].as_primitive::<Int64Type>().values().iter().enumerate() {
                let file = id as usize / self.per_file;
                if let Some(full) = open.take_if(|open| open.file != file) {
                    self.store(full, port).await?;
                }
                let writer = match &mut open {
                    Some(writer) => writer,
                    None => open.insert(FileWriter::new(file).map_err(unwritten)?),
                };
                writer.push(id as usize, &experts.slice(row, 1)).map_err(unwritten)?;
                port.hold(writer.parquet.bytes_written() + writer.parquet.memory_size());
            }
            for remark in batch
                .column_by_name("remark")
                .into_iter()
                .flat_map(|texts| texts.as_string::<i64>().iter().flatten())
            {
                port.report(&Written::Remark(remark.into())).await?;
            }
        }
        match open {
            Some(last) => self.store(last, port).await,
            None => Ok(()),
        }
    }
}

impl WriteExperts {
    async fn store(&self, writer: FileWriter, port: &mut Port) -> Result<()> {
        let (entry, bytes) = writer.finish().map_err(unwritten)?;
        self.folder.join(&entry.name()).write(&port.runtime, bytes.into()).await?;
        port.report(&Written::File(entry)).await
    }
}

fn unwritten(error: ParquetError) -> Error {
    Error::failed(format!("could not encode the experts: {error}"))
}

struct FileWriter {
    file: usize,
    parquet: ArrowWriter<Vec<u8>>,
    groups: Vec<RowGroup>,
    /// The ids and the size of the row group in progress.
    pending: Option<(std::ops::Range<usize>, usize)>,
}

impl FileWriter {
    fn new(file: usize) -> Result<Self, ParquetError> {
        // Standardised floats hardly compress, and each optimiser step reads them again.
        let plain = WriterProperties::builder()
            .set_dictionary_enabled(false)
            .set_statistics_enabled(EnabledStatistics::None);
        Ok(Self {
            file,
            parquet: ArrowWriter::try_new(Vec::new(), schema(), Some(plain.build()))?,
            groups: Vec::new(),
            pending: None,
        })
    }

    fn push(&mut self, id: usize, row: &RecordBatch) -> Result<(), ParquetError> {
        self.parquet.write(row)?;
        let (ids, bytes) = self.pending.get_or_insert((id..id, 0));
        ids.end = id + 1;
        *bytes += row["expert"].as_binary::<i64>().value(0).len();
        if *bytes >= GROUP_BYTES { self.end_group() } else { Ok(()) }
    }

    fn end_group(&mut self) -> Result<(), ParquetError> {
        if let Some((ids, _)) = self.pending.take() {
            let start = self.groups.last().map_or(0, |group| group.bytes.end);
            self.parquet.flush()?;
            self.parquet.sync()?;
            let written = self.parquet.inner();
            self.groups.push(RowGroup {
                ids,
                bytes: start..written.len() as u64,
                xxh3: checksum(&written[start as usize..]),
            });
        }
        Ok(())
    }

    fn finish(mut self) -> Result<(IndexEntry, Vec<u8>), ParquetError> {
        self.end_group()?;
        let groups =
            serde_json::to_string(&self.groups).map_err(|error| ParquetError::External(error.into()))?;
        self.parquet.append_key_value_metadata(KeyValue::new(GROUPS_KEY.to_string(), groups));
        let start = self.groups.last().map_or(0, |group| group.bytes.end);
        let bytes = self.parquet.into_inner()?;
        let (footer, xxh3) = (start..bytes.len() as u64, checksum(&bytes[start as usize..]));
        Ok((IndexEntry { file: self.file, attempt: rand::random(), footer, xxh3 }, bytes))
    }
}
