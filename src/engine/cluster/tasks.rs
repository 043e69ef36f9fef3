//! Running, cancelling and reporting an executor's tasks, and keeping their shuffle files.

use std::collections::{HashMap, VecDeque};
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ballista_core::error::BallistaError;
use ballista_core::extension::SessionConfigHelperExt;
use ballista_core::serde::protobuf::failed_task::FailedReason;
use ballista_core::serde::protobuf::scheduler_grpc_client::SchedulerGrpcClient;
use ballista_core::serde::protobuf::{
    ExecutionError, FailedTask, MultiTaskDefinition, RunningTaskInfo, ShuffleWritePartition, SuccessfulTask,
    TaskId, TaskStatus, UpdateTaskStatusParams, task_status,
};
use ballista_executor::execution_engine::{DefaultExecutionEngine, ExecutionEngine};
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::{SessionState, TaskContext};
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tonic::transport::Channel;

use super::codec::PlanCodec;
use super::settings::BySettings;
use super::{lock, portable, protocol};
use crate::engine::workers::Workers;
use crate::error::Error;
use crate::storage::SharedDisk;

const REPORT_RETRY: Duration = Duration::from_millis(500);
/// How many removed jobs are remembered, in case one of their tasks is still on its way.
const REMEMBERED_JOBS: usize = 256;

/// What every task of an executor runs with.
pub(super) struct Setup {
    pub(super) executor_id: String,
    pub(super) scheduler: SchedulerGrpcClient<Channel>,
    pub(super) template: SessionState,
    pub(super) contexts: BySettings<Arc<TaskContext>>,
    pub(super) codec: PlanCodec,
    pub(super) ballista: DefaultExecutionEngine,
    pub(super) work_dir: PathBuf,
}

pub(super) struct Tasks {
    setup: Setup,
    slots: Semaphore,
    /// Each slot has a runtime of its own. Stopping it is the one way to end all that a task has spawned.
    idle_workers: Mutex<Vec<Workers>>,
    ledger: Mutex<Ledger>,
}

#[derive(Default)]
struct Ledger {
    scheduler_run: String,
    jobs: HashMap<String, Job>,
    removed: VecDeque<String>,
    /// The most tasks held at once since this was last read.
    peak: usize,
}

impl Ledger {
    fn held(&self) -> usize {
        self.jobs.values().map(|job| job.running.len()).sum()
    }
}

#[derive(Default)]
struct Job {
    removed: CancellationToken,
    running: TaskTracker,
    /// By stage and task number.
    tasks: HashMap<(u32, u32), Control>,
}

#[derive(Clone)]
struct Control {
    cancelled: CancellationToken,
    ended: CancellationToken,
}

impl Tasks {
    pub(super) fn new(setup: Setup, slots: usize) -> Arc<Self> {
        Arc::new(Self {
            setup,
            slots: Semaphore::new(slots),
            idle_workers: Mutex::default(),
            ledger: Mutex::default(),
        })
    }

    /// Notes which run of the scheduler is speaking. A new one knows nothing of the jobs here, so they go.
    pub(super) fn follow(self: &Arc<Self>, scheduler_run: &str) {
        let mut ledger = lock(&self.ledger);
        if ledger.scheduler_run != scheduler_run {
            ledger.scheduler_run = scheduler_run.to_owned();
            for (id, job) in ledger.jobs.drain() {
                tokio::spawn(delete(job, self.setup.work_dir.join(id)));
            }
        }
    }

    pub(super) fn launch(self: &Arc<Self>, mut stage: MultiTaskDefinition) {
        let tasks = std::mem::take(&mut stage.task_ids);
        let stage = Arc::new(stage);
        let mut ledger = lock(&self.ledger);
        if ledger.removed.contains(&stage.job_id) {
            return;
        }
        let job = ledger.jobs.entry(stage.job_id.clone()).or_default();
        for task in tasks {
            let control = Control { cancelled: job.removed.child_token(), ended: CancellationToken::new() };
            let earlier = job.tasks.insert((stage.stage_id, task.task_id), control.clone());
            let (this, stage, job_removed) = (Arc::clone(self), Arc::clone(&stage), job.removed.clone());
            job.running.spawn(async move {
                // A stage that is run again numbers its tasks anew, and they write the same files.
                if let Some(earlier) = earlier {
                    earlier.cancelled.cancel();
                    earlier.ended.cancelled().await;
                }
                let outcome = this.run(&stage, &task, &control.cancelled).await;
                control.ended.cancel();
                job_removed.run_until_cancelled(this.report(&stage, &task, outcome)).await;
            });
        }
        ledger.peak = ledger.peak.max(ledger.held());
    }

    pub(super) fn cancel(&self, task: &RunningTaskInfo) {
        let ledger = lock(&self.ledger);
        let job = ledger.jobs.get(&task.job_id);
        if let Some(control) = job.and_then(|job| job.tasks.get(&(task.stage_id, task.task_id))) {
            control.cancelled.cancel();
        }
    }

    /// Cancels what is left of a job and deletes its files.
    pub(super) fn remove_job(&self, id: String) {
        let mut ledger = lock(&self.ledger);
        if let Some(job) = ledger.jobs.remove(&id) {
            tokio::spawn(delete(job, self.setup.work_dir.join(&id)));
        }
        ledger.removed.push_front(id);
        ledger.removed.truncate(REMEMBERED_JOBS);
    }

