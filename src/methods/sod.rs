//! The paper's baseline, a subset of the data: one expert with some of the rows.

use dgp_math::Rule;

use super::random_experts::{self, Layout, expert_bytes, subset_rows};
use crate::Result;
use crate::dataflow::{Flow, Runner};
use crate::predict::{Scorer, Scoring};
use crate::train::{Fitter, Method, Run, TrainOptions, Trained};
use futures::future::BoxFuture;

const SUBSET_ROWS: u64 = 2048;

#[derive(Debug)]
pub(super) struct SubsetOfData;

fn layout(options: &TrainOptions, rows: u64) -> Result<Layout> {
    Ok(Layout { experts: 1, expert_rows: subset_rows(options, rows, SUBSET_ROWS)? })
}

impl Method for SubsetOfData {
    fn name(&self) -> &'static str {
        "sod"
    }

    fn summary(&self) -> &'static str {
        "One GP on a random subset"
    }

    fn plan(&self, options: &TrainOptions, rows: u64, runner: &Runner) -> Result<Option<u64>> {
        layout(options, rows)?.within_memory(options, runner, expert_bytes)?;
        Ok(None)
    }

    fn train<'f>(&'f self, run: &'f Run<'_>, fitter: &'f mut Fitter<'_>) -> BoxFuture<'f, Result<Trained>> {
        Box::pin(async move {
            let layout = layout(run.options, run.rows.count)?;
            let subset = run.rows.sample(run.runner, layout.expert_rows).await?;
            layout.train(run, fitter, subset.key(subset.len() - 1)).await
        })
    }
}

impl Scoring for SubsetOfData {
    fn takes_combine(&self) -> bool {
        true
    }

    fn score(&self, scorer: &Scorer, points: Flow) -> Result<Flow> {
        random_experts::score(scorer, points, Rule::Poe)
    }
}
