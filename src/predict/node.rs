//! Scoring as a node of a logical plan, through which filters, limits and projections pass.
//!
//! It stays one opaque operator until DataFusion has optimised the plan around it. Only then is it
//! replaced by its stages, whose layout must not change.

use std::cmp::Ordering;
use std::collections::HashSet;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::{Arc, Weak};

use datafusion::arrow::datatypes::SchemaRef;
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
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use datafusion::physical_planner::{DefaultPhysicalPlanner, ExtensionPlanner, PhysicalPlanner};
use datafusion::prelude::SessionConfig;
use dgp_math::Rule;
use serde::{Deserialize, Serialize};

use super::outputs::{Output, Wanted};
use super::reading::{Reading, Shelf};
use super::{GatherFindings, Layout, Prober, RejoinRows, Scorer, Scoring, SpoolRows, reasons, series};
use crate::dataflow::{Flow, Port, Runner, Step, StepExec, StoredSchema};
use crate::engine::{Engine, Keeps, Scratch};
use crate::features::Convention;
use crate::model::Model;
use crate::{Error, Result};
use futures::future::BoxFuture;

/// For no more rows than this, files and shuffles would take longer than the scoring.
const FEW_ROWS: usize = 16;
/// A sort that merges its spill files holds a few batches of each.
const BATCH_ROWS: usize = 4096;

/// In a session's configuration: what the engine gives a statement to score with.
pub(crate) struct ScoringRoom {
    /// Where the input's rows wait.
    pub(crate) scratch: Weak<Scratch>,
    pub(crate) engine: Engine,
}

impl ScoringRoom {
    /// For a model of a table.
    pub(crate) fn prober(
        &self,
        config: SessionConfig,
        model: &Model,
        scoring: &'static dyn Scoring,
    ) -> Result<Prober> {
        let scratch = self.scratch()?;
        let runner =
            Runner::new(self.engine.clone(), config.with_batch_size(BATCH_ROWS), scratch.location().clone());
        Ok(Prober { runner, _scratch: scratch, model: model.clone(), scoring, combine: None })
    }

    fn scratch(&self) -> Result<Arc<Scratch>> {
        self.scratch
            .upgrade()
            .ok_or_else(|| Error::failed("scoring is planned after its statement has ended"))
    }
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
    let (mut scores, mut is_plain) = (false, true);
    plan.apply_with_subqueries(|node| {
        use LogicalPlan::{EmptyRelation, Projection, SubqueryAlias, Values};
        let is_score =
            matches!(node, LogicalPlan::Extension(Extension { node }) if node.as_any().is::<Score>());
        scores |= is_score;
        is_plain &=
            is_score || matches!(node, Projection(_) | SubqueryAlias(_) | Values(_) | EmptyRelation(_));
        Ok(TreeNodeRecursion::Continue)
    })?;
    if !scores {
        return Ok(config);
    }
    let batch_rows = config.batch_size().min(BATCH_ROWS);
    let mut config =
        Runner::keeping_layout(config).with_repartition_file_scans(false).with_batch_size(batch_rows);
    if is_plain {
        // The rows are in the query, and a second pass would take as long as scoring them.
        config.options_mut().optimizer.max_passes = 1;
    }
    Ok(config)
}

/// Whether `plan` scores a table in several tasks from end to end, and gives its result in several.
pub(crate) fn is_spread(plan: &Arc<dyn ExecutionPlan>) -> Result<bool> {
    let gathers = plan.exists(|node| Ok(StepExec::find::<GatherFindings>(node).is_some()))?;
    Ok(gathers && plan.output_partitioning().partition_count() > 1)
}

/// What a [`Score`] does, apart from where its columns are.
#[derive(Debug)]
pub(super) struct Request {
    pub(super) model: Model,
    /// None for a model of series.
    pub(super) scoring: Option<&'static dyn Scoring>,
    pub(super) combine: Option<Rule>,
    pub(super) wanted: Wanted,
}

/// The input's columns, then those that are wanted.
#[derive(Debug)]
pub(super) struct Score {
    request: Arc<Request>,
    /// The features, any keys of series or exposure, then the target if it is wanted.
    columns: Vec<Expr>,
    input: LogicalPlan,
    schema: DFSchemaRef,
}

