//! One evaluation of the likelihood and its gradient: one query, ending in one row.

use std::sync::Arc;

use datafusion::arrow::array::{AsArray, Int64Array, LargeBinaryArray, RecordBatch};
use datafusion::arrow::datatypes::DataType;
use datafusion::logical_expr::{ident, lit};
use dgp_math::internal::{Inducing, LikelihoodTotals, Sparse, Sums};
use dgp_math::{Expert, Hyperparameters};

use crate::Result;
use crate::dataflow::{Call, Flow, Runner, TakeTurns, bytes_literal, schema_of};
use crate::model::{Blob, ExpertFiles};
use crate::predict::Attach;
use crate::storage::Location;

/// The information grows with the square of the inputs, and each evaluation's is kept in the checkpoint.
const MOST_CURVED_INPUTS: usize = 128;
/// Stored experts are kept in memory if the limit is this many times their size.
const ROOM_TO_LOAD: usize = 16;

/// What the likelihood is summed over.
pub(super) enum Objective {
    Stored {
        folder: Location,
        files: ExpertFiles,
        /// All the files' rows, where they are kept in memory from step to step.
        loaded: Option<RecordBatch>,
    },
    /// A few experts that the driver holds, and sends with the plan. These give the curvature too.
    Held(RecordBatch),
    Sparse(Box<SparseObjective>),
}

pub(super) fn packed(expert: &Expert) -> Vec<u8> {
    let mut bytes = Vec::new();
    expert.write(&mut bytes);
    bytes
}

impl Objective {
    /// The experts in `files`, which take about `bytes`.
    pub(super) async fn stored(
        runner: &Runner,
        folder: &Location,
        files: ExpertFiles,
        bytes: usize,
    ) -> Result<Self> {
        let mut loaded = None;
        if !runner.engine.is_cluster() && bytes <= runner.engine.memory_limit() / ROOM_TO_LOAD {
            loaded = Some(runner.collect(files.scan(runner, folder, runner.engine.threads()).await?).await?);
        }
        Ok(Self::Stored { folder: folder.clone(), files, loaded })
    }

    pub(super) fn held(experts: &[Expert]) -> Result<Self> {
        let schema = schema_of([("expert_id", DataType::Int64), ("expert", DataType::LargeBinary)]);
        let ids = Arc::new(Int64Array::from_iter_values(0..experts.len() as i64));
        Ok(Self::Held(RecordBatch::try_new(
            schema,
            vec![ids, Arc::new(LargeBinaryArray::from_iter_values(experts.iter().map(packed)))],
        )?))
    }

    pub(super) async fn evaluate(
        &self,
        runner: &Runner,
        tree: &[usize],
        theta: &Hyperparameters,
    ) -> Result<LikelihoodTotals> {
        let experts = match self {
            Self::Stored { folder, files, loaded } => {
                let shares = runner.fine_shares().await?;
                let experts = match loaded {
                    Some(experts) => runner.deal_into(experts, shares).await?,
                    None => files.scan(runner, folder, shares).await?,
                };
                experts.step(TakeTurns {})?
            }
            Self::Held(experts) => runner.deal_into(experts, runner.fine_shares().await?).await?,
            Self::Sparse(sparse) => return sparse.evaluate(runner, tree, theta).await,
        };
        let curved = matches!(self, Self::Held(_)) && theta.length_scales().len() <= MOST_CURVED_INPUTS;
        let function = if curved { "gp_information" } else { "gp_likelihood" };
        let call = Call::gp("sums", function, vec![ident("expert"), bytes_literal(theta.to_bytes())]);
        Ok(LikelihoodTotals::from_sums(&sum_up(runner, experts, call, tree).await?, theta)?)
    }
}

/// The tree: each level groups the one below by its id divided by the fan-out. The root takes all that is left.
async fn sum_up(runner: &Runner, mut flow: Flow, mut call: Call, tree: &[usize]) -> Result<Sums> {
    let mut id = ident("expert_id");
    for &fan_out in &tree[..tree.len().saturating_sub(1)] {
        flow = flow.group_by(&[("node", id / lit(fan_out.min(i64::MAX as usize) as i64))], &[call])?;
        (id, call) = (ident("node"), Call::gp("sums", "gp_sum", vec![ident("sums")]));
    }
    let root = runner.collect(flow.group_by(&[], &[call])?).await?;
    Ok(Sums::from_bytes(root.column(0).as_binary::<i64>().value(0))?)
}

/// FITC, which takes two passes over the rows: one for its statistics, and one for the gradient.
pub(super) struct SparseObjective {
    pub(super) folder: Location,
    pub(super) chunks: ExpertFiles,
    pub(super) inducing: Expert,
    pub(super) inducing_file: Blob,
}

impl SparseObjective {
    async fn pass(
        &self,
        runner: &Runner,
        tree: &[usize],
        theta: &Hyperparameters,
        function: &str,
        names: &[&str],
        files: &[Blob],
    ) -> Result<Sums> {
        // Each share factorises the inducing inputs' matrix again, so there are no more than can run at once.
        let chunks = self.chunks.scan(runner, &self.folder, runner.engine.partitions().await?).await?;
        let flow = chunks.step(Attach::new(&self.folder, names, files))?;
        let arguments =
            ["expert"].iter().chain(names).map(|name| ident(*name)).chain([bytes_literal(theta.to_bytes())]);
        sum_up(runner, flow, Call::gp("sums", function, arguments.collect()), tree).await
    }

    pub(super) async fn statistics(
        &self,
        runner: &Runner,
        tree: &[usize],
        theta: &Hyperparameters,
    ) -> Result<Sums> {
        self.pass(runner, tree, theta, "gp_fitc", &["inducing"], std::slice::from_ref(&self.inducing_file))
            .await
    }

    async fn evaluate(
        &self,
        runner: &Runner,
        tree: &[usize],
        theta: &Hyperparameters,
    ) -> Result<LikelihoodTotals> {
        let failure = |rows| Ok(LikelihoodTotals { rows, failed: 1.0, ..Default::default() });
        let Ok(inducing) = Inducing::new(&self.inducing, theta) else { return failure(0.0) };
        let statistics = self.statistics(runner, tree, theta).await?;
        let rows = statistics.totals()?[0];
        let Ok(value) = Sparse::new(inducing, &statistics).map(|model| model.log_likelihood()) else {
            return failure(rows);
        };
        let file =
            Blob::write(runner.runtime(), &self.folder, "statistics.bin", statistics.to_bytes()).await?;
        let files = [file, self.inducing_file.clone()];
        let gradient = self
            .pass(runner, tree, theta, "gp_fitc_gradient", &["statistics", "inducing"], &files)
            .await?
            .totals()?;
        Ok(LikelihoodTotals { rows, value, gradient, ..Default::default() })
    }
}
