//! A version in the making, which nobody sees until it is published.

use std::collections::HashSet;

use super::journal::{self, Entry};
use super::{Blob, Manifest, Model, ModelStore, StoredMethod};
use crate::storage::{Lease, Location};
use crate::{Error, Result};

const MANIFEST: &str = "manifest.json";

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
    /// adds nothing if another writer has made the model meanwhile.
    pub(crate) async fn publish(
        self,
        manifest: &Manifest,
        fingerprint: Option<String>,
        promote: bool,
        must_be_first: bool,
    ) -> Result<Option<u64>> {
        let completed = self.complete(manifest).await;
        self.list(completed, fingerprint, promote, must_be_first).await
    }

    /// As [`Self::publish`], for a copy of another model's files, which becomes current.
    pub(crate) async fn publish_copy(self, model: &Model, must_be_first: bool) -> Result<Option<u64>> {
        let (runtime, source) = (&self.store.runtime, &model.folder);
        let copy = async {
            for object in source.list(runtime).await? {
                let file = source.with_path(object.location);
                let below = file.path().prefix_match(source.path()).into_iter().flatten();
                let path = self.folder.path().parts().chain(below).collect();
                if file.name() != Lease::FILE {
                    self.folder.with_path(path).write(runtime, file.read(runtime).await?).await?;
                }
            }
            let json = source.join(MANIFEST).read(runtime).await?;
            self.seal(&model.manifest, json.into()).await
        };
        let completed = copy.await;
        self.list(completed, None, true, must_be_first).await
    }

    async fn list(
        mut self,
        completed: Result<Blob>,
        fingerprint: Option<String>,
        promote: bool,
        must_be_first: bool,
    ) -> Result<Option<u64>> {
        let manifest = match completed {
            Ok(manifest) => manifest,
            Err(error) => {
                self.discard().await;
                return Err(error);
            }
        };
        // A put that seems to fail may land even later, so from here on the files stay and the lease is not given up.
        let lease = Lapsing(self.lease.take());
        let (store, folder) = (&self.store, self.folder.name().to_string());
        let verdict = journal::update(&store.runtime, &store.location, |state| {
            if state.abandoned.contains(&folder) {
                return Ok(Err(self.pruned()));
            }
            if must_be_first && !state.versions.is_empty() {
                return Ok(Ok(None));
            }
            state.last_version += 1;
            let version = state.last_version;
            state.versions.push(Entry {
                version,
                folder: folder.clone(),
                manifest: manifest.clone(),
                fingerprint: fingerprint.clone(),
            });
            if promote {
                state.make_current(version);
            }
            Ok(Ok(Some(version)))
        })
        .await?;
        lease.release().await;
        if !matches!(verdict, Ok(Some(_))) {
            self.discard().await;
        }
        verdict
    }

    async fn complete(&self, manifest: &Manifest) -> Result<Blob> {
        let json = serde_json::to_vec_pretty(manifest)?;
        // JSON has no NaN: one would be written as null, and fail here.
        serde_json::from_slice::<Manifest>(&json)
            .map_err(|_| Error::failed("training gave a value that is not finite; nothing was stored"))?;
        self.seal(manifest, json).await
    }

    /// Writes the manifest, and makes sure that the lease holds and the version has all its files and no others.
    async fn seal(&self, manifest: &Manifest, json: Vec<u8>) -> Result<Blob> {
        let runtime = &self.store.runtime;
        let written = Blob::write(runtime, &self.folder, MANIFEST, json).await?;
        if let Some(lease) = &self.lease {
            lease.renew(runtime).await?;
        }

        let found = self.folder.list(runtime).await?;
        let found: HashSet<_> =
            found.into_iter().map(|object| self.folder.with_path(object.location)).collect();
        let (StoredMethod { experts, files, .. }, mut needed) =
            (&manifest.specification.method, HashSet::new());
        for blob in files.values().chain([&written, &experts.index]) {
            needed.insert(blob.location(&self.folder)?);
        }
        if needed.is_subset(&found) {
            needed.extend(experts.locations(runtime, &self.folder).await?);
        }
        if !needed.is_subset(&found) {
            return Err(self.pruned());
        }
        // These are from attempts that a cluster lost.
        for stray in found.difference(&needed).filter(|file| file.name() != Lease::FILE) {
            stray.remove(runtime).await.ok();
        }
        Ok(written)
    }

    fn pruned(&self) -> Error {
        Error::failed(format!(
            "the new version of `{}` was pruned before it was finished, as this run was paused or cut off for over \
             5 minutes; nothing was stored, so train again",
            self.store.name
        ))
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

/// A lease that is left to run out unless it is released.
struct Lapsing(Option<Lease>);

impl Lapsing {
    async fn release(mut self) {
        if let Some(lease) = self.0.take() {
            lease.release().await;
        }
    }
}

impl Drop for Lapsing {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(Lease::let_lapse);
    }
}
