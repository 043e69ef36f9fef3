//! Scoring as a node of a logical plan, through which filters, limits and projections pass.
//!
//! It stays one opaque operator until DataFusion has optimised the plan around it. Only then is it
//! replaced by its stages, whose layout must not change.

use std::cmp::Ordering;
use std::collections::HashSet;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{Field, SchemaRef};
use datafusion::catalog::Session;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, DFSchemaRef, internal_err};
use datafusion::config::ConfigOptions;
use datafusion::error::Result as PlanResult;
use datafusion::execution::context::QueryPlanner;
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::{
    Expr, Extension, LogicalPlan, UserDefinedLogicalNode, UserDefinedLogicalNodeCore,
};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_planner::{DefaultPhysicalPlanner, ExtensionPlanner, PhysicalPlanner};
use datafusion::prelude::SessionConfig;
use serde::{Deserialize, Serialize};

use super::spool::{ADDED, Finish, Reading, with_added_columns};
use super::{RejoinRows, Scorer, SpoolRows};
use crate::dataflow::{Flow, Port, Runner, Step, StepExec, StoredSchema};
use crate::features::Convention;
use crate::model::{Method, Model};
use crate::storage::Location;
use crate::{Error, Result};

/// In a session's configuration: what the engine gives a statement to score with.
pub(crate) struct ScoringRoom {
    /// Where the input's rows wait.
    pub(crate) scratch: Location,
    pub(crate) lanes_a_partition: usize,
}

/// Teaches a session to plan scoring.
pub(crate) fn with_scoring(state: SessionState) -> SessionState {
    SessionStateBuilder::new_from_existing(state)
        .with_query_planner(Arc::new(Planner))
        .with_physical_optimizer_rule(Arc::new(ExpandScoring))
        .build()
}

/// The settings for `plan`. If it scores, a file's rows must reach the scorer in their order.
pub(crate) fn scoring_config(config: SessionConfig, plan: &LogicalPlan) -> Result<SessionConfig> {
    let mut scores = false;
    plan.apply_with_subqueries(|node| {
        scores |= matches!(node, LogicalPlan::Extension(Extension { node }) if node.as_any().is::<Score>());
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(if scores { Runner::keeping_layout(config).with_repartition_file_scans(false) } else { config })
}

/// What a [`Score`] does, apart from where its columns are.
#[derive(Debug)]
pub(super) struct Request {
    pub(super) model: Model,
    /// The model's own, unless the caller chose another rule.
    pub(super) method: Method,
    pub(super) finish: Finish,
}

/// The input's columns, then those of [`ADDED`].
#[derive(Debug)]
pub(super) struct Score {
    request: Arc<Request>,
    /// The features, then the target if it is wanted.
    columns: Vec<Expr>,
    input: LogicalPlan,
    schema: DFSchemaRef,
}

impl Score {
    pub(super) fn new(request: Arc<Request>, columns: Vec<Expr>, input: LogicalPlan) -> PlanResult<Self> {
        let own = input.schema().iter().map(|(table, field)| (table.cloned(), Arc::clone(field)));
        let added = ADDED.map(|(name, kind)| (None, Arc::new(Field::new(name, kind, true))));
        let schema =
            DFSchema::new_with_metadata(own.chain(added).collect(), input.schema().metadata().clone())?;
        Ok(Self { request, columns, input, schema: Arc::new(schema) })
    }

    fn identity(&self) -> (usize, &[Expr], &LogicalPlan) {
        (Arc::as_ptr(&self.request).addr(), &self.columns, &self.input)
    }
}

impl PartialEq for Score {
    fn eq(&self, other: &Self) -> bool {
        self.identity() == other.identity()
    }
}

impl Eq for Score {}

impl PartialOrd for Score {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        self.identity().partial_cmp(&other.identity())
    }
}

impl Hash for Score {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.identity().hash(state);
    }
}

impl UserDefinedLogicalNodeCore for Score {
    fn name(&self) -> &str {
        "Score"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        vec![&self.input]
    }

    fn schema(&self) -> &DFSchemaRef {
        &self.schema
    }

    fn expressions(&self) -> Vec<Expr> {
        self.columns.clone()
    }

