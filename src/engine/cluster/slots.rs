//! The scheduler's record of executors and their free task slots.
//!
//! Ballista does not free the slots of tasks that it cancels when it rolls a stage back, so each fault would
//! shrink the cluster. This keeps count beside it, and corrects it from what the executors report.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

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

#[derive(Default)]
pub(super) struct Slots {
    ballista: InMemoryClusterState,
    executors: Mutex<HashMap<String, Usage>>,
}

struct Usage {
    address: String,
    total: u32,
    taken: u32,
    /// The least that `taken` has been since the executor's last report.
    taken_throughout: u32,
}

impl Slots {
    pub(super) async fn total(&self) -> u32 {
        self.executors.lock().await.values().map(|usage| usage.total).sum()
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
        let bound = self.ballista.bind_schedulable_tasks(policy, jobs, alive).await?;
        for (executor, task) in &bound {
            if let Some(usage) = executors.get_mut(executor) {
                usage.taken += task.vcores_consumed;
            }
        }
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
        executors.insert(id, Usage { address, total, taken: 0, taken_throughout: 0 });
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
        let slots = Slots::default();
        let usage = Usage { address: String::new(), total: 4, taken: 3, taken_throughout: 0 };
        slots.executors.lock().await.insert("e".to_owned(), usage);

        assert!(!slots.reconcile("e", 0).await.unwrap(), "the tasks may still be on their way");
        assert!(!slots.reconcile("e", 3).await.unwrap());
        assert!(slots.reconcile("e", 1).await.unwrap());
        assert_eq!(slots.executors.lock().await["e"].taken, 1);
    }
}
