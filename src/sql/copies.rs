//! Telling identical rows apart, which `EXCEPT ALL`, `INTERSECT ALL` and samples need.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::common::{JoinType, NullEquality};
use datafusion::error::Result;
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::{Expr, ExprFunctionExt, Join, LogicalPlan, LogicalPlanBuilder, ident};

const LEFT_COPY: &str = "__dgp_left_copy";
const RIGHT_COPY: &str = "__dgp_right_copy";

/// Adds a column that numbers the rows with the same `keys`, from 1.
pub(super) fn number_copies(
    rows: LogicalPlanBuilder,
    keys: Vec<Expr>,
    name: &str,
) -> Result<LogicalPlanBuilder> {
    rows.window([row_number().partition_by(keys).build()?.alias(name)])
}

/// DataFusion plans those two operators as joins in which one row on the right matches every copy on the left.
/// This makes each copy match only its own.
pub(super) fn match_copies(plan: LogicalPlan) -> Result<LogicalPlan> {
    let rewritten = plan.transform_up_with_subqueries(|node| match node {
        LogicalPlan::Join(join) if is_set_operation_with_all(&join) => {
            pair_copies(join).map(Transformed::yes)
        }
        other => Ok(Transformed::no(other)),
    });
    rewritten.data()
}

/// Before a plan is optimised, only set operations join NULL to NULL.
fn is_set_operation_with_all(join: &Join) -> bool {
    matches!(join.join_type, JoinType::LeftAnti | JoinType::LeftSemi)
        && join.null_equality == NullEquality::NullEqualsNull
        && !matches!(*join.left, LogicalPlan::Distinct(_))
        // A view may have been through this already.
        && !join.schema.has_column_with_unqualified_name(LEFT_COPY)
}

fn pair_copies(join: Join) -> Result<LogicalPlan> {
    let (left_keys, right_keys) = join.on.iter().cloned().unzip();
    let columns = join.schema.columns().into_iter().map(Expr::Column);
    let paired = Join::try_new(
        Arc::new(number_copies(join.left.into(), left_keys, LEFT_COPY)?.build()?),
        Arc::new(number_copies(join.right.into(), right_keys, RIGHT_COPY)?.build()?),
        [join.on, vec![(ident(LEFT_COPY), ident(RIGHT_COPY))]].concat(),
        join.filter,
        join.join_type,
        join.join_constraint,
        join.null_equality,
        join.null_aware,
    )?;
    LogicalPlanBuilder::from(LogicalPlan::Join(paired)).project(columns)?.build()
}
