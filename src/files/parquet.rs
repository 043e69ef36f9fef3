//! Reads the footers of Parquet files, and copies the few that a scan would misread.

use std::sync::Arc;

use datafusion::arrow::datatypes::{SchemaRef, TimeUnit};
use datafusion::datasource::physical_plan::parquet::Int96Coercer;
use datafusion::datasource::physical_plan::parquet::metadata::DFParquetMetadata;
use datafusion::error::DataFusionError;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::execution::{SendableRecordBatchStream, SessionState};
use datafusion::parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions};
use datafusion::parquet::arrow::{ParquetRecordBatchStreamBuilder, parquet_to_arrow_schema};
use datafusion::parquet::file::metadata::{FileMetaData, ParquetMetaData};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use object_store::{ObjectMeta, ObjectStoreExt};

use super::damage::file_reader;
use super::format::{SIGNATURE_BYTES, unsupported};
use super::merge::Columns;
use super::options::ColumnHints;
use super::output::write_scratch;
use super::pandas::Frame;
use super::table::{Part, Parts};
use crate::error::causes;
use crate::storage::Location;
use crate::{Error, Result};

const CONCURRENT_FOOTERS: usize = 32;
/// Most footers fit, and then take one request.
const FOOTER_BYTES: usize = 64 << 10;

/// Checks that every file is whole, and that together they make a table.
pub(super) async fn inspect(
    root: &Location,
    objects: &[ObjectMeta],
    hints: &ColumnHints,
    state: &SessionState,
    scratch: &Location,
) -> Result<Parts> {
    let runtime = state.runtime_env();
    let (mut columns, mut files, mut needs_copy) = (Columns::default(), Vec::new(), false);
    let mut footers = read_footers(root, objects, runtime);
    while let Some(footer) = footers.try_next().await? {
        let frame = Frame::new(&footer.schema, footer.part.rows, hints);
        columns.merge(&frame.schema, &footer.file, hints)?;
        needs_copy |= !frame.is_as_stored() || footer.is_miscounted();
        files.push(footer.part);
    }
    let schema = Arc::new(columns.into_schema(files.len()));
    if !needs_copy {
        return Ok(Parts { store: root.store_url(), schema, files });
    }
    // A scan has one store, so all the files are copied if one is.
    for (number, object) in objects.iter().enumerate() {
        let rows = read_footer(root, object, runtime).await?.into_rows(hints, runtime)?;
        files[number] = write_scratch(rows, scratch, number, runtime).await?;
    }
    Ok(Parts { store: scratch.store_url(), schema, files })
}

/// Checks that every file is whole.
pub(super) async fn measure(
    root: &Location,
    objects: &[ObjectMeta],
    runtime: &RuntimeEnv,
) -> Result<Vec<Part>> {
    read_footers(root, objects, runtime).map_ok(|footer| footer.part).try_collect().await
}

struct Footer {
    file: Location,
    metadata: Arc<ParquetMetaData>,
    schema: SchemaRef,
    /// With the rows as its row groups count them.
    part: Part,
}

impl Footer {
    /// Some writers leave the file's own count at 0, and a scan would then give no rows.
    fn is_miscounted(&self) -> bool {
        self.metadata.file_metadata().num_rows() != self.part.rows as i64
    }

    fn into_rows(self, hints: &ColumnHints, runtime: &RuntimeEnv) -> Result<SendableRecordBatchStream> {
        let (frame, old) = (Frame::new(&self.schema, self.part.rows, hints), self.metadata.file_metadata());
        let counted = FileMetaData::new(
            old.version(),
            self.part.rows as i64,
            None,
            old.key_value_metadata().cloned(),
            old.schema_descr_ptr(),
            None,
        );
        let metadata = Arc::new(ParquetMetaData::new(counted, self.metadata.row_groups().to_vec()));
        let options = ArrowReaderOptions::new().with_schema(self.schema);
        let metadata = ArrowReaderMetadata::try_new(metadata, options).map_err(DataFusionError::from)?;
        let reader = ParquetRecordBatchStreamBuilder::new_with_metadata(
            file_reader(&self.file, self.part.object.size, runtime)?,
            metadata,
        );
        let (schema, mut done) = (frame.schema.clone(), 0);
        let batches = reader.build().map_err(DataFusionError::from)?.map(move |stored| {
            let rows = frame.rows(&stored?, done).map_err(|error| error.context(&self.file))?;
            done += rows.num_rows() as i64;
            Ok(rows)
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(schema, batches)))
    }
}

