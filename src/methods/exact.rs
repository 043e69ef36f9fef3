//! The full GP: one expert with every row.

use dgp_math::Rule;

use super::random_experts::{self, Layout, expert_bytes};
use crate::dataflow::{Flow, Runner};
use crate::predict::{Scorer, Scoring};
use crate::train::{Fitter, Method, Run, TrainOptions, Trained};
use crate::{Error, Result};
use futures::future::BoxFuture;

#[derive(Debug)]
pub(super) struct Exact;

impl Method for Exact {
    fn name(&self) -> &'static str {
        "exact"
    }

    fn summary(&self) -> &'static str {
        "One GP on every row"
    }

    fn check(&self, options: &TrainOptions) -> Result<()> {
        if options.experts.is_some_and(|experts| experts > 1) || options.expert_rows.is_some() {
            return Err(Error::input(
                "the method `exact` is one expert with every row; drop --experts and --expert-rows, or use `sod`",
            ));
        }
        Ok(())
    }

    fn plan(&self, options: &TrainOptions, rows: u64, runner: &Runner) -> Result<Option<u64>> {
        Ok(Some(
            Layout { experts: 1, expert_rows: rows }.within_memory(options, runner, expert_bytes)?.experts,
        ))
    }

    fn train<'f>(&'f self, run: &'f Run<'_>, fitter: &'f mut Fitter<'_>) -> BoxFuture<'f, Result<Trained>> {
        Box::pin(
            async move { Layout { experts: 1, expert_rows: run.rows.count }.train(run, fitter, 0).await },
        )
    }
}

impl Scoring for Exact {
    fn takes_combine(&self) -> bool {
        true
    }

    fn score(&self, scorer: &Scorer, points: Flow) -> Result<Flow> {
        random_experts::score(scorer, points, Rule::Poe)
    }
}
