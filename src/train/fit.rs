//! Fits hyperparameters by maximising a likelihood, and keeps the record of every evaluation.

use std::time::Instant;

use dgp_math::{Hyperparameters, Kernel};

use super::checkpoint::{Answer, Checkpoint};
use super::lbfgs::Search;
use super::objective::Objective;
use crate::dataflow::Runner;
use crate::model::Evaluation;
use crate::progress::Progress;
use crate::{Error, Result};

/// A search has converged when this many evaluations together gain less than its tolerance.
const PATIENCE: usize = 3;
/// A search that stops gaining while a derivative a row is still this large has lost its way.
const STEEP: f64 = 0.1;

/// How one stage searches.
#[derive(Clone, Copy)]
pub(super) struct Stage<'a> {
    pub(super) name: &'a str,
    pub(super) objective: &'a Objective,
    pub(super) tree: &'a [usize],
    pub(super) iterations: u64,
    /// In nats a row.
    pub(super) tolerance: f64,
    /// Whether a weak prior steadies the hyperparameters of a small table.
    pub(super) with_prior: bool,
}

#[derive(Clone)]
pub(super) struct Fit {
    pub(super) theta: Hyperparameters,
    /// The negative log likelihood a row.
    pub(super) cost: f64,
    pub(super) converged: bool,
    pub(super) jittered: f64,
}

pub(super) struct Fitter<'a> {
    pub(super) runner: &'a Runner,
    pub(super) progress: &'a Progress,
    pub(super) spacing: &'a [f64],
    pub(super) checkpoint: Checkpoint,
    pub(super) history: Vec<Evaluation>,
}

/// A start for standardised data, with the usual length scales times `factor`. None is shorter than
/// its input's `spacing`: there all its values look unrelated, and the gradient vanishes.
pub(super) fn usual_start(kernel: Kernel, spacing: &[f64], factor: f64) -> Result<Hyperparameters> {
    let usual = factor * (spacing.len() as f64).sqrt();
    Ok(Hyperparameters::new(kernel, spacing.iter().map(|gap| gap.max(usual)).collect(), 1.0, 0.3)?)
}

