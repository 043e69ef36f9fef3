//! Turns batches into the bytes of each format.

use std::io::Write;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch, RecordBatchOptions};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Field, Float64Type, Schema, SchemaRef};
use datafusion::arrow::json::WriterBuilder;
use datafusion::arrow::json::writer::LineDelimited;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::basic::{Compression, ZstdLevel};
use datafusion::parquet::errors::ParquetError;
use datafusion::parquet::file::properties::{EnabledStatistics, WriterProperties, WriterPropertiesBuilder};
use flate2::write::GzEncoder;
use futures::{Stream, TryStreamExt};

use super::csv::CsvEncoder;
use super::pending::{Pending, Written};
use crate::files::format::FileFormat;
use crate::files::names::{make_unique, quoted};
use crate::files::options::WriteOptions;
use crate::storage::{Location, blocking};
use crate::{Error, Result};

const ROW_GROUP_ROWS: usize = 128 << 10;
const ROW_GROUP_BYTES: usize = 32 << 20;
/// The default holds a whole row group of distinct numbers, whose hashing then takes most of the time.
const DICTIONARY_BYTES: usize = 64 << 10;

/// Each call returns the bytes that are ready, to be appended to those before.
pub(crate) struct Encoder {
    schema: SchemaRef,
    body: Body,
    gzip: Gzip,
}

enum Body {
    Parquet(Box<ArrowWriter<Vec<u8>>>),
    Csv(CsvEncoder),
    Json { warned: bool },
}

enum Gzip {
    Off,
    Idle,
    Open(Box<GzEncoder<Vec<u8>>>),
}

impl Encoder {
    pub(crate) fn new(format: FileFormat, schema: &SchemaRef, options: &WriteOptions) -> Result<Self> {
        let delimited = |delimiter| {
            let body = Body::Csv(CsvEncoder::new(schema.clone(), delimiter, options));
            Ok(Self { schema: schema.clone(), body, gzip: Gzip::Off })
        };
        match format {
            FileFormat::Csv => delimited(b','),
            FileFormat::Tsv => delimited(b'\t'),
            FileFormat::Parquet => Self::parquet(
                schema,
                WriterProperties::builder()
                    .set_compression(Compression::ZSTD(ZstdLevel::default()))
                    .set_dictionary_page_size_limit(DICTIONARY_BYTES),
            ),
            FileFormat::JsonLines => Ok(Self {
                schema: with_unique_names(schema),
                body: Body::Json { warned: false },
                gzip: Gzip::Off,
            }),
        }
    }

    /// Parquet that is quick to write, for files that last one run.
    pub(super) fn scratch(schema: &SchemaRef) -> Result<Self> {
        let properties = WriterProperties::builder()
            .set_compression(Compression::LZ4_RAW)
            .set_dictionary_enabled(false)
            .set_statistics_enabled(EnabledStatistics::None);
        Self::parquet(schema, properties)
    }

    fn parquet(schema: &SchemaRef, properties: WriterPropertiesBuilder) -> Result<Self> {
        let schema = with_unique_names(schema);
        let properties = properties
            .set_max_row_group_row_count(Some(ROW_GROUP_ROWS))
            .set_max_row_group_bytes(Some(ROW_GROUP_BYTES));
        let writer =
            ArrowWriter::try_new(Vec::new(), schema.clone(), Some(properties.build())).map_err(unwritable)?;
        Ok(Self { schema, body: Body::Parquet(Box::new(writer)), gzip: Gzip::Off })
    }

    pub(super) fn gzipped(self, gzip: bool) -> Self {
        Self { gzip: if gzip { Gzip::Idle } else { Gzip::Off }, ..self }
    }

    pub(crate) fn encode(&mut self, batch: &RecordBatch) -> Result<Vec<u8>> {
        let shape =
            RecordBatchOptions::new().with_row_count(Some(batch.num_rows())).with_match_field_names(false);
        let batch = RecordBatch::try_new_with_options(self.schema.clone(), batch.columns().to_vec(), &shape)?;
        let bytes = match &mut self.body {
            Body::Parquet(writer) => {
                writer.write(&batch).map_err(unwritable)?;
                std::mem::take(writer.inner_mut())
            }
            Body::Csv(encoder) => encoder.encode(Some(&batch))?,
            Body::Json { warned } => {
                *warned = *warned || warn_of_non_finite(&batch);
                let mut writer =
                    WriterBuilder::new().with_explicit_nulls(true).build::<_, LineDelimited>(Vec::new());
                writer.write(&batch)?;
                writer.into_inner()
            }
        };
        self.compress(bytes, false)
    }

