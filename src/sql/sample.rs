//! `TABLESAMPLE`.
//!
//! A row's draw is a hash of the seed, its values, and its number among identical rows. So a sample does not
//! depend on the order of the rows, or on how the work is divided.

use datafusion::common::plan_err;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, ident, lit};
use datafusion::sql::sqlparser::ast::{TableFactor, TableSampleKind, TableSampleModifier, TableSampleUnit};

use super::copies::number_copies;
use super::hash::hash_function;
use super::syntax::constant;

/// Where a relation has room for the clause.
pub(super) fn clause_of(factor: &mut TableFactor) -> Option<&mut Option<TableSampleKind>> {
    match factor {
        TableFactor::Table { sample, .. } | TableFactor::Derived { sample, .. } => Some(sample),
        _ => None,
    }
}

pub(super) fn plan(table: LogicalPlan, clause: &TableSampleKind) -> Result<LogicalPlan> {
    let (TableSampleKind::BeforeTableAlias(sample) | TableSampleKind::AfterTableAlias(sample)) = clause;
    // ClickHouse's `SAMPLE 0.1` is a fraction, and Snowflake's a percentage.
    let quantity = sample.quantity.as_ref().filter(|quantity| {
        sample.offset.is_none()
            && (sample.modifier == TableSampleModifier::TableSample
                || quantity.parenthesized
                || quantity.unit.is_some())
    });
    let amount = quantity.and_then(|quantity| constant(&quantity.value)?.parse::<f64>().ok());
    let counts_rows = quantity.is_some_and(|quantity| quantity.unit == Some(TableSampleUnit::Rows));
    let is_valid =
        |amount: &f64| *amount >= 0.0 && if counts_rows { amount.fract() == 0.0 } else { *amount <= 100.0 };
    let Some(amount) = amount.filter(is_valid) else {
        return plan_err!(
            "`{sample}` is not supported; write TABLESAMPLE BERNOULLI (10), with a percentage from 0 to 100, or \
             TABLESAMPLE (500 ROWS)"
        );
    };
    let seed = match sample.seed.as_ref().map(|seed| seed.value.to_string()) {
        None => f64::from(rand::random::<u32>()),
        Some(text) => {
            text.parse().or_else(|_| plan_err!("the seed of a sample must be a number, not {text}"))?
        }
    };

    let own = table.schema().columns();
    let mut by_name = own.clone();
    by_name.sort_by(|a, b| a.name.cmp(&b.name));
    let hash = |values: Vec<Expr>| hash_function().call([vec![lit(seed)], values].concat());
    let (values, copy) = ("__dgp_values", "__dgp_copy");
    let own = own.into_iter().map(Expr::Column);
    let hashed = LogicalPlanBuilder::from(table)
        .project(own.clone().chain([hash(by_name.into_iter().map(Expr::Column).collect()).alias(values)]))?;
    let numbered = number_copies(hashed, vec![ident(values)], copy)?;
    let draw = hash(vec![ident(values), ident(copy)]);
    let sampled = if counts_rows {
        numbered.sort([draw.sort(true, true)])?.limit(0, Some(amount as usize))?
    } else {
        numbered.filter(draw.lt(lit((amount / 100.0 * i64::MAX as f64) as i64)))?
    };
    sampled.project(own)?.build()
}
