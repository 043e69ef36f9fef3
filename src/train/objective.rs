//! One evaluation of the likelihood and its gradient: one query, ending in one row.

use std::sync::Arc;

use datafusion::arrow::array::{AsArray, Int64Array, LargeBinaryArray, RecordBatch};
use datafusion::arrow::datatypes::DataType;
use datafusion::logical_expr::{ident, lit};
use dgp_math::internal::{LikelihoodTotals, MOST_CURVED_INPUTS, Sums};
use dgp_math::{Expert, Hyperparameters};

use crate::Result;
use crate::dataflow::{Call, Flow, Runner, SplitBatches, bytes_literal, schema_of};
use crate::engine::Keeps;
use crate::model::{ExpertFiles, Likelihood};
use crate::storage::Location;
use futures::future::BoxFuture;

/// Stored experts are kept in memory if the limit is this many times their size.
const ROOM_TO_LOAD: usize = 16;

/// What a search maximises.
pub(crate) trait Objective: Sync {
    fn evaluate<'f>(
        &'f self,
        runner: &'f Runner,
        tree: &'f [usize],
        theta: &'f Hyperparameters,
    ) -> BoxFuture<'f, Result<LikelihoodTotals>>;
}

pub(crate) fn packed(expert: &Expert) -> Vec<u8> {
    let mut bytes = Vec::new();
    expert.write(&mut bytes);
    bytes
}

/// The likelihood of experts in files.
pub(crate) struct StoredExperts {
    likelihood: Likelihood,
    folder: Location,
    files: ExpertFiles,
    /// All the files' rows, where they are kept in memory from step to step.
    loaded: Option<RecordBatch>,
}

impl StoredExperts {
    /// The experts in `files`, which take about `bytes`.
    pub(crate) async fn new(
        runner: &Runner,
        likelihood: Likelihood,
        folder: &Location,
        files: ExpertFiles,
        bytes: usize,
    ) -> Result<Self> {
        let mut loaded = None;
        if !runner.engine.is_cluster() && bytes <= runner.engine.memory_limit() / ROOM_TO_LOAD {
            loaded = Some(runner.collect(files.scan(runner, folder, runner.engine.threads()).await?).await?);
        }
        Ok(Self { likelihood, folder: folder.clone(), files, loaded })
    }
}

impl Objective for StoredExperts {
    fn evaluate<'f>(
        &'f self,
        runner: &'f Runner,
        tree: &'f [usize],
        theta: &'f Hyperparameters,
    ) -> BoxFuture<'f, Result<LikelihoodTotals>> {
        Box::pin(async move {
            let partitions = partitions(runner).await?;
            let experts = match &self.loaded {
                Some(experts) => runner.deal_into(experts, partitions).await?,
                None => self.files.scan(runner, &self.folder, partitions).await?,
            };
            sum_experts(runner, experts.step(SplitBatches {})?, (self.likelihood, false), tree, theta).await
        })
    }
}

/// The likelihood of a few experts that the driver holds, and sends with the plan. These give the curvature too.
pub(crate) struct HeldExperts {
    likelihood: Likelihood,
    experts: RecordBatch,
}

impl HeldExperts {
    pub(crate) fn new(likelihood: Likelihood, experts: &[Expert]) -> Result<Self> {
        let schema = schema_of([("expert_id", DataType::Int64), ("expert", DataType::LargeBinary)]);
        let ids = Arc::new(Int64Array::from_iter_values(0..experts.len() as i64));
        let experts = Arc::new(LargeBinaryArray::from_iter_values(experts.iter().map(packed)));
        Ok(Self { likelihood, experts: RecordBatch::try_new(schema, vec![ids, experts])? })
    }
}

impl Objective for HeldExperts {
    fn evaluate<'f>(
        &'f self,
        runner: &'f Runner,
        tree: &'f [usize],
        theta: &'f Hyperparameters,
    ) -> BoxFuture<'f, Result<LikelihoodTotals>> {
        Box::pin(async move {
            let experts = runner.deal_into(&self.experts, partitions(runner).await?).await?;
            let with_curvature = theta.length_scales().len() <= MOST_CURVED_INPUTS;
            sum_experts(runner, experts, (self.likelihood, with_curvature), tree, theta).await
        })
    }
}

async fn partitions(runner: &Runner) -> Result<usize> {
    Ok(runner.engine.partitions().await? * runner.engine.partitions_a_thread(Keeps::Little))
}

async fn sum_experts(
    runner: &Runner,
    experts: Flow,
    (likelihood, with_curvature): (Likelihood, bool),
    tree: &[usize],
    theta: &Hyperparameters,
) -> Result<LikelihoodTotals> {
    let family = likelihood.family().map(|family| lit(family.name()));
    let arguments = [ident("expert"), bytes_literal(theta.to_bytes())].into_iter().chain(family).collect();
    let call = Call::gp("sums", likelihood.aggregate(with_curvature), arguments);
    Ok(LikelihoodTotals::from_sums(&sum_up(runner, experts, call, tree).await?, theta)?)
}

/// The tree: each level groups the one below by its id divided by the fan-out. The root takes all that is left.
pub(crate) async fn sum_up(runner: &Runner, mut flow: Flow, mut call: Call, tree: &[usize]) -> Result<Sums> {
    let mut id = ident("expert_id");
    for &fan_out in &tree[..tree.len().saturating_sub(1)] {
        flow = flow.group_by(&[("node", id / lit(fan_out.min(i64::MAX as usize) as i64))], &[call])?;
        (id, call) = (ident("node"), Call::gp("sums", "gp_sum", vec![ident("sums")]));
    }
    let root = runner.collect(flow.group_by(&[], &[call])?).await?;
    Ok(Sums::from_bytes(root["sums"].as_binary::<i64>().value(0))?)
}
