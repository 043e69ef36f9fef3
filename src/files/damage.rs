//! Finds the file behind a scan's error, since DataFusion does not say which one it was reading.

use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::parquet::{
    DefaultParquetFileReaderFactory, ParquetFileReaderFactory,
};
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::parquet::arrow::ParquetRecordBatchStreamBuilder;
use datafusion::parquet::arrow::async_reader::AsyncFileReader;
use datafusion::parquet::errors::ParquetError;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use futures::StreamExt;

use super::source_file::SourceFile;
use crate::error::Condition;
use crate::storage::Location;
use crate::{Error, Result};

/// If the error comes from decoding Parquet, reads the inputs again to name the damaged one.
pub(crate) async fn name_damaged_input(error: Error, inputs: &[SourceFile], runtime: &RuntimeEnv) -> Error {
    if error.condition() == Some(Condition::BadParquet) {
        for file in inputs {
            if let Some(damage) = first_damage(file, runtime).await {
                return Error::input(format!(
                    "{} is damaged; copy it again, or leave it out ({damage})",
                    file.location
                ));
            }
        }
    }
    error
}

pub(super) fn file_reader(
    file: &Location,
    size: u64,
    runtime: &RuntimeEnv,
) -> Result<Box<dyn AsyncFileReader>> {
    let mut object = PartitionedFile::new("", size);
    object.object_meta.location = file.path().clone();
    let readers = DefaultParquetFileReaderFactory::new(file.store(runtime)?);
    Ok(readers.create_reader(0, object, None, &ExecutionPlanMetricsSet::new())?)
}

/// None also for a file that is not Parquet, or that the store cannot serve.
async fn first_damage(file: &SourceFile, runtime: &RuntimeEnv) -> Option<ParquetError> {
    let reader = file_reader(&file.location, file.size, runtime).ok()?;
    let mut batches = ParquetRecordBatchStreamBuilder::new(reader).await.ok()?.build().ok()?;
    loop {
        match batches.next().await? {
            Ok(_) => tokio::task::yield_now().await,
            Err(ParquetError::External(cause)) if cause.is::<object_store::Error>() => return None,
            Err(damage) => return Some(damage),
        }
    }
}
