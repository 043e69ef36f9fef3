//! Delta Lake tables, read by their log.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, StringArray};
use datafusion::arrow::compute::{CastOptions, cast_with_options};
use datafusion::arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::common::ScalarValue;
use datafusion::execution::SessionState;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::physical_plan::stream::RecordBatchReceiverStreamBuilder;
use delta_kernel::engine::arrow_conversion::TryIntoArrow;
use delta_kernel::engine::arrow_data::EngineDataArrowExt;
use delta_kernel::scan::Scan;
use delta_kernel::scan::state::ScanFile;
use delta_kernel::{
    Engine, EngineData, EvaluationHandler, FileDataReadResultIterator, FileMeta, JsonHandler, KernelError,
    KernelResult, KernelResultIteratorStatic, ParquetFooter, ParquetHandler, PredicateRef, Snapshot,
    StorageHandler, schema,
};
use delta_kernel_default_engine::DefaultEngineBuilder;
use object_store::path::Path;
use object_store::prefix::PrefixStore;
use object_store::{ObjectMeta, ObjectStore};
use url::Url;

use super::hive::Partitions;
use super::output::write_scratch;
use super::parquet;
use super::table::{ParquetTable, Parts};
use crate::storage::{LOGGED, Location, blocking};
use crate::{Error, Result};

/// The kernel sees a store that holds the table and nothing else. With this scheme it sorts the log's files.
const ROOT: &str = "file:///";

/// The latest version of a table.
pub(super) struct Table {
    folder: Location,
    scan: Arc<Scan>,
    engine: Arc<Confined>,
    schema: SchemaRef,
    /// The live files, each with its partition values.
    files: Vec<(ObjectMeta, HashMap<String, String>)>,
    /// Whether the files hold just the table's rows, under the columns' own names.
    is_plain: bool,
}

impl fmt::Debug for Table {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "the Delta Lake table {}", self.folder)
    }
}

fn unreadable(folder: &Location, cause: impl fmt::Display) -> Error {
    // The kernel may add a backtrace.
    let cause = cause.to_string();
    let cause = cause.lines().next().unwrap_or_default();
    Error::input(format!(
        "the Delta Lake table {folder} cannot be read; export its rows as Parquet ({cause})"
    ))
}

impl Table {
    pub(super) async fn open(folder: &Location, runtime: &RuntimeEnv) -> Result<Self> {
        let store: Arc<dyn ObjectStore> =
            Arc::new(PrefixStore::new(folder.store(runtime)?, folder.path().clone()));
        let folder = folder.clone();
        blocking(move || {
            let engine = Arc::new(Confined(Arc::new(DefaultEngineBuilder::new(store).build())));
            Self::replay_log(&folder, engine).map_err(|error| unreadable(&folder, error))
        })
        .await
    }

    fn replay_log(folder: &Location, engine: Arc<Confined>) -> KernelResult<Self> {
        let scan = Snapshot::builder_for(ROOT).build(engine.as_ref())?.scan_builder().build()?;
        let mut live = Vec::new();
        for actions in scan.scan_metadata(engine.as_ref())? {
            live = actions?.visit_scan_files(live, |live: &mut Vec<ScanFile>, file| live.push(file))?;
        }
        live.sort_by(|a, b| a.path.cmp(&b.path));
        let (logical, physical) = (scan.logical_schema(), scan.physical_schema());
        let is_plain = physical.fields().all(|field| {
            logical.field(field.name()).is_some_and(|own| {
                own.data_type() == field.data_type() && !own.metadata().contains_key("delta.columnMapping.id")
            })
        }) && live.iter().all(|file| !file.dv_info.has_vector());
        let mut files = Vec::new();
        for ScanFile { path, size, modification_time, partition_values, .. } in live {
            let inside = Path::from_url_path(&path)
                .ok()
                .filter(|_| Url::parse(&path).is_err() && !path.starts_with('/'));
            let object = ObjectMeta {
                location: folder.join(inside.ok_or_else(outside)?.as_ref()).path().clone(),
                last_modified: chrono::DateTime::from_timestamp_millis(modification_time).unwrap_or_default(),
                size: size.unsigned_abs(),
                e_tag: None,
                version: Some(LOGGED.into()),
            };
            files.push((object, partition_values));
        }
        let schema: Schema = logical.as_ref().try_into_arrow()?;
        let fields =
            schema.fields().iter().map(|field| Field::new(field.name(), field.data_type().clone(), true));
        let schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
        Ok(Self { folder: folder.clone(), scan: Arc::new(scan), engine, schema, files, is_plain })
    }

    pub(super) fn objects(&self) -> impl Iterator<Item = ObjectMeta> {
        self.files.iter().map(|(object, _)| object.clone())
    }

