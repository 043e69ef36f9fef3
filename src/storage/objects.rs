//! Reading, writing, listing and removing what is at a location.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use bytes::Bytes;
use datafusion::execution::runtime_env::RuntimeEnv;
use futures::{StreamExt, TryStreamExt};
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt, PutMode};

use super::Location;
use super::transport::RETRY_TIME;
use crate::error::{Error, ErrorKind, Result};

const COLLISION_PAUSE: Duration = Duration::from_millis(200);

impl Location {
    pub(crate) fn store(&self, runtime: &RuntimeEnv) -> Result<Arc<dyn ObjectStore>> {
        Ok(runtime.object_store(self.store_url())?)
    }

    pub(crate) async fn read(&self, runtime: &RuntimeEnv) -> Result<Bytes> {
        let store = self.store(runtime)?;
        async { store.get(self.path()).await?.bytes().await }.await.map_err(|error| self.explain(error))
    }

    /// Replaces the object. Readers see the old one or the new one, whole.
    pub(crate) async fn write(&self, runtime: &RuntimeEnv, bytes: Bytes) -> Result<()> {
        self.store(runtime)?.put(self.path(), bytes.into()).await.map_err(|error| self.explain(error))?;
        Ok(())
    }

    /// Writes the object unless it exists, and says whether it did. Rival writers must write different bytes.
    ///
    /// A request that seems to fail may have landed, and its repeat then collides with it. So after any failure
    /// the object itself says who won.
    pub(crate) async fn create(&self, runtime: &RuntimeEnv, bytes: Bytes) -> Result<bool> {
        let (store, start) = (self.store(runtime)?, Instant::now());
        loop {
            let put = store.put_opts(self.path(), bytes.clone().into(), PutMode::Create.into()).await;
            let Err(error) = put else { return Ok(true) };
            let collided = matches!(error, object_store::Error::AlreadyExists { .. });
            match self.read(runtime).await {
                Ok(stored) => return Ok(stored == bytes),
                // The rival's request was still under way, and may yet fail.
                Err(absent)
                    if absent.kind() == ErrorKind::NotFound && collided && start.elapsed() < RETRY_TIME =>
                {
                    tokio::time::sleep(COLLISION_PAUSE).await;
                }
                Err(unread) if unread.kind() != ErrorKind::NotFound && (collided || !self.is_local()) => {
                    let cause = if collided { unread } else { self.explain(error) };
                    return Err(cause
                        .context("the change may or may not have been made, so look before repeating it"));
                }
                Err(_) => return Err(self.explain(error)),
            }
        }
    }

    /// The time by the store's clock, which stamps its objects. It writes in this folder for a moment.
    pub(crate) async fn now(&self, runtime: &RuntimeEnv) -> Result<SystemTime> {
        if let Some(folder) = self.local_path() {
            let stamp = tempfile::tempfile_in(folder).and_then(|file| file.metadata()?.modified());
            return stamp.map_err(|error| self.explain_io(&error));
        }
        let probe = self.join(&format!("_clock-{}", uuid::Uuid::new_v4().simple()));
        probe.write(runtime, Bytes::new()).await?;
        let stamp = self.store(runtime)?.head(probe.path()).await;
        probe.remove(runtime).await?;
        Ok(stamp.map_err(|error| probe.explain(error))?.last_modified.into())
    }

    /// Removes the object. A missing one is no error.
    pub(crate) async fn remove(&self, runtime: &RuntimeEnv) -> Result<()> {
        match self.store(runtime)?.delete(self.path()).await {
            Ok(()) | Err(object_store::Error::NotFound { .. }) => Ok(()),
            Err(error) => Err(self.explain(error)),
        }
    }

    /// Every object below this folder, at any depth, sorted by path. A missing folder has none.
    pub(crate) async fn list(&self, runtime: &RuntimeEnv) -> Result<Vec<ObjectMeta>> {
        let listing = self.store(runtime)?.list(Some(self.path()));
        let mut objects: Vec<_> = listing.try_collect().await.map_err(|error| self.explain(error))?;
        objects.sort_unstable_by(|a, b| a.location.cmp(&b.location));
        Ok(objects)
    }

    /// Removes this folder and everything below it. A missing folder is no error.
    pub(crate) async fn remove_all(&self, runtime: &RuntimeEnv) -> Result<()> {
        if self.path().is_root() {
            return Err(Error::input(format!("refusing to remove all of {self}")));
        }
        if let Some(folder) = self.local_path() {
            return match tokio::fs::remove_dir_all(folder).await {
                Err(error) if error.kind() != io::ErrorKind::NotFound => Err(self.explain_io(&error)),
                _ => Ok(()),
            };
        }
        let store = self.store(runtime)?;
        let paths = self.list(runtime).await?.into_iter().map(|object| Ok(object.location));
        let mut removals = store.delete_stream(futures::stream::iter(paths).boxed());
        while let Some(removal) = removals.next().await {
            match removal {
                Ok(_) | Err(object_store::Error::NotFound { .. }) => {}
                Err(error) => return Err(self.explain(error)),
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn objects_with_odd_names_are_created_once_listed_and_removed() {
        let (runtime, temporary) = (RuntimeEnv::default(), tempfile::tempdir().unwrap());
        let folder = Location::local(temporary.path()).unwrap().join("50% off");
        let object = folder.join("a#b/c?.json");

        assert!(object.create(&runtime, "first".into()).await.unwrap());
        assert!(!object.create(&runtime, "second".into()).await.unwrap());
        assert_eq!(std::fs::read(temporary.path().join("50% off/a#b/c?.json")).unwrap(), b"first");
        assert_eq!(&folder.list(&runtime).await.unwrap()[0].location, object.path());

        folder.remove_all(&runtime).await.unwrap();
        assert_eq!(temporary.path().read_dir().unwrap().count(), 0);
        assert_eq!(object.read(&runtime).await.unwrap_err().kind(), ErrorKind::NotFound);
    }
}
