//! Folders for a run's intermediate files, which go when the run ends, however it ends.

use std::collections::BTreeMap;
use std::fs::DirBuilder;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use datafusion::execution::runtime_env::RuntimeEnv;
use tokio_util::task::TaskTracker;
use uuid::Uuid;

use crate::error::Result;
use crate::storage::{Claim, Lease, Location, background};

const SHARED_PARENT: &str = "_scratch";
const NAME_PREFIX: &str = "dgp-scratch-";
/// Gives the cancelled tasks of a failed run time to stop writing.
const SETTLING: Duration = Duration::from_millis(300);

/// What an engine's scratch folders share.
#[derive(Default)]
pub(super) struct Cleaning {
    pub(super) removals: TaskTracker,
    /// Plans that are running, failed or were cancelled, and so may still write.
    pub(super) unfinished_plans: AtomicUsize,
}

/// A folder that is created when first asked for, and removed when this is dropped.
pub(crate) struct Scratch {
    folder: Location,
    runtime: Arc<RuntimeEnv>,
    cleaning: Arc<Cleaning>,
    lease: OnceLock<Option<Lease>>,
}

impl Scratch {
    pub(super) fn new(folder: Location, runtime: Arc<RuntimeEnv>, cleaning: Arc<Cleaning>) -> Self {
        Self { folder, runtime, cleaning, lease: OnceLock::new() }
    }

    pub(crate) fn location(&self) -> &Location {
        self.lease.get_or_init(|| {
            // The first write will fail for the same reason, and stop the run.
            let complain = |error: &_| log::warn!("cannot make a scratch folder: {error}");
            claim(&self.runtime, &self.folder).inspect_err(complain).ok()
        });
        &self.folder
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let Some(lease) = self.lease.take().flatten() else { return };
        let (folder, runtime) = (self.folder.clone(), Arc::clone(&self.runtime));
        let may_be_written = self.cleaning.unfinished_plans.load(Ordering::Relaxed) > 0;
        let removal = async move {
            // Without the lease, executors can no longer write to a shared disk.
            lease.release().await;
            if may_be_written {
                tokio::time::sleep(SETTLING).await;
            }
            if let Err(error) = remove_folder(&runtime, &folder).await {
                log::warn!("scratch files are left in {folder}, which `dgp models prune` removes: {error}");
            }
        };
        self.cleaning.removals.spawn_on(removal, background());
    }
}

pub(super) fn unique_name() -> String {
    format!("{NAME_PREFIX}{}", Uuid::new_v4().simple())
}

/// A new name where executors can write too.
pub(super) fn shared_folder(near: &Location) -> Location {
    near.join(SHARED_PARENT).join(&unique_name())
}

/// A new name in the system's temporary folder, or below `near` if that folder's name is unusable.
pub(super) fn temporary_folder(near: &Location) -> Location {
    Location::local(&std::env::temp_dir())
        .map_or_else(|_| shared_folder(near), |temp| temp.join(&unique_name()))
}

/// Creates and leases `folder`. It holds the user's rows, so only a shared one is open to other accounts.
pub(super) fn claim(runtime: &RuntimeEnv, folder: &Location) -> Result<Lease> {
    if let Some(path) = folder.local_path().filter(|_| shared_parent(folder).is_none()) {
        let mut builder = DirBuilder::new();
        #[cfg(unix)]
        std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
        builder.recursive(true).create(path).map_err(|error| folder.explain_io(&error))?;
    }
    Lease::hold_soon(runtime, folder)
}

fn shared_parent(folder: &Location) -> Option<Location> {
    folder.parent().filter(|parent| parent.name() == SHARED_PARENT)
}

async fn remove_folder(runtime: &RuntimeEnv, folder: &Location) -> Result<()> {
    folder.remove_all(runtime).await?;
    if let Some(parent) = shared_parent(folder).and_then(|parent| parent.local_path()) {
        // Fails, as it should, while another run has a folder there.
        std::fs::remove_dir(parent).ok();
    }
    Ok(())
}

pub(super) async fn prune(runtime: &RuntimeEnv, near: &Location) -> Result<usize> {
    let parent = near.join(SHARED_PARENT);
    let shared = match parent.local_path() {
        Some(path) => local_folders(&path),
        None => quiet_remote_folders(runtime, &parent).await?,
    };
    let mut removed = 0;
    for folder in shared {
        removed += usize::from(remove_if_abandoned(runtime, &folder).await?);
    }
    Ok(removed + prune_private(runtime, &std::env::temp_dir()).await)
}

/// Prunes a local folder that other accounts may use too: theirs cannot be read, and are passed over.
pub(super) async fn prune_private(runtime: &RuntimeEnv, parent: &Path) -> usize {
    let mut removed = 0;
    for folder in local_folders(parent) {
        removed += usize::from(remove_if_abandoned(runtime, &folder).await.unwrap_or(false));
    }
    removed
}

async fn remove_if_abandoned(runtime: &RuntimeEnv, folder: &Location) -> Result<bool> {
    if Lease::claim_on(runtime, folder).await? == Claim::Live {
        return Ok(false);
    }
    remove_folder(runtime, folder).await?;
    Ok(true)
}

fn local_folders(parent: &Path) -> Vec<Location> {
    let entries = parent.read_dir().into_iter().flatten().flatten();
    entries
        .filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()))
        .filter_map(|entry| Location::local(&entry.path()).ok())
        .filter(|folder| folder.name().starts_with(NAME_PREFIX))
        .collect()
}

/// The folders with no recent write. A new one's first file can arrive before its lease does.
async fn quiet_remote_folders(runtime: &RuntimeEnv, parent: &Location) -> Result<Vec<Location>> {
    let mut last_writes = BTreeMap::<Location, SystemTime>::new();
    for object in parent.list(runtime).await? {
        let name = object.location.prefix_match(parent.path()).and_then(|mut parts| parts.next());
        if let Some(name) = name.filter(|name| name.as_ref().starts_with(NAME_PREFIX)) {
            let last = last_writes.entry(parent.join(name.as_ref())).or_insert(SystemTime::UNIX_EPOCH);
            *last = SystemTime::from(object.last_modified).max(*last);
        }
    }
    if !last_writes.is_empty() {
        let now = parent.now(runtime).await?;
        last_writes.retain(|_, last| !Lease::is_recent(*last, now));
    }
    Ok(last_writes.into_keys().collect())
}
