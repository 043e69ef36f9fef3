//! Flows and batches as tables of a logical plan.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{MemTable, Session, TableProvider};
use datafusion::common::TableReference;
use datafusion::datasource::provider_as_source;
use datafusion::error::Result as PlanResult;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, TableType, ident};
use datafusion::physical_plan::ExecutionPlan;
use futures::future::BoxFuture;

use super::Flow;
use crate::Result;

pub(crate) fn scan_table(name: &str, table: Arc<dyn TableProvider>) -> Result<LogicalPlan> {
    Ok(LogicalPlanBuilder::scan(TableReference::bare(name), provider_as_source(table), None)?.build()?)
}

pub(crate) fn scan_batches(name: &str, schema: SchemaRef, batches: Vec<RecordBatch>) -> Result<LogicalPlan> {
    scan_table(name, Arc::new(MemTable::try_new(schema, vec![batches])?))
}

/// `flow` is given the number of partitions, once for each time that the scan is planned.
pub(crate) fn scan_flow(
    name: &str,
    schema: SchemaRef,
    flow: impl Fn(usize) -> Result<Flow> + Send + Sync + 'static,
) -> Result<LogicalPlan> {
    scan_table(name, Arc::new(FlowTable { schema, flow: Box::new(flow) }))
}

struct FlowTable {
    schema: SchemaRef,
    flow: Box<dyn Fn(usize) -> Result<Flow> + Send + Sync>,
}

impl std::fmt::Debug for FlowTable {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("a flow")
    }
}

impl FlowTable {
    fn plan(&self, partitions: usize, projection: Option<&Vec<usize>>) -> Result<Arc<dyn ExecutionPlan>> {
        let rows = (self.flow)(partitions)?;
        let Some(wanted) = projection else { return Ok(rows.into_plan()) };
        let names = wanted.iter().map(|&at| self.schema.field(at).name());
        Ok(rows.select(&Vec::from_iter(names.map(|name| (name.as_str(), ident(name)))))?.into_plan())
    }
}

impl TableProvider for FlowTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::View
    }

    // It is spelt out because `async_trait` is slow to compile where a future holds a session.
    fn scan<'a, 'b, 'c, 'd, 'f>(
        &'a self,
        session: &'b dyn Session,
        projection: Option<&'c Vec<usize>>,
        _: &'d [Expr],
        _: Option<usize>,
    ) -> BoxFuture<'f, PlanResult<Arc<dyn ExecutionPlan>>>
    where
        'a: 'f,
        'b: 'f,
        'c: 'f,
        'd: 'f,
    {
        Box::pin(std::future::ready(
            self.plan(session.config().target_partitions(), projection).map_err(Into::into),
        ))
    }
}