    /// Gives up the memory of the current row group or gzip member. More rows may follow.
    pub(super) fn rest(&mut self) -> Result<Vec<u8>> {
        let Body::Parquet(writer) = &mut self.body else { return self.compress(Vec::new(), true) };
        writer.flush().map_err(unwritable)?;
        Ok(std::mem::take(writer.inner_mut()))
    }

    pub(crate) fn finish(mut self) -> Result<Vec<u8>> {
        let bytes = match &mut self.body {
            Body::Parquet(writer) => {
                writer.finish().map_err(unwritable)?;
                std::mem::take(writer.inner_mut())
            }
            Body::Csv(encoder) => encoder.encode(None)?,
            Body::Json { .. } => Vec::new(),
        };
        self.compress(bytes, true)
    }

    fn compress(&mut self, bytes: Vec<u8>, end_member: bool) -> Result<Vec<u8>> {
        let mut member = match std::mem::replace(&mut self.gzip, Gzip::Off) {
            Gzip::Off => return Ok(bytes),
            Gzip::Idle => Box::new(GzEncoder::new(Vec::new(), flate2::Compression::default())),
            Gzip::Open(member) => member,
        };
        member.write_all(&bytes)?;
        if end_member {
            self.gzip = Gzip::Idle;
            return Ok(member.finish()?);
        }
        let ready = std::mem::take(member.get_mut());
        self.gzip = Gzip::Open(member);
        Ok(ready)
    }
}

/// Takes no more rows once the file has `most_bytes`.
pub(super) async fn encode_into(
    mut batches: impl Stream<Item = datafusion::error::Result<RecordBatch>> + Unpin,
    mut encoder: Encoder,
    file: Location,
    most_bytes: u64,
    runtime: &RuntimeEnv,
) -> Result<Written> {
    let mut written = Written { pending: Pending::new(&file, runtime)?, file, rows: 0, bytes: 0 };
    let outcome = async {
        while written.bytes < most_bytes
            && let Some(batch) = batches.try_next().await?
        {
            written.rows += batch.num_rows() as u64;
            let bytes;
            (bytes, encoder) = blocking(move || Ok((encoder.encode(&batch)?, encoder))).await?;
            written.bytes += bytes.len() as u64;
            written.pending.append(bytes).await?;
        }
        let bytes = blocking(move || encoder.finish()).await?;
        written.bytes += bytes.len() as u64;
        written.pending.append(bytes).await
    };
    match outcome.await {
        Ok(()) => Ok(written),
        Err(error) => {
            written.pending.discard().await;
            Err(error)
        }
    }
}

fn unwritable(error: ParquetError) -> Error {
    Error::input(format!("these columns cannot be written as Parquet; cast them, or write CSV ({error})"))
}

/// A join can repeat a name, and readers of JSON and Parquet would keep only one of the columns.
pub(super) fn with_unique_names(schema: &Schema) -> SchemaRef {
    let mut names: Vec<_> = schema.fields().iter().map(|field| field.name().clone()).collect();
    if let Some(change) = make_unique(&mut names) {
        log::warn!("{change}");
    }
    let renamed =
        |(field, name): (&Arc<Field>, String)| field.as_ref().clone().with_name(name).with_nullable(true);
    Arc::new(Schema::new(schema.fields().iter().zip(names).map(renamed).collect::<Vec<_>>()))
}

fn warn_of_non_finite(batch: &RecordBatch) -> bool {
    let has_any = |column: &ArrayRef| {
        column.data_type().is_floating()
            && cast(column, &DataType::Float64).is_ok_and(|values| {
                values.as_primitive::<Float64Type>().iter().flatten().any(|value| !value.is_finite())
            })
    };
    let Some(column) = batch.columns().iter().position(has_any) else { return false };
    let name = quoted(batch.schema_ref().field(column).name());
    log::warn!("column {name} holds NaN or infinity, which JSON cannot; they are written as null");
    true
}
