//! An executor's view of local paths, which only work if it shares a disk with the driver.

use std::fmt;
use std::ops::Range;

use async_trait::async_trait;
use bytes::Bytes;
use futures::stream::BoxStream;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{
    CopyOptions, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta, ObjectStore,
    PutMultipartOptions, PutOptions, PutPayload, PutResult, Result,
};

use super::Lease;
use crate::error::Error;

/// The local file system, where a missing path is reported as a disk that is not shared.
///
/// It writes only below a folder with a [`Lease`]. Seeing the driver's lease proves that the disk is the
/// driver's, and a task that outlives its run cannot bring a removed folder back.
#[derive(Debug, Default)]
pub(crate) struct SharedDisk {
    disk: LocalFileSystem,
}

impl SharedDisk {
    /// Checks that this machine has the file that the driver listed, and not another of the same name.
    pub(crate) fn require_file(listed: &ObjectMeta) -> crate::Result<()> {
        let path = format!("/{}", listed.location);
        match std::fs::metadata(&path) {
            Ok(found) if found.len() == listed.size => Ok(()),
            Ok(_) => Err(Error::failed(format!(
                "an executor sees another {path} than the driver did; the file has changed, or the disk is not shared"
            ))),
            Err(_) => Err(*unseen(&listed.location)),
        }
    }

    fn require_lease(&self, path: &Path) -> Result<()> {
        let file = self.disk.path_to_filesystem(path)?;
        if file.ancestors().skip(1).any(|folder| folder.join(Lease::FILE).exists()) {
            return Ok(());
        }
        Err(object_store::Error::Generic {
            store: "disk",
            source: unseen(&path.parent().unwrap_or_default()),
        })
    }

    fn require_folder(&self, prefix: Option<&Path>) -> Result<()> {
        match prefix {
            Some(prefix) if self.disk.path_to_filesystem(prefix).is_ok_and(|folder| !folder.exists()) => {
                Err(object_store::Error::Generic { store: "disk", source: unseen(prefix) })
            }
            _ => Ok(()),
        }
    }
}

fn unseen(path: &Path) -> Box<Error> {
    Box::new(Error::not_found(format!(
        "an executor cannot see /{path}; on a cluster, use an object store (s3://, gs://, az://) \
         or a disk that every machine mounts at the same path"
    )))
}

fn missing_means_unseen(location: &Path, error: object_store::Error) -> object_store::Error {
    match error {
        object_store::Error::NotFound { path, .. } => {
            object_store::Error::NotFound { path, source: unseen(location) }
        }
        other => other,
    }
}

impl fmt::Display for SharedDisk {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.disk.fmt(f)
    }
}

#[async_trait]
impl ObjectStore for SharedDisk {
    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        self.disk.get_opts(path, options).await.map_err(|error| missing_means_unseen(path, error))
    }

    async fn get_ranges(&self, path: &Path, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        self.disk.get_ranges(path, ranges).await.map_err(|error| missing_means_unseen(path, error))
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        match self.require_folder(prefix) {
            Ok(()) => self.disk.list(prefix),
            Err(error) => Box::pin(futures::stream::iter([Err(error)])),
        }
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.require_folder(prefix)?;
        self.disk.list_with_delimiter(prefix).await
    }

    async fn put_opts(&self, path: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        self.require_lease(path)?;
        self.disk.put_opts(path, payload, options).await
    }

    async fn put_multipart_opts(
        &self,
        path: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        self.require_lease(path)?;
        self.disk.put_multipart_opts(path, options).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.require_lease(to)?;
        self.disk.copy_opts(from, to, options).await
    }

    fn delete_stream(&self, paths: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        self.disk.delete_stream(paths)
    }
}
