//! The scheduler's record of each job's tasks, which lets no partition's output count twice.
//!
//! When output is lost, Ballista computes it again and can mix the two attempts, and it takes a repeated report
//! as new output. So a partition is tried again only until it first succeeds. Past that, the job is given up,
//! and its driver submits it afresh.

use std::collections::{HashMap, HashSet};
use std::sync::Mutex;

use ballista_core::serde::protobuf::{TaskStatus, task_status};
use tokio::sync::watch;

use super::{lock, protocol};

#[derive(Default)]
pub(super) struct Jobs(Mutex<HashMap<String, Job>>);

#[derive(Default)]
struct Job {
    /// The tasks whose reports are awaited, by stage and task number.
    running: HashMap<(usize, usize), Launch>,
    /// The executor that has the output, by stage and partition.
    finished: HashMap<(usize, usize), String>,
    warnings: Vec<String>,
    /// Why the job was given up.
    loss: watch::Sender<Option<String>>,
}

impl Job {
    fn warn(&mut self, warning: String) {
        if !self.warnings.contains(&warning) {
            self.warnings.push(warning);
        }
    }
}

/// A task on its way to an executor.
pub(super) struct Launch {
    pub(super) stage: usize,
    pub(super) stage_attempt: usize,
    pub(super) task: usize,
    pub(super) partitions: Vec<usize>,
    /// The executor's host and port.
    pub(super) executor: String,
}

/// What a job has done.
#[derive(Default)]
pub(super) struct Summary {
    pub(super) stages: usize,
    pub(super) tasks: usize,
    pub(super) warnings: Vec<String>,
}

impl Jobs {
    /// Whether the task may run. If not, its job is lost.
    pub(super) fn admit(&self, job: &str, launch: Launch) -> bool {
        let mut jobs = lock(&self.0);
        let job = jobs.entry(job.to_owned()).or_default();
        if job.loss.borrow().is_some() {
            return false;
        }
        let earlier =
            launch.partitions.iter().find_map(|&partition| job.finished.get(&(launch.stage, partition)));
        if earlier.is_some() || launch.stage_attempt > 0 {
            let executor = earlier.map_or("an executor".to_owned(), |address| format!("executor {address}"));
            job.loss.send_replace(Some(format!("{executor} left with part of the job's work")));
            return false;
        }
        // An executor that was taken for dead may yet report on the same partitions.
        job.running.retain(|_, other| other.stage != launch.stage || other.partitions != launch.partitions);
        job.running.insert((launch.stage, launch.task), launch);
        true
    }

    /// The task that `report` is about, unless the report is a repeat or no longer counts.
    pub(super) fn accept(&self, report: &mut TaskStatus) -> Option<Launch> {
        let mut jobs = lock(&self.0);
        let job = jobs.get_mut(&report.job_id)?;
        let launch = job.running.remove(&(report.stage_id as usize, report.task_id as usize))?;
        let warnings = protocol::decode_warnings(std::mem::take(&mut report.metrics));
        if matches!(report.status, Some(task_status::Status::Successful(_))) {
            job.finished
                .extend(launch.partitions.iter().map(|&at| ((launch.stage, at), launch.executor.clone())));
            warnings.for_each(|warning| job.warn(warning));
        }
        Some(launch)
    }

    /// Adds a warning for the job's driver.
    pub(super) fn warn(&self, job: &str, warning: String) {
        if let Some(job) = lock(&self.0).get_mut(job) {
            job.warn(warning);
        }
    }

    /// Waits until the job is given up, and says why.
    pub(super) async fn loss(&self, job: &str) -> String {
        let mut loss = lock(&self.0).entry(job.to_owned()).or_default().loss.subscribe();
        loss.wait_for(Option::is_some).await.ok().and_then(|why| why.clone()).unwrap_or_default()
    }

    /// Admits no more of the job's tasks, and accepts no more of its reports.
    pub(super) fn close(&self, job: &str) -> Summary {
        let mut jobs = lock(&self.0);
        let job = jobs.entry(job.to_owned()).or_default();
        job.loss.send_replace(Some("the job is over".to_owned()));
        job.running.clear();
        let stages: HashSet<_> = job.finished.keys().map(|(stage, _)| stage).collect();
        Summary {
            stages: stages.len(),
            tasks: job.finished.len(),
            warnings: std::mem::take(&mut job.warnings),
        }
    }

    /// For a job whose files are no longer needed.
    pub(super) fn forget(&self, job: &str) {
        lock(&self.0).remove(job);
    }

    pub(super) fn knows(&self, job: &str) -> bool {
        lock(&self.0).contains_key(job)
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    fn launch(task: usize, partition: usize) -> Launch {
        Launch {
            stage: 1,
            stage_attempt: 0,
            task,
            partitions: vec![partition],
            executor: format!("host:{task}"),
        }
    }

    fn succeeds(jobs: &Jobs, task_id: u32) -> bool {
        let status = Some(task_status::Status::Successful(Default::default()));
        let mut report =
            TaskStatus { job_id: "j".into(), stage_id: 1, task_id, status, ..Default::default() };
        jobs.accept(&mut report).is_some()
    }

    #[test]
    fn only_the_first_report_of_a_partitions_last_task_counts() {
        let jobs = Jobs::default();
        assert!(
            jobs.admit("j", launch(0, 0)) && jobs.admit("j", launch(1, 1)) && jobs.admit("j", launch(2, 0))
        );
        assert_eq!([0, 1, 2, 1, 2].map(|task| succeeds(&jobs, task)), [false, true, true, false, false]);
        assert_eq!(jobs.loss("j").now_or_never(), None);
    }

    #[test]
    fn a_job_is_lost_when_finished_work_would_be_done_again() {
        let jobs = Jobs::default();
        assert!(jobs.admit("j", launch(0, 0)) && succeeds(&jobs, 0));
        assert!(!jobs.admit("j", launch(1, 0)) && !jobs.admit("j", launch(2, 1)));
        assert!(jobs.loss("j").now_or_never().unwrap().starts_with("executor host:0 left"));
        assert!(!jobs.admit("other", Launch { stage_attempt: 1, ..launch(0, 0) }));
    }
}
