//! Fits hyperparameters by maximising a likelihood, and keeps the record of every evaluation.

use std::time::Instant;

use dgp_math::{Hyperparameters, Kernel};

use super::checkpoint::{Answer, Checkpoint};
use super::objective::Objective;
use super::search::{descend, newton};
use crate::dataflow::Runner;
use crate::model::Evaluation;
use crate::progress::Progress;
use crate::{Error, Result};

/// How one stage searches.
#[derive(Clone, Copy)]
pub(crate) struct Stage<'a> {
    pub(crate) name: &'a str,
    pub(crate) objective: &'a dyn Objective,
    pub(crate) tree: &'a [usize],
    pub(crate) iterations: u64,
    /// In nats a row.
    pub(crate) tolerance: f64,
    pub(crate) prior: Prior,
}

/// What steadies the hyperparameters of a small table.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Prior {
    None,
    /// A weak one on each.
    Weak,
    /// The same, but the length scales are drawn towards each other, the more so the fewer rows there are to an input.
    Pooled,
}

#[derive(Clone)]
pub(crate) struct Fit {
    pub(crate) theta: Hyperparameters,
    /// The negative log likelihood a row.
    pub(crate) cost: f64,
    /// How much lower that is than at the search's start.
    pub(crate) gain: f64,
    pub(crate) converged: bool,
    pub(crate) jittered: f64,
}

impl Fit {
    /// Where a search stands after `answer`, if that is usable.
    pub(crate) fn at(theta: Hyperparameters, answer: &Answer) -> Option<Self> {
        Some(Self { theta, cost: answer.cost()?, gain: 0.0, converged: false, jittered: answer.jittered })
    }
}

pub(crate) struct Fitter<'a> {
    pub(crate) runner: &'a Runner,
    pub(crate) progress: &'a Progress,
    /// Of the inputs that are being fitted.
    pub(crate) spacing: Vec<f64>,
    pub(crate) checkpoint: Checkpoint,
    pub(crate) history: Vec<Evaluation>,
}

/// A start for standardised data, with the usual length scales times `factor`. None is shorter than
/// its input's `spacing`: there all its values look unrelated, and the gradient vanishes.
pub(crate) fn usual_start(kernel: Kernel, spacing: &[f64], factor: f64) -> Result<Hyperparameters> {
    let usual = factor * (spacing.len() as f64).sqrt();
    Ok(Hyperparameters::new(kernel, spacing.iter().map(|gap| gap.max(usual)).collect(), 1.0, 0.3)?)
}

impl Fitter<'_> {
    pub(crate) async fn evaluate(&mut self, stage: Stage<'_>, theta: &Hyperparameters) -> Result<Answer> {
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
            let per_row = answer.cost().map_or("no".into(), |cost| format!("{:.4}", -cost));
            self.progress
                .step(format!("evaluation {}: {per_row} log likelihood a row", self.history.len() + 1));
            self.history.push(evaluation);
        }
        Ok(answer)
    }

    /// The better of `start` and ever shorter length scales. From scales that are too long, a quickly
    /// varying function looks like noise, and no gradient says otherwise.
    pub(crate) async fn probe(
        &mut self,
        stage: Stage<'_>,
        start: Hyperparameters,
    ) -> Result<Hyperparameters> {
        let mut best = (f64::NEG_INFINITY, start.clone());
        let shorter =
            [0.25, 0.05, 0.01, 0.002].map(|factor| usual_start(start.kernel(), &self.spacing, factor));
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
    pub(crate) async fn fit(&mut self, stage: Stage<'_>, start: &Hyperparameters) -> Result<Fit> {
        let answer = self.evaluate(stage, start).await?;
        let fit = Fit::at(start.clone(), &answer).ok_or_else(|| {
            Error::input(
                "the likelihood is not finite at the starting hyperparameters; check their units, or raise noise_std",
            )
        })?;
        let first_cost = fit.cost;
        let fit = match stage.iterations {
            0 => fit,
            _ if answer.information.is_empty() => descend(self, stage, fit).await?,
            _ => newton(self, stage, fit, &answer).await?,
        };
        Ok(Fit { gain: first_cost - fit.cost, ..fit })
    }
}
