//! An output that several tasks write: each leaves parts in a hidden folder, and the driver puts them in place.

use std::collections::BTreeMap;
use std::pin::Pin;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::error::Result as PlanResult;
use datafusion::execution::runtime_env::RuntimeEnv;
use futures::{Stream, StreamExt, TryStreamExt};
use serde::{Deserialize, Serialize};

use super::destination::{Output, refuse_foreign};
use super::encode::encode_into;
use super::partitioned::PartitionedWriter;
use super::replace::{Content, replace, transfer};
use crate::Result;
use crate::files::options::WriteOptions;
use crate::files::part_names;
use crate::storage::Location;

/// A store copies an object of about this size in one short request.
const PART_BYTES: u64 = 512 << 20;

#[derive(Serialize, Deserialize)]
pub(crate) struct StagedPart {
    /// The path of its partition.
    path: String,
    file: Location,
    rows: u64,
    bytes: u64,
}

/// It has no extension, so that other programs' globs pass it over. A task that runs again writes other files.
fn new_file(staging: &Location) -> Location {
    staging.join(&uuid::Uuid::new_v4().simple().to_string())
}

impl StagedPart {
    /// Fails unless this process can write parts there, and they can then be moved.
    pub(crate) async fn rehearse(staging: &Location, moving: bool, runtime: &RuntimeEnv) -> Result<()> {
        let file = new_file(staging);
        file.write(runtime, "rehearsal".into()).await?;
        if moving { transfer(&file, &new_file(staging), runtime).await } else { Ok(()) }
    }
}

impl Output {
    /// Writes one task's rows into `staging`.
    pub(crate) async fn stage(
        &self,
        rows: impl Stream<Item = PlanResult<RecordBatch>> + Unpin,
        schema: &SchemaRef,
        options: &WriteOptions,
        staging: &Location,
        runtime: &RuntimeEnv,
    ) -> Result<Vec<StagedPart>> {
        let mut rows = rows.try_filter(|batch| std::future::ready(batch.num_rows() > 0)).peekable();
        let (mut parts, file_for) = (Vec::new(), |_: &str| Ok(new_file(staging)));
        while Pin::new(&mut rows).peek().await.is_some() {
            let files = if self.partition_by.is_empty() {
                let encoder = self.encoder(schema, options)?;
                let mut written =
                    encode_into(&mut rows, encoder, new_file(staging), PART_BYTES, runtime).await?;
                written.pending.sync().await?;
                vec![(String::new(), written)]
            } else {
                PartitionedWriter::new(self, options, schema, staging, &file_for)?
                    .write(&mut rows, PART_BYTES, runtime)
                    .await?
            };
            for (path, written) in files {
                written.pending.commit().await?;
                parts.push(StagedPart { path, file: written.file, rows: written.rows, bytes: written.bytes });
            }
        }
        Ok(parts)
    }

    /// Makes the parts of all the tasks the output, and returns their rows. `foreign` is from [`Self::check`].
    pub(crate) async fn adopt(
        &self,
        parts: Vec<StagedPart>,
        foreign: &[Location],
        runtime: &RuntimeEnv,
    ) -> Result<u64> {
        let (count, mut by_path, mut files) =
            (parts.iter().map(|part| part.rows).sum(), BTreeMap::<_, Vec<_>>::new(), Vec::new());
        for part in parts {
            by_path.entry(part.path).or_default().push(Content::Staged(part.file, part.bytes));
        }
        for (path, contents) in by_path {
            let folder = self.partition(&path);
            refuse_foreign(&folder, foreign)?;
            let names = part_names::new_names(contents.len(), &self.ending());
            files.extend(names.iter().map(|name| folder.join(name)).zip(contents));
        }
        replace(self, files, runtime).await?;
        Ok(count)
    }
}
