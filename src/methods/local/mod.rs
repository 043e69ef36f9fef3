//! The default method: overlapping experts on neighbouring rows, with measured error bars.

mod adapt;
mod candidates;
mod few_rows;
mod scoring;
mod solving;
mod training;
mod tune;

use crate::Result;
use crate::dataflow::{Flow, Runner, StepCodec};
use crate::predict::{Scorer, Scoring};
use crate::train::{Fitter, Method, Run, TrainOptions, Trained};
use futures::future::BoxFuture;

#[derive(Debug)]
pub(super) struct Local;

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

    fn adapts(&self, options: &TrainOptions) -> bool {
        options.hyperparameters.is_none()
    }

    fn takes_tasks(&self) -> bool {
        true
    }

    fn plan(&self, options: &TrainOptions, rows: u64, _: &Runner) -> Result<Option<u64>> {
        training::capacity(options, rows, training::EXPERT_ROWS).map(|_| None)
    }

    fn train<'f>(&'f self, run: &'f Run<'_>, fitter: &'f mut Fitter<'_>) -> BoxFuture<'f, Result<Trained>> {
        if let Some(family) = run.likelihood.family() {
            Box::pin(adapt::linked::train(run, fitter, family))
        } else if self.adapts(run.options) {
            Box::pin(adapt::train(run, fitter))
        } else {
            Box::pin(training::train(run, fitter))
        }
    }

    fn add_steps(&self, codec: StepCodec) -> StepCodec {
        adapt::add_steps(codec)
            .with::<candidates::FindCells>()
            .with::<candidates::ListCandidates>()
            .with::<solving::SolveExperts>()
            .with::<scoring::RouteRowsNearby>()
    }
}

impl Scoring for Local {
    fn score(&self, scorer: &Scorer, points: Flow) -> Result<Flow> {
        let constants = scoring::Constants::of(scorer.method)?;
        if constants.blend.further != scorer.further {
            return Err(scorer.method.unusable("its parts disagree on the number of latent functions"));
        }
        if few_rows::suits(scorer, &constants) {
            few_rows::score(scorer, constants, points)
        } else {
            scoring::score(scorer, constants, points)
        }
    }
}
