//! Two searches for the hyperparameters: L-BFGS, and Newton steps where the curvature is known.

mod descent;
mod lbfgs;
mod newton;

pub(super) use descent::descend;
use dgp_math::Hyperparameters;
use dgp_math::internal::{Parameter, Quadratic};
pub(crate) use newton::{newton, rescaled_cost};

use super::fit::{Prior, Stage};

/// A search that stops gaining while a derivative a row is still this large has lost its way.
const STEEP: f64 = 0.1;
/// The variance of the weak prior on each log.
const PRIOR: f64 = 9.0;
/// With this many rows to an input, pooled length scales differ by about a factor of e.
const POOLED_ROWS: f64 = 8.0;

/// What both searches minimise at a point: the cost a row, with the stage's prior.
struct Penalised {
    cost: f64,
    slopes: Vec<f64>,
    /// What the prior adds to the curvature of each log.
    curvature: f64,
    /// What it adds to that of a length scale alone, and to that of any two.
    pooling: [f64; 2],
}

impl Penalised {
    fn new(stage: Stage, rows: f64, logs: &[f64], mut cost: f64, mut slopes: Vec<f64>) -> Self {
        let curvature = if stage.prior == Prior::None { 0.0 } else { 1.0 / (PRIOR * rows) };
        let (dims, mut pooling) = (logs.len() - 2, [0.0; 2]);
        if stage.prior == Prior::Pooled && dims > 0 {
            let (count, about_mean) = (dims as f64, curvature.max(POOLED_ROWS * dims as f64 / (rows * rows)));
            pooling = [about_mean - curvature, (curvature / count - about_mean) / count];
        }
        let total: f64 = logs[..dims].iter().sum();
        for (at, (slope, log)) in slopes.iter_mut().zip(logs).enumerate() {
            let pull = curvature * log + if at < dims { pooling[0] * log + pooling[1] * total } else { 0.0 };
            cost += 0.5 * pull * log;
            *slope += pull;
        }
        Self { cost, slopes, curvature, pooling }
    }

    /// The cost's shape, from the likelihood's `information` over `rows` rows.
    fn shape(self, information: &[f64], rows: f64) -> Quadratic {
        let (mut triangle, dims) = (information.to_vec(), self.slopes.len() - 2);
        let pairs = (0..dims).flat_map(|row| (0..=row).map(move |column| row == column));
        for (entry, is_diagonal) in triangle.iter_mut().zip(pairs) {
            *entry += rows * (self.pooling[1] + if is_diagonal { self.pooling[0] } else { 0.0 });
        }
        Quadratic::new(self.slopes, &triangle, 1.0 / rows, self.curvature)
    }

    fn steepest(&self) -> f64 {
        largest(&self.slopes)
    }
}

/// The range in which each log hyperparameter moves freely. A search goes at most one unit beyond it.
fn limits_around(start: &Hyperparameters) -> Vec<(f64, f64)> {
    let usual = start.parameters().map(|parameter| match parameter {
        Parameter::LengthScale => (-12.0, 8.0),
        Parameter::Signal => (-7.0, 3.5),
        Parameter::Noise => (-8.0, 2.0),
    });
    // A start at the very edge, as left by an earlier search, widens nothing.
    let widen = |((low, high), &at): ((f64, f64), &f64)| {
        (if at < low - 1.001 { at } else { low }, if at > high + 1.001 { at } else { high })
    };
    usual.zip(&finite_logs(start)).map(widen).collect()
}

fn finite_logs(theta: &Hyperparameters) -> Vec<f64> {
    theta.logs().into_iter().map(|log| log.max(-20.0)).collect()
}

fn largest(values: &[f64]) -> f64 {
    values.iter().fold(0.0, |largest, value| value.abs().max(largest))
}
