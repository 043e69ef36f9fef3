//! The generalised robust BCM, in which every expert also has the rows of the first.

use datafusion::arrow::array::AsArray;
use datafusion::logical_expr::ident;
use dgp_math::{Expert, Rule};

use super::random_experts::{Layout, expert_bytes};
use crate::Result;
use crate::dataflow::{Call, Flow, Runner};
use crate::model::ExpertReader;
use crate::predict::{Scorer, Scoring, Stages};
use crate::train::{Fitter, Method, Run, TrainOptions, Trained, packed};
use futures::future::BoxFuture;

/// The file that holds the first expert.
const SHARED: &str = "shared";

#[derive(Debug)]
pub(super) struct Grbcm;

impl Method for Grbcm {
    fn name(&self) -> &'static str {
        "grbcm"
    }

    fn summary(&self) -> &'static str {
        "Random experts that all share one more subset"
    }

    fn plan(&self, options: &TrainOptions, rows: u64, runner: &Runner) -> Result<Option<u64>> {
        let with_shared = |rows, threads| expert_bytes(2 * rows, threads);
        Ok(Some(Layout::of_all_rows(options, rows)?.within_memory(options, runner, with_shared)?.experts))
    }

    fn train<'f>(&'f self, run: &'f Run<'_>, fitter: &'f mut Fitter<'_>) -> BoxFuture<'f, Result<Trained>> {
        Box::pin(async move {
            let mut trained = Layout::of_all_rows(run.options, run.rows.count)?.train(run, fitter, 0).await?;
            let mut reader =
                ExpertReader::open(run.runner.engine.runtime().clone(), run.folder, &trained.method.experts)
                    .await?;
            let first = reader.next(&mut (0..1)).await?;
            let shared =
                first.and_then(|first| Some(first["expert"].as_binary::<i64>().iter().next()??.to_vec()));
            trained.method.files =
                run.write_files([(SHARED, shared.unwrap_or_else(|| packed(&Expert::default())))]).await?;
            Ok(trained)
        })
    }
}

impl Scoring for Grbcm {
    fn score(&self, scorer: &Scorer, points: Flow) -> Result<Flow> {
        let columns = ["expert_id", "expert", SHARED, "block"].map(ident);
        let aggregate =
            Call::gp("sums", "gp_grbcm", columns.into_iter().chain([scorer.packed_kernel()?]).collect());
        Stages { files: &[SHARED], ..Stages::new(scorer, aggregate, Rule::Bcm) }.by_all_experts(points)
    }
}