    fn prevent_predicate_push_down_columns(&self) -> HashSet<String> {
        ADDED.iter().map(|(name, _)| name.to_string()).collect()
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "Score: model={}, method={}", self.request.model.reference(), self.request.method)
    }

    fn with_exprs_and_inputs(&self, columns: Vec<Expr>, mut inputs: Vec<LogicalPlan>) -> PlanResult<Self> {
        Self::new(Arc::clone(&self.request), columns, inputs.swap_remove(0))
    }

    fn necessary_children_exprs(&self, outputs: &[usize]) -> Option<Vec<Vec<usize>>> {
        let schema = self.input.schema();
        let read = self
            .columns
            .iter()
            .flat_map(Expr::column_refs)
            .filter_map(|column| schema.maybe_index_of_column(column));
        let mut needed: Vec<usize> =
            outputs.iter().copied().filter(|&index| index < schema.fields().len()).chain(read).collect();
        needed.sort_unstable();
        needed.dedup();
        Some(vec![needed])
    }

    fn supports_limit_pushdown(&self) -> bool {
        true
    }
}

#[derive(Debug)]
struct Planner;

#[async_trait]
impl QueryPlanner for Planner {
    async fn create_physical_plan(
        &self,
        plan: &LogicalPlan,
        session: &dyn Session,
    ) -> PlanResult<Arc<dyn ExecutionPlan>> {
        DefaultPhysicalPlanner::with_extension_planners(vec![Arc::new(Self)])
            .create_physical_plan(plan, session)
            .await
    }
}

#[async_trait]
impl ExtensionPlanner for Planner {
    async fn plan_extension(
        &self,
        _: &dyn PhysicalPlanner,
        node: &dyn UserDefinedLogicalNode,
        logical_inputs: &[&LogicalPlan],
        inputs: &[Arc<dyn ExecutionPlan>],
        session: &dyn Session,
        _: &PhysicalPlanningContext,
    ) -> PlanResult<Option<Arc<dyn ExecutionPlan>>> {
        let (Some(score), Some(room)) =
            (node.as_any().downcast_ref::<Score>(), session.config().get_extension::<ScoringRoom>())
        else {
            return Ok(None);
        };
        let position = |expression: &Expr| match expression.clone().unalias_nested().data {
            Expr::Column(column) => logical_inputs[0].schema().index_of_column(&column),
            other => internal_err!("a feature must be a column, not {other}"),
        };
        let Request { model, method, finish } = score.request.as_ref();
        let mut encoder = model.manifest.profile.encoder.clone();
        let mut features = score.columns.iter().map(position).collect::<PlanResult<Vec<_>>>()?;
        let target = features.split_off(encoder.features.len()).pop();
        let fields = || features.iter().map(|&column| logical_inputs[0].schema().field(column));
        encoder.features.iter_mut().zip(fields()).for_each(|(feature, field)| feature.adapt_to(field));
        let conventions = fields().map(|field| Convention::of(field)).collect();
        let folder = room.scratch.join(&uuid::Uuid::new_v4().simple().to_string());
        let mut scorer =
            Scorer { folder: model.folder.clone(), parts: model.manifest.parts.clone(), without_held: false };
        scorer.parts.method = *method;
        let reading = Reading {
            folder,
            encoder,
            features,
            conventions,
            target,
            model: model.reference(),
            finish: finish.clone(),
        };
        let step = Unexpanded { scorer, reading, lanes_a_partition: room.lanes_a_partition };
        StepExec::plan(step, Arc::clone(&inputs[0])).map(Some)
    }
}

#[derive(Serialize, Deserialize)]
struct Unexpanded {
    scorer: Scorer,
    reading: Reading,
    lanes_a_partition: usize,
}

impl Step for Unexpanded {
    const NAME: &str = "Score";
    const ONE_TASK: bool = true;

    fn schema(&self, input: &SchemaRef) -> SchemaRef {
        with_added_columns(input)
    }

    async fn run(&self, _: &mut Port) -> Result<()> {
        Err(Error::failed("scoring cannot be used in this part of a query; put it in a table first"))
    }
}

#[derive(Debug)]
struct ExpandScoring;

impl PhysicalOptimizerRule for ExpandScoring {
    fn optimize(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        config: &ConfigOptions,
    ) -> PlanResult<Arc<dyn ExecutionPlan>> {
        plan.transform_up(|node| {
            let Some((Unexpanded { scorer, reading, lanes_a_partition }, input)) = StepExec::find(&node)
            else {
                return Ok(Transformed::no(node));
            };
            let points = Flow::new(Arc::clone(input), config.execution.target_partitions)
                .step(SpoolRows(reading.clone()))?;
            let rejoin = RejoinRows { reading: reading.clone(), input: StoredSchema(input.schema()) };
            Ok(Transformed::yes(scorer.score(points, *lanes_a_partition)?.step(rejoin)?.into_plan()))
        })
        .data()
    }

    fn name(&self) -> &str {
        "expand_scoring"
    }

    fn schema_check(&self) -> bool {
        true
    }
}
