//! The scheduler's record of executors: their free task slots, and whether they should get work.
//!
//! Ballista does not free the slots of tasks that it cancels when it rolls a stage back, so each fault would
//! shrink the cluster. This keeps count beside it, and corrects it from what the executors report.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use ballista_core::JobId;
use ballista_core::error::Result;
use ballista_core::serde::protobuf::ExecutorHeartbeat;
use ballista_core::serde::scheduler::{ExecutorData, ExecutorMetadata};
use ballista_scheduler::cluster::memory::InMemoryClusterState;
use ballista_scheduler::cluster::{BoundTask, ClusterState, ClusterStateEventStream, ExecutorSlot};
use ballista_scheduler::config::TaskDistributionPolicy;
use ballista_scheduler::state::task_manager::JobInfoCache;
use tokio::sync::Mutex;

use super::jobs::{Jobs, Launch};

/// Each further fault doubles a suspension, this many times at most.
const MOST_DOUBLINGS: u32 = 5;
/// An executor that has worked for this long since a suspension starts afresh.
const PROBATION: Duration = Duration::from_secs(3600);

pub(super) struct Slots {
    ballista: InMemoryClusterState,
    executors: Mutex<HashMap<String, Usage>>,
    jobs: Arc<Jobs>,
}

struct Usage {
    address: String,
    total: u32,
    taken: u32,
    /// The least that `taken` has been since the executor's last report.
    taken_throughout: u32,
    suspension: Option<Suspension>,
}

/// Tasks go to the executors of the best standing there is, so a cluster never runs out by suspensions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Standing {
    Fit,
    /// Its output could not be read, which may have been the network's fault.
    Suspect,
    /// Its disk failed a task.
    Failing,
}

struct Suspension {
    standing: Standing,
    until: Instant,
    doublings: u32,
}

impl Usage {
    fn standing(&self) -> Standing {
        let in_force = self.suspension.as_ref().filter(|suspension| suspension.until > Instant::now());
        in_force.map_or(Standing::Fit, |suspension| suspension.standing)
    }
}

/// Those of `executors` that get tasks.
fn in_service<'a>(
    executors: impl Iterator<Item = (&'a String, &'a Usage)>,
) -> impl Iterator<Item = (&'a String, &'a Usage)> {
    let executors: Vec<_> = executors.map(|executor| (executor.1.standing(), executor)).collect();
    let best = executors.iter().map(|(standing, _)| *standing).min();
    executors.into_iter().filter(move |(standing, _)| Some(*standing) == best).map(|(_, executor)| executor)
}

pub(super) struct Census {
    pub(super) executors: usize,
    pub(super) suspended: usize,
    /// Those of the executors that get tasks.
    pub(super) slots: u32,
    pub(super) busy_slots: u32,
}

impl Slots {
    pub(super) fn new(jobs: Arc<Jobs>) -> Self {
        Self { ballista: Default::default(), executors: Mutex::default(), jobs }
    }

    pub(super) async fn census(&self) -> Census {
        let executors = self.executors.lock().await;
        Census {
            executors: executors.len(),
            suspended: executors.values().filter(|usage| usage.standing() != Standing::Fit).count(),
            slots: in_service(executors.iter()).map(|(_, usage)| usage.total).sum(),
            busy_slots: executors.values().map(|usage| usage.taken).sum(),
        }
    }

    /// Lowers an executor's standing for a time.
    pub(super) async fn suspend(&self, executor: &str, standing: Standing) {
        let mut executors = self.executors.lock().await;
        let Some(usage) = executors.get_mut(executor).filter(|usage| usage.standing() < standing) else {
            return;
        };
        let (seconds, reason) = match standing {
            Standing::Failing => (60, "its disk failed a task"),
            _ => (10, "its output could not be read"),
        };
        let recent = usage.suspension.as_ref().filter(|last| last.until.elapsed() < PROBATION);
        let doublings = recent.map_or(0, |last| MOST_DOUBLINGS.min(last.doublings + 1));
        let pause = Duration::from_secs(seconds << doublings);
        usage.suspension = Some(Suspension { standing, until: Instant::now() + pause, doublings });
        log::warn!("executor {} is suspended for {} s, as {reason}", usage.address, pause.as_secs());
    }

    /// Frees the slots that stayed taken although the executor never held more than `busy` tasks.
    /// Says whether there were any.
    pub(super) async fn reconcile(&self, executor: &str, busy: u32) -> Result<bool> {
        let leaked = self.executors.lock().await.get_mut(executor).map_or(0, |usage| {
            std::mem::replace(&mut usage.taken_throughout, usage.taken).saturating_sub(busy)
        });
        if leaked > 0 {
            self.unbind_tasks(vec![(executor.to_owned(), leaked)]).await?;
        }
        Ok(leaked > 0)
    }
}

