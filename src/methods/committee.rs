//! The paper's four methods, which train the same experts and differ in the rule that combines them.

use dgp_math::Rule;

use super::random_experts::{self, Layout, expert_bytes};
use crate::Result;
use crate::dataflow::{Flow, Runner};
use crate::predict::{Scorer, Scoring};
use crate::train::{Fitter, Method, Run, TrainOptions, Trained};
use futures::future::BoxFuture;

#[derive(Debug)]
pub(super) struct Committee {
    rule: Rule,
    summary: &'static str,
}

pub(super) const RBCM: Committee =
    Committee { rule: Rule::Rbcm, summary: "Random experts, robust Bayesian committee machine" };
pub(super) const BCM: Committee =
    Committee { rule: Rule::Bcm, summary: "Random experts, Bayesian committee machine" };
pub(super) const GPOE: Committee =
    Committee { rule: Rule::Gpoe, summary: "Random experts, generalised product" };
pub(super) const POE: Committee = Committee { rule: Rule::Poe, summary: "Random experts, product" };

impl Method for Committee {
    fn name(&self) -> &'static str {
        self.rule.name()
    }

    fn summary(&self) -> &'static str {
        self.summary
    }

    fn plan(&self, options: &TrainOptions, rows: u64, runner: &Runner) -> Result<Option<u64>> {
        Ok(Some(Layout::of_all_rows(options, rows)?.within_memory(options, runner, expert_bytes)?.experts))
    }

    fn train<'f>(&'f self, run: &'f Run<'_>, fitter: &'f mut Fitter<'_>) -> BoxFuture<'f, Result<Trained>> {
        Box::pin(async move { Layout::of_all_rows(run.options, run.rows.count)?.train(run, fitter, 0).await })
    }
}

impl Scoring for Committee {
    fn takes_combine(&self) -> bool {
        true
    }

    fn score(&self, scorer: &Scorer, points: Flow) -> Result<Flow> {
        // The product's variance does not return to the prior's.
        let rule = if self.rule == Rule::Poe && scorer.tells_far { Rule::Rbcm } else { self.rule };
        random_experts::score(scorer, points, rule)
    }
}
