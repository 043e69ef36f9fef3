//! Whether a plan gives the same answer when Ballista cuts it into tasks, and the repairs that make it so.

use std::sync::Arc;

use datafusion::common::JoinType;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::datasource::physical_plan::FileScanConfig;
use datafusion::error::Result;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::analyze::AnalyzeExec;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::explain::ExplainExec;
use datafusion::physical_plan::joins::NestedLoopJoinExec;
use datafusion::physical_plan::limit::LocalLimitExec;
use datafusion::physical_plan::memory::LazyMemoryExec;

use super::codec::PlanCodec;
use crate::engine::scans::{Plan, nodes, source};

/// Every task carries its stage's plan, so data belongs in files.
const MAX_PLAN_BYTES: usize = 16 << 20;

/// The plan as the scheduler takes it, or the reason why it must run in this process.
pub(super) fn encode(plan: &Plan, codec: &PlanCodec) -> Result<Vec<u8>, String> {
    if let Some(reason) = nodes(plan).into_iter().find_map(obstacle) {
        return Err(reason.to_owned());
    }
    let repaired = Arc::clone(without_final_merge(plan)).transform_up(|node| Ok(repair(node)));
    match repaired.and_then(|plan| codec.encode(plan.data)) {
        Ok(bytes) if bytes.len() <= MAX_PLAN_BYTES => Ok(bytes),
        Ok(_) => Err(format!("it holds over {} MiB of data", MAX_PLAN_BYTES >> 20)),
        Err(error) => {
            log::debug!("cannot serialise the plan: {error}");
            Err("it has an operator or table that cannot be sent".to_owned())
        }
    }
}

/// Whether the plan scans files or uses a model, and so may be large enough for the user to care where it runs.
pub(super) fn may_be_large(plan: &Plan, codec: &PlanCodec) -> bool {
    nodes(plan).into_iter().any(|node| source::<FileScanConfig>(node).is_some() || codec.is_ours(node))
}

fn obstacle(node: &Plan) -> Option<&'static str> {
    if node.is::<ExplainExec>() || node.is::<AnalyzeExec>() {
        return Some("EXPLAIN describes one process");
    }
    // DataFusion sends a series without its projection.
    if node.is::<LazyMemoryExec>() && node.schema().fields().is_empty() {
        return Some("it takes no column of a generated series");
    }
    // Only the last partition to finish knows which left rows had no match, and no task sees the others.
    let join = node.downcast_ref::<NestedLoopJoinExec>()?;
    let tracks_left_rows = matches!(
        join.join_type(),
        JoinType::Left | JoinType::Full | JoinType::LeftSemi | JoinType::LeftAnti | JoinType::LeftMark
    );
    (tracks_left_rows && join.right().output_partitioning().partition_count() > 1)
        .then_some("it has an outer join without an equality")
}

/// The driver merges the partitions as it fetches them, which saves a stage.
fn without_final_merge(plan: &Plan) -> &Plan {
    match plan.downcast_ref::<CoalescePartitionsExec>() {
        Some(merge) if plan.fetch().is_none() => merge.input(),
        _ => plan,
    }
}

fn repair(node: Plan) -> Transformed<Plan> {
    if node.children().is_empty() && node.output_partitioning().partition_count() == 0 {
        // A stage without tasks never finishes.
        return Transformed::yes(Arc::new(EmptyExec::new(node.schema())));
    }
    match node.fetch() {
        // The scheduler forgets the limit when it cuts a memory table into tasks.
        Some(rows) if source::<MemorySourceConfig>(&node).is_some() => {
            Transformed::yes(Arc::new(LocalLimitExec::new(node, rows)))
        }
        _ => Transformed::no(node),
    }
}
