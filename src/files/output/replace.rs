//! Puts finished files in the place of what their folders held.
//!
//! No store replaces several files in one step, so each folder is marked until all are in place.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;

use datafusion::execution::runtime_env::RuntimeEnv;
use futures::{StreamExt, TryStreamExt, stream};
use object_store::ObjectStoreExt;

use super::destination::Output;
use super::pending::{Pending, inherited_permissions, landing};
use crate::files::listing::{INCOMPLETE, files_below};
use crate::files::part_names;
use crate::storage::Location;
use crate::{Error, Result};

const REQUESTS_AT_ONCE: usize = 16;

pub(super) enum Content {
    Pending(Pending),
    /// A file in the same store, with its size.
    Staged(Location, u64),
}

/// Afterwards each folder that gets one of `files` has no other parts.
pub(super) async fn replace(
    output: &Output,
    files: Vec<(Location, Content)>,
    runtime: &RuntimeEnv,
) -> Result<()> {
    if files.is_empty() {
        return Ok(());
    }
    let folders = files.iter().filter_map(|(file, _)| file.parent()).collect();
    let replacement = Replacement { output: output.clone(), folders, runtime: runtime.clone() };
    // A task of its own, so that a cancellation cannot stop it halfway.
    tokio::spawn(replacement.run(files)).await.map_err(|error| Error::failed(error.to_string()))?
}

/// Moves a file within a disk, and copies it within an object store.
pub(super) async fn transfer(from: &Location, to: &Location, runtime: &RuntimeEnv) -> Result<()> {
    let Some((source, target)) = from.local_path().zip(to.local_path()) else {
        return to.store(runtime)?.copy(from.path(), to.path()).await.map_err(|error| to.explain(error));
    };
    landing(&target).and_then(|target| fs::rename(source, target)).map_err(|error| to.explain_io(&error))
}

struct Replacement {
    output: Output,
    folders: BTreeSet<Location>,
    runtime: RuntimeEnv,
}

impl Replacement {
    async fn run(self, files: Vec<(Location, Content)>) -> Result<()> {
        let size =
            |content: &Content| if let Content::Staged(_, bytes) = content { Some(*bytes) } else { None };
        let new: BTreeMap<_, _> = files.iter().map(|(file, content)| (file.clone(), size(content))).collect();
        let (earlier, mut is_marked) = self.look().await?;
        let permissions = permissions_by_folder(earlier.keys())?;
        if new.len() > 1 || earlier.keys().any(|file| !new.contains_key(file)) {
            self.mark().await?;
            is_marked = true;
        }

        let placings = files.into_iter().map(async |(file, content)| {
            match content {
                Content::Pending(pending) => pending.commit().await?,
                Content::Staged(from, _) => transfer(&from, &file, &self.runtime).await?,
            }
            if let Some((path, kept)) =
                file.local_path().zip(file.parent().and_then(|folder| permissions.get(&folder)))
            {
                // Not every file system has permissions to set.
                let _ = fs::set_permissions(path, kept.clone());
            }
            Ok::<_, Error>(())
        });
        let placings: Vec<_> = placings.collect();
        stream::iter(placings).buffer_unordered(REQUESTS_AT_ONCE).try_collect::<()>().await?;
        self.remove_all_but(&new).await?;
        if is_marked { self.remove(self.markers()).await } else { Ok(()) }
    }

    /// The parts in the folders, with their sizes, and whether any folder is marked.
    async fn look(&self) -> Result<(BTreeMap<Location, u64>, bool)> {
        let root = self.folders.first().filter(|_| self.folders.len() == 1).unwrap_or(&self.output.location);
        let (mut parts, mut is_marked, ending) = (BTreeMap::new(), false, self.output.ending());
        for object in files_below(root, &self.runtime).await? {
            let file = root.with_path(object.location);
            if file.parent().is_some_and(|folder| self.folders.contains(&folder)) {
                is_marked |= file.name() == INCOMPLETE;
                parts.extend(part_names::is_ours(file.name(), &ending).then_some((file, object.size)));
            }
        }
        Ok((parts, is_marked))
    }

    /// It looks again after removing any, since a rival write may be doing the same to ours.
    async fn remove_all_but(&self, new: &BTreeMap<Location, Option<u64>>) -> Result<()> {
        loop {
            let (found, _) = self.look().await?;
            let is_there = |file, size: Option<u64>| {
                found.get(file).is_some_and(|&bytes| size.is_none_or(|size| size == bytes))
            };
            if let Some((file, _)) = new.iter().find(|(file, size)| !is_there(*file, **size)) {
                self.mark().await?;
                return Err(Error::failed(format!(
                    "{file} is not as it was written, so another write may be replacing {}; run this one again",
                    self.output.location
                )));
            }
            let others: Vec<_> = found.into_keys().filter(|file| !new.contains_key(file)).collect();
            if others.is_empty() {
                return Ok(());
            }
            self.remove(others).await?;
        }
    }

    fn markers(&self) -> Vec<Location> {
        self.folders.iter().map(|folder| folder.join(INCOMPLETE)).collect()
    }

    async fn mark(&self) -> Result<()> {
        let mut placed = Vec::new();
        for marker in self.markers() {
            let note = format!("dgp is replacing this folder's files (write {}).\n", uuid::Uuid::new_v4());
            match marker.create(&self.runtime, note.into()).await {
                Ok(created) => placed.extend(created.then_some(marker)),
                Err(error) => {
                    // Nothing was replaced yet, so what was whole still is.
                    let _ = self.remove(placed).await;
                    return Err(error);
                }
            }
        }
        Ok(())
    }

    async fn remove(&self, files: Vec<Location>) -> Result<()> {
        let removals: Vec<_> = files.iter().map(|file| file.remove(&self.runtime)).collect();
        stream::iter(removals).buffer_unordered(REQUESTS_AT_ONCE).try_collect().await
    }
}

/// New parts on a disk take the permissions of those before them.
fn permissions_by_folder<'a>(
    parts: impl Iterator<Item = &'a Location>,
) -> Result<BTreeMap<Location, fs::Permissions>> {
    let mut found = BTreeMap::new();
    for part in parts {
        if let Some((folder, path)) = part.parent().zip(part.local_path())
            && let Some(kept) = inherited_permissions(&path).map_err(|error| part.explain_io(&error))?
        {
            found.insert(folder, kept);
        }
    }
    Ok(found)
}
