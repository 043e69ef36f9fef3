//! The ends of a plan that stay on the driver.

use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, UInt64Array};
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::datasource::sink::DataSinkExec;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode};
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::memory::MemoryStream;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::{execute_stream, replace_children_if_necessary};
use futures::TryStreamExt;

use super::Client;
use crate::engine::scans::Plan;

/// Aggregates whose state in a partition is a few numbers, however many rows it has.
const SMALL_STATES: [&str; 7] = ["count", "sum", "avg", "min", "max", "gp_likelihood", "gp_information"];

/// Runs `plan` on the cluster. A `COPY` or `INSERT` writes from this process: its target may be this
/// machine's disk or memory, and a task that is retried would write twice.
pub(in crate::engine) async fn distribute(
    cluster: &Client,
    plan: Plan,
    context: Arc<TaskContext>,
) -> Result<SendableRecordBatchStream> {
    if let Some(writer) = plan.downcast_ref::<DataSinkExec>() {
        let rows = cluster.execute(Arc::clone(writer.input()), Arc::clone(&context)).await?;
        let count = writer.sink().write_all(rows, &context).await?;
        let count = RecordBatch::try_new(plan.schema(), vec![Arc::new(UInt64Array::from(vec![count]))])?;
        return Ok(Box::pin(MemoryStream::try_new(vec![count], plan.schema(), None)?));
    }
    let Some((ends, partials)) = last_sum(&plan) else { return cluster.execute(plan, context).await };
    let states = cluster.execute(Arc::clone(partials), Arc::clone(&context)).await?.try_collect().await?;
    let states: Plan = MemorySourceConfig::try_new_exec(&[states], partials.schema(), None)?;
    let rest = ends
        .into_iter()
        .try_rfold(states, |input, end| replace_children_if_necessary(Arc::clone(end), vec![input]))?;
    execute_stream(rest, context)
}

/// Where a plan ends by adding one small row from each partition: the operators that do so, from the top,
/// and their input. A stage for that would take as long as all the rest of a short job.
fn last_sum(plan: &Plan) -> Option<(Vec<&Plan>, &Plan)> {
    if let Some(projection) = plan.downcast_ref::<ProjectionExec>() {
        let (ends, partials) = last_sum(projection.input())?;
        return Some(([vec![plan], ends].concat(), partials));
    }
    let sum = plan.downcast_ref::<AggregateExec>()?;
    let is_small =
        sum.aggr_expr().iter().all(|call| !call.is_distinct() && SMALL_STATES.contains(&call.fun().name()));
    let is_last = *sum.mode() == AggregateMode::Final && sum.group_expr().is_empty();
    (is_small && is_last && sum.input().is::<CoalescePartitionsExec>()).then(|| (vec![plan], sum.input()))
}
