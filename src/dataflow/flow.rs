//! A physical plan under construction.

use std::sync::{Arc, LazyLock};

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::logical_expr::execution_props::ExecutionProps;
use datafusion::logical_expr::{AggregateUDF, Expr, ScalarUDF, ident, lit};
use datafusion::physical_expr::aggregate::AggregateExprBuilder;
use datafusion::physical_expr::{LexOrdering, PhysicalExpr, create_physical_expr};
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode, PhysicalGroupBy};
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::{ExecutionPlan, Partitioning};

use super::schemas::ascending;
use super::{Step, StepExec};
use crate::{Error, Result};

/// A call of an aggregate, with the name of its result.
pub(crate) struct Call {
    name: &'static str,
    function: Arc<AggregateUDF>,
    arguments: Vec<Expr>,
}

impl Call {
    pub(crate) fn new(name: &'static str, function: Arc<AggregateUDF>, arguments: Vec<Expr>) -> Self {
        Self { name, function, arguments }
    }

    /// A call of one of the `gp_` aggregates.
    pub(crate) fn gp(name: &'static str, function: &str, arguments: Vec<Expr>) -> Self {
        Self::new(name, Arc::new(gp_aggregate(function).clone()), arguments)
    }
}

pub(crate) fn gp_aggregate(function: &str) -> &'static AggregateUDF {
    static ALL: LazyLock<Vec<AggregateUDF>> = LazyLock::new(dgp_udfs::internal::aggregates);
    ALL.iter().find(|known| known.name() == function).expect("a function of dgp-udfs")
}

/// A call of one of the `gp_` scalar functions.
pub(crate) fn gp_scalar(function: &str, arguments: Vec<Expr>) -> Expr {
    static ALL: LazyLock<Vec<ScalarUDF>> = LazyLock::new(dgp_udfs::internal::scalars);
    ALL.iter().find(|known| known.name() == function).expect("a function of dgp-udfs").call(arguments)
}

pub(crate) fn bytes_literal(bytes: Vec<u8>) -> Expr {
    lit(ScalarValue::BinaryView(Some(bytes)))
}

/// A plan, and how many partitions its shuffles make. Expressions are not coerced: their types must fit.
pub(crate) struct Flow {
    plan: Arc<dyn ExecutionPlan>,
    partitions: usize,
}

impl Flow {
    pub(crate) fn new(plan: Arc<dyn ExecutionPlan>, partitions: usize) -> Self {
        Self { plan, partitions }
    }

    /// Rows that the driver holds, such as a list of work, dealt evenly into `parts` partitions.
    pub(crate) fn from_rows(rows: &RecordBatch, parts: usize, partitions: usize) -> Result<Self> {
        let count = parts.min(rows.num_rows()).max(1);
        let edge = |part: usize| part * rows.num_rows() / count;
        let parts: Vec<_> =
            (0..count).map(|part| vec![rows.slice(edge(part), edge(part + 1) - edge(part))]).collect();
        Ok(Self::new(MemorySourceConfig::try_new_exec(&parts, rows.schema(), None)?, partitions))
    }

    pub(crate) fn into_plan(self) -> Arc<dyn ExecutionPlan> {
        self.plan
    }

    pub(crate) fn schema(&self) -> SchemaRef {
        self.plan.schema()
    }

    pub(crate) fn partitions(&self) -> usize {
        self.partitions
    }

    pub(crate) fn is_one_partition(&self) -> bool {
        self.plan.properties().output_partitioning().partition_count() == 1
    }

    /// The column of the call `name`. After a partial aggregate, it has the name of the call's state too.
    pub(crate) fn result(&self, name: &str) -> Expr {
        let schema = self.schema();
        let state = schema.fields().iter().find(|field| field.name().split('[').next() == Some(name));
        ident(state.map_or(name, |field| field.name()))
    }

    fn then(&self, plan: impl ExecutionPlan) -> Self {
        Self::new(Arc::new(plan), self.partitions)
    }

    fn input(&self) -> Arc<dyn ExecutionPlan> {
        Arc::clone(&self.plan)
    }

    fn physical(&self, expression: &Expr) -> Result<Arc<dyn PhysicalExpr>> {
        let schema = DFSchema::try_from(self.schema())?;
        Ok(create_physical_expr(expression, &schema, &ExecutionProps::new(), &Default::default())?)
    }

    fn named(&self, columns: &[(&str, Expr)]) -> Result<Vec<(Arc<dyn PhysicalExpr>, String)>> {
        columns.iter().map(|(name, expression)| Ok((self.physical(expression)?, name.to_string()))).collect()
    }

    fn ordering(&self, columns: &[&str]) -> Result<LexOrdering> {
        ascending(&self.schema(), columns)?.ok_or_else(|| Error::failed("a sort needs a column"))
    }

