//! The default method: overlapping experts on neighbouring rows, with measured error bars.

mod candidates;
mod few_rows;
mod scoring;
mod solving;
mod training;
mod tune;

use async_trait::async_trait;

use crate::Result;
use crate::dataflow::{Flow, Runner, StepCodec};
use crate::predict::{Scorer, Scoring};
use crate::train::{Fitter, Method, Run, TrainOptions, Trained};

#[derive(Debug)]
pub(super) struct Local;

#[async_trait]
impl Method for Local {
    fn name(&self) -> &'static str {
        "local"
    }

    fn summary(&self) -> &'static str {
        "Overlapping experts on neighbouring rows, with calibrated error bars"
    }

    fn check(&self, options: &TrainOptions) -> Result<()> {
        options.check_expert_rows(options.expert_rows.unwrap_or(0), training::MOST_EXPERT_ROWS)
    }

    fn plan(&self, options: &TrainOptions, rows: u64, _: &Runner) -> Result<Option<u64>> {
        training::capacity(options, rows).map(|_| None)
    }

    async fn train(&self, run: &Run<'_>, fitter: &mut Fitter<'_>) -> Result<Trained> {
        training::train(run, fitter).await
    }

    fn add_steps(&self, codec: StepCodec) -> StepCodec {
        codec
            .with::<candidates::FindCells>()
            .with::<candidates::ListCandidates>()
            .with::<solving::SolveExperts>()
            .with::<scoring::RouteRowsNearby>()
    }
}

impl Scoring for Local {
    fn score(&self, scorer: &Scorer, points: Flow) -> Result<Flow> {
        let constants = scoring::Constants::of(scorer.method)?;
        if few_rows::suits(scorer, &constants) {
            few_rows::score(scorer, constants, points)
        } else {
            scoring::score(scorer, constants, points)
        }
    }
}
