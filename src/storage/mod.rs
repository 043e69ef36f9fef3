//! Where bytes live: local folders and object stores behind one kind of address.

mod credentials;
mod explain;
mod lease;
mod location;
mod objects;
mod registry;
mod remote;
mod shared_disk;
mod transport;

use std::sync::LazyLock;

use tokio::runtime::{Builder, Handle, Runtime};

use crate::notes::Notes;
use crate::{Error, Result};
pub(crate) use lease::{Claim, Lease};
pub(crate) use location::Location;
pub(crate) use registry::Stores;
pub(crate) use shared_disk::SharedDisk;

/// The version of a file that is known from a table's log. It is never rewritten, and its time there is not the store's.
pub(crate) const LOGGED: &str = "logged";

/// The runtime for connections, leases and clean-up, which must not wait behind a long factorisation
/// nor end with the task that started them.
pub(crate) fn background() -> &'static Handle {
    static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        Builder::new_multi_thread()
            .worker_threads(cores.div_ceil(8))
            .thread_name("dgp-io")
            .enable_all()
            .build()
            .expect("the system should let a thread start")
    });
    RUNTIME.handle()
}

/// Runs work that would stall the async threads.
pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    let notes = Notes::current();
    let outcome = tokio::task::spawn_blocking(move || notes.gather_blocking(work)).await;
    outcome.map_err(|error| Error::failed(format!("a task stopped: {error}")))?
}
