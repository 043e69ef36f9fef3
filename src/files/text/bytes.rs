//! An object as a blocking reader of its text, whatever that is packed in.

use std::fs::File;
use std::io::{self, BufReader, Read};
use std::sync::Arc;

use bytes::{Buf, Bytes};
use flate2::read::MultiGzDecoder;
use futures::StreamExt;
use futures::stream::BoxStream;
use object_store::{GetResultPayload, ObjectStore, ObjectStoreExt};
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;
use zip::ZipArchive;

use super::failures::{cancelled, changed};
use super::workbook;
use crate::files::format::{FileFormat, SIGNATURE_BYTES, unsupported};
use crate::files::names::quoted;
use crate::files::source_file::SourceFile;
use crate::storage::Location;
use crate::{Error, Result};

/// Opens files from a blocking thread. Reading fails as soon as `stop` is cancelled.
#[derive(Clone)]
pub(super) struct Opener {
    pub(super) store: Arc<dyn ObjectStore>,
    pub(super) runtime: Handle,
    pub(super) stop: CancellationToken,
}

/// What a file's bytes turned out to be.
pub(super) enum Content<'a> {
    /// With the format that its name announces.
    Text(&'a mut dyn Read, Option<FileFormat>),
    Workbook(workbook::Book),
}

impl Opener {
    /// Unpacks the file for `read`.
    pub(super) fn open<T>(&self, file: &SourceFile, read: impl FnOnce(Content) -> Result<T>) -> Result<T> {
        let (start, mut bytes) = peek(self.download(file)?)?;
        let format = FileFormat::of_file(file.location.name());
        match start.as_slice() {
            [0x1f, 0x8b, ..] => as_text(Unpacking("gzip", MultiGzDecoder::new(bytes)), format, read),
            // The second kind of frame is one to skip, with which pzstd begins.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
                as_text(Unpacking("zstd", zstd::Decoder::new(bytes)?), format, read)
            }
            [0xd0, 0xcf, 0x11, 0xe0, ..] => {
                read(Content::Workbook(workbook::Book::binary(on_disk(&mut bytes)?)?))
            }
            [b'P', b'K', 3, 4, ..] | [b'P', b'K', 5, 6, ..] => {
                let copy = on_disk(&mut bytes)?;
                let mut archive = ZipArchive::new(BufReader::new(copy.try_clone()?)).map_err(bad_archive)?;
                let names = archive.file_names().map(|name| Ok(name.map_err(bad_archive)?.into_owned()));
                let names = names.collect::<Result<Vec<_>>>()?;
                if let Some(book) = workbook::Book::zipped(copy, &names)? {
                    return read(Content::Workbook(book));
                }
                let name = only_table(&names)?;
                let member = archive.by_name(name).map_err(bad_archive)?;
                as_text(Stoppable(&self.stop, Unpacking("zip", member)), FileFormat::of_file(name), read)
            }
            _ => as_text(bytes, format, read),
        }
    }

    fn download(&self, file: &SourceFile) -> Result<Box<dyn Read + '_>> {
        let location = file.location.clone();
        let found = self.wait(self.store.get(location.path()))?.map_err(|error| location.explain(error))?;
        let replaced = found.meta.e_tag.as_ref().zip(file.etag.as_ref()).is_some_and(|(now, then)| {
            // Some stores quote the tag in one reply and not in another.
            now.trim_matches('"') != then.trim_matches('"')
        });
        if replaced || found.meta.size != file.size {
            return Err(changed());
        }
        Ok(match found.payload {
            // As a stream, a local file would change threads every 8 KiB.
            GetResultPayload::File(local, _) => Box::new(Stoppable(&self.stop, local)),
            GetResultPayload::Stream(chunks) => Box::new(Download {
                opener: self.clone(),
                location,
                chunks: chunks.fuse().boxed(),
                chunk: Bytes::new(),
            }),
        })
    }

    fn wait<T>(&self, work: impl Future<Output = T>) -> Result<T> {
        let outcome = self.runtime.block_on(self.stop.run_until_cancelled(work));
        outcome.ok_or_else(cancelled)
    }
}

/// The first bytes, and then all of them.
fn peek(mut bytes: impl Read) -> Result<(Vec<u8>, impl Read)> {
    let mut start = Vec::new();
    (&mut bytes).take(SIGNATURE_BYTES).read_to_end(&mut start)?;
    Ok((start.clone(), Read::chain(io::Cursor::new(start), bytes)))
}

fn as_text<T>(
    bytes: impl Read,
    format: Option<FileFormat>,
    read: impl FnOnce(Content) -> Result<T>,
) -> Result<T> {
    let (start, mut bytes) = peek(bytes)?;
    match unsupported(&start) {
        Some(message) => Err(Error::input(message)),
        None => read(Content::Text(&mut bytes, format)),
    }
}

/// A copy that can be read in any order, and that goes when it is closed.
fn on_disk(bytes: &mut dyn Read) -> Result<File> {
    let mut copy = tempfile::tempfile()?;
    io::copy(bytes, &mut copy)?;
    Ok(copy)
}

/// The one member of an archive that holds a table.
fn only_table(names: &[String]) -> Result<&str> {
    let is_hidden = |name: &str| name.split('/').any(|part| part.is_empty() || part.starts_with(['.', '_']));
    let mut members: Vec<&str> = names.iter().map(String::as_str).filter(|name| !is_hidden(name)).collect();
    if members.iter().any(|name| FileFormat::of_file(name).is_some()) {
        members.retain(|name| FileFormat::of_file(name).is_some());
    }
    match members[..] {
        [only] => Ok(only),
        [] => Err(Error::input("the zip archive is empty")),
        [first, second, ..] => Err(Error::input(format!(
            "the zip archive holds {} files, such as {} and {}; unpack it, and name one or their folder",
            members.len(),
            quoted(first),
            quoted(second)
        ))),
    }
}

fn bad_archive(error: zip::result::ZipError) -> Error {
    Error::input(format!(
        "it is a workbook or a zip archive that cannot be read; copy it again, or unpack it ({error})"
    ))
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

/// A decoder, with the name of its format.
struct Unpacking<R>(&'static str, R);

impl<R: Read> Read for Unpacking<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.1.read(buffer).map_err(|error| match error.get_ref() {
            Some(cause) if cause.is::<Error>() => error,
            _ => io::Error::other(Error::input(format!(
                "its {} data is damaged or cut off; copy it again ({error})",
                self.0
            ))),
        })
    }
}

/// For bytes that do not come from a download, which notices cancellation by itself.
pub(super) struct Stoppable<'a, R>(pub(super) &'a CancellationToken, pub(super) R);

impl<R: Read> Read for Stoppable<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.0.is_cancelled() { Err(io::Error::other(cancelled())) } else { self.1.read(buffer) }
    }
}