impl Fitter<'_> {
    pub(super) async fn evaluate(&mut self, stage: Stage<'_>, theta: &Hyperparameters) -> Result<Answer> {
        let question = (
            stage.name.to_string(),
            theta.kernel().name().to_string(),
            theta.logs().iter().map(|log| log.max(-1e3)).collect(),
        );
        let known = self.checkpoint.recall(&question);
        let answer = match known {
            Some(answer) => answer,
            None => {
                let start = Instant::now();
                let totals = stage.objective.evaluate(self.runner, stage.tree, theta).await?;
                let answer = Answer::new(question, totals, start.elapsed().as_secs_f64());
                self.checkpoint.record(self.runner.runtime(), answer.clone()).await;
                answer
            }
        };
        let evaluation = Evaluation {
            stage: stage.name.to_string(),
            rows: answer.rows as u64,
            log_likelihood: answer.outcome.as_ref().map(|(value, _)| *value),
            gradient_norm: answer
                .outcome
                .as_ref()
                .map(|(_, gradient)| gradient.iter().map(|slope| slope * slope).sum::<f64>().sqrt()),
            seconds: answer.seconds,
        };
        // A search asks again for the start that was just tried.
        let same = |known: &Evaluation| {
            (&known.stage, known.log_likelihood, known.seconds)
                == (&evaluation.stage, evaluation.log_likelihood, answer.seconds)
        };
        if !self.history.iter().any(same) {
            let per_row =
                evaluation.log_likelihood.map_or("no".into(), |value| format!("{:.4}", value / answer.rows));
            self.progress
                .step(format!("evaluation {}: {per_row} log likelihood a row", self.history.len() + 1));
            self.history.push(evaluation);
        }
        Ok(answer)
    }

    /// The better of `start` and ever shorter length scales. From scales that are too long, a quickly
    /// varying function looks like noise, and no gradient says otherwise.
    pub(super) async fn probe(
        &mut self,
        stage: Stage<'_>,
        start: Hyperparameters,
    ) -> Result<Hyperparameters> {
        let mut best = (f64::NEG_INFINITY, start.clone());
        let shorter =
            [0.25, 0.05, 0.01, 0.002].map(|factor| usual_start(start.kernel(), self.spacing, factor));
        // In many dimensions there are never enough rows to see such short scales.
        let tries = if self.spacing.len() <= 4 { 5 } else { 2 };
        for theta in
            [Ok(start)].into_iter().chain(shorter).take(if stage.iterations == 0 { 0 } else { tries })
        {
            let theta = theta?;
            if let Some((value, _)) =
                self.evaluate(stage, &theta).await?.outcome.filter(|(value, _)| *value > best.0)
            {
                best = (value, theta);
            }
        }
        Ok(best.1)
    }

    /// The best hyperparameters that a search from `start` finds.
    pub(super) async fn fit(&mut self, stage: Stage<'_>, start: &Hyperparameters) -> Result<Fit> {
        let answer = self.evaluate(stage, start).await?;
        let Some((value, _)) = answer.outcome else {
            return Err(Error::input(
                "the likelihood is not finite at the starting hyperparameters; check their units, or raise noise_std",
            ));
        };
        let mut fit = Fit {
            theta: start.clone(),
            cost: -value / answer.rows,
            converged: false,
            jittered: answer.jittered,
        };
        if stage.iterations == 0 {
            return Ok(fit);
        }
        let origin: Vec<f64> = start.logs().into_iter().map(|log| log.max(-20.0)).collect();
        let (bounds, mut search) = (Bounds::around(&origin), Search::begin(origin.clone(), stage.iterations));
        let (mut lowest, mut steepest) = (Vec::<f64>::new(), 0.0);
        while let Some(point) = search.question().await {
            let theta = if point == origin && start.noise_std() > 1e-8 {
                start.clone()
            } else {
                Hyperparameters::from_logs(start.kernel(), &bounds.logs(&point))?
            };
            let answer = self.evaluate(stage, &theta).await?;
            let best = lowest.last().copied().unwrap_or(f64::INFINITY);
            let Some((value, gradient)) = answer.outcome else {
                // A wall that rises away from the start makes the line search back off.
                search.answer(
                    fit.cost.abs() + 10.0,
                    point.iter().zip(&origin).map(|(at, start)| at - start).collect(),
                );
                lowest.push(best);
                continue;
            };
            let (cost, slopes) = bounds.cost(&point, value, &gradient, answer.rows, stage.with_prior);
            if cost < best {
                fit = Fit { theta, cost: -value / answer.rows, converged: false, jittered: answer.jittered };
                steepest = slopes.iter().fold(0.0, |steepest, slope| slope.abs().max(steepest));
            }
            lowest.push(cost.min(best));
            let patience = if steepest < STEEP { PATIENCE } else { 5 * PATIENCE };
            let gain = lowest.len().checked_sub(patience + 1).map(|then| lowest[then] - cost.min(best));
            if steepest < stage.tolerance || gain.is_some_and(|gain| gain < stage.tolerance) {
                return Ok(Fit { converged: steepest < STEEP, ..fit });
            }
            search.answer(cost, slopes);
        }
        Ok(Fit { converged: !search.ran_out() && steepest < STEEP, ..fit })
    }
}

/// Soft limits on the log hyperparameters. The search is free, but past a limit a coordinate counts for
/// less and less, up to one unit more, and a small penalty draws it back.
struct Bounds(Vec<(f64, f64)>);

impl Bounds {
    const PENALTY: f64 = 0.01;
    /// The prior's variance, for each log.
    const PRIOR: f64 = 9.0;

    fn around(start: &[f64]) -> Self {
        let scales = std::iter::repeat_n((-12.0, 8.0), start.len() - 2);
        let usual = scales.chain([(-7.0, 3.5), (-8.0, 2.0)]);
        // A start at the very edge, as left by an earlier search, widens nothing.
        let widen = |((low, high), &at): ((f64, f64), &f64)| {
            (if at < low - 1.0 { at } else { low }, if at > high + 1.0 { at } else { high })
        };
        Self(usual.zip(start).map(widen).collect())
    }

    fn excess(&self, point: &[f64]) -> impl Iterator<Item = (f64, f64)> {
        self.0
            .iter()
            .zip(point.to_vec())
            .map(|(&(low, high), at)| (at.clamp(low, high), at - at.clamp(low, high)))
    }

    fn logs(&self, point: &[f64]) -> Vec<f64> {
        self.excess(point).map(|(within, excess)| within + excess / (1.0 + excess.abs())).collect()
    }

    /// What the search minimises, and its gradient.
    fn cost(
        &self,
        point: &[f64],
        value: f64,
        gradient: &[f64],
        rows: f64,
        with_prior: bool,
    ) -> (f64, Vec<f64>) {
        let (mut cost, precision) =
            (-value / rows, if with_prior { 1.0 / (Self::PRIOR * rows) } else { 0.0 });
        let slopes = self.excess(point).zip(point).zip(gradient).map(|(((_, excess), at), slope)| {
            cost += 0.5 * (Self::PENALTY * excess * excess + precision * at * at);
            -slope / rows / (1.0 + excess.abs()).powi(2) + Self::PENALTY * excess + precision * at
        });
        let slopes = slopes.collect();
        (cost, slopes)
    }
}