    /// Plain files are scanned where they are. Otherwise the kernel's rows are written to `scratch`.
    pub(super) async fn rows(&self, state: &SessionState, scratch: &Location) -> Result<ParquetTable> {
        let runtime = state.runtime_env();
        if !self.is_plain {
            return self.copied(scratch, runtime).await;
        }
        let is_stored = |field: &&Arc<Field>| self.scan.physical_schema().field(field.name()).is_some();
        let (stored, fields): (Vec<_>, Vec<_>) = self.schema.fields().iter().partition(is_stored);
        let mut values = vec![Vec::new(); self.files.len()];
        for field in &fields {
            let texts =
                self.files.iter().map(|(_, values)| values.get(field.name()).filter(|text| !text.is_empty()));
            let strictly = CastOptions { safe: false, ..Default::default() };
            let column = cast_with_options(&texts.collect::<StringArray>(), field.data_type(), &strictly)
                .map_err(|error| unreadable(&self.folder, error))?;
            for (file, values) in values.iter_mut().enumerate() {
                values.push(ScalarValue::try_from_array(&column, file)?);
            }
        }
        let parts = Parts {
            store: self.folder.store_url(),
            schema: Arc::new(Schema::new(stored.into_iter().cloned().collect::<Vec<_>>())),
            files: parquet::measure(&self.folder, &self.objects().collect::<Vec<_>>(), runtime).await?,
        };
        Ok(ParquetTable::new(parts, Partitions { fields: fields.into_iter().cloned().collect(), values }))
    }

    async fn copied(&self, scratch: &Location, runtime: &RuntimeEnv) -> Result<ParquetTable> {
        let mut rows = RecordBatchReceiverStreamBuilder::new(self.schema.clone(), 2);
        let (sender, schema, folder) = (rows.tx(), self.schema.clone(), self.folder.clone());
        let (scan, engine) = (Arc::clone(&self.scan), Arc::clone(&self.engine));
        rows.spawn_blocking(move || {
            let failed = |error: KernelError| unreadable(&folder, error);
            for data in scan.execute(engine).map_err(failed)? {
                let batch = data.and_then(|data| data.try_into_record_batch()).map_err(failed)?;
                let columns = batch.columns().iter().zip(schema.fields());
                let columns = columns
                    .map(|(column, field)| datafusion::arrow::compute::cast(column, field.data_type()));
                let batch = RecordBatch::try_new(schema.clone(), columns.collect::<Result<_, _>>()?)?;
                if sender.blocking_send(Ok(batch)).is_err() {
                    break;
                }
            }
            Ok(())
        });
        let files = vec![write_scratch(rows.build(), scratch, 0, runtime).await?];
        let parts = Parts { store: scratch.store_url(), schema: self.schema.clone(), files };
        Ok(ParquetTable::new(parts, Partitions { fields: Vec::new(), values: vec![Vec::new()] }))
    }
}

fn outside() -> KernelError {
    KernelError::unsupported("its log names a file outside its folder")
}

/// An engine that reads no Parquet outside the table. The default one would fetch any signed URL in a log.
#[derive(Clone)]
struct Confined(Arc<dyn Engine>);

impl Confined {
    fn reader_of(&self, files: &[FileMeta]) -> KernelResult<Arc<dyn ParquetHandler>> {
        let are_inside = files.iter().all(|file| file.location.as_str().starts_with(ROOT));
        are_inside.then(|| self.0.parquet_handler()).ok_or_else(outside)
    }
}

impl Engine for Confined {
    fn evaluation_handler(&self) -> Arc<dyn EvaluationHandler> {
        self.0.evaluation_handler()
    }

    fn storage_handler(&self) -> Arc<dyn StorageHandler> {
        self.0.storage_handler()
    }

    fn json_handler(&self) -> Arc<dyn JsonHandler> {
        self.0.json_handler()
    }

    fn parquet_handler(&self) -> Arc<dyn ParquetHandler> {
        Arc::new(self.clone())
    }
}

impl ParquetHandler for Confined {
    fn read_parquet_files(
        &self,
        files: &[FileMeta],
        schema: schema::SchemaRef,
        predicate: Option<PredicateRef>,
    ) -> KernelResult<FileDataReadResultIterator> {
        self.reader_of(files)?.read_parquet_files(files, schema, predicate)
    }

    fn read_parquet_footer(&self, file: &FileMeta) -> KernelResult<ParquetFooter> {
        self.reader_of(std::slice::from_ref(file))?.read_parquet_footer(file)
    }

    fn write_parquet_file(
        &self,
        _: Url,
        _: KernelResultIteratorStatic<Box<dyn EngineData>>,
    ) -> KernelResult<u64> {
        Err(KernelError::unsupported("dgp does not write to Delta Lake tables"))
    }
}
