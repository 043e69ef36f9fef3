//! FITC, a sparse GP whose inducing inputs are a sample of the rows.

use datafusion::logical_expr::ident;
use dgp_math::internal::{Inducing, LikelihoodTotals, Sparse, Sums};
use dgp_math::{Expert, Hyperparameters, Rule};

use super::random_experts::{EXPERT_ROWS, Layout, subset_rows};
use crate::Result;
use crate::dataflow::{Call, Flow, Runner, bytes_literal};
use crate::model::{Blob, ExpertFiles};
use crate::predict::{Attach, Scorer, Scoring, Stages};
use crate::storage::Location;
use crate::train::{Fitter, Method, Objective, Run, TrainOptions, Trained, packed, sum_up};
use futures::future::BoxFuture;

const MOST_INDUCING_INPUTS: u64 = 4096;
/// The rows are read in chunks of this many.
const CHUNK_ROWS: u64 = 1024;
/// The model's two files.
const STATISTICS: &str = "statistics";
const INDUCING: &str = "inducing";

#[derive(Debug)]
pub(super) struct Fitc;

/// The chunks stand where experts would, and the inducing inputs where their rows would.
fn layout(options: &TrainOptions, rows: u64) -> Result<Layout> {
    let inducing = subset_rows(options, rows, EXPERT_ROWS)?;
    options.check_expert_rows(inducing, MOST_INDUCING_INPUTS)?;
    Ok(Layout { experts: rows.div_ceil(CHUNK_ROWS), expert_rows: inducing })
}

impl Method for Fitc {
    fn name(&self) -> &'static str {
        "fitc"
    }

    fn summary(&self) -> &'static str {
        "A sparse GP with inducing inputs"
    }

    fn sized_by(&self) -> Option<&'static str> {
        Some("inducing input")
    }

    fn check(&self, options: &TrainOptions) -> Result<()> {
        options.check_expert_rows(options.expert_rows.unwrap_or(0), MOST_INDUCING_INPUTS)
    }

    fn plan(&self, options: &TrainOptions, rows: u64, runner: &Runner) -> Result<Option<u64>> {
        let bytes = |inducing, threads| 64.0 * (threads + 1) as f64 * (inducing as f64).powi(2);
        Ok(Some(layout(options, rows)?.within_memory(options, runner, bytes)?.experts))
    }

    fn train<'f>(&'f self, run: &'f Run<'_>, fitter: &'f mut Fitter<'_>) -> BoxFuture<'f, Result<Trained>> {
        Box::pin(async move {
            fitter.progress.phase(10, "packing the experts");
            let (runner, folder, layout) =
                (run.runner, run.runner.scratch(), layout(run.options, run.rows.count)?);
            let sample = run.rows.sample(runner, layout.expert_rows).await?;
            let inducing = sample.expert(0..sample.len())?;
            let inducing_file =
                Blob::write(runner.runtime(), &folder, "inducing.bin", packed(&inducing)).await?;
            let chunks = Layout { expert_rows: CHUNK_ROWS, ..layout }.pack(run, &folder, 0).await?;
            let objective = SparseObjective { folder, chunks, inducing, inducing_file };

            let mut trained =
                layout.fit(run, fitter, &objective, ExpertFiles::none(runner, run.folder).await?).await?;
            let statistics = objective.statistics(runner, &trained.method.tree, &trained.fit.theta).await?;
            trained.method.files = run
                .write_files([(STATISTICS, statistics.to_bytes()), (INDUCING, packed(&objective.inducing))])
                .await?;
            Ok(trained)
        })
    }
}

impl Scoring for Fitc {
    fn rows_file(&self) -> Option<&'static str> {
        Some(INDUCING)
    }

    fn score(&self, scorer: &Scorer, points: Flow) -> Result<Flow> {
        let arguments = vec![ident("block"), ident(STATISTICS), ident(INDUCING), scorer.packed_kernel()?];
        let stages = Stages::new(scorer, Call::gp("sums", "gp_fitc_predict", arguments), Rule::Poe);
        // The model's one expert has no rows: all that it knows is in the files.
        Stages { files: &[STATISTICS, INDUCING], empty_experts_score: true, ..stages }.by_all_experts(points)
    }
}

/// Takes two passes over the rows: one for the statistics, and one for the gradient.
struct SparseObjective {
    folder: Location,
    chunks: ExpertFiles,
    inducing: Expert,
    inducing_file: Blob,
}

impl SparseObjective {
    async fn pass(
        &self,
        runner: &Runner,
        tree: &[usize],
        theta: &Hyperparameters,
        function: &str,
        files: &[(&str, &Blob)],
    ) -> Result<Sums> {
        // Each partition factorises the inducing inputs' matrix again, so there are no more than can run at once.
        let chunks = self.chunks.scan(runner, &self.folder, runner.engine.partitions().await?).await?;
        let flow = chunks.step(Attach::new(&self.folder, files))?;
        let mut arguments = vec![ident("expert")];
        arguments.extend(files.iter().map(|(name, _)| ident(*name)));
        arguments.push(bytes_literal(theta.to_bytes()));
        sum_up(runner, flow, Call::gp("sums", function, arguments), tree).await
    }

    async fn statistics(&self, runner: &Runner, tree: &[usize], theta: &Hyperparameters) -> Result<Sums> {
        self.pass(runner, tree, theta, "gp_fitc", &[(INDUCING, &self.inducing_file)]).await
    }
}

impl Objective for SparseObjective {
    fn evaluate<'f>(
        &'f self,
        runner: &'f Runner,
        tree: &'f [usize],
        theta: &'f Hyperparameters,
    ) -> BoxFuture<'f, Result<LikelihoodTotals>> {
        Box::pin(async move {
            let failure = |rows| Ok(LikelihoodTotals { rows, failed: 1.0, ..Default::default() });
            let Ok(inducing) = Inducing::new(&self.inducing, theta) else { return failure(0.0) };
            let statistics = self.statistics(runner, tree, theta).await?;
            let rows = statistics.totals()?[0];
            let Ok(value) = Sparse::new(inducing, &statistics).map(|model| model.log_likelihood()) else {
                return failure(rows);
            };
            let file =
                Blob::write(runner.runtime(), &self.folder, "statistics.bin", statistics.to_bytes()).await?;
            let files = [(STATISTICS, &file), (INDUCING, &self.inducing_file)];
            let gradient = self.pass(runner, tree, theta, "gp_fitc_gradient", &files).await?.totals()?;
            Ok(LikelihoodTotals { rows, value, gradient, ..Default::default() })
        })
    }
}
