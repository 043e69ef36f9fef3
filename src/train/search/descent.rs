//! L-BFGS on the likelihood: its limits, its walls and when it stops.

use dgp_math::Hyperparameters;

use super::lbfgs::Search;
use super::{Penalised, STEEP, finite_logs, limits_around};
use crate::Result;
use crate::train::fit::{Fit, Fitter, Stage};

/// A search has converged when this many evaluations together gain less than its tolerance.
const PATIENCE: usize = 3;

/// Improves `fit` by its gradients alone.
pub(in crate::train) async fn descend(
    fitter: &mut Fitter<'_>,
    stage: Stage<'_>,
    mut fit: Fit,
) -> Result<Fit> {
    let start = fit.theta.clone();
    let origin = finite_logs(&start);
    let (bounds, mut search) =
        (Bounds(limits_around(&start)), Search::begin(origin.clone(), stage.iterations));
    let (mut lowest, mut steepest) = (Vec::<f64>::new(), 0.0);
    while let Some(point) = search.question().await {
        let theta = if point == origin && start.noise_std() > 1e-8 {
            start.clone()
        } else {
            Hyperparameters::from_logs(start.kernel(), &bounds.logs(&point))?
        };
        let answer = fitter.evaluate(stage, &theta).await?;
        let best = lowest.last().copied().unwrap_or(f64::INFINITY);
        let Some((here, (_, gradient))) = Fit::at(theta, &answer).zip(answer.outcome.as_ref()) else {
            // A wall that rises away from the start makes the line search back off.
            search.answer(
                fit.cost.abs() + 10.0,
                point.iter().zip(&origin).map(|(at, start)| at - start).collect(),
            );
            lowest.push(best);
            continue;
        };
        let (cost, slopes) = bounds.cost(&point, here.cost, gradient, answer.rows);
        let penalised = Penalised::new(stage, answer.rows, &point, cost, slopes);
        let cost = penalised.cost;
        if cost < best {
            fit = here;
            steepest = penalised.steepest();
        }
        lowest.push(cost.min(best));
        let patience = if steepest < STEEP { PATIENCE } else { 5 * PATIENCE };
        let gain = lowest.len().checked_sub(patience + 1).map(|then| lowest[then] - cost.min(best));
        if steepest < stage.tolerance || gain.is_some_and(|gain| gain < stage.tolerance) {
            return Ok(Fit { converged: steepest < STEEP, ..fit });
        }
        search.answer(cost, penalised.slopes);
    }
    Ok(Fit { converged: !search.ran_out() && steepest < STEEP, ..fit })
}

/// Soft limits on the log hyperparameters. The search is free, but past a limit a coordinate counts for
/// less and less, up to one unit more, and a small penalty draws it back.
struct Bounds(Vec<(f64, f64)>);

impl Bounds {
    const PENALTY: f64 = 0.01;

    fn excess(&self, point: &[f64]) -> impl Iterator<Item = (f64, f64)> {
        self.0
            .iter()
            .zip(point.to_vec())
            .map(|(&(low, high), at)| (at.clamp(low, high), at - at.clamp(low, high)))
    }

    fn logs(&self, point: &[f64]) -> Vec<f64> {
        self.excess(point).map(|(within, excess)| within + excess / (1.0 + excess.abs())).collect()
    }

    /// The cost a row with the penalty, and its slopes, from the log likelihood's `gradient`.
    fn cost(&self, point: &[f64], mut cost: f64, gradient: &[f64], rows: f64) -> (f64, Vec<f64>) {
        let slopes = self.excess(point).zip(gradient).map(|((_, excess), slope)| {
            cost += 0.5 * Self::PENALTY * excess * excess;
            -slope / rows / (1.0 + excess.abs()).powi(2) + Self::PENALTY * excess
        });
        let slopes = slopes.collect();
        (cost, slopes)
    }
}