    pub(crate) fn step(self, step: impl Step) -> Result<Self> {
        Ok(Self::new(StepExec::plan(step, self.plan)?, self.partitions))
    }

    pub(crate) fn filter(self, condition: Expr) -> Result<Self> {
        Ok(self.then(FilterExec::try_new(self.physical(&condition)?, self.input())?))
    }

    pub(crate) fn select(self, columns: &[(&str, Expr)]) -> Result<Self> {
        Ok(self.then(ProjectionExec::try_new(self.named(columns)?, self.input())?))
    }

    /// Brings rows with equal `keys` into one partition.
    pub(crate) fn shuffle(self, keys: &[&str]) -> Result<Self> {
        let partitions = self.partitions;
        self.shuffle_into(keys, partitions)
    }

    /// As [`Self::shuffle`], into other than the usual number of partitions.
    pub(crate) fn shuffle_into(self, keys: &[&str], partitions: usize) -> Result<Self> {
        let keys = keys.iter().map(|key| self.physical(&ident(*key))).collect::<Result<_>>()?;
        Ok(self.then(RepartitionExec::try_new(self.input(), Partitioning::Hash(keys, partitions))?))
    }

    /// Sorts each partition, spilling to disk if it must.
    pub(crate) fn sort(self, columns: &[&str]) -> Result<Self> {
        Ok(self.then(SortExec::new(self.ordering(columns)?, self.input()).with_preserve_partitioning(true)))
    }

    /// Merges partitions that are sorted by `column` into one.
    pub(crate) fn merge(self, column: &str) -> Result<Self> {
        Ok(self.then(SortPreservingMergeExec::new(self.ordering(&[column])?, self.input())))
    }

    fn grouping(&self, mode: AggregateMode, keys: &[(&str, Expr)], calls: &[Call]) -> Result<AggregateExec> {
        let build = |call: &Call| {
            let arguments =
                call.arguments.iter().map(|argument| self.physical(argument)).collect::<Result<_>>()?;
            let builder = AggregateExprBuilder::new(Arc::clone(&call.function), arguments);
            let shown =
                call.function.call(call.arguments.iter().map(abridged).collect()).human_display().to_string();
            Ok(Arc::new(
                builder
                    .schema(self.schema())
                    .alias(call.name)
                    .human_display(shown)
                    .human_display_alias(call.name)
                    .build()?,
            ))
        };
        let (keys, calls) = (
            PhysicalGroupBy::new_single(self.named(keys)?),
            calls.iter().map(build).collect::<Result<Vec<_>>>()?,
        );
        let filters = vec![None; calls.len()];
        Ok(AggregateExec::try_new(mode, keys, calls, filters, self.input(), self.schema())?)
    }

    /// `GROUP BY` across partitions: partial states, a shuffle, then the results.
    pub(crate) fn group_by(self, keys: &[(&str, Expr)], calls: &[Call]) -> Result<Self> {
        let partial = self.grouping(AggregateMode::Partial, keys, calls)?;
        let (groups, calls) = (partial.group_expr().as_final(), partial.aggr_expr().to_vec());
        let (partial, names) = (self.then(partial), keys.iter().map(|(name, _)| *name).collect::<Vec<_>>());
        let (mode, gathered) = match names.is_empty() {
            true => (AggregateMode::Final, partial.then(CoalescePartitionsExec::new(partial.input()))),
            false => (AggregateMode::FinalPartitioned, partial.shuffle(&names)?),
        };
        let filters = vec![None; calls.len()];
        Ok(self.then(AggregateExec::try_new(mode, groups, calls, filters, gathered.plan, self.schema())?))
    }

    /// `GROUP BY` on rows that are already shuffled and sorted by the keys, so one group is in memory at a time.
    pub(crate) fn group_sorted(self, keys: &[&str], calls: &[Call]) -> Result<Self> {
        Ok(self.then(self.grouping(AggregateMode::SinglePartitioned, &as_keys(keys), calls)?))
    }

    /// `GROUP BY` within each partition, for sums that a later stage adds up again.
    pub(crate) fn group_locally(self, keys: &[impl AsRef<str>], calls: &[Call]) -> Result<Self> {
        Ok(self.then(self.grouping(AggregateMode::Partial, &as_keys(keys), calls)?))
    }
}

fn as_keys(columns: &[impl AsRef<str>]) -> Vec<(&str, Expr)> {
    columns.iter().map(|name| (name.as_ref(), ident(name.as_ref()))).collect()
}

/// Keeps a packed kernel's bytes out of `EXPLAIN`.
fn abridged(argument: &Expr) -> Expr {
    match argument {
        Expr::Literal(ScalarValue::BinaryView(_), _) => ident("kernel"),
        other => other.clone(),
    }
}
