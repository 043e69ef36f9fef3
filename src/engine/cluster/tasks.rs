//! Running, cancelling and reporting an executor's tasks, and keeping their shuffle files.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ballista_core::serde::protobuf::scheduler_grpc_client::SchedulerGrpcClient;
use ballista_core::serde::protobuf::{
    MultiTaskDefinition, TaskId, TaskStatus, UpdateTaskStatusParams, task_status,
};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tonic::transport::Channel;

use super::lock;
use super::task_runner::TaskRunner;

const REPORT_RETRY: Duration = Duration::from_millis(500);

pub(super) struct Tasks {
    pub(super) runner: Arc<TaskRunner>,
    scheduler: SchedulerGrpcClient<Channel>,
    ledger: Mutex<Ledger>,
}

#[derive(Default)]
struct Ledger {
    jobs: HashMap<String, Job>,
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
    /// Stops the tasks.
    cancelled: CancellationToken,
    /// Stops their reports.
    removed: CancellationToken,
    running: TaskTracker,
}

impl Tasks {
    pub(super) fn new(runner: TaskRunner, scheduler: SchedulerGrpcClient<Channel>) -> Arc<Self> {
        Arc::new(Self { runner: Arc::new(runner), scheduler, ledger: Mutex::default() })
    }

    pub(super) fn launch(self: &Arc<Self>, mut stage: MultiTaskDefinition) {
        let tasks = std::mem::take(&mut stage.task_ids);
        let stage = Arc::new(stage);
        let mut ledger = lock(&self.ledger);
        let job = ledger.jobs.entry(stage.job_id.clone()).or_default();
        for task in tasks {
            let (this, stage) = (Arc::clone(self), Arc::clone(&stage));
            let (cancelled, removed) = (job.cancelled.clone(), job.removed.clone());
            job.running.spawn(async move {
                let status = this.runner.run(&stage, &task, &cancelled).await;
                removed.run_until_cancelled(this.report(&stage, &task, status)).await;
            });
        }
        ledger.peak = ledger.peak.max(ledger.held());
    }

    /// Ballista cancels tasks only when their job has failed or lost output, and neither is recovered from.
    pub(super) fn cancel_job(&self, id: &str) {
        lock(&self.ledger).jobs.get(id).inspect(|job| job.cancelled.cancel());
    }

    /// Cancels what is left of a job and deletes its files.
    pub(super) fn remove_job(&self, id: &str) {
        if let Some(job) = lock(&self.ledger).jobs.remove(id) {
            tokio::spawn(delete(job, self.runner.work_dir.join(id)));
        }
    }

    /// Deletes the files of stages that a finished job no longer needs.
    pub(super) async fn remove_stages(&self, job: &str, stages: &[u32]) {
        if lock(&self.ledger).jobs.contains_key(job) {
            for stage in stages {
                tokio::fs::remove_dir_all(self.runner.work_dir.join(job).join(stage.to_string())).await.ok();
            }
        }
    }

    /// Cancels every task and waits for them to end.
    pub(super) async fn stop(&self) {
        let jobs = std::mem::take(&mut lock(&self.ledger).jobs);
        futures::future::join_all(
            jobs.into_iter().map(|(id, job)| delete(job, self.runner.work_dir.join(id))),
        )
        .await;
    }

    pub(super) fn job_ids(&self) -> Vec<String> {
        lock(&self.ledger).jobs.keys().cloned().collect()
    }

    pub(super) fn held(&self) -> usize {
        lock(&self.ledger).held()
    }

    /// The most tasks held at once since the last call.
    pub(super) fn take_peak(&self) -> usize {
        let mut ledger = lock(&self.ledger);
        let held = ledger.held();
        std::mem::replace(&mut ledger.peak, held)
    }

    /// Tries until the scheduler has the report, since it would wait for this task for ever. It ignores a repeat.
    async fn report(
        &self,
        stage: &MultiTaskDefinition,
        task: &TaskId,
        (status, warnings): (task_status::Status, Vec<String>),
    ) {
        let status = TaskStatus {
            task_id: task.task_id,
            job_id: stage.job_id.clone(),
            stage_id: stage.stage_id,
            stage_attempt_num: stage.stage_attempt_num,
            launch_time: stage.launch_time,
            status: Some(status),
            metrics: super::protocol::encode_warnings(warnings),
            ..Default::default()
        };
        let report = UpdateTaskStatusParams {
            executor_id: self.runner.executor_id.clone(),
            task_status: vec![status],
        };
        while self.scheduler.clone().update_task_status(report.clone()).await.is_err() {
            tokio::time::sleep(REPORT_RETRY).await;
        }
    }
}

async fn delete(job: Job, folder: PathBuf) {
    job.removed.cancel();
    job.cancelled.cancel();
    job.running.close();
    job.running.wait().await;
    tokio::fs::remove_dir_all(folder).await.ok();
}