impl Score {
    pub(super) fn new(request: Arc<Request>, columns: Vec<Expr>, input: LogicalPlan) -> PlanResult<Self> {
        let own = input.schema().iter().map(|(table, field)| (table.cloned(), Arc::clone(field)));
        let added = request.wanted.fields(request.model.specification()).map(|field| (None, Arc::new(field)));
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
        self.schema.fields()[self.input.schema().fields().len()..]
            .iter()
            .map(|field| field.name().clone())
            .collect()
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Request { model, combine, .. } = self.request.as_ref();
        let method = combine.map_or(model.specification().method.name.as_str(), |rule| rule.name());
        write!(f, "Score: model={}, method={method}", model.reference())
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

type Planned<'a, T> = BoxFuture<'a, PlanResult<T>>;

// These two are spelt out because `async_trait` is slow to compile where a future holds a logical plan.
impl QueryPlanner for Planner {
    fn create_physical_plan<'a, 'b, 'c, 'f>(
        &'a self,
        plan: &'b LogicalPlan,
        session: &'c dyn Session,
    ) -> Planned<'f, Arc<dyn ExecutionPlan>>
    where
        'a: 'f,
        'b: 'f,
        'c: 'f,
    {
        Self::plan_query(plan, session)
    }
}

impl ExtensionPlanner for Planner {
    fn plan_extension<'a, 'b, 'c, 'd, 'e, 'g, 'h, 'i, 'f>(
        &'a self,
        _: &'b dyn PhysicalPlanner,
        node: &'c dyn UserDefinedLogicalNode,
        logical_inputs: &'d [&'e LogicalPlan],
        inputs: &'g [Arc<dyn ExecutionPlan>],
        session: &'h dyn Session,
        _: &'i PhysicalPlanningContext,
    ) -> Planned<'f, Option<Arc<dyn ExecutionPlan>>>
    where
        'a: 'f,
        'b: 'f,
        'c: 'f,
        'd: 'f,
        'e: 'f,
        'g: 'f,
        'h: 'f,
        'i: 'f,
    {
        Self::plan_node(node, logical_inputs, inputs, session)
    }
}

