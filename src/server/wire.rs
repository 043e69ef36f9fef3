//! Messages in and out.
//!
//! pgwire writes them. They are read here, because a length must be checked before its bytes are kept, and
//! a malformed message must be an error and not a panic.

use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use pgwire::messages::Message;
use pgwire::messages::response::{ErrorResponse, NoticeResponse};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, WriteHalf};
use tokio::sync::mpsc;

use super::failure::{Answer, Failure};
use crate::sql::MOST_BYTES;

/// Output waits for a flush until there is this much of it.
const BUFFER_BYTES: usize = 64 << 10;
/// An error may quote the statement, and clients refuse long ones.
const MOST_ERROR_BYTES: usize = 8000;
const FAREWELL_TIME: Duration = Duration::from_secs(2);

pub(super) trait Socket: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> Socket for T {}

/// A client's message: its type, and its content or why that was not read.
pub(super) struct Request {
    pub(super) tag: u8,
    pub(super) body: Answer<Body>,
}

/// The unread fields of a message.
pub(super) struct Body(pub(super) Bytes);

impl Body {
    /// Reads a body of `length` bytes. Memory grows only as they arrive.
    pub(super) async fn read(socket: &mut (impl AsyncRead + Unpin), length: usize) -> Answer<Self> {
        let mut bytes = Vec::new();
        if socket.take(length as u64).read_to_end(&mut bytes).await? < length {
            return Err(std::io::Error::from(std::io::ErrorKind::UnexpectedEof).into());
        }
        Ok(Self(bytes.into()))
    }

    pub(super) fn text(&mut self) -> Answer<String> {
        let end = self.0.iter().position(|byte| *byte == 0);
        let bytes = self.0.split_to(end.ok_or_else(|| Failure::protocol("a message's text has no end"))?);
        self.0.advance(1);
        utf8(&bytes).map(String::from)
    }

    /// Bytes after their length, which is negative for NULL.
    pub(super) fn value(&mut self) -> Answer<Option<Bytes>> {
        match usize::try_from(self.0.try_get_i32()?) {
            Ok(length) if length > self.0.len() => {
                Err(Failure::protocol("a value is longer than its message"))
            }
            Ok(length) => Ok(Some(self.0.split_to(length))),
            Err(_) => Ok(None),
        }
    }

    /// Items after their count.
    pub(super) fn list<T>(&mut self, item: impl Fn(&mut Self) -> Answer<T>) -> Answer<Vec<T>> {
        (0..self.0.try_get_u16()?).map(|_| item(self)).collect()
    }
}

pub(super) fn utf8(bytes: &[u8]) -> Answer<&str> {
    let invalid = |_| Failure::new("22021", "the text is not valid UTF-8, the only encoding that dgp speaks");
    std::str::from_utf8(bytes).map_err(invalid)
}

/// The length of the body that follows.
pub(super) async fn read_length(socket: &mut (impl AsyncRead + Unpin)) -> Answer<usize> {
    let length = (socket.read_u32().await? as usize).checked_sub(4);
    length.ok_or_else(|| Failure::protocol("a message has an impossible length"))
}

/// Passes requests on until the client hangs up. Reading ahead is how a hang-up is seen during a query.
pub(super) async fn read_requests(
    mut socket: impl AsyncRead + Unpin,
    inbox: mpsc::Sender<Request>,
) -> Answer<()> {
    loop {
        let (tag, length) = (socket.read_u8().await?, read_length(&mut socket).await?);
        let (body, unread) = if length <= MOST_BYTES {
            (Ok(Body::read(&mut socket, length).await?), 0)
        } else {
            let limit = MOST_BYTES >> 20;
            let message =
                format!("the message is longer than the limit of {limit} MiB; put its data in a file");
            (Err(Failure::new("54000", message)), length as u64)
        };
        if inbox.send(Request { tag, body }).await.is_err() {
            return Ok(());
        }
        if unread > 0 {
            tokio::io::copy(&mut (&mut socket).take(unread), &mut tokio::io::sink()).await?;
        }
    }
}

/// Holds whole messages only, so work can be dropped at any `await` without garbling the stream.
pub(super) struct Outbox {
    socket: WriteHalf<Box<dyn Socket>>,
    buffer: BytesMut,
}

impl Outbox {
    pub(super) fn new(socket: WriteHalf<Box<dyn Socket>>) -> Self {
        Self { socket, buffer: BytesMut::new() }
    }

    pub(super) fn put(&mut self, message: impl Message) -> Answer<()> {
        let start = self.buffer.len();
        Ok(message.encode(&mut self.buffer).inspect_err(|_| self.buffer.truncate(start))?)
    }

    pub(super) fn error(&mut self, failure: &Failure) -> Answer<()> {
        self.put(ErrorResponse::new(report("ERROR", &failure.code, &failure.message)))
    }

    pub(super) fn notice(&mut self, message: &str) -> Answer<()> {
        self.put(NoticeResponse::new(report("NOTICE", "00000", message)))
    }

    pub(super) fn warning(&mut self, message: &str) -> Answer<()> {
        self.put(NoticeResponse::new(report("WARNING", "01000", message)))
    }

    pub(super) async fn flush(&mut self) -> Answer<()> {
        self.socket.write_all_buf(&mut self.buffer).await?;
        Ok(self.socket.flush().await?)
    }

    /// Waiting here is what holds a query back for a client that reads slowly.
    pub(super) async fn flush_if_full(&mut self) -> Answer<()> {
        if self.buffer.len() < BUFFER_BYTES { Ok(()) } else { self.flush().await }
    }

    /// Tells the client why its connection ends, if it still listens.
    pub(super) async fn close(&mut self, failure: &Failure) {
        let farewell = async {
            self.put(ErrorResponse::new(report("FATAL", &failure.code, &failure.message)))?;
            self.flush().await?;
            Answer::Ok(self.socket.shutdown().await?)
        };
        tokio::time::timeout(FAREWELL_TIME, farewell).await.ok();
    }
}

/// A zero byte would end the protocol's text early.
pub(super) fn without_zeros(text: &str) -> String {
    text.replace('\0', "\u{fffd}")
}

fn report(severity: &str, code: &str, message: &str) -> Vec<(u8, String)> {
    let message = without_zeros(&message[..message.floor_char_boundary(MOST_ERROR_BYTES)]);
    vec![(b'S', severity.into()), (b'V', severity.into()), (b'C', code.into()), (b'M', message)]
}
