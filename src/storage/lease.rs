//! Telling a folder that a live process is using from one that a killed process left.

use std::fs::{self, File, TryLockError};
use std::io::{self, Read, Write};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use datafusion::execution::runtime_env::RuntimeEnv;
use object_store::{ObjectStore, ObjectStoreExt};
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use super::{Location, background};
use crate::error::Result;

const RENEWAL: Duration = Duration::from_secs(20);
/// Long enough for a store's outage and for clocks that disagree.
const LIFETIME: Duration = Duration::from_secs(300);

/// A claim on a folder, kept as a file in it that is renewed until the lease is released or dropped.
///
/// On a local disk the file is also locked, so that its own machine knows at once when the holder dies.
#[derive(Debug)]
pub(crate) struct Lease {
    released: CancellationToken,
    keeper: JoinHandle<()>,
    /// Kept open for its lock.
    local: Option<(Location, Arc<File>)>,
}

impl Lease {
    /// The lease's name within the folder.
    pub(crate) const FILE: &str = "_lease";

    /// Claims `folder`, and creates it if it is local.
    pub(crate) async fn hold(runtime: &RuntimeEnv, folder: &Location) -> Result<Self> {
        if !folder.is_local() {
            folder.join(Self::FILE).write(runtime, host().into()).await?;
        }
        Self::begin(runtime, folder, RENEWAL)
    }

    /// Claims `folder` without waiting for an object store's answer.
    pub(crate) fn hold_soon(runtime: &RuntimeEnv, folder: &Location) -> Result<Self> {
        Self::begin(runtime, folder, Duration::ZERO)
    }

    fn begin(runtime: &RuntimeEnv, folder: &Location, first_renewal: Duration) -> Result<Self> {
        let released = CancellationToken::new();
        let lease = folder.join(Self::FILE);
        let Some(path) = folder.local_path() else {
            let keeping = keep_remote(folder.store(runtime)?, lease, first_renewal, released.clone());
            return Ok(Self { released, keeper: background().spawn(keeping), local: None });
        };
        let file = Arc::new(lock(&path).map_err(|error| folder.explain_io(&error))?);
        let keeper = background().spawn(keep_local(Arc::clone(&file), released.clone()));
        Ok(Self { released, keeper, local: Some((lease, file)) })
    }

    /// Gives the folder up and waits until the lease's file is gone. Dropping does not wait.
    pub(crate) async fn release(mut self) {
        self.released.cancel();
        (&mut self.keeper).await.ok();
    }

    /// Whether some process, this one included, holds `folder`.
    pub(crate) async fn is_live(runtime: &RuntimeEnv, folder: &Location) -> Result<bool> {
        let lease = folder.join(Self::FILE);
        if let Some(path) = folder.local_path() {
            return is_live_on_disk(&path).map_err(|error| lease.explain_io(&error));
        }
        match lease.store(runtime)?.head(lease.path()).await {
            Ok(object) => Ok(Self::is_recent(object.last_modified.into())),
            Err(object_store::Error::NotFound { .. }) => Ok(false),
            Err(error) => Err(lease.explain(error)),
        }
    }

    /// Whether a lease renewed at `time` would still hold.
    pub(crate) fn is_recent(time: SystemTime) -> bool {
        time.elapsed().unwrap_or_default() < LIFETIME
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.released.cancel();
        if let Some(path) = self.local.as_ref().and_then(|(lease, _)| lease.local_path()) {
            fs::remove_file(path).ok();
        }
    }
}

fn host() -> String {
    sysinfo::System::host_name().unwrap_or_default()
}

/// The file names its host only once it is locked: there, a free lock then proves that the holder is gone.
fn lock(folder: &Path) -> io::Result<File> {
    fs::create_dir_all(folder)?;
    let mut file = File::create(folder.join(Lease::FILE))?;
    if file.try_lock().is_ok() {
        file.write_all(host().as_bytes())?;
    }
    Ok(file)
}

fn is_live_on_disk(folder: &Path) -> io::Result<bool> {
    let mut file = match File::open(folder.join(Lease::FILE)) {
        Ok(file) => file,
        // A new, empty folder is about to get its lease.
        Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => {
            let is_new = folder.metadata().and_then(|folder| folder.modified()).is_ok_and(Lease::is_recent);
            let only_lease =
                |entry: io::Result<fs::DirEntry>| entry.is_ok_and(|entry| entry.file_name() == Lease::FILE);
            return Ok(is_new && folder.read_dir().is_ok_and(|mut entries| entries.all(only_lease)));
        }
        Err(error) => return Err(error),
    };
    let mut holder = String::new();
    file.read_to_string(&mut holder)?;
    if !holder.is_empty() && holder == host() {
        match file.try_lock_shared() {
            Ok(()) => return Ok(false),
            Err(TryLockError::WouldBlock) => return Ok(true),
            Err(TryLockError::Error(_)) => {}
        }
    }
    Ok(Lease::is_recent(file.metadata()?.modified()?))
}

async fn keep_local(file: Arc<File>, released: CancellationToken) {
    while tokio::time::timeout(RENEWAL, released.cancelled()).await.is_err() {
        file.set_modified(SystemTime::now()).ok();
    }
}

/// A renewal is never interrupted, as it could then land after the removal.
async fn keep_remote(
    store: Arc<dyn ObjectStore>,
    lease: Location,
    mut pause: Duration,
    released: CancellationToken,
) {
    while tokio::time::timeout(pause, released.cancelled()).await.is_err() {
        if let Err(error) = store.put(lease.path(), host().into()).await {
            log::debug!("could not renew a lease: {}", lease.explain(error));
        }
        pause = RENEWAL;
    }
    store.delete(lease.path()).await.ok();
}

#[cfg(test)]
mod tests {
    use object_store::memory::InMemory;

    use super::*;

    #[tokio::test]
    async fn a_folder_is_live_until_its_lease_is_released() {
        let (runtime, temporary) = (RuntimeEnv::default(), tempfile::tempdir().unwrap());
        let remote = Location::parse("s3://bucket/run").unwrap();
        runtime.register_object_store(remote.store_url().as_ref(), Arc::new(InMemory::new()));
        for folder in [Location::local(temporary.path()).unwrap().join("run"), remote] {
            assert!(!Lease::is_live(&runtime, &folder).await.unwrap());
            let lease = Lease::hold(&runtime, &folder).await.unwrap();
            folder.join("data").write(&runtime, "rows".into()).await.unwrap();
            assert!(Lease::is_live(&runtime, &folder).await.unwrap());
            lease.release().await;
            assert!(!Lease::is_live(&runtime, &folder).await.unwrap());
            assert_eq!(folder.list(&runtime).await.unwrap().len(), 1);
        }
    }

    #[test]
    fn an_unlocked_lease_is_dead_on_its_own_host_and_expires_elsewhere() {
        let folder = tempfile::tempdir().unwrap();
        let lease = folder.path().join(Lease::FILE);
        fs::write(&lease, host()).unwrap();
        assert!(!is_live_on_disk(folder.path()).unwrap());

        fs::write(&lease, "another host").unwrap();
        assert!(is_live_on_disk(folder.path()).unwrap());
        File::open(&lease).unwrap().set_modified(SystemTime::now() - 2 * LIFETIME).unwrap();
        assert!(!is_live_on_disk(folder.path()).unwrap());
    }
}
