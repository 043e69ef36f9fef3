//! A task's input from an earlier stage.
//!
//! Ballista's reader serves the files on this executor. It would hold each file of another executor whole in
//! memory, whatever its size, so those are downloaded as they are read.

use std::fmt;
use std::sync::Arc;

use ballista_core::execution_plans::ShuffleReaderExec;
use ballista_core::serde::protobuf::{ExecutorMetadata, PartitionLocation};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use futures::{StreamExt, TryStreamExt};
use rand::seq::SliceRandom;

use super::fetch;
use super::peers::Peers;
use crate::engine::scans::Plan;

#[derive(Clone)]
pub(super) struct ShuffleInput {
    local: Plan,
    partitions: Vec<Pieces>,
    peers: Arc<Peers>,
}

/// Where the rows of one partition are.
#[derive(Clone, Default)]
struct Pieces {
    local_rows: usize,
    local_executor: ExecutorMetadata,
    remote: Vec<PartitionLocation>,
}

impl ShuffleInput {
    /// Puts one above each of the plan's shuffle readers, which then reads only what `executor_id` wrote.
    pub(super) fn insert(plan: Plan, executor_id: &str, peers: &Arc<Peers>) -> Result<Plan> {
        let insert = |node: Plan| {
            let Some(reader) = node.downcast_ref::<ShuffleReaderExec>() else {
                return Ok(Transformed::no(node));
            };
            let mut partitions = Vec::new();
            for locations in &reader.partition {
                let mut pieces = Pieces::default();
                for location in locations {
                    let piece: PartitionLocation = location
                        .clone()
                        .try_into()
                        .map_err(ballista_core::error::BallistaError::into_datafusion)?;
                    if location.executor_meta.id == executor_id {
                        pieces.local_rows += fetch::rows_at(&piece);
                        pieces.local_executor = piece.executor_meta.unwrap_or_default();
                    } else {
                        pieces.remote.push(piece);
                    }
                }
                // Otherwise every task of the stage would start at the same executor.
                pieces.remote.shuffle(&mut rand::rng());
                partitions.push(pieces);
            }
            let mut local = reader.clone();
            local.partition.iter_mut().for_each(|all| all.retain(|one| one.executor_meta.id == executor_id));
            Ok(Transformed::yes(Arc::new(Self {
                local: Arc::new(local),
                partitions,
                peers: Arc::clone(peers),
            }) as _))
        };
        plan.transform_up(insert).data()
    }
}

impl fmt::Debug for ShuffleInput {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl DisplayAs for ShuffleInput {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for ShuffleInput {
    fn name(&self) -> &str {
        "ShuffleInput"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.local.properties()
    }

    fn children(&self) -> Vec<&Plan> {
        vec![&self.local]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Plan>) -> Result<Plan> {
        Ok(Arc::new(Self { local: children.swap_remove(0), ..Arc::unwrap_or_clone(self) }))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let Pieces { local_rows, local_executor, remote } = self.partitions[partition].clone();
        let mut batches = fetch::download(&self.peers, remote);
        if local_rows > 0 {
            let local = fetch::whole(self.local.execute(partition, context)?, local_rows, local_executor);
            batches = local.chain(batches).boxed();
        }
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches.err_into())))
    }
}
