//! Runs physical plans, in this process or on a Ballista cluster.

mod cgroup;
mod cluster;
mod memory;
mod options;
mod scans;
mod scratch;
mod session;
mod workers;

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use cluster::{Client, distribute};
pub(crate) use cluster::{Listen, Restartable, run_executor, run_scheduler};
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::execution::{SendableRecordBatchStream, SessionState, SessionStateBuilder, TaskContext};
use datafusion::physical_plan::stream::RecordBatchReceiverStream;
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use datafusion::prelude::SessionConfig;
use futures::StreamExt;
pub(crate) use options::{EngineOptions, Extensions, TlsFiles};
pub(crate) use scans::unless_files_change;
pub(crate) use scratch::Scratch;
use workers::Workers;

use crate::error::Result;
use crate::notes::Notes;
use crate::storage::Location;

/// How long an exiting process waits for its clean-up.
const SHUTDOWN_WAIT: Duration = Duration::from_secs(15);
/// With this much memory a thread, it can afford several sorts.
const AMPLE_BYTES: usize = 2 << 30;

/// What each partition of some work keeps in memory.
#[derive(Clone, Copy)]
pub(crate) enum Keeps {
    Little,
    Sort,
}

impl Keeps {
    /// Cores differ in speed, and with several partitions each a quick one takes over from a slow one. On a
    /// cluster a task costs too much for that.
    fn partitions_a_thread(self, is_cluster: bool, bytes_a_thread: usize) -> usize {
        match self {
            Self::Little if !is_cluster => 8,
            Self::Sort if !is_cluster && bytes_a_thread >= AMPLE_BYTES => 4,
            _ => 1,
        }
    }
}

/// The place where plans run. Clones share threads, memory pool and connections.
#[derive(Clone)]
pub(crate) struct Engine(Arc<Shared>);

struct Shared {
    template: SessionState,
    workers: Workers,
    threads: usize,
    memory_limit: usize,
    cluster: Option<Arc<Client>>,
    cleaning: Arc<scratch::Cleaning>,
}

impl Engine {
    /// Checks the options and starts the threads. A cluster is not contacted until it is needed.
    pub(crate) async fn start(options: EngineOptions, extensions: Extensions) -> Result<Self> {
        let (threads, memory_limit) = (options.thread_count()?, options.memory_bytes()?);
        let cluster = match &options.scheduler {
            Some(url) => Some(Arc::new(Client::new(url, options.tls.as_ref(), &extensions)?)),
            None => None,
        };
        let config = if cluster.is_some() { session::cluster_config() } else { session::config() };
        let sorts = threads * Keeps::Sort.partitions_a_thread(cluster.is_some(), memory_limit / threads);
        let runtime = session::runtime(memory_limit, sorts).build_arc()?;
        let template =
            session::state(config.with_target_partitions(threads), runtime, &extensions, memory_limit)?;
        let workers = Workers::start(threads)?;
        Ok(Self(Arc::new(Shared {
            template,
            workers,
            threads,
            memory_limit,
            cluster,
            cleaning: Arc::default(),
        })))
    }

    /// How many tasks can run at once: the threads, or the cluster's task slots.
    pub(crate) async fn partitions(&self) -> Result<usize> {
        match &self.0.cluster {
            // With one partition DataFusion plans no shuffle, and an executor that joins would stay idle.
            Some(cluster) => Ok(cluster.recent_slots().await?.max(2)),
            None => Ok(self.0.threads),
        }
    }

    /// How many partitions to make of some work for each task that can run at once.
    pub(crate) fn partitions_a_thread(&self, keeps: Keeps) -> usize {
        keeps.partitions_a_thread(self.is_cluster(), self.0.memory_limit / self.0.threads)
    }

    /// A new session with our functions and an empty catalogue of its own.
    pub(crate) fn state(&self) -> SessionState {
        let template = &self.0.template;
        SessionStateBuilder::new_from_existing(template.clone())
            .with_session_id(uuid::Uuid::new_v4().to_string())
            .with_catalog_list(Arc::new(datafusion::catalog::MemoryCatalogProviderList::new()))
            .with_config(template.config().clone().with_create_default_catalog_and_schema(true))
            .build()
    }

    pub(crate) fn runtime(&self) -> &Arc<RuntimeEnv> {
        self.0.template.runtime_env()
    }

    /// The worker threads of this process.
    pub(crate) fn threads(&self) -> usize {
        self.0.threads
    }

    /// The bytes this process may use. DataFusion's operators get half, and spill beyond it.
    pub(crate) fn memory_limit(&self) -> usize {
        self.0.memory_limit
    }

    pub(crate) fn is_cluster(&self) -> bool {
        self.0.cluster.is_some()
    }

    /// Runs `plan` and returns all its partitions as one stream. Dropping the stream cancels the work.
    pub(crate) async fn execute(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        config: &SessionConfig,
    ) -> Result<SendableRecordBatchStream> {
        let context = Arc::new(TaskContext::from(&self.0.template).with_session_config(config.clone()));
        let mut output = RecordBatchReceiverStream::builder(plan.schema(), 2);
        let sender = output.tx();
        let engine = self.clone();
        engine.0.cleaning.unfinished_plans.fetch_add(1, Ordering::Relaxed);
        let work = async move {
            let batches = match &engine.0.cluster {
                Some(cluster) => distribute(cluster, Arc::clone(&plan), context).await,
                None => execute_stream(Arc::clone(&plan), context),
            };
            let mut batches = unless_files_change(&plan, Arc::clone(engine.runtime()), batches);
            while let Some(batch) = batches.next().await {
                if sender.send(Ok(batch?)).await.is_err() {
                    return Ok(());
                }
            }
            engine.0.cleaning.unfinished_plans.fetch_sub(1, Ordering::Relaxed);
            Ok(())
        };
        output.spawn_on(Notes::current().gather(work), self.0.workers.handle());
        Ok(output.build())
    }

    /// Does `work`, whose plans are [`Restartable`], again each time that a cluster loses one of them.
    pub(crate) async fn until_not_lost<T, F: Future<Output = Result<T>>>(
        &self,
        work: impl Fn() -> F,
    ) -> Result<T> {
        match &self.0.cluster {
            Some(cluster) => cluster.until_not_lost(work).await,
            None => work().await,
        }
    }

    /// A folder for intermediate files: a private temporary one, or on a cluster one below `near`.
    pub(crate) fn scratch(&self, near: &Location) -> Scratch {
        let folder =
            if self.is_cluster() { scratch::shared_folder(near) } else { scratch::temporary_folder(near) };
        Scratch::new(folder, Arc::clone(self.runtime()), Arc::clone(&self.0.cleaning))
    }

    /// Removes the scratch folders that killed runs left, temporary or below `near`, and counts them.
    pub(crate) async fn prune_scratch(&self, near: &Location) -> Result<usize> {
        scratch::prune(self.runtime(), near).await
    }

    /// Waits briefly for the removal of dropped scratch folders. Jobs need no wait: the scheduler cancels
    /// one as soon as its stream or its connection closes.
    pub(crate) async fn shutdown(&self) {
        self.0.cleaning.removals.close();
        if tokio::time::timeout(SHUTDOWN_WAIT, self.0.cleaning.removals.wait()).await.is_err() {
            log::warn!("some scratch files are left; `dgp models prune` removes them");
        }
    }
}

#[cfg(test)]
mod tests;
