//! Newton steps on the average information, within a trust region.
//!
//! The noise is curved hundreds of times as sharply as a weak input's length scale, so a search by
//! gradients alone crawls along the scales. These steps cross such plateaus in a few evaluations.

use dgp_math::Hyperparameters;
use dgp_math::internal::{Parameter, Quadratic};

use super::{Penalised, STEEP, finite_logs, largest, limits_around};
use crate::Result;
use crate::train::checkpoint::Answer;
use crate::train::fit::{Fit, Fitter, Stage};

/// The most that a log changes in one step.
const REACH: f64 = 1.5;
/// A trust region this small means that rounding has the last word.
const LEAST_REACH: f64 = 0.01;

/// The cost a row at a point, with the prior, and its shape there.
struct Place {
    logs: Vec<f64>,
    cost: f64,
    steepest: f64,
    shape: Quadratic,
}

impl Place {
    fn new(stage: Stage, logs: Vec<f64>, answer: &Answer) -> Option<Self> {
        let ((_, gradient), rows) = (answer.outcome.as_ref()?, answer.rows);
        let slopes = gradient.iter().map(|slope| -slope / rows).collect();
        let at = Penalised::new(stage, rows, &logs, answer.cost()?, slopes);
        let (cost, steepest) = (at.cost, at.steepest());
        Some(Self { logs, cost, steepest, shape: at.shape(&answer.information, rows) })
    }
}

/// Improves `fit`, whose evaluation is `answer`, until the next step promises less than the tolerance.
pub(crate) async fn newton(
    fitter: &mut Fitter<'_>,
    stage: Stage<'_>,
    mut fit: Fit,
    answer: &Answer,
) -> Result<Fit> {
    let Some(mut here) = Place::new(stage, finite_logs(&fit.theta), answer) else { return Ok(fit) };
    let (limits, mut reach) = (limits_around(&fit.theta), REACH);
    for iteration in 0.. {
        let room = |(&(low, high), at): (&(f64, f64), &f64)| {
            ((low - 1.0 - at).clamp(-reach, 0.0), (high + 1.0 - at).clamp(0.0, reach))
        };
        let (step, promised) =
            here.shape.best_step(&limits.iter().zip(&here.logs).map(room).collect::<Vec<_>>());
        if promised < stage.tolerance || reach < LEAST_REACH {
            fit.converged = promised < stage.tolerance || here.steepest < STEEP;
            break;
        }
        if iteration == stage.iterations {
            break;
        }
        let logs: Vec<f64> = here.logs.iter().zip(&step).map(|(at, step)| at + step).collect();
        let theta = Hyperparameters::from_logs(fit.theta.kernel(), &logs)?;
        let answer = fitter.evaluate(stage, &theta).await?;
        let there = Place::new(stage, logs, &answer).filter(|there| there.cost < here.cost);
        reach = match there.as_ref().map(|there| (here.cost - there.cost) / promised) {
            None => 0.3 * largest(&step),
            Some(..0.25) => 0.5 * largest(&step),
            Some(..0.75) => reach,
            Some(_) => REACH.min(2.0 * reach),
        };
        if let Some((there, better)) = there.zip(Fit::at(theta, &answer)) {
            (here, fit) = (there, better);
        }
    }
    Ok(fit)
}

/// The cost a row that is expected once the signal and the noise have been fitted to these length scales.
pub(crate) fn rescaled_cost(stage: Stage, theta: &Hyperparameters, answer: &Answer) -> Option<f64> {
    let cost = answer.cost()?;
    if answer.information.is_empty() {
        return Some(cost);
    }
    let room = |parameter| if parameter == Parameter::LengthScale { (0.0, 0.0) } else { (-REACH, REACH) };
    let room: Vec<_> = theta.parameters().map(room).collect();
    Some(cost - Place::new(stage, finite_logs(theta), answer)?.shape.best_step(&room).1)
}
