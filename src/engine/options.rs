//! What an engine, a scheduler or an executor is started with.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use datafusion::execution::SessionState;
use datafusion_proto::physical_plan::PhysicalExtensionCodec;
use sysinfo::{MemoryRefreshKind, System};

use super::cgroup;
use crate::error::{Error, Result};

const MAX_THREADS: usize = 4096;
/// Stands in where the system does not say how much memory it has.
const ASSUMED_MEMORY: u64 = 4 << 30;

#[derive(Clone, Debug, Default)]
pub(crate) struct EngineOptions {
    /// The cluster's `df://HOST:PORT`. Without one, plans run in this process.
    pub(crate) scheduler: Option<String>,
    pub(crate) threads: Option<usize>,
    /// In bytes.
    pub(crate) memory_limit: Option<usize>,
    pub(crate) tls: Option<TlsFiles>,
}

/// The PEM files for mutual TLS: this process's certificate and key, and the authority that it trusts.
#[derive(Clone, Debug)]
pub(crate) struct TlsFiles {
    pub(crate) cert: PathBuf,
    pub(crate) key: PathBuf,
    pub(crate) ca: PathBuf,
}

/// What dgp adds to DataFusion, and every process of a cluster must know.
#[derive(Clone)]
pub(crate) struct Extensions {
    /// Registers the SQL functions, which travel by name, given this process's memory limit.
    pub(crate) functions: fn(&mut SessionState, usize) -> datafusion::error::Result<()>,
    /// Serialises the custom operators.
    pub(crate) codec: Arc<dyn PhysicalExtensionCodec>,
}

impl EngineOptions {
    pub(super) fn thread_count(&self) -> Result<usize> {
        match self.threads {
            Some(threads @ 1..=MAX_THREADS) => Ok(threads),
            Some(_) => Err(Error::input(format!("--threads must be from 1 to {MAX_THREADS}"))),
            None => Ok(std::thread::available_parallelism().map_or(1, usize::from)),
        }
    }

    /// The limit given, or else four fifths of what the machine or its cgroup has.
    pub(super) fn memory_bytes(&self) -> Result<usize> {
        match self.memory_limit {
            Some(0) => Err(Error::input("--memory-limit must be more than zero")),
            Some(limit) => Ok(limit),
            None => Ok(usize::try_from(available_memory() / 5 * 4).unwrap_or(usize::MAX)),
        }
    }
}

fn available_memory() -> u64 {
    let mut system = System::new();
    system.refresh_memory_specifics(MemoryRefreshKind::nothing().with_ram());
    match system.total_memory() {
        0 => ASSUMED_MEMORY,
        total => cgroup::memory_limit(Path::new("/")).map_or(total, |limit| limit.min(total)),
    }
}
