//! Two searches for the hyperparameters: L-BFGS, and Newton steps where the curvature is known.

mod descent;
mod lbfgs;
mod newton;

use super::fit::Stage;
pub(super) use descent::descend;
pub(super) use newton::{newton, rescaled_cost};

/// A search that stops gaining while a derivative a row is still this large has lost its way.
const STEEP: f64 = 0.1;
/// The variance of the weak prior on each log.
const PRIOR: f64 = 9.0;

/// The weak prior, as it weighs on the cost of one row.
#[derive(Clone, Copy)]
struct Prior {
    precision: f64,
}

impl Prior {
    fn new(stage: Stage, rows: f64) -> Self {
        Self { precision: if stage.with_prior { 1.0 / (PRIOR * rows) } else { 0.0 } }
    }

    /// Adds the prior at `logs` to a cost and its slopes.
    fn add(self, logs: &[f64], mut cost: f64, mut slopes: Vec<f64>) -> (f64, Vec<f64>) {
        for (slope, log) in slopes.iter_mut().zip(logs) {
            cost += 0.5 * self.precision * log * log;
            *slope += self.precision * log;
        }
        (cost, slopes)
    }
}

/// The range in which each log hyperparameter moves freely. A search goes at most one unit beyond it.
fn limits_around(start: &[f64]) -> Vec<(f64, f64)> {
    let scales = std::iter::repeat_n((-12.0, 8.0), start.len() - 2);
    let usual = scales.chain([(-7.0, 3.5), (-8.0, 2.0)]);
    // A start at the very edge, as left by an earlier search, widens nothing.
    let widen = |((low, high), &at): ((f64, f64), &f64)| {
        (if at < low - 1.001 { at } else { low }, if at > high + 1.001 { at } else { high })
    };
    usual.zip(start).map(widen).collect()
}

fn finite_logs(theta: &dgp_math::Hyperparameters) -> Vec<f64> {
    theta.logs().into_iter().map(|log| log.max(-20.0)).collect()
}

fn largest(values: &[f64]) -> f64 {
    values.iter().fold(0.0, |largest, value| value.abs().max(largest))
}
