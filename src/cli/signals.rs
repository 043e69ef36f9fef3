//! Ctrl-C and SIGTERM, which stop work by dropping it.

use std::sync::atomic::{AtomicU8, Ordering};

use crate::{Error, ErrorKind, Result};

const INTERRUPTED: u8 = 130;
static EXIT_CODE: AtomicU8 = AtomicU8::new(INTERRUPTED);

/// 128 plus the number of the signal that stopped the work, as shells report it.
pub(super) fn exit_code() -> u8 {
    EXIT_CODE.load(Ordering::Relaxed)
}

pub(super) async fn terminated() {
    #[cfg(unix)]
    if let Ok(mut signal) = tokio::signal::unix::signal(tokio::signal::unix::SignalKind::terminate()) {
        signal.recv().await;
        return EXIT_CODE.store(143, Ordering::Relaxed);
    }
    std::future::pending().await
}

pub(super) async fn until_stopped<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::select! {
        // The handlers are in place before the work is first polled.
        biased;
        Ok(()) = tokio::signal::ctrl_c() => Err(Error::new(ErrorKind::Cancelled, "interrupted")),
        () = terminated() => Err(Error::new(ErrorKind::Cancelled, "terminated")),
        outcome = work => outcome,
    }
}
