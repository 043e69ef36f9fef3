//! A file that nobody sees until it is committed, and that vanishes if it is dropped first.

use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use datafusion::execution::runtime_env::RuntimeEnv;
use object_store::{MultipartUpload, ObjectStore, ObjectStoreExt};
use tempfile::TempPath;
use tokio::io::AsyncReadExt;

use crate::Result;
use crate::storage::{Location, background, blocking};

/// Stores allow 10,000 parts, and some want them all of one size.
const PART_BYTES: usize = 16 << 20;

pub(crate) enum Pending {
    Disk(Spool),
    Remote(Upload),
}

impl Pending {
    pub(crate) fn new(target: &Location, runtime: &RuntimeEnv) -> Result<Self> {
        match target.local_path() {
            Some(path) => Spool::new(target, real_path(&path).parent().unwrap_or(&path)).map(Self::Disk),
            None => Upload::new(target, runtime).map(Self::Remote),
        }
    }

    pub(crate) async fn append(&mut self, bytes: Vec<u8>) -> Result<()> {
        match self {
            Self::Disk(spool) => spool.append(bytes).await,
            Self::Remote(upload) => upload.append(&bytes).await,
        }
    }

    /// Waits until a power cut can no longer take back what was appended.
    pub(crate) async fn sync(&mut self) -> Result<()> {
        match self {
            Self::Disk(spool) => spool.with_file(|file| file.sync_all()).await,
            Self::Remote(_) => Ok(()),
        }
    }

    /// Replaces the target in one step.
    pub(crate) async fn commit(self) -> Result<()> {
        match self {
            Self::Disk(spool) => spool.rename(),
            Self::Remote(upload) => upload.commit().await,
        }
    }

    /// Like dropping it, but waits for the store, since the process may be about to end.
    pub(super) async fn discard(self) {
        if let Self::Remote(mut upload) = self {
            upload.abort().await;
        }
    }
}

/// A whole file that is yet to be committed.
pub(super) struct Written {
    pub(super) file: Location,
    pub(super) pending: Pending,
    pub(super) rows: u64,
    pub(super) bytes: u64,
}

/// Writing through a symbolic link replaces the file it points to.
pub(crate) fn real_path(path: &Path) -> PathBuf {
    path.canonicalize().unwrap_or_else(|_| path.into())
}

/// The real path that a file must be moved to in order to become `path`, with its folder made.
pub(super) fn landing(path: &Path) -> io::Result<PathBuf> {
    let path = real_path(path);
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    Ok(path)
}

/// The permissions of the file at `path`, if there is one, for whatever replaces it. None may replace a read-only one.
pub(super) fn inherited_permissions(path: &Path) -> io::Result<Option<fs::Permissions>> {
    match fs::metadata(path).map(|earlier| earlier.permissions()).ok() {
        Some(kept) if kept.readonly() => {
            Err(io::Error::new(io::ErrorKind::PermissionDenied, "it is read-only"))
        }
        kept => Ok(kept),
    }
}

/// A hidden local file. The local object store would stage under a name that other programs read as
/// data, and never syncs. It is not held open, since there can be thousands.
pub(crate) struct Spool {
    target: Location,
    path: TempPath,
}

impl Spool {
    pub(super) fn new(target: &Location, folder: &Path) -> Result<Self> {
        let create = || {
            fs::create_dir_all(folder)?;
            let mut builder = tempfile::Builder::new();
            builder.prefix(".dgp-").suffix(".tmp");
            let file = match target.local_path() {
                // An ordinary new file follows the umask, and a replaced one keeps its permissions.
                Some(path) => {
                    let file = builder.make_in(folder, |path| fs::File::create_new(path))?;
                    if let Some(kept) = inherited_permissions(&path)? {
                        // Not every file system has permissions to set.
                        let _ = file.as_file().set_permissions(kept);
                    }
                    file
                }
                None => builder.tempfile_in(folder)?,
            };
            Ok(file.into_temp_path())
        };
        Ok(Self { target: target.clone(), path: create().map_err(|error| target.explain_io(&error))? })
    }

