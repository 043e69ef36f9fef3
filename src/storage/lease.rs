//! Telling a folder that a live process is using from one that a killed process left.
//!
//! Every time here is by the store's clock, so the machines' own need not agree.

use std::fs::{self, File, TryLockError};
use std::io::{self, Read, Seek, Write};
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
/// Long enough for a store's outage.
const LIFETIME: Duration = Duration::from_secs(300);

/// What a folder's lease says of its holder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Claim {
    Live,
    /// Not renewed in time. Its holder is probably dead, but may only be paused.
    Lapsed,
    /// There is none, or its holder is known to be dead.
    Void,
}

/// A claim on a folder, kept as a file in it that is renewed until the lease is released or dropped.
///
/// On a local disk the file is also locked, so that its own machine knows at once when the holder dies.
#[derive(Debug)]
pub(crate) struct Lease {
    file: Location,
    released: CancellationToken,
    keeper: JoinHandle<()>,
    /// Kept open for its lock.
    local: Option<Arc<Held>>,
}

/// A lease's file on a disk, and its content.
#[derive(Debug)]
struct Held(File, String);

impl Held {
    /// A write takes its time from a file server, where setting the time would take this machine's.
    fn renew(&self) -> io::Result<()> {
        let mut file = &self.0;
        file.rewind()?;
        file.write_all(self.1.as_bytes())?;
        file.sync_data()
    }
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
            let keeping = keep_remote(folder.store(runtime)?, lease.clone(), first_renewal, released.clone());
            return Ok(Self { file: lease, released, keeper: background().spawn(keeping), local: None });
        };
        let held = Arc::new(lock(&path).map_err(|error| folder.explain_io(&error))?);
        let keeper = background().spawn(keep_local(Arc::clone(&held), released.clone()));
        Ok(Self { file: lease, released, keeper, local: Some(held) })
    }

    /// Renews the lease now, as it may have lapsed while this process was paused.
    pub(crate) async fn renew(&self, runtime: &RuntimeEnv) -> Result<()> {
        match &self.local {
            Some(held) => held.renew().map_err(|error| self.file.explain_io(&error)),
            None => self.file.write(runtime, host().into()).await,
        }
    }

    /// Stops renewing a lease on an object store, and leaves it to run out.
    pub(crate) fn let_lapse(self) {
        self.keeper.abort();
    }

    /// Gives the folder up and waits until the lease's file is gone. Dropping does not wait.
    pub(crate) async fn release(mut self) {
        self.released.cancel();
        (&mut self.keeper).await.ok();
    }

    /// Whether some process, this one included, holds `folder`.
    pub(crate) async fn claim_on(runtime: &RuntimeEnv, folder: &Location) -> Result<Claim> {
        let lease = folder.join(Self::FILE);
        let evidence = match folder.local_path() {
            Some(path) => evidence_on_disk(&path).map_err(|error| lease.explain_io(&error))?,
            None => match lease.store(runtime)?.head(lease.path()).await {
                Ok(object) => Evidence::Renewed(object.last_modified.into()),
                Err(object_store::Error::NotFound { .. }) => Evidence::Certain(Claim::Void),
                Err(error) => return Err(lease.explain(error)),
            },
        };
        match evidence {
            Evidence::Certain(claim) => Ok(claim),
            Evidence::Renewed(time) => {
                let now = folder.parent().as_ref().unwrap_or(folder).now(runtime).await?;
                Ok(if Self::is_recent(time, now) { Claim::Live } else { Claim::Lapsed })
            }
        }
    }

    /// Whether a lease renewed at `time` would still hold.
    pub(crate) fn is_recent(time: SystemTime, now: SystemTime) -> bool {
        now.duration_since(time).unwrap_or_default() < LIFETIME
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.released.cancel();
        if let Some(path) = self.file.local_path() {
            fs::remove_file(path).ok();
        }
    }
}

fn host() -> String {
    sysinfo::System::host_name().unwrap_or_default()
}

/// The file names its host only once it is locked: there, a free lock then proves that the holder is gone.
fn lock(folder: &Path) -> io::Result<Held> {
    fs::create_dir_all(folder)?;
    let mut file = File::create(folder.join(Lease::FILE))?;
    let holder = Some(host()).filter(|host| !host.is_empty() && file.try_lock().is_ok());
    let holder = holder.unwrap_or_else(|| "(not locked)".to_owned());
    file.write_all(holder.as_bytes())?;
    Ok(Held(file, holder))
}

enum Evidence {
    Certain(Claim),
    Renewed(SystemTime),
}

fn evidence_on_disk(folder: &Path) -> io::Result<Evidence> {
    let mut file = match File::open(folder.join(Lease::FILE)) {
        Ok(file) => file,
        // A new, empty folder is about to get its lease.
        Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => {
            let only_lease =
                |entry: io::Result<fs::DirEntry>| entry.is_ok_and(|entry| entry.file_name() == Lease::FILE);
            let is_empty = folder.read_dir().is_ok_and(|mut entries| entries.all(only_lease));
            let made = folder.metadata().and_then(|folder| folder.modified()).ok().filter(|_| is_empty);
            return Ok(made.map_or(Evidence::Certain(Claim::Void), Evidence::Renewed));
        }
        Err(error) => return Err(error),
    };
    let mut holder = String::new();
    file.read_to_string(&mut holder)?;
    if !holder.is_empty() && holder == host() {
        match file.try_lock_shared() {
            Ok(()) => return Ok(Evidence::Certain(Claim::Void)),
            Err(TryLockError::WouldBlock) => return Ok(Evidence::Certain(Claim::Live)),
            Err(TryLockError::Error(_)) => {}
        }
    }
    Ok(Evidence::Renewed(file.metadata()?.modified()?))
}

async fn keep_local(held: Arc<Held>, released: CancellationToken) {
    while tokio::time::timeout(RENEWAL, released.cancelled()).await.is_err() {
        let held = Arc::clone(&held);
        tokio::task::spawn_blocking(move || held.renew()).await.ok();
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
            assert_eq!(Lease::claim_on(&runtime, &folder).await.unwrap(), Claim::Void);
            let lease = Lease::hold(&runtime, &folder).await.unwrap();
            folder.join("data").write(&runtime, "rows".into()).await.unwrap();
            assert_eq!(Lease::claim_on(&runtime, &folder).await.unwrap(), Claim::Live);
            lease.release().await;
            assert_eq!(Lease::claim_on(&runtime, &folder).await.unwrap(), Claim::Void);
            assert_eq!(folder.list(&runtime).await.unwrap().len(), 1);
        }
    }

    #[tokio::test]
    async fn an_unlocked_lease_is_dead_on_its_own_host_and_expires_elsewhere() {
        let (runtime, folder) = (RuntimeEnv::default(), tempfile::tempdir().unwrap());
        let claim =
            async || Lease::claim_on(&runtime, &Location::local(folder.path()).unwrap()).await.unwrap();
        let lease = folder.path().join(Lease::FILE);
        fs::write(&lease, host()).unwrap();
        assert_eq!(claim().await, Claim::Void);

        fs::write(&lease, "another host").unwrap();
        assert_eq!(claim().await, Claim::Live);
        File::open(&lease).unwrap().set_modified(SystemTime::now() - 2 * LIFETIME).unwrap();
        assert_eq!(claim().await, Claim::Lapsed);
    }
}
