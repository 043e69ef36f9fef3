//! Threads for plans, apart from those that answer signals and the network.

use dgp_math::internal::limit_threads;
use tokio::runtime::{Builder, Handle, Runtime};

use crate::error::{Error, Result};
use crate::notes::Notes;

/// Plans and expressions are walked recursively. Only the pages that are used take memory.
const STACK_BYTES: usize = 256 << 20;

/// A tokio runtime that can be dropped anywhere, which ends its tasks at their next `await`.
pub(super) struct Workers {
    handle: Handle,
    runtime: Option<Runtime>,
}

impl Workers {
    pub(super) fn start(threads: usize) -> Result<Self> {
        Self::build(
            Builder::new_multi_thread().enable_all().on_thread_start(move || limit_threads(threads)),
            threads,
        )
    }

    /// One thread for an executor's task, which logs into `notes`. Connections live on the background runtime,
    /// so it needs no I/O driver, nor that driver's file descriptors. A large expert may use all the executor's `threads`.
    pub(super) fn for_task(notes: Notes, threads: usize) -> Result<Self> {
        let listen = move || {
            limit_threads(threads);
            notes.clone().gather_thread();
        };
        Self::build(Builder::new_multi_thread().enable_time().on_thread_start(listen), 1)
    }

    fn build(builder: &mut Builder, threads: usize) -> Result<Self> {
        let runtime = builder
            .worker_threads(threads)
            .thread_name("dgp-worker")
            .thread_stack_size(STACK_BYTES)
            .build()
            .map_err(|error| {
                Error::failed(format!("cannot start {threads} threads ({error}); lower --threads"))
            })?;
        Ok(Self { handle: runtime.handle().clone(), runtime: Some(runtime) })
    }

    pub(super) fn handle(&self) -> &Handle {
        &self.handle
    }

    /// Ends every task, and waits until none is still computing or writing.
    pub(super) async fn stop(mut self) {
        let runtime = self.runtime.take();
        tokio::task::spawn_blocking(move || drop(runtime)).await.ok();
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}
