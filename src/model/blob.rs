//! A small file of a model, known by its name and a hash of its content.

use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use datafusion::execution::runtime_env::RuntimeEnv;
use dgp_udfs::internal::Cache;
use serde::{Deserialize, Serialize};

use crate::storage::Location;
use crate::{Error, ErrorKind, Result};

pub(super) fn checksum(bytes: &[u8]) -> String {
    format!("{:016x}", twox_hash::XxHash3_64::oneshot(bytes))
}

pub(super) fn damaged(file: &Location) -> Error {
    Error::failed(format!(
        "the model's file {file} is damaged; restore it, or promote or train another version"
    ))
}

/// A file that a model lists is no mistake of the caller's if it is gone.
pub(super) fn unreadable(file: &Location, error: Error) -> Error {
    match error.kind() {
        ErrorKind::NotFound => Error::failed(format!(
            "the model's file {file} is missing; restore it, or promote or train another version"
        )),
        _ => error,
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Blob {
    pub(super) name: String,
    xxh3: String,
}

impl Blob {
    pub(crate) async fn write(
        runtime: &RuntimeEnv,
        folder: &Location,
        name: &str,
        bytes: Vec<u8>,
    ) -> Result<Self> {
        let blob = Self { name: name.to_string(), xxh3: checksum(&bytes) };
        folder.join(name).write(runtime, bytes.into()).await?;
        Ok(blob)
    }

    pub(super) fn location(&self, folder: &Location) -> Result<Location> {
        // A model may come from anyone, and must not lead outside its folder.
        if self.name.contains(['/', '\\']) || self.name.starts_with('.') {
            Err(damaged(folder))
        } else {
            Ok(folder.join(&self.name))
        }
    }

    pub(super) async fn read_unchecked(&self, runtime: &RuntimeEnv, folder: &Location) -> Result<Bytes> {
        let file = self.location(folder)?;
        file.read(runtime).await.map_err(|error| unreadable(&file, error))
    }

    pub(super) fn check(&self, folder: &Location, bytes: &[u8]) -> Result<()> {
        if checksum(bytes) == self.xxh3 { Ok(()) } else { Err(damaged(&self.location(folder)?)) }
    }

    pub(crate) async fn read(&self, runtime: &RuntimeEnv, folder: &Location) -> Result<Bytes> {
        let bytes = self.read_unchecked(runtime, folder).await?;
        self.check(folder, &bytes)?;
        Ok(bytes)
    }
}

/// The last few blobs of one kind that this process parsed. Blobs never change, so none goes stale.
pub(crate) struct Memo<T>(LazyLock<Cache<(Location, Blob), T>>);

impl<T> Memo<T> {
    const KEPT: usize = 8;

    pub(crate) const fn new() -> Self {
        Self(LazyLock::new(|| Cache::new(Self::KEPT)))
    }

    pub(crate) async fn get(
        &self,
        folder: &Location,
        blob: &Blob,
        load: impl Future<Output = Result<T>>,
    ) -> Result<Arc<T>> {
        let key = (folder.clone(), blob.clone());
        if let Some(value) = self.0.get(&key) {
            return Ok(value);
        }
        let value = Arc::new(load.await?);
        self.0.insert(key, &value, 1);
        Ok(value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cache_forgets_what_was_used_longest_ago() {
        let cache = Cache::new(5);
        for (key, weight) in [('a', 2), ('b', 2), ('a', 2), ('c', 3), ('d', 6)] {
            cache.insert(key, &Arc::new(()), weight);
        }
        assert_eq!(['a', 'b', 'c', 'd'].map(|key| cache.get(&key).is_some()), [true, false, true, false]);
    }
}
