//! The address of a file or folder, local or on an object store.

use std::fmt;
use std::path::{Component, PathBuf};

use datafusion::execution::object_store::ObjectStoreUrl;
use object_store::path::{Path, PathPart};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::error::{Error, Result};

const SCHEMES: [&str; 3] = ["s3", "gs", "az"];

/// An absolute path or URL. Names are literal: nothing in them is decoded or expanded.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Location {
    store: ObjectStoreUrl,
    path: Path,
}

impl Location {
    /// Reads a local path, or a `file://`, `s3://`, `gs://` or `az://` URL.
    pub(crate) fn parse(text: &str) -> Result<Self> {
        let is_scheme =
            |word: &str| !word.is_empty() && word.chars().all(|c| c.is_ascii_alphanumeric() || c == '+');
        let Some((scheme, rest)) = text.split_once("://").filter(|(scheme, _)| is_scheme(scheme)) else {
            return Self::local(text.as_ref());
        };
        match scheme.to_ascii_lowercase().as_str() {
            "file" => match rest.strip_prefix("localhost").unwrap_or(rest) {
                path if path.starts_with('/') => Self::local(path.as_ref()),
                _ => Err(Error::input(
                    "a file:// URL needs an absolute path, as in file:///data/sales.parquet",
                )),
            },
            scheme if SCHEMES.contains(&scheme) => Self::remote(scheme, rest),
            // The rest of the URL may hold a password, so it is not repeated.
            scheme => Err(Error::input(format!(
                "{scheme}:// URLs are not supported; use a local path, s3://, gs:// or az://"
            ))),
        }
    }

    /// The location of `path` in one of DataFusion's stores.
    pub(crate) fn in_store(store: ObjectStoreUrl, path: Path) -> Self {
        Self { store, path }
    }

    /// The location of a local path, which need not exist.
    pub(crate) fn local(path: &std::path::Path) -> Result<Self> {
        if path.as_os_str().is_empty() {
            return Err(Error::input("the path is empty"));
        }
        let unusable = |why: &dyn fmt::Display| Error::input(format!("cannot use the path {path:?}: {why}"));
        let mut resolved = PathBuf::new();
        for component in std::path::absolute(path).map_err(|error| unusable(&error))?.components() {
            if component == Component::ParentDir {
                // After a symbolic link, `..` is the parent of its target.
                resolved = resolved.canonicalize().unwrap_or(resolved);
                resolved.pop();
            } else {
                resolved.push(component);
            }
        }
        let path = Path::from_absolute_path(&resolved)
            .map_err(|_| unusable(&"names must be UTF-8, without control characters"))?;
        Ok(Self { store: ObjectStoreUrl::local_filesystem(), path })
    }

    fn remote(scheme: &str, rest: &str) -> Result<Self> {
        let (bucket, key) = rest.split_once('/').unwrap_or((rest, ""));
        let is_signed = rest.split_once('?').is_some_and(|(_, query)| {
            let query = query.to_ascii_lowercase();
            ["sig=", "signature=", "secret", "token="].iter().any(|word| query.contains(word))
        });
        if bucket.contains(['@', ':']) || is_signed {
            return Err(Error::input(format!(
                "write the URL as {scheme}://BUCKET/PATH, and put credentials and endpoints in environment variables"
            )));
        }
        if bucket.is_empty() || !bucket.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c)) {
            return Err(Error::input(format!(
                "a bucket's name must follow {scheme}://, as in {scheme}://bucket/path"
            )));
        }
        let path = Path::parse(key.trim_end_matches('/')).map_err(|_| {
            Error::input(format!(
                "cannot use {scheme}://{rest}: its path has `//`, `.`, `..` or a control character"
            ))
        })?;
        Ok(Self { store: ObjectStoreUrl::parse(format!("{scheme}://{bucket}"))?, path })
    }

    /// The location `relative`, which may have slashes, below this one.
    pub(crate) fn join(&self, relative: &str) -> Self {
        let mut path = self.path.clone();
        // A name that no store takes, such as `..`, is escaped and so cannot leave the folder.
        path.extend(relative.split('/').map(|name| PathPart::parse(name).unwrap_or_else(|_| name.into())));
        self.with_path(path)
    }

    /// The enclosing folder, or nothing at the root of a disk or bucket.
    pub(crate) fn parent(&self) -> Option<Self> {
        self.path.parent().map(|path| self.with_path(path))
    }

    /// The last part of the path, which is empty at the root.
    pub(crate) fn name(&self) -> &str {
        self.path.filename().unwrap_or_default()
    }

    /// The path within the store.
    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    /// Another path in the same store.
    pub(crate) fn with_path(&self, path: Path) -> Self {
        Self { store: self.store.clone(), path }
    }

    pub(crate) fn store_url(&self) -> ObjectStoreUrl {
        self.store.clone()
    }

    /// The path on this machine's file system, unless the location is on an object store.
    pub(crate) fn local_path(&self) -> Option<PathBuf> {
        self.is_local().then(|| self.to_string().into())
    }

    /// Whether this is `folder` or lies below it.
    pub(crate) fn starts_with(&self, folder: &Self) -> bool {
        self.store == folder.store && self.path.prefix_matches(&folder.path)
    }

    pub(crate) fn is_local(&self) -> bool {
        self.store.as_str().starts_with("file:")
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let root = if self.is_local() { "/" } else { self.store.as_str() };
        write!(f, "{root}{}", self.path)
    }
}

impl Serialize for Location {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Location {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::parse(&String::deserialize(deserializer)?).map_err(serde::de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(text: &str) -> Location {
        Location::parse(text).unwrap()
    }

    #[test]
    fn odd_characters_stay_literal() {
        for text in ["/data/a b/100%25 #1?*[é].csv", "s3://bucket/a b/100%25 #1?*[é].csv"] {
            let location = at(text);
            assert_eq!(location.to_string(), text);
            assert_eq!(location.name(), "100%25 #1?*[é].csv");
            assert_eq!(location.parent().unwrap().join(location.name()), location);
            let json = serde_json::to_string(&location).unwrap();
            assert_eq!(serde_json::from_str::<Location>(&json).unwrap(), location);
        }
    }

    #[test]
    fn spellings_of_one_place_are_equal() {
        assert_eq!(at("file:///absent/b/"), at("/absent/./c/..//b"));
        assert_eq!(at("S3://bucket/a/"), at("s3://bucket/a"));
        assert_eq!(at("models").local_path().unwrap(), std::env::current_dir().unwrap().join("models"));
    }

    #[test]
    fn a_prefix_is_a_whole_folder_of_the_same_store() {
        assert!(at("s3://bucket/a/b").starts_with(&at("s3://bucket/a")));
        assert!(!at("s3://bucket/ab").starts_with(&at("s3://bucket/a")));
        assert!(!at("gs://bucket/a/b").starts_with(&at("s3://bucket/a")));
        assert!(at("/a").join("../b").starts_with(&at("/a")));
    }

    #[test]
    fn refused_urls_do_not_repeat_their_secrets() {
        for text in [
            "s3://key:hunter2@bucket/a",
            "s3://key:hunter2/more@bucket/a",
            "az://container/a?sv=1&sig=hunter2",
            "https://user:hunter2@example.invalid/a",
            "file://user:hunter2@host/a",
        ] {
            let error = Location::parse(text).unwrap_err();
            assert_eq!(error.kind(), crate::ErrorKind::Input);
            assert!(!error.to_string().contains("hunter2"), "{error}");
        }
    }
}
