//! The files that a plan scans, and the check that none changed while it ran.
//!
//! A scan reads a file in several requests, and its row count may come from an earlier one still. A file that is
//! replaced in between would give rows of both versions.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::datasource::physical_plan::FileScanConfig;
use datafusion::datasource::source::DataSourceExec;
use datafusion::error::Result as PlanResult;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::{StreamExt, TryStreamExt, stream};
use object_store::{ObjectMeta, ObjectStoreExt};

use crate::error::{Error, Result};
use crate::storage::{LOGGED, Location};

const CONCURRENT_CHECKS: usize = 32;

pub(super) type Plan = Arc<dyn ExecutionPlan>;

pub(super) fn nodes(plan: &Plan) -> Vec<&Plan> {
    std::iter::once(plan).chain(plan.children().into_iter().flat_map(nodes)).collect()
}

pub(super) fn source<T: 'static>(node: &Plan) -> Option<&T> {
    let source: &dyn std::any::Any = node.downcast_ref::<DataSourceExec>()?.data_source().as_ref();
    source.downcast_ref()
}

/// Each file that the plan scans, as it was listed.
pub(super) fn files(plan: &Plan) -> BTreeMap<Location, ObjectMeta> {
    let scans = nodes(plan).into_iter().filter_map(source::<FileScanConfig>);
    let files = scans.flat_map(|scan| {
        scan.file_groups.iter().flat_map(|group| group.iter()).map(|file| {
            let listed = file.object_meta.clone();
            (Location::in_store(scan.object_store_url.clone(), listed.location.clone()), listed)
        })
    });
    files.collect()
}

/// The output of `plan`, which ends in an error if one of its files is no longer as it was listed. That error
/// also takes the place of the plan's own, which the change would explain.
pub(crate) fn unless_files_change(
    plan: &Plan,
    runtime: Arc<RuntimeEnv>,
    batches: PlanResult<SendableRecordBatchStream>,
) -> SendableRecordBatchStream {
    let listed = Arc::new((files(plan), runtime));
    let check = move || {
        let listed = Arc::clone(&listed);
        async move { first_change(&listed.0, &listed.1).await }
    };
    let at_the_end =
        stream::once(check()).filter_map(|change| std::future::ready(change.map(|error| Err(error.into()))));
    let batches = stream::iter([batches]).try_flatten().or_else(move |error| {
        let change = check();
        async move { Err(change.await.map_or(error, Into::into)) }
    });
    Box::pin(RecordBatchStreamAdapter::new(plan.schema(), batches.chain(at_the_end)))
}

async fn first_change(files: &BTreeMap<Location, ObjectMeta>, runtime: &RuntimeEnv) -> Option<Error> {
    let checks: Vec<_> = files.iter().map(|(file, listed)| check(file, listed, runtime)).collect();
    stream::iter(checks).buffered(CONCURRENT_CHECKS).try_collect::<()>().await.err()
}

async fn check(file: &Location, listed: &ObjectMeta, runtime: &RuntimeEnv) -> Result<()> {
    match file.store(runtime)?.head(file.path()).await {
        Ok(found) if is_same_version(listed, &found) => Ok(()),
        Ok(_) => {
            Err(Error::failed(format!("{file} changed while it was being read; run the statement again")))
        }
        // A removal would have failed any read that came after it.
        Err(object_store::Error::NotFound { .. }) => Ok(()),
        Err(error) => Err(file.explain(error)),
    }
}

/// A store's listing and its headers can differ in an ETag's quotes, and in a time's fraction of a second.
fn is_same_version(listed: &ObjectMeta, found: &ObjectMeta) -> bool {
    let tag = |object: &ObjectMeta| {
        Some(object.e_tag.as_ref()?.trim_start_matches("W/").trim_matches('"').to_owned())
    };
    listed.size == found.size
        && match tag(listed).zip(tag(found)) {
            Some((a, b)) => a == b,
            None if listed.version.as_deref() == Some(LOGGED) => true,
            None => (listed.last_modified - found.last_modified).num_seconds() == 0,
        }
}
