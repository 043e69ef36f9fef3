//! A bucket whose errors are explained where they arise, whoever made the request, and whose downloads resume.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{StreamExt, TryFutureExt, TryStreamExt};
use object_store::path::Path;
use object_store::{
    CopyOptions, Error, GetOptions, GetResult, GetResultPayload, ListResult, MultipartUpload, ObjectMeta,
    ObjectStore, PutMultipartOptions, PutOptions, PutPayload, PutResult, Result, UploadPart,
};

use super::Location;
use crate::error::ErrorKind;

#[derive(Clone)]
pub(super) struct RemoteStore {
    bucket: Location,
    client: Arc<dyn ObjectStore>,
}

impl RemoteStore {
    pub(super) fn new(bucket: Location, client: Arc<dyn ObjectStore>) -> Self {
        Self { bucket, client }
    }

    fn explainer(&self, path: Option<&Path>) -> impl Fn(Error) -> Error + use<> {
        let location = self.bucket.with_path(path.cloned().unwrap_or_default());
        move |error| explained(&location, error)
    }

    /// The client's timeout covers a whole download, so it cuts off a long file that is read slowly.
    /// This asks for the rest of the same version for as long as each request brings something.
    fn resuming(
        &self,
        object: &ObjectMeta,
        range: Range<u64>,
        body: BoxStream<'static, Result<Bytes>>,
    ) -> BoxStream<'static, Result<Bytes>> {
        let source = Arc::new((Arc::clone(&self.client), object.clone()));
        futures::stream::try_unfold((body, range.start), move |(mut body, position)| {
            let source = Arc::clone(&source);
            async move {
                let (client, object) = &*source;
                let mut chunk = body.try_next().await;
                if chunk.is_err() && position < range.end && object.e_tag.is_some() {
                    let rest = GetOptions::new()
                        .with_range(Some(position..range.end))
                        .with_if_match(object.e_tag.clone());
                    body = client.get_opts(&object.location, rest).await?.into_stream();
                    chunk = body.try_next().await;
                }
                Ok(chunk?.map(|bytes| {
                    let position = position + bytes.len() as u64;
                    (bytes, (body, position))
                }))
            }
        })
        .map_err(self.explainer(Some(&object.location)))
        .boxed()
    }
}

/// Makes the explanation the error's source, and keeps the variants that callers act on.
fn explained(location: &Location, error: Error) -> Error {
    let source = Box::new(location.explain_remote(&error));
    match error {
        Error::NotFound { path, .. } if source.kind() == ErrorKind::NotFound => {
            Error::NotFound { path, source }
        }
        Error::AlreadyExists { path, .. } => Error::AlreadyExists { path, source },
        Error::Precondition { path, .. } => Error::Precondition { path, source },
        Error::NotModified { path, .. } => Error::NotModified { path, source },
        _ => Error::Generic { store: "store", source },
    }
}

impl fmt::Display for RemoteStore {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.bucket.fmt(f)
    }
}

/// The client's own `Debug` reaches its credentials.
impl fmt::Debug for RemoteStore {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "RemoteStore({self})")
    }
}

#[async_trait]
impl ObjectStore for RemoteStore {
    async fn put_opts(&self, path: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        self.client.put_opts(path, payload, options).await.map_err(self.explainer(Some(path)))
    }

    async fn put_multipart_opts(
        &self,
        path: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        let parts =
            self.client.put_multipart_opts(path, options).await.map_err(self.explainer(Some(path)))?;
        Ok(Box::new(Upload { location: self.bucket.with_path(path.clone()), parts }))
    }

    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        let mut reply = self.client.get_opts(path, options).await.map_err(self.explainer(Some(path)))?;
        if let GetResultPayload::Stream(body) = reply.payload {
            reply.payload = GetResultPayload::Stream(self.resuming(&reply.meta, reply.range.clone(), body));
        }
        Ok(reply)
    }

    fn delete_stream(&self, paths: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        self.client.delete_stream(paths).map_err(self.explainer(None)).boxed()
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.client.list(prefix).map_err(self.explainer(prefix)).boxed()
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.client.list_with_delimiter(prefix).await.map_err(self.explainer(prefix))
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.client.copy_opts(from, to, options).await.map_err(self.explainer(Some(from)))
    }
}

#[derive(Debug)]
struct Upload {
    location: Location,
    parts: Box<dyn MultipartUpload>,
}

#[async_trait]
impl MultipartUpload for Upload {
    fn put_part(&mut self, data: PutPayload) -> UploadPart {
        let location = self.location.clone();
        Box::pin(self.parts.put_part(data).map_err(move |error| explained(&location, error)))
    }

    async fn complete(&mut self) -> Result<PutResult> {
        self.parts.complete().await.map_err(|error| explained(&self.location, error))
    }

    async fn abort(&mut self) -> Result<()> {
        self.parts.abort().await.map_err(|error| explained(&self.location, error))
    }
}

#[cfg(test)]
mod tests {
    use object_store::ObjectStoreExt;
    use object_store::memory::InMemory;

    use super::*;

    #[tokio::test]
    async fn a_broken_download_resumes_unless_the_object_changed() {
        let store = RemoteStore::new(Location::parse("s3://bucket").unwrap(), Arc::new(InMemory::new()));
        let path = Path::from("rows.csv");
        store.put(&path, "abcdef".into()).await.unwrap();
        let object = store.head(&path).await.unwrap();
        let download = || {
            let chunks = [Ok("bc".into()), Err(Error::Generic { store: "S3", source: "timed out".into() })];
            store.resuming(&object, 1..5, futures::stream::iter(chunks).boxed()).try_collect::<Vec<_>>()
        };
        assert_eq!(download().await.unwrap().concat(), b"bcde");

        store.put(&path, "ABCDEF".into()).await.unwrap();
        assert!(download().await.is_err());
    }
}