fn read_footers(
    root: &Location,
    objects: &[ObjectMeta],
    runtime: &RuntimeEnv,
) -> impl Stream<Item = Result<Footer>> {
    let footers: Vec<_> = objects.iter().map(|object| read_footer(root, object, runtime)).collect();
    stream::iter(footers).buffered(CONCURRENT_FOOTERS)
}

fn cut_off(file: &Location, detail: &str) -> Error {
    Error::input(format!(
        "{file} is not a whole Parquet file; it may be truncated, so copy it again ({detail})"
    ))
}

/// Says why a footer could not be read, by the file's two ends.
async fn explain_footer(file: &Location, size: u64, detail: &str, runtime: &RuntimeEnv) -> Error {
    let read = async |range| file.store(runtime).ok()?.get_range(file.path(), range).await.ok();
    let start = read(0..size.min(SIGNATURE_BYTES)).await.unwrap_or_default();
    let end = read(size.saturating_sub(4)..size).await.unwrap_or_default();
    let problem = match (start.get(..4), &end[..]) {
        (Some(b"PAR1"), b"PAR1") if size > 12 => format!(
            "its footer is damaged, or breaks Parquet's rules; have a lenient reader such as pyarrow write it again ({detail})"
        ),
        (_, b"PARE") => "it is encrypted, which dgp does not read".into(),
        (Some(b"PAR1") | None, _) => return cut_off(file, detail),
        _ => unsupported(&start)
            .unwrap_or_else(|| "it is not Parquet, whatever its name says; rename it".into()),
    };
    Error::input(problem).context(file)
}

async fn read_footer(root: &Location, object: &ObjectMeta, runtime: &RuntimeEnv) -> Result<Footer> {
    let (file, store) = (root.with_path(object.location.clone()), root.store(runtime)?);
    let reader = DFParquetMetadata::new(store.as_ref(), object).with_metadata_size_hint(Some(FOOTER_BYTES));
    let metadata = match reader.fetch_metadata().await {
        Ok(metadata) => metadata,
        Err(DataFusionError::ObjectStore(error)) => return Err(file.explain(*error)),
        Err(other) if causes(&other).any(|cause| cause.is::<object_store::Error>()) => {
            return Err(Error::from(other).context(&file));
        }
        Err(other) => return Err(explain_footer(&file, object.size, &other.message(), runtime).await),
    };
    let footer = metadata.file_metadata();
    let schema = parquet_to_arrow_schema(footer.schema_descr(), footer.key_value_metadata())
        .map_err(|error| Error::input(format!("{file} has a column that cannot be read: {error}")))?;
    // In nanoseconds, Spark's INT96 times would wrap around past 2262.
    let coerced = Int96Coercer::new(footer.schema_descr(), &schema, &TimeUnit::Microsecond).coerce();
    let schema = Arc::new(coerced.unwrap_or(schema));
    let (mut rows, mut bytes) = (0_u64, 0_u64);
    for group in metadata.row_groups() {
        let group_rows =
            u64::try_from(group.num_rows()).map_err(|_| cut_off(&file, "a negative row count"))?;
        rows = rows.saturating_add(group_rows);
        for chunk in group.columns() {
            let decoded = chunk.uncompressed_size().max(chunk.unencoded_byte_array_data_bytes().unwrap_or(0));
            bytes = bytes.saturating_add(decoded.unsigned_abs());
            let start = chunk.dictionary_page_offset().unwrap_or(chunk.data_page_offset());
            let end = u64::try_from(start).ok().zip(u64::try_from(chunk.compressed_size()).ok());
            if end.is_none_or(|(start, length)| start + length > object.size) {
                return Err(cut_off(&file, "its footer points past its end"));
            }
        }
    }
    Ok(Footer { file, metadata, schema, part: Part { object: object.clone(), rows, bytes } })
}
