//! A table over a fixed list of Parquet files.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::stats::Precision;
use datafusion::common::{DFSchema, Statistics, project_schema};
use datafusion::datasource::TableType;
use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::file_format::parquet::ParquetFormat;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::listing::helpers::{expr_applicable_for_cols, filter_partitioned_file};
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfigBuilder};
use datafusion::datasource::table_schema::TableSchema;
use datafusion::error::Result;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::empty::EmptyExec;
use object_store::ObjectMeta;

use super::hive::Partitions;

/// One Parquet file for each file of a source, in the same order.
pub(super) struct Parts {
    pub(super) store: ObjectStoreUrl,
    pub(super) schema: SchemaRef,
    pub(super) files: Vec<Part>,
}

pub(super) struct Part {
    pub(super) object: ObjectMeta,
    pub(super) rows: u64,
    /// About how much memory they all take.
    pub(super) bytes: u64,
}

/// The mean size of a row in the table's file with the widest ones, or 0 if it is not a table of files.
pub(crate) fn row_bytes(table: &dyn TableProvider) -> u64 {
    table.downcast_ref::<ParquetTable>().map_or(0, |table| table.row_bytes)
}

/// Unlike DataFusion's listing table, it never lists again: every scan of a run sees the same files.
#[derive(Debug)]
pub(super) struct ParquetTable {
    store: ObjectStoreUrl,
    schema: TableSchema,
    files: Vec<(PartitionedFile, u64)>,
    row_bytes: u64,
}

impl ParquetTable {
    pub(super) fn new(parts: Parts, partitions: Partitions) -> Self {
        let schema = TableSchema::builder(parts.schema).with_table_partition_cols(partitions.fields).build();
        let row_bytes =
            parts.files.iter().filter_map(|part| part.bytes.checked_div(part.rows)).max().unwrap_or(0);
        let files = parts.files.into_iter().zip(partitions.values).filter(|(part, _)| part.rows > 0);
        let files = files.map(|(part, values)| {
            (PartitionedFile::new_from_meta(part.object).with_partition_values(values), part.rows)
        });
        Self { store: parts.store, schema, files: files.collect(), row_bytes }
    }

    fn is_about_partitions(&self, filter: &Expr) -> bool {
        let names: Vec<_> =
            self.schema.table_partition_cols().iter().map(|field| field.name().as_str()).collect();
        !names.is_empty() && expr_applicable_for_cols(&names, filter)
    }
}

#[async_trait]
impl TableProvider for ParquetTable {
    fn schema(&self) -> SchemaRef {
        self.schema.table_schema().clone()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn supports_filters_pushdown(&self, filters: &[&Expr]) -> Result<Vec<TableProviderFilterPushDown>> {
        use TableProviderFilterPushDown::{Exact, Inexact};
        Ok(filters
            .iter()
            .map(|filter| if self.is_about_partitions(filter) { Exact } else { Inexact })
            .collect())
    }

    async fn scan(
        &self,
        state: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let filters: Vec<_> =
            filters.iter().filter(|filter| self.is_about_partitions(filter)).cloned().collect();
        let partition_schema = DFSchema::try_from(Schema::new(self.schema.table_partition_cols().clone()))?;
        let (mut files, mut rows, mut bytes) = (Vec::new(), 0, 0);
        for (file, file_rows) in &self.files {
            if let Some(file) = filter_partitioned_file(file.clone(), &filters, &partition_schema)? {
                rows += file_rows;
                bytes += file.object_meta.size;
                files.push(file);
            }
        }
        if files.is_empty() {
            return Ok(Arc::new(EmptyExec::new(project_schema(&self.schema(), projection)?)));
        }

        let statistics = Statistics::new_unknown(&self.schema())
            .with_num_rows(Precision::Exact(rows as usize))
            .with_total_byte_size(Precision::Inexact(bytes as usize));
        let format = ParquetFormat::new().with_options(state.default_table_options().parquet);
        let format = format.with_coerce_int96(Some("us".into()));
        let scan = FileScanConfigBuilder::new(self.store.clone(), format.file_source(self.schema.clone()))
            .with_file_groups(FileGroup::new(files).split_files(state.config().target_partitions()))
            .with_statistics(statistics)
            .with_projection_indices(projection.cloned())?
            .with_limit(limit)
            .build();
        format.create_physical_plan(state, scan).await
    }
}