#[async_trait]
impl ClusterState for Slots {
    async fn bind_schedulable_tasks(
        &self,
        policy: TaskDistributionPolicy,
        jobs: Arc<HashMap<JobId, JobInfoCache>>,
        alive: Option<HashSet<String>>,
    ) -> Result<Vec<BoundTask>> {
        let mut executors = self.executors.lock().await;
        let alive = executors.iter().filter(|(id, _)| alive.as_ref().is_none_or(|alive| alive.contains(*id)));
        let chosen = in_service(alive).map(|(id, _)| id.clone()).collect();
        let mut bound = self.ballista.bind_schedulable_tasks(policy, jobs, Some(chosen)).await?;
        // A task that is held back keeps its slot until its job is cancelled, as any other does.
        bound.retain(|(executor, task)| {
            let mut address = String::new();
            if let Some(usage) = executors.get_mut(executor) {
                usage.taken += task.vcores_consumed;
                address.clone_from(&usage.address);
            }
            let launch = Launch {
                stage: task.key.stage_id,
                stage_attempt: task.stage_attempt_num,
                task: task.key.task_id,
                partitions: task.global_input_partition_ids.clone(),
                executor: address,
            };
            self.jobs.admit(task.key.job_id.as_str(), launch)
        });
        Ok(bound)
    }

    async fn unbind_tasks(&self, mut freed: Vec<ExecutorSlot>) -> Result<()> {
        let mut executors = self.executors.lock().await;
        for (executor, count) in &mut freed {
            if let Some(usage) = executors.get_mut(executor) {
                *count = usage.taken.min(*count);
                usage.taken -= *count;
                usage.taken_throughout = usage.taken_throughout.min(usage.taken);
            }
        }
        self.ballista.unbind_tasks(freed).await
    }

    async fn register_executor(&self, metadata: ExecutorMetadata, data: ExecutorData) -> Result<()> {
        let (id, total) = (metadata.id.clone(), data.total_vcores);
        let address = format!("{}:{}", metadata.host, metadata.port);
        let mut executors = self.executors.lock().await;
        self.ballista.register_executor(metadata, data).await?;
        log::info!("executor {address} joined (task slots: {total})");
        executors.insert(id, Usage { address, total, taken: 0, taken_throughout: 0, suspension: None });
        Ok(())
    }

    async fn remove_executor(&self, executor: &str) -> Result<()> {
        let mut executors = self.executors.lock().await;
        if let Some(usage) = executors.remove(executor) {
            log::info!("executor {} left", usage.address);
        }
        self.ballista.remove_executor(executor).await
    }

    async fn save_executor_metadata(&self, metadata: ExecutorMetadata) -> Result<()> {
        self.ballista.save_executor_metadata(metadata).await
    }

    async fn get_executor_metadata(&self, executor: &str) -> Result<ExecutorMetadata> {
        self.ballista.get_executor_metadata(executor).await
    }

    async fn registered_executor_metadata(&self) -> Vec<ExecutorMetadata> {
        self.ballista.registered_executor_metadata().await
    }

    async fn save_executor_heartbeat(&self, heartbeat: ExecutorHeartbeat) -> Result<()> {
        self.ballista.save_executor_heartbeat(heartbeat).await
    }

    fn executor_heartbeats(&self) -> HashMap<String, ExecutorHeartbeat> {
        self.ballista.executor_heartbeats()
    }

    fn get_executor_heartbeat(&self, executor: &str) -> Option<ExecutorHeartbeat> {
        self.ballista.get_executor_heartbeat(executor)
    }

    async fn cluster_state_events(&self) -> Result<ClusterStateEventStream> {
        self.ballista.cluster_state_events().await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn only_slots_unaccounted_for_over_a_whole_interval_are_freed() {
        let slots = Slots::new(Arc::default());
        let usage =
            Usage { address: String::new(), total: 4, taken: 3, taken_throughout: 0, suspension: None };
        slots.executors.lock().await.insert("e".to_owned(), usage);

        assert!(!slots.reconcile("e", 0).await.unwrap(), "the tasks may still be on their way");
        assert!(!slots.reconcile("e", 3).await.unwrap());
        assert!(slots.reconcile("e", 1).await.unwrap());
        assert_eq!(slots.executors.lock().await["e"].taken, 1);
    }
}
