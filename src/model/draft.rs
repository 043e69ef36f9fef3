//! A version in the making, which nobody sees until it is published.

use super::journal::{self, Entry};
use super::{Blob, Manifest, ModelStore};
use crate::storage::{Lease, Location};
use crate::{Error, Result};

pub(crate) struct Draft {
    store: ModelStore,
    folder: Location,
    /// Keeps pruning away, until the draft is published or discarded.
    lease: Option<Lease>,
}

impl Draft {
    pub(crate) async fn begin(store: &ModelStore) -> Result<Self> {
        let folder = store.version_folder(&uuid::Uuid::new_v4().simple().to_string());
        let lease = Lease::hold(&store.runtime, &folder).await?;
        Ok(Self { store: store.clone(), folder, lease: Some(lease) })
    }

    pub(crate) fn folder(&self) -> &Location {
        &self.folder
    }

    /// Adds the version with one conditional put, and returns its number. With `must_be_first` it
    /// fails if another writer has made the model meanwhile.
    pub(crate) async fn publish(
        mut self,
        manifest: &Manifest,
        fingerprint: Option<String>,
        promote: bool,
        must_be_first: bool,
    ) -> Result<u64> {
        let (store, json) = (&self.store, serde_json::to_vec_pretty(manifest)?);
        // JSON has no NaN: one would be written as null, and fail here.
        serde_json::from_slice::<Manifest>(&json)
            .map_err(|_| Error::failed("training gave a value that is not finite; nothing was stored"))?;
        let manifest = Blob::write(&store.runtime, &self.folder, "manifest.json", json).await?;
        // A put that seems to fail may have landed, so from here on the files stay.
        let lease = self.lease.take();
        let version = journal::update(&store.runtime, &store.location, |state| {
            if must_be_first && !state.versions.is_empty() {
                return Err(store.exists_already());
            }
            state.last_version += 1;
            let (version, folder) = (state.last_version, self.folder.name().to_string());
            state.versions.push(Entry {
                version,
                folder,
                manifest: manifest.clone(),
                fingerprint: fingerprint.clone(),
            });
            if promote {
                state.make_current(version);
            }
            Ok(version)
        })
        .await;
        if let Some(lease) = lease {
            lease.release().await;
        }
        version
    }

    pub(crate) async fn discard(mut self) {
        if let Some(lease) = self.lease.take() {
            lease.release().await;
        }
        if let Err(error) = self.folder.remove_all(&self.store.runtime).await {
            log::warn!("an unfinished version is left, which `dgp models prune` removes: {error}");
        }
        self.store.remove_empty_folders();
    }
}

/// A cancelled run cannot wait for an object store; there, pruning removes what it leaves.
impl Drop for Draft {
    fn drop(&mut self) {
        if let (Some(_), Some(folder)) = (self.lease.take(), self.folder.local_path()) {
            std::fs::remove_dir_all(folder).ok();
            self.store.remove_empty_folders();
        }
    }
}
