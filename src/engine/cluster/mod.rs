//! Ballista's scheduler, shuffle and task runner, behind servers that add mutual TLS and recover from faults.

mod calls;
mod client;
mod codec;
mod driver_part;
mod executor;
mod fetch;
mod jobs;
mod monitor;
mod network;
mod peers;
mod portable;
mod protocol;
mod results;
mod scheduler;
mod scheduler_service;
mod settings;
mod shuffle_input;
mod slots;
mod supervise;
mod task_runner;
mod tasks;

use std::sync::{Mutex, MutexGuard, PoisonError};

use ballista_core::config::{
    BALLISTA_SCHEDULER_MAX_PARTITIONS_PER_TASK, BALLISTA_SHUFFLE_READER_MAX_REQUESTS,
    BALLISTA_SHUFFLE_WRITER_CHANNEL_CAPACITY, BallistaConfig,
};
pub(super) use client::Client;
use datafusion::prelude::SessionConfig;
pub(super) use driver_part::distribute;
pub(crate) use executor::run_executor;
pub(crate) use network::Listen;
pub(crate) use results::Restartable;
pub(crate) use scheduler::run_scheduler;

use crate::error::Result;

/// The settings of a scheduler or executor, before a job adds its own.
fn server_config() -> SessionConfig {
    super::session::cluster_config()
        .with_option_extension(BallistaConfig::default())
        // A task is one thread's work, so that it goes to whichever slot is free first.
        .set_usize(BALLISTA_SCHEDULER_MAX_PARTITIONS_PER_TASK, 1)
        // Each file that a task opens ahead takes a descriptor, and each batch that waits for the disk takes memory.
        .set_usize(BALLISTA_SHUFFLE_READER_MAX_REQUESTS, 1)
        .set_usize(BALLISTA_SHUFFLE_WRITER_CHANNEL_CAPACITY, 1)
}

/// Listens for Ctrl-C and SIGTERM from now on, and returns the wait for either.
fn stop_signal() -> Result<impl Future<Output = ()>> {
    #[cfg(unix)]
    {
        use tokio::signal::unix::{SignalKind, signal};
        let (mut interrupt, mut terminate) =
            (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
        Ok(async move {
            tokio::select! {
                _ = interrupt.recv() => {}
                _ = terminate.recv() => {}
            }
        })
    }
    #[cfg(not(unix))]
    Ok(async { tokio::signal::ctrl_c().await.unwrap_or_default() })
}

/// No lock here guards an invariant that a panic could break.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