    /// Deletes the files of stages that a finished job no longer needs.
    pub(super) async fn remove_stages(&self, job: &str, stages: &[u32]) {
        if lock(&self.ledger).jobs.contains_key(job) {
            for stage in stages {
                tokio::fs::remove_dir_all(self.setup.work_dir.join(job).join(stage.to_string())).await.ok();
            }
        }
    }

    /// Cancels every task and waits for them to end.
    pub(super) async fn stop(&self) {
        let jobs = std::mem::take(&mut lock(&self.ledger).jobs);
        futures::future::join_all(
            jobs.into_iter().map(|(id, job)| delete(job, self.setup.work_dir.join(id))),
        )
        .await;
    }

    /// The most tasks held at once since the last call.
    pub(super) fn take_peak(&self) -> usize {
        let mut ledger = lock(&self.ledger);
        let held = ledger.held();
        std::mem::replace(&mut ledger.peak, held)
    }

    async fn run(
        self: &Arc<Self>,
        stage: &Arc<MultiTaskDefinition>,
        task: &TaskId,
        cancelled: &CancellationToken,
    ) -> Result<Vec<ShuffleWritePartition>> {
        let cancellation = || BallistaError::Cancelled.into_datafusion();
        let _slot = cancelled.run_until_cancelled(self.slots.acquire()).await.ok_or_else(cancellation)?;
        let idle = lock(&self.idle_workers).pop();
        let workers = idle.map_or_else(|| Workers::start(1), Ok)?;

        let (this, stage, task) = (Arc::clone(self), Arc::clone(stage), task.clone());
        let work = workers.handle().spawn(async move { this.setup.execute(&stage, &task).await });
        let outcome = match cancelled.run_until_cancelled(work).await {
            Some(joined) => {
                joined.unwrap_or_else(|panic| Err(Error::failed(format!("an executor's {panic}")).into()))
            }
            None => Err(cancellation()),
        };
        match outcome {
            Ok(_) => lock(&self.idle_workers).push(workers),
            Err(_) => workers.stop().await,
        }
        outcome
    }

    /// Tries until the scheduler has the report, since it would wait for this task for ever.
    async fn report(
        &self,
        stage: &MultiTaskDefinition,
        task: &TaskId,
        outcome: Result<Vec<ShuffleWritePartition>>,
    ) {
        let executor_id = self.setup.executor_id.clone();
        let status = match outcome {
            Ok(partitions) => task_status::Status::Successful(SuccessfulTask {
                executor_id: executor_id.clone(),
                partitions,
                ..Default::default()
            }),
            Err(error) => task_status::Status::Failed(failure(error)),
        };
        let status = TaskStatus {
            task_id: task.task_id,
            job_id: stage.job_id.clone(),
            stage_id: stage.stage_id,
            stage_attempt_num: stage.stage_attempt_num,
            launch_time: stage.launch_time,
            status: Some(status),
            ..Default::default()
        };
        let report = UpdateTaskStatusParams { executor_id, task_status: vec![status] };
        while self.setup.scheduler.clone().update_task_status(report.clone()).await.is_err() {
            tokio::time::sleep(REPORT_RETRY).await;
        }
    }
}

impl Setup {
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
        portable::local_files(&plan).try_for_each(SharedDisk::require_file)?;
        let writer = self.ballista.create_query_stage_exec(
            stage.job_id.clone().into(),
            stage.stage_id as usize,
            task.task_id as usize,
            task.global_output_partition_ids.iter().map(|&partition| partition as usize).collect(),
            plan,
            &self.work_dir.to_string_lossy(),
            context.session_config(),
        )?;
        writer.execute_query_stage(task.task_id as usize, context).await
    }
}

/// The scheduler recovers from a lost input or a cancellation. Any other error ends the job, in its own words.
fn failure(error: DataFusionError) -> FailedTask {
    if let DataFusionError::External(cause) = &error
        && matches!(cause.downcast_ref(), Some(BallistaError::Cancelled))
    {
        return BallistaError::Cancelled.into();
    }
    let error = Error::from(error);
    if let Some(lost) = lost_input(&error.to_string()) {
        return lost.into();
    }
    log::warn!("a task failed: {error}");
    FailedTask {
        error: protocol::encode_error(&error),
        failed_reason: Some(FailedReason::ExecutionError(ExecutionError {})),
        ..Default::default()
    }
}

/// Reads a failed shuffle fetch back from its message, which is all that an operator may pass on.
fn lost_input(message: &str) -> Option<BallistaError> {
    let (_, rest) = message.split_once("Shuffle fetch partition error from Executor ")?;
    let (executor, rest) = rest.split_once(", map_stage ")?;
    let (stage, rest) = rest.split_once(", map_partition ")?;
    let (partition, cause) = rest.split_once(", error desc: ")?;
    Some(BallistaError::FetchFailed(
        executor.to_owned(),
        stage.parse().ok()?,
        partition.parse().ok()?,
        cause.to_owned(),
    ))
}

async fn delete(job: Job, folder: PathBuf) {
    job.removed.cancel();
    job.running.close();
    job.running.wait().await;
    tokio::fs::remove_dir_all(folder).await.ok();
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lost_input_is_recognised_after_an_operator_has_converted_the_error() {
        let lost = || BallistaError::FetchFailed("executor".to_owned(), 2, 1, "refused".to_owned());
        let converted = Error::from(lost().into_datafusion()).context("reading the rows");
        assert_eq!(failure(converted.into()), FailedTask::from(lost()));
    }
}
