//! Running one task with Ballista's engine, within an executor's threads and file descriptors.

use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use ballista_core::error::BallistaError;
use ballista_core::execution_plans::{ShuffleReaderExec, SortShuffleWriterExec};
use ballista_core::extension::SessionConfigHelperExt;
use ballista_core::serde::protobuf::task_status::Status;
use ballista_core::serde::protobuf::{
    FailedTask, MultiTaskDefinition, ShuffleWritePartition, SuccessfulTask, TaskId,
};
use ballista_executor::execution_engine::{DefaultExecutionEngine, ExecutionEngine};
use datafusion::execution::{SessionState, TaskContext};
use log::Level;
use prometheus::IntCounterVec;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use super::codec::PlanCodec;
use super::peers::Peers;
use super::settings::BySettings;
use super::shuffle_input::ShuffleInput;
use super::{fetch, lock, protocol};
use crate::engine::scans::{self, Plan};
use crate::engine::workers::Workers;
use crate::error::{Error, ErrorKind, Fault, Result};
use crate::notes::Notes;
use crate::storage::SharedDisk;

/// The files that any task may have open: its input, its output and a few spills.
const FILES_A_TASK: usize = 8;
/// The descriptors kept for listeners and connections.
const RESERVED_FILES: usize = 64;

pub(super) struct TaskRunner {
    pub(super) executor_id: String,
    /// The executor's host and port.
    pub(super) address: String,
    pub(super) template: SessionState,
    pub(super) codec: PlanCodec,
    pub(super) peers: Arc<Peers>,
    pub(super) work_dir: PathBuf,
    pub(super) outcomes: IntCounterVec,
    pub(super) contexts: BySettings<Arc<TaskContext>>,
    pub(super) capacity: Capacity,
}

/// What tasks wait for.
pub(super) struct Capacity {
    threads: usize,
    slots: Semaphore,
    /// Each slot has a runtime of its own. Stopping it is the one way to end all that a task has spawned.
    idle_workers: Mutex<Vec<(Workers, Notes)>>,
    files: Semaphore,
    most_files: usize,
}

impl Capacity {
    pub(super) fn new(slots: usize) -> Self {
        let limit =
            rlimit::increase_nofile_limit(1 << 20).map_or(1 << 20, |limit| limit.min(1 << 20)) as usize;
        // Half are for the downloads of other executors' tasks.
        let most_files = (limit.saturating_sub(RESERVED_FILES) / 2).max(1);
        Self {
            threads: slots,
            slots: Semaphore::new(slots),
            idle_workers: Mutex::default(),
            files: Semaphore::new(most_files),
            most_files,
        }
    }
}

impl TaskRunner {
    /// The task's outcome and its warnings.
    pub(super) async fn run(
        self: &Arc<Self>,
        stage: &Arc<MultiTaskDefinition>,
        task: &TaskId,
        cancelled: &CancellationToken,
    ) -> (Status, Vec<String>) {
        let (outcome, status, warnings) = match self.run_in_a_slot(stage, task, cancelled).await {
            Ok(Some((partitions, warnings))) => {
                let success = SuccessfulTask {
                    executor_id: self.executor_id.clone(),
                    partitions,
                    ..Default::default()
                };
                ("succeeded", Status::Successful(success), warnings)
            }
            Ok(None) => (
                "cancelled",
                failure(&Error::lost("an executor left with part of the job's work")),
                Vec::new(),
            ),
            Err(error) => {
                let error = self.locate(error);
                log::warn!(
                    "task {} of job {}, stage {}, failed: {error}",
                    task.task_id,
                    stage.job_id,
                    stage.stage_id
                );
                ("failed", failure(&error), Vec::new())
            }
        };
        self.outcomes.with_label_values(&[outcome]).inc();
        (status, warnings)
    }

