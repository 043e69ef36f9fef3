//! Reads the experts of a range of ids, and no others.

use std::io::Cursor;
use std::ops::Range;
use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use datafusion::arrow::array::{AsArray, RecordBatch};
use datafusion::arrow::datatypes::{Int64Type, SchemaRef};
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::parquet::arrow::arrow_reader::{ArrowReaderMetadata, ParquetRecordBatchReaderBuilder};
use datafusion::parquet::errors::ParquetError;
use datafusion::parquet::file::reader::{ChunkReader, Length};
use dgp_math::Expert;
use dgp_udfs::internal::Cache;
use object_store::ObjectStoreExt;
use serde::{Deserialize, Serialize};

use super::{ExpertFiles, GROUPS_KEY, IndexEntry, RowGroup, schema};
use crate::Result;
use crate::dataflow::{Port, Step};
use crate::model::Blob;
use crate::model::blob::{checksum, damaged, unreadable};
use crate::storage::Location;

/// Neighbouring row groups are fetched together up to this size.
const FETCH_BYTES: u64 = 2 << 20;
/// What a process keeps of the experts that it read one at a time.
const REMEMBERED_BYTES: usize = 16 << 20;

pub(crate) struct ExpertReader {
    runtime: Arc<RuntimeEnv>,
    folder: Location,
    per_file: usize,
    index_file: Blob,
    index: Arc<Vec<IndexEntry>>,
    open: Option<OpenFile>,
}

struct OpenFile {
    number: usize,
    location: Location,
    metadata: ArrowReaderMetadata,
    groups: Vec<RowGroup>,
}

impl ExpertReader {
    pub(crate) async fn open(
        runtime: Arc<RuntimeEnv>,
        folder: &Location,
        files: &ExpertFiles,
    ) -> Result<Self> {
        let index = files.entries(&runtime, folder).await?;
        Ok(Self {
            runtime,
            folder: folder.clone(),
            per_file: files.per_file.max(1),
            index_file: files.index.clone(),
            index,
            open: None,
        })
    }

    /// One packed expert, which is empty if it has no rows. The index's hash covers it, so none goes stale.
    pub(crate) async fn remembered(&mut self, id: usize) -> Result<Arc<Vec<u8>>> {
        type Key = (Location, Blob, usize);
        static EXPERTS: LazyLock<Cache<Key, Vec<u8>>> = LazyLock::new(|| Cache::new(REMEMBERED_BYTES));
        let key = (self.folder.clone(), self.index_file.clone(), id);
        if let Some(expert) = EXPERTS.get(&key) {
            return Ok(expert);
        }
        let mut packed = Vec::new();
        match self.next(&mut (id..id + 1)).await?.filter(|found| found.num_rows() > 0) {
            Some(found) => packed.extend(found["expert"].as_binary::<i64>().value(0)),
            None => Expert::default().write(&mut packed),
        }
        let expert = Arc::new(packed);
        // An empty one weighs what its key does.
        EXPERTS.insert(key, &expert, expert.len().max(1024));
        Ok(expert)
    }

    /// The next few experts of `ids`, whose start moves past them; `None` when there are no more.
    pub(crate) async fn next(&mut self, ids: &mut Range<usize>) -> Result<Option<RecordBatch>> {
        while ids.start < ids.end {
            let (number, index) = (ids.start / self.per_file, Arc::clone(&self.index));
            if let Ok(at) = index.binary_search_by_key(&number, |entry| entry.file) {
                let file = match self.open.take().filter(|open| open.number == number) {
                    Some(file) => file,
                    None => OpenFile::new(&self.runtime, &self.folder, &index[at]).await?,
                };
                if let Some(batch) = self.open.insert(file).read(&self.runtime, ids).await? {
                    return Ok(Some(batch));
                }
            }
            ids.start = (number + 1) * self.per_file;
        }
        Ok(None)
    }
}

async fn fetch(runtime: &RuntimeEnv, file: &Location, range: Range<u64>) -> Result<Piece> {
    let store = file.store(runtime)?;
    match store.get_range(file.path(), range.clone()).await {
        Ok(bytes) if bytes.len() as u64 == range.end - range.start => Ok(Piece { start: range.start, bytes }),
        Ok(_) => Err(damaged(file)),
        Err(_) if store.head(file.path()).await.is_ok_and(|found| found.size < range.end) => {
            Err(damaged(file))
        }
        Err(error) => Err(unreadable(file, file.explain(error))),
    }
}