impl Planner {
    fn plan_query<'a>(
        plan: &'a LogicalPlan,
        session: &'a dyn Session,
    ) -> Planned<'a, Arc<dyn ExecutionPlan>> {
        let planner = DefaultPhysicalPlanner::with_extension_planners(vec![Arc::new(Self)]);
        Box::pin(async move { planner.create_physical_plan(plan, session).await })
    }

    fn plan_node<'a>(
        node: &dyn UserDefinedLogicalNode,
        logical_inputs: &[&LogicalPlan],
        inputs: &[Arc<dyn ExecutionPlan>],
        session: &dyn Session,
    ) -> Planned<'a, Option<Arc<dyn ExecutionPlan>>> {
        let (Some(score), Some(room)) =
            (node.as_any().downcast_ref::<Score>(), session.config().get_extension::<ScoringRoom>())
        else {
            return Box::pin(std::future::ready(Ok(None)));
        };
        let (step, input) =
            (Self::unexpanded(score, &room, logical_inputs[0], &inputs[0]), Arc::clone(&inputs[0]));
        let Request { model, scoring, combine, wanted } = score.request.as_ref();
        let prober = scoring.filter(|_| wanted.outputs.contains(&Output::Reasons)).map(|scoring| {
            room.prober(session.config().clone(), model, scoring)
                .map(|prober| Prober { combine: *combine, ..prober })
        });
        Box::pin(async move {
            let mut step = step?;
            if let Some(prober) = prober {
                step.reading.explainer = Some(reasons::prepare(&prober?).await?);
            }
            StepExec::plan(step, input).map(Some)
        })
    }

    fn unexpanded(
        score: &Score,
        room: &ScoringRoom,
        logical_input: &LogicalPlan,
        input: &Arc<dyn ExecutionPlan>,
    ) -> PlanResult<Unexpanded> {
        let is_cluster = room.engine.is_cluster();
        let position = |expression: &Expr| match expression.clone().unalias_nested().data {
            Expr::Column(column) => logical_input.schema().index_of_column(&column),
            other => internal_err!("a feature must be a column, not {other}"),
        };
        let Request { model, wanted, .. } = score.request.as_ref();
        let mut specification = model.specification().clone();
        let encoder = &mut specification.encoder;
        let mut features = score.columns.iter().map(position).collect::<PlanResult<Vec<_>>>()?;
        let mut keys = features.split_off(encoder.features.len());
        let target = keys.pop_if(|_| wanted.outputs.contains(&Output::Actual));
        let fields = || features.iter().map(|&column| logical_input.schema().field(column));
        encoder.features.iter_mut().zip(fields()).for_each(|(feature, field)| feature.adapt_to(field));
        let exposure = keys.pop_if(|_| encoder.observation.exposure.is_some());
        let conventions = fields().map(|field| Convention::of(field)).collect();
        let is_few = !is_cluster && logical_input.max_rows().is_some_and(|rows| rows <= FEW_ROWS);
        let shelf = match is_few {
            true => Shelf::Memory(Default::default()),
            false => {
                Shelf::Files(room.scratch()?.location().join(&uuid::Uuid::new_v4().simple().to_string()))
            }
        };
        let reading = Reading {
            shelf,
            specification,
            features,
            conventions,
            keys,
            exposure,
            target,
            trained_rows: model.manifest.rows,
            model: model.reference(),
            wanted: wanted.clone(),
            explainer: None,
        };
        Ok(Unexpanded {
            request: Some(Arc::clone(&score.request)),
            reading,
            // One file, or a sorted query, is one partition. Within one process a single spool keeps up.
            may_spread: is_cluster && input.output_partitioning().partition_count() > 1,
            sorts_a_thread: room.engine.partitions_a_thread(Keeps::Sort),
        })
    }
}

#[derive(Serialize, Deserialize)]
struct Unexpanded {
    /// It is expanded before it would travel.
    #[serde(skip)]
    request: Option<Arc<Request>>,
    reading: Reading,
    may_spread: bool,
    sorts_a_thread: usize,
}

impl Unexpanded {
    fn stages(&self, request: &Request, input: &Arc<dyn ExecutionPlan>, partitions: usize) -> Result<Flow> {
        let (reading, spools) = (&self.reading, input.output_partitioning().partition_count());
        let gather = (spools > 1).then(|| GatherFindings { reading: reading.clone(), spools });
        let layout = match (&gather, &reading.shelf) {
            (Some(gather), _) => Layout::Spread(gather),
            (None, Shelf::Memory(_)) => Layout::Few,
            (None, Shelf::Files(_)) => Layout::Ordered,
        };
        let scorer = Scorer {
            combine: request.combine,
            tells_far: request.wanted.outputs.contains(&Output::Uncertain),
            latent: request.wanted.latent,
            ..Scorer::new(&request.model, layout, self.sorts_a_thread)
        };
        let spool = SpoolRows { reading: reading.clone(), is_spread: gather.is_some() };
        let tasks = if spool.is_spread { partitions } else { 1 };
        let rejoin = RejoinRows { reading: reading.clone(), input: StoredSchema(input.schema()), tasks };
        let points = Flow::new(Arc::clone(input), partitions).step(spool)?;
        match request.scoring {
            Some(scoring) => scoring.score(&scorer, points)?.step(rejoin),
            None => series::score(&scorer, reading, points)?.step(rejoin),
        }
    }
}

impl Step for Unexpanded {
    const NAME: &str = "Score";

    fn schema(&self, input: &SchemaRef) -> SchemaRef {
        self.reading.schema(input)
    }

    fn is_one_task(&self) -> bool {
        !self.may_spread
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
            let Some((step @ Unexpanded { request: Some(request), .. }, input)) = StepExec::find(&node)
            else {
                return Ok(Transformed::no(node));
            };
            Ok(Transformed::yes(step.stages(request, input, config.execution.target_partitions)?.into_plan()))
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