    /// Nothing if the task was cancelled.
    async fn run_in_a_slot(
        self: &Arc<Self>,
        stage: &Arc<MultiTaskDefinition>,
        task: &TaskId,
        cancelled: &CancellationToken,
    ) -> Result<Option<(Vec<ShuffleWritePartition>, Vec<String>)>> {
        let Some(_slot) = cancelled.run_until_cancelled(self.capacity.slots.acquire()).await else {
            return Ok(None);
        };
        let idle = lock(&self.capacity.idle_workers).pop();
        let (workers, notes) = match idle {
            Some(idle) => idle,
            None => {
                let notes = Notes::default();
                (Workers::for_task(notes.clone(), self.capacity.threads)?, notes)
            }
        };
        let (this, stage, task) = (Arc::clone(self), Arc::clone(stage), task.clone());
        let work = workers.handle().spawn(async move { this.execute(&stage, &task).await });
        let outcome = cancelled.run_until_cancelled(work).await;
        match outcome
            .map(|joined| joined.unwrap_or_else(|panic| Err(Error::failed(format!("an executor's {panic}")))))
        {
            Some(Ok(partitions)) => {
                let warnings = notes.take().into_iter().filter(|(level, _)| *level <= Level::Warn);
                let warnings = warnings.map(|(_, text)| text).collect();
                lock(&self.capacity.idle_workers).push((workers, notes));
                Ok(Some((partitions, warnings)))
            }
            unfinished => {
                workers.stop().await;
                unfinished.transpose().map(|_| None)
            }
        }
    }

    async fn execute(
        &self,
        stage: &MultiTaskDefinition,
        task: &TaskId,
    ) -> Result<Vec<ShuffleWritePartition>> {
        let context = self.contexts.get(&stage.props, || {
            let config = self.template.config().clone().update_from_key_value_pair(&stage.props);
            Arc::new(TaskContext::from(&self.template).with_session_config(config))
        });
        let plan = self.codec.decode(&stage.plan, &context)?;
        for (_, listed) in scans::files(&plan).iter().filter(|(file, _)| file.is_local()) {
            SharedDisk::require_file(listed)?;
        }
        let _files =
            self.capacity.files.acquire_many(open_files(&plan).min(self.capacity.most_files) as u32).await;
        let writer = DefaultExecutionEngine::new().create_query_stage_exec(
            stage.job_id.clone().into(),
            stage.stage_id as usize,
            task.task_id as usize,
            task.global_output_partition_ids.iter().map(|&partition| partition as usize).collect(),
            ShuffleInput::insert(plan, &self.executor_id, &self.peers)?,
            &self.work_dir.to_string_lossy(),
            context.session_config(),
        )?;
        Ok(writer.execute_query_stage(task.task_id as usize, context).await?)
    }

    /// Names this executor in an error that may be of its own making.
    fn locate(&self, error: Error) -> Error {
        let address = &self.address;
        match (error.fault(), error.kind()) {
            (Some(Fault::Disk), _) => Error::failed(format!(
                "executor {address} {error}; check its --work-dir, the space there, and its limit on open files"
            ))
            .with_fault(Some(Fault::Disk)),
            (_, ErrorKind::Denied | ErrorKind::NotFound) => error.context(format!("on executor {address}")),
            _ => error,
        }
    }
}

/// How many files a task may have open at once. A shuffle that spills has one for each partition.
fn open_files(plan: &Plan) -> usize {
    let of_node = |node: &Plan| match (
        node.downcast_ref::<SortShuffleWriterExec>(),
        node.downcast_ref::<ShuffleReaderExec>(),
    ) {
        (Some(writer), _) => writer.shuffle_output_partitioning().partition_count(),
        (_, Some(reader)) => {
            reader.partition.iter().map(|pieces| pieces.len().min(fetch::OPEN_DOWNLOADS)).sum()
        }
        _ => 0,
    };
    FILES_A_TASK + scans::nodes(plan).into_iter().map(of_node).sum::<usize>()
}

/// Ballista tries a task again after an I/O error. Any other ends the job, in its own words.
fn failure(error: &Error) -> Status {
    let class = match error.fault() {
        Some(Fault::Disk) => BallistaError::IoError(std::io::ErrorKind::Other.into()),
        _ => BallistaError::General(String::new()),
    };
    Status::Failed(FailedTask { error: protocol::encode_error(error), ..class.into() })
}
