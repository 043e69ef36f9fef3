//! Seeing one job through on the scheduler, for as long as its driver is connected.

use std::sync::Arc;
use std::time::{Duration, Instant};

use ballista_core::JobId;
use ballista_core::serde::protobuf::job_status::Status;
use ballista_core::serde::protobuf::{FailedJob, JobStatus};
use datafusion::prelude::SessionContext;
use tokio::sync::mpsc;

use super::jobs::Summary;
use super::protocol;
use super::scheduler::Scheduler;
use crate::engine::scans::Plan;
use crate::error::Error;
use crate::foreign_text::blames_executors;

/// Ballista drops an update that does not fit, even the last. There is about one for each stage.
const UPDATE_BUFFER: usize = 4096;
const CANCEL_RETRY: Duration = Duration::from_millis(100);

/// How a job ended.
enum Ending {
    Succeeded(Status),
    Failed(Error),
    /// Ballista cannot cut this plan into tasks.
    Refused(String),
    DriverLeft,
}

impl Scheduler {
    /// Runs `plan`, and sends the driver its tasks' warnings, as names with no status, and then its outcome.
    /// When the driver hangs up, the job is cancelled and its files are deleted.
    pub(super) async fn supervise(
        self: Arc<Self>,
        session: Arc<SessionContext>,
        plan: Plan,
        driver: mpsc::UnboundedSender<JobStatus>,
    ) {
        let (start, (subscriber, updates)) = (Instant::now(), mpsc::channel(UPDATE_BUFFER));
        let job = match self.ballista.submit_physical_plan("", session, plan, Some(subscriber)).await {
            Ok(job) => job,
            Err(error) => return log::warn!("cannot queue a job: {error}"),
        };
        self.metrics.jobs_running.inc();
        let ending = tokio::select! {
            ending = ending(updates) => ending,
            why = self.jobs.loss(job.as_str()) => Ending::Failed(Error::lost(why)),
            () = driver.closed() => Ending::DriverLeft,
        };
        let summary = self.jobs.close(job.as_str());
        self.record(&job, &ending, &summary, start.elapsed());

        let send =
            |job_name, status| driver.send(JobStatus { job_id: job.to_string(), job_name, status }).ok();
        let fail =
            |error| send(String::new(), Some(Status::Failed(FailedJob { error, ..Default::default() })));
        match ending {
            Ending::Succeeded(status) => {
                for warning in summary.warnings {
                    send(warning, None);
                }
                send(String::new(), Some(status));
                driver.closed().await;
            }
            Ending::Failed(error) => drop(fail(protocol::encode_error(&error))),
            Ending::Refused(why) => drop(fail(why)),
            Ending::DriverLeft => {}
        }
        self.discard(job).await;
    }

    fn record(&self, job: &JobId, ending: &Ending, Summary { stages, tasks, .. }: &Summary, time: Duration) {
        let seconds = time.as_secs_f64();
        let outcome = match ending {
            Ending::Succeeded(_) => {
                log::info!("job {job} succeeded in {seconds:.3} s (stages: {stages}, tasks: {tasks})");
                "succeeded"
            }
            Ending::Failed(error) if error.is_lost() => {
                log::warn!("job {job} was lost after {seconds:.3} s: {error}");
                "lost"
            }
            Ending::Failed(error) => {
                log::warn!("job {job} failed after {seconds:.3} s: {error}");
                "failed"
            }
            Ending::Refused(_) => {
                log::info!("job {job} cannot be cut into tasks, and goes back to its driver");
                "refused"
            }
            Ending::DriverLeft => {
                log::info!("cancelled job {job} after {seconds:.3} s, as its driver stopped or left");
                "cancelled"
            }
        };
        self.metrics.jobs_running.dec();
        self.metrics.jobs.with_label_values(&[outcome]).inc();
        self.metrics.job_seconds.observe(seconds);
    }

    async fn discard(&self, job: JobId) {
        let is_finished = async || match self.ballista.state.task_manager.get_job_status(&job).await {
            Ok(Some(JobStatus { status, .. })) => {
                Some(matches!(status, Some(Status::Successful(_) | Status::Failed(_))))
            }
            _ => None,
        };
        if is_finished().await.is_none() {
            // The job is long forgotten, or so new that it is not yet queued.
            tokio::time::sleep(10 * CANCEL_RETRY).await;
        }
        // Ballista ignores the cancellation of a job that it is still planning.
        while is_finished().await == Some(false) && self.ballista.cancel_job(job.clone()).await.is_ok() {
            tokio::time::sleep(CANCEL_RETRY).await;
        }
        self.jobs.forget(job.as_str());
        self.ballista.state.executor_manager.clean_up_job_data(job);
    }
}

async fn ending(mut updates: mpsc::Receiver<JobStatus>) -> Ending {
    while let Some(update) = updates.recv().await {
        match update.status {
            Some(status @ Status::Successful(_)) => return Ending::Succeeded(status),
            Some(Status::Failed(job)) => return failure(job.error),
            _ => {}
        }
    }
    Ending::Failed(Error::lost("the scheduler dropped the job"))
}

/// A task's own error is marked. Ballista's come from lost executors, or else from cutting the plan.
fn failure(text: String) -> Ending {
    match protocol::decode_error(&text) {
        Some(error) => Ending::Failed(error),
        None if blames_executors(&text) => Ending::Failed(Error::lost("its executors stopped")),
        None => Ending::Refused(text),
    }
}
