//! The files that make up one table, and opening them for queries.

use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::execution::SessionState;
use datafusion::execution::runtime_env::RuntimeEnv;
use object_store::{ObjectMeta, ObjectStoreExt};

use super::format::FileFormat;
use super::hive::Partitions;
use super::listing::{self, Glob, Listing, file_name};
use super::options::{ColumnHints, ReadOptions};
use super::source_file::SourceFile;
use super::table::ParquetTable;
use super::{delta, parquet, text};
use crate::Result;
use crate::storage::Location;

/// One or more files of the same format.
#[derive(Clone, Debug)]
pub(crate) struct Source {
    /// Folders below this one name partitions.
    root: Location,
    files: Vec<SourceFile>,
    objects: Vec<ObjectMeta>,
    delta: Option<Arc<delta::Table>>,
}

impl Source {
    /// Finds the files of a path, folder or glob. There is always at least one.
    pub(crate) async fn list(location: &Location, runtime: &RuntimeEnv) -> Result<Self> {
        let (root, objects, delta) = match listing::list(location, runtime).await? {
            Listing::Files(root, objects) => (root, objects, None),
            // The log counts among the inputs, since it can delete rows and leave every file as it is.
            Listing::Delta(last_commit) => {
                let table = delta::Table::open(location, runtime).await?;
                (
                    location.clone(),
                    [last_commit].into_iter().chain(table.objects()).collect(),
                    Some(Arc::new(table)),
                )
            }
        };
        let describe = |object: &ObjectMeta| SourceFile {
            location: root.with_path(object.location.clone()),
            size: object.size,
            etag: object.e_tag.clone(),
        };
        let files = objects.iter().map(describe).collect();
        Ok(Self { root, files, objects, delta })
    }

    /// The part before any glob. Every file that [`Self::list`] can find is this, or below it.
    pub(crate) fn root(text: &str) -> Result<Location> {
        Ok(Glob::new(&Location::parse(text)?).root)
    }

    pub(crate) fn files(&self) -> &[SourceFile] {
        &self.files
    }

    /// The files as a table. Text is converted to Parquet in a new folder below `scratch`.
    pub(crate) async fn open(
        &self,
        options: &ReadOptions,
        hints: &ColumnHints,
        state: &SessionState,
        scratch: &Location,
    ) -> Result<Arc<dyn TableProvider>> {
        let folder = scratch.join(&format!("text-{}", uuid::Uuid::new_v4().simple()));
        let is_typed = self.delta.is_some() || self.is_parquet(state.runtime_env()).await?;
        if is_typed && !options.null_values.is_empty() {
            log::warn!(
                "--null-values does not apply to Parquet such as {}; use nullif() in SQL",
                self.files[0]
            );
        }
        let parts = match &self.delta {
            Some(table) => return Ok(Arc::new(table.rows(state, &folder).await?)),
            None if is_typed => parquet::inspect(&self.root, &self.objects, hints, state, &folder).await?,
            None => text::convert(&self.files, options, hints, state, &folder).await?,
        };
        let partitions = Partitions::of(&self.root, &self.files, &parts.schema, options, hints)?;
        Ok(Arc::new(ParquetTable::new(parts, partitions)))
    }

    async fn is_parquet(&self, runtime: &RuntimeEnv) -> Result<bool> {
        if FileFormat::of_file(file_name(&self.objects[0])) == Some(FileFormat::Parquet) {
            return Ok(true);
        }
        let Some(file) = self.files.iter().find(|file| file.size >= 5) else { return Ok(false) };
        let start = file.location.store(runtime)?.get_range(file.location.path(), 0..5).await;
        // The fifth byte tells the magic number from a column named PAR1.
        Ok(matches!(
            start.map_err(|error| file.location.explain(error))?[..],
            [b'P', b'A', b'R', b'1', 0x15 | 0x19]
        ))
    }
}
