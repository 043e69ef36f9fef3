//! Packed experts in Parquet files of `(expert_id, expert)`, with ids in order.
//!
//! An index lists each file's footer with its hash, and each footer lists its row groups with theirs.
//! So a few experts can be read alone, and every byte that is read is checked first.

mod read;
mod write;

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{Int64Array, RecordBatch};
use datafusion::arrow::datatypes::{DataType, SchemaRef};
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::logical_expr::{ident, lit};
pub(crate) use read::{ExpertReader, ReadExperts};
use serde::{Deserialize, Serialize};
pub(crate) use write::WriteExperts;

use super::{Blob, Memo};
use crate::Result;
use crate::dataflow::{Call, Flow, Placement, Runner, schema_of};
use crate::storage::Location;

const FILE_BYTES: usize = 16 << 20;
/// One task writes a file, so a small model is cut into this many, unless they would be tiny.
const FEWEST_FILES: usize = 16;
const LEAST_FILE_BYTES: usize = 512 << 10;
const GROUPS_KEY: &str = "dgp.row_groups";

/// The experts with ids under `count`. An id that no row was assigned to has none.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct ExpertFiles {
    pub(crate) count: usize,
    /// File n holds the ids from n times this.
    pub(crate) per_file: usize,
    pub(super) index: Blob,
}

#[derive(Serialize, Deserialize)]
struct IndexEntry {
    file: usize,
    /// Tells this attempt's file from that of a task that was given up.
    attempt: u32,
    footer: Range<u64>,
    xxh3: String,
}

impl IndexEntry {
    fn name(&self) -> String {
        format!("experts-{:06}-{:08x}.parquet", self.file, self.attempt)
    }
}

#[derive(Serialize, Deserialize)]
struct RowGroup {
    ids: Range<usize>,
    bytes: Range<u64>,
    xxh3: String,
}

fn schema() -> SchemaRef {
    schema_of([("expert_id", DataType::Int64), ("expert", DataType::LargeBinary)])
}

impl ExpertFiles {
    /// Runs `pack` on `rows`, grouped by their `expert_id`, and writes the experts into `folder`.
    pub(crate) async fn write(
        runner: &Runner,
        folder: &Location,
        rows: Flow,
        pack: Call,
        count: usize,
        expert_bytes: usize,
    ) -> Result<Self> {
        let fitting = |bytes: usize| (bytes / expert_bytes.max(1)).clamp(1, 1 << 16);
        let per_file = count.div_ceil(FEWEST_FILES).clamp(fitting(LEAST_FILE_BYTES), fitting(FILE_BYTES));
        let (schema, file) = (rows.schema(), ident("expert_id") / lit(per_file as i64));
        let mut columns = vec![(Placement::KEY, Placement::new(rows.partitions())?.key_of(file))];
        columns.extend(schema.fields().iter().map(|field| (field.name().as_str(), ident(field.name()))));
        let flow = (rows.select(&columns)?.shuffle(&[Placement::KEY])?.sort(&["expert_id"])?)
            .group_sorted(&["expert_id", Placement::KEY], &[pack])?
            .step(WriteExperts { folder: folder.clone(), per_file })?;
        Self::with_index(runner, folder, runner.findings(flow).await?, count, per_file).await
    }

    /// One id, with no rows.
    pub(crate) async fn none(runner: &Runner, folder: &Location) -> Result<Self> {
        Self::with_index(runner, folder, Vec::new(), 1, 1).await
    }

    async fn with_index(
        runner: &Runner,
        folder: &Location,
        mut files: Vec<IndexEntry>,
        count: usize,
        per_file: usize,
    ) -> Result<Self> {
        files.sort_by_key(|entry| entry.file);
        let index =
            Blob::write(runner.runtime(), folder, "experts.json", serde_json::to_vec(&files)?).await?;
        Ok(Self { count, per_file, index })
    }

    async fn entries(&self, runtime: &RuntimeEnv, folder: &Location) -> Result<Arc<Vec<IndexEntry>>> {
        static INDEXES: Memo<Vec<IndexEntry>> = Memo::new();
        let load = async { Ok(serde_json::from_slice(&self.index.read(runtime, folder).await?)?) };
        INDEXES.get(folder, &self.index, load).await
    }

    /// The files that the index lists.
    pub(super) async fn locations(&self, runtime: &RuntimeEnv, folder: &Location) -> Result<Vec<Location>> {
        Ok(self.entries(runtime, folder).await?.iter().map(|entry| folder.join(&entry.name())).collect())
    }

    /// Every expert, in `partitions` equal partitions.
    pub(crate) async fn scan(&self, runner: &Runner, folder: &Location, partitions: usize) -> Result<Flow> {
        let partitions = partitions.min(self.count);
        let edges = |from: usize| {
            Arc::new(Int64Array::from_iter_values(
                (from..from + partitions).map(|partition| (partition * self.count / partitions) as i64),
            ))
        };
        let work = RecordBatch::try_new(
            schema_of([("start", DataType::Int64), ("end", DataType::Int64)]),
            vec![edges(0), edges(1)],
        )?;
        runner
            .deal_into(&work, partitions)
            .await?
            .step(ReadExperts { folder: folder.clone(), files: self.clone() })
    }
}