impl OpenFile {
    async fn new(runtime: &RuntimeEnv, folder: &Location, entry: &IndexEntry) -> Result<Self> {
        let location = folder.join(&entry.name());
        let footer = fetch(runtime, &location, entry.footer.clone()).await?;
        let parse = || {
            let metadata = ArrowReaderMetadata::load(&footer, Default::default()).ok()?;
            let pairs = metadata.metadata().file_metadata().key_value_metadata()?;
            let groups =
                serde_json::from_str(pairs.iter().find(|pair| pair.key == GROUPS_KEY)?.value.as_ref()?)
                    .ok()?;
            Some((metadata, groups))
        };
        let (metadata, groups) = (checksum(&footer.bytes) == entry.xxh3)
            .then(parse)
            .flatten()
            .ok_or_else(|| damaged(&location))?;
        Ok(Self { number: entry.file, location, metadata, groups })
    }

    async fn read(&self, runtime: &RuntimeEnv, ids: &mut Range<usize>) -> Result<Option<RecordBatch>> {
        let first = self.groups.partition_point(|group| group.ids.end <= ids.start);
        let Some(start) = self.groups.get(first).map(|group| group.bytes.start) else { return Ok(None) };
        let wanted = |group: &RowGroup| group.ids.start < ids.end && group.bytes.start < start + FETCH_BYTES;
        let groups = &self.groups[first..][..self.groups[first..].partition_point(wanted)];
        let Some(last) = groups.last() else { return Ok(None) };

        let piece = fetch(runtime, &self.location, start..last.bytes.end).await?;
        let is_whole = |group: &RowGroup| {
            piece
                .get_bytes(group.bytes.start, (group.bytes.end - group.bytes.start) as usize)
                .is_ok_and(|bytes| checksum(&bytes) == group.xxh3)
        };
        if !groups.iter().all(is_whole) {
            return Err(damaged(&self.location));
        }
        let reader = ParquetRecordBatchReaderBuilder::new_with_metadata(piece, self.metadata.clone())
            .with_row_groups((first..first + groups.len()).collect())
            .with_batch_size(last.ids.end - groups[0].ids.start)
            .build();
        let batch = reader
            .ok()
            .and_then(|mut batches| batches.next()?.ok())
            .ok_or_else(|| damaged(&self.location))?;
        let found = batch["expert_id"].as_primitive::<Int64Type>().values();
        let [from, to] = [ids.start, ids.end].map(|edge| found.partition_point(|&id| (id as usize) < edge));
        ids.start = last.ids.end;
        Ok(Some(batch.slice(from, to - from)))
    }
}

/// A stretch of a file, addressed by its place in the whole.
struct Piece {
    start: u64,
    bytes: Bytes,
}

impl Length for Piece {
    fn len(&self) -> u64 {
        self.start + self.bytes.len() as u64
    }
}

impl ChunkReader for Piece {
    type T = Cursor<Bytes>;

    fn get_read(&self, start: u64) -> Result<Self::T, ParquetError> {
        self.get_bytes(start, self.len().saturating_sub(start) as usize).map(Cursor::new)
    }

    fn get_bytes(&self, start: u64, length: usize) -> Result<Bytes, ParquetError> {
        let offset =
            start.checked_sub(self.start).ok_or_else(|| ParquetError::EOF("before the piece".into()))?;
        self.bytes.get_bytes(offset, length)
    }
}

/// Reads the experts of each `(start, end)` in its input.
#[derive(Serialize, Deserialize)]
pub(crate) struct ReadExperts {
    pub(super) folder: Location,
    pub(super) files: ExpertFiles,
}

impl Step for ReadExperts {
    const NAME: &str = "ReadExperts";

    fn schema(&self, _: &SchemaRef) -> SchemaRef {
        schema()
    }

    async fn run(&self, port: &mut Port) -> Result<()> {
        let mut reader = ExpertReader::open(Arc::clone(&port.runtime), &self.folder, &self.files).await?;
        while let Some(work) = port.next().await? {
            for row in 0..work.num_rows() {
                let edge = |name: &str| work[name].as_primitive::<Int64Type>().value(row) as usize;
                let mut ids = edge("start")..edge("end");
                while let Some(experts) = reader.next(&mut ids).await? {
                    port.hold(experts.get_array_memory_size());
                    port.emit(experts.columns().to_vec()).await?;
                }
            }
        }
        Ok(())
    }
}
