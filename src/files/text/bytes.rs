//! An object as a blocking reader, unpacked if it is gzipped.

use std::io::{self, BufRead, BufReader, Read};
use std::sync::Arc;

use bytes::{Buf, Bytes};
use flate2::bufread::MultiGzDecoder;
use futures::StreamExt;
use futures::stream::BoxStream;
use object_store::{ObjectStore, ObjectStoreExt};
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use crate::files::format::unsupported;
use crate::files::source::SourceFile;
use crate::storage::Location;
use crate::{Error, ErrorKind, Result};

/// Opens files from a blocking thread. Reading fails as soon as `stop` is cancelled.
#[derive(Clone)]
pub(super) struct Opener {
    pub(super) store: Arc<dyn ObjectStore>,
    pub(super) runtime: Handle,
    pub(super) stop: CancellationToken,
}

impl Opener {
    pub(super) fn open(&self, file: &SourceFile) -> Result<Box<dyn BufRead>> {
        let location = file.location.clone();
        let found = self.wait(self.store.get(location.path()))?.map_err(|error| location.explain(error))?;
        let replaced = found.meta.e_tag.as_ref().zip(file.etag.as_ref()).is_some_and(|(now, then)| {
            // Some stores quote the tag in one reply and not in another.
            now.trim_matches('"') != then.trim_matches('"')
        });
        if replaced || found.meta.size != file.size {
            return Err(changed());
        }
        let download = Download {
            opener: self.clone(),
            location,
            chunks: found.into_stream().fuse().boxed(),
            chunk: Bytes::new(),
        };
        let mut bytes: Box<dyn BufRead> = Box::new(BufReader::new(download));
        if bytes.fill_buf()?.starts_with(b"\x1f\x8b") {
            bytes = Box::new(BufReader::new(Gunzip(MultiGzDecoder::new(bytes))));
        }
        match unsupported(bytes.fill_buf()?) {
            Some(remedy) => Err(Error::input(remedy)),
            None => Ok(bytes),
        }
    }

    fn wait<T>(&self, work: impl Future<Output = T>) -> Result<T> {
        let outcome = self.runtime.block_on(self.stop.run_until_cancelled(work));
        outcome.ok_or_else(|| Error::new(ErrorKind::Cancelled, "reading was cancelled"))
    }
}

pub(super) fn changed() -> Error {
    Error::failed("it changed while it was being read; try again")
}

struct Download {
    opener: Opener,
    location: Location,
    chunks: BoxStream<'static, object_store::Result<Bytes>>,
    chunk: Bytes,
}

impl Read for Download {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.chunk.is_empty() {
            match self.opener.wait(self.chunks.next()).map_err(io::Error::other)? {
                Some(chunk) => {
                    self.chunk = chunk.map_err(|error| io::Error::other(self.location.explain(error)))?
                }
                None => return Ok(0),
            }
        }
        (&mut self.chunk).reader().read(buffer)
    }
}

struct Gunzip(MultiGzDecoder<Box<dyn BufRead>>);

impl Read for Gunzip {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).map_err(|error| match error.kind() {
            io::ErrorKind::Other => error,
            _ => io::Error::other(Error::input(format!(
                "its gzip data is damaged or cut off; copy it again ({error})"
            ))),
        })
    }
}