    pub(super) async fn append(&self, bytes: Vec<u8>) -> Result<()> {
        if bytes.is_empty() { Ok(()) } else { self.with_file(move |file| file.write_all(&bytes)).await }
    }

    async fn with_file(
        &self,
        work: impl FnOnce(&mut fs::File) -> io::Result<()> + Send + 'static,
    ) -> Result<()> {
        let (path, target) = (self.path.to_path_buf(), self.target.clone());
        blocking(move || {
            let file = OpenOptions::new().append(true).open(path);
            file.and_then(|mut file| work(&mut file)).map_err(|error| target.explain_io(&error))
        })
        .await
    }

    /// Moves the bytes as near to the target as they can get without being seen.
    pub(super) async fn stage(self, runtime: &RuntimeEnv) -> Result<Pending> {
        if self.target.local_path().is_some() {
            return Ok(Pending::Disk(self));
        }
        let mut upload = Upload::new(&self.target, runtime)?;
        let sent = async {
            let mut file = tokio::fs::File::open(&self.path).await?;
            loop {
                let mut part = Vec::new();
                if (&mut file).take(PART_BYTES as u64).read_to_end(&mut part).await? == 0 {
                    return Ok(());
                }
                upload.send(part).await?;
            }
        };
        match sent.await {
            Ok(()) => Ok(Pending::Remote(upload)),
            Err(error) => {
                upload.abort().await;
                Err(error)
            }
        }
    }

    fn rename(self) -> Result<()> {
        let path = landing(&self.target.local_path().unwrap_or_default());
        path.and_then(|path| Ok(self.path.persist(path)?)).map_err(|error| self.target.explain_io(&error))
    }
}

/// An object on its way to a store: in one request if it is small, else in parts.
pub(crate) struct Upload {
    target: Location,
    store: Arc<dyn ObjectStore>,
    unsent: Vec<u8>,
    parts: Option<Box<dyn MultipartUpload>>,
}

impl Upload {
    fn new(target: &Location, runtime: &RuntimeEnv) -> Result<Self> {
        Ok(Self { target: target.clone(), store: target.store(runtime)?, unsent: Vec::new(), parts: None })
    }

    async fn append(&mut self, bytes: &[u8]) -> Result<()> {
        self.unsent.extend_from_slice(bytes);
        while self.unsent.len() >= PART_BYTES {
            let rest = self.unsent.split_off(PART_BYTES);
            let part = std::mem::replace(&mut self.unsent, rest);
            self.send(part).await?;
        }
        Ok(())
    }

    async fn send(&mut self, part: Vec<u8>) -> Result<()> {
        let explain = |error| self.target.explain(error);
        let parts = match &mut self.parts {
            Some(parts) => parts,
            none => none.insert(self.store.put_multipart(self.target.path()).await.map_err(explain)?),
        };
        parts.put_part(part.into()).await.map_err(explain)
    }

    async fn commit(mut self) -> Result<()> {
        let outcome = self.complete().await;
        match outcome {
            Ok(()) => self.parts = None,
            Err(_) => self.abort().await,
        }
        outcome
    }

    async fn complete(&mut self) -> Result<()> {
        let mut unsent = std::mem::take(&mut self.unsent);
        if self.parts.is_some() && !unsent.is_empty() {
            self.send(std::mem::take(&mut unsent)).await?;
        }
        let outcome = match &mut self.parts {
            Some(parts) => parts.complete().await,
            None => self.store.put(self.target.path(), unsent.into()).await,
        };
        outcome.map(drop).map_err(|error| self.target.explain(error))
    }

    async fn abort(&mut self) {
        if let Some(mut parts) = self.parts.take()
            && let Err(error) = parts.abort().await
        {
            log::warn!("the parts of a failed upload remain on the store: {}", self.target.explain(error));
        }
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        if let Some(mut parts) = self.parts.take() {
            background().spawn(async move { parts.abort().await });
        }
    }
}
