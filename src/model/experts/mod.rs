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
use crate::engine::Keeps;
use crate::storage::Location;

const FILE_BYTES: usize = 16 << 20;
/// One task writes a file, so a job's experts are cut into this many, unless they would be tiny.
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

/// What the writing of experts tells the driver.
#[derive(Serialize, Deserialize)]
enum Written {
    File(IndexEntry),
    Remark(String),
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

/// Writes a model's experts, in one job or in several.
pub(crate) struct ExpertWriter<'a> {
    runner: &'a Runner,
    folder: &'a Location,
    count: usize,
    per_file: usize,
    jobs: usize,
    files: Vec<IndexEntry>,
}

impl<'a> ExpertWriter<'a> {
    pub(crate) fn new(
        runner: &'a Runner,
        folder: &'a Location,
        count: usize,
        expert_bytes: usize,
        jobs: usize,
    ) -> Self {
        let fitting = |bytes: usize| (bytes / expert_bytes.max(1)).clamp(1, 1 << 16);
        let per_file =
            count.div_ceil(FEWEST_FILES * jobs).clamp(fitting(LEAST_FILE_BYTES), fitting(FILE_BYTES));
        Self { runner, folder, count, per_file, jobs, files: Vec::new() }
    }

    /// The ids that each job must write.
    pub(crate) fn jobs(&self) -> Vec<Range<usize>> {
        let size = self.count.div_ceil(self.per_file).div_ceil(self.jobs) * self.per_file;
        (0..self.count).step_by(size.max(1)).map(|start| start..self.count.min(start + size)).collect()
    }

    /// Runs `pack` on `rows`, grouped by their `expert_id`, and writes the experts after a last `change`. That may
    /// add the column `remark`, whose texts are returned.
    pub(crate) async fn write(
        &mut self,
        rows: Flow,
        pack: Call,
        change: impl FnOnce(Flow) -> Result<Flow>,
    ) -> Result<Vec<String>> {
        let (schema, file) = (rows.schema(), ident("expert_id") / lit(self.per_file as i64));
        let mut columns = vec![(Placement::KEY, Placement::new(rows.partitions())?.key_of(file))];
        columns.extend(schema.fields().iter().map(|field| (field.name().as_str(), ident(field.name()))));
        let experts = (rows.select(&columns)?.shuffle(&[Placement::KEY])?.sort(&["expert_id"])?)
            .group_sorted(&["expert_id", Placement::KEY], &[pack])?;
        self.store(change(experts)?).await
    }

    /// Writes what `change` makes of all the experts in `files`, which a writer like this one put in `folder`. It must
    /// keep their order, and may add remarks too.
    pub(crate) async fn rewrite(
        &mut self,
        folder: &Location,
        files: &ExpertFiles,
        change: impl FnOnce(Flow) -> Result<Flow>,
    ) -> Result<Vec<String>> {
        let engine = &self.runner.engine;
        let (tasks, each) = (engine.partitions().await?, engine.partitions_a_thread(Keeps::Little));
        let edges = Vec::from_iter((0..self.count).step_by(self.per_file).chain([self.count]));
        self.store(change(files.read_between(folder, &edges, tasks * each, tasks)?)?).await
    }

    async fn store(&mut self, experts: Flow) -> Result<Vec<String>> {
        let flow = experts.step(WriteExperts { folder: self.folder.clone(), per_file: self.per_file })?;
        let mut remarks = Vec::new();
        for found in self.runner.findings(flow).await? {
            match found {
                Written::File(entry) => self.files.push(entry),
                Written::Remark(text) => remarks.push(text),
            }
        }
        Ok(remarks)
    }

    pub(crate) async fn finish(mut self) -> Result<ExpertFiles> {
        self.files.sort_by_key(|entry| entry.file);
        let index =
            Blob::write(self.runner.runtime(), self.folder, "experts.json", serde_json::to_vec(&self.files)?)
                .await?;
        Ok(ExpertFiles { count: self.count, per_file: self.per_file, index })
    }
}

impl ExpertFiles {
    /// One id, with no rows.
    pub(crate) async fn none(runner: &Runner, folder: &Location) -> Result<Self> {
        ExpertWriter::new(runner, folder, 1, FILE_BYTES, 1).finish().await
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
        self.read_in(folder, partitions, runner.engine.partitions().await?)
    }

    /// The same, in a flow whose shuffles make `shuffled` partitions.
    pub(crate) fn read_in(&self, folder: &Location, partitions: usize, shuffled: usize) -> Result<Flow> {
        let partitions = partitions.min(self.count).max(1);
        let edges = Vec::from_iter((0..=partitions).map(|partition| partition * self.count / partitions));
        self.read_between(folder, &edges, partitions, shuffled)
    }

    /// The experts between two neighbouring `edges` stay in one partition.
    fn read_between(
        &self,
        folder: &Location,
        edges: &[usize],
        partitions: usize,
        shuffled: usize,
    ) -> Result<Flow> {
        let column =
            |edges: &[usize]| Arc::new(Int64Array::from_iter_values(edges.iter().map(|edge| *edge as i64)));
        let work = RecordBatch::try_new(
            schema_of([("start", DataType::Int64), ("end", DataType::Int64)]),
            vec![column(&edges[..edges.len() - 1]), column(&edges[1..])],
        )?;
        Flow::from_rows(&work, partitions, shuffled)?
            .step(ReadExperts { folder: folder.clone(), files: self.clone() })
    }
}
