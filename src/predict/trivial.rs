//! How a model without features would do on each row: the training rows' mean, shares or rate, or the last season.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Float64Array, RecordBatch};
use dgp_series::{Outcomes, Predictor};
use dgp_tabular::{Verdict, poisson_deviance};

use super::reading::Reading;
use crate::Result;
use crate::features::Task;

/// One row's terms, each absent where the task has none.
#[derive(Clone, Copy, Default)]
struct Miss {
    /// For a class, one less its probability, and its Brier score.
    size: Option<f64>,
    square: Option<f64>,
    /// The log loss or the Poisson deviance.
    loss: Option<f64>,
    is_right: Option<f64>,
    /// The terms of the last season's MASE, and of the model's.
    scaled: [Option<f64>; 2],
}

impl Miss {
    fn of_error(error: f64) -> Self {
        Self { size: Some(error.abs()), square: Some(error * error), ..Self::default() }
    }
}

/// In the order of `Output::TRIVIAL`.
fn columns(rows: impl Iterator<Item = Option<Miss>>) -> Vec<ArrayRef> {
    let terms = |Miss { size, square, loss, is_right, scaled: [trivial, own] }| {
        [size, square, loss, is_right, trivial, own]
    };
    let rows = Vec::from_iter(rows.map(Option::unwrap_or_default).map(terms));
    (0..6).map(|at| Arc::new(Float64Array::from_iter(rows.iter().map(|row| row[at]))) as _).collect()
}

pub(super) fn of_table(reading: &Reading, rows: &RecordBatch) -> Result<Vec<ArrayRef>> {
    let (target, observation) =
        (&reading.specification.encoder.target, &reading.specification.encoder.observation);
    let exposures =
        observation.exposures(reading.exposure.map(|column| rows.column(column)), rows.num_rows())?;
    let actual =
        reading.target.map(|column| observation.targets(rows.column(column), &target.name)).transpose()?;
    let miss = |actual: f64, exposure: f64| match observation.task() {
        Task::Regression => Miss::of_error(actual - target.seen().mean()),
        Task::Count => {
            let expected = observation.means[0] * exposure;
            Miss {
                loss: Some(poisson_deviance(actual, expected.max(1e-100))),
                ..Miss::of_error(actual - expected)
            }
        }
        Task::Classification => {
            let verdict = Verdict::new(&observation.means, (actual >= 0.0).then_some(actual as usize));
            Miss {
                size: Some(1.0 - verdict.probability),
                square: Some(verdict.brier),
                loss: Some(-verdict.probability.ln()),
                is_right: Some(f64::from(verdict.is_right)),
                ..Miss::default()
            }
        }
    };
    Ok(columns(
        actual.into_iter().flatten().zip(exposures).map(|(actual, exposure)| Some(miss(actual?, exposure))),
    ))
}

/// For rows of one series. An unknown one has no last season, and its baseline is the model's own prediction.
pub(super) fn of_series(
    predictor: Option<&Predictor>,
    times: &[f64],
    targets: &[f64],
    outcomes: &[Outcomes],
) -> Vec<ArrayRef> {
    let own = Vec::from_iter(outcomes.iter().map(Outcomes::mean));
    let (repeated, scale) =
        predictor.map_or_else(|| (own.clone(), 0.0), |predictor| predictor.last_season(times));
    columns(targets.iter().zip(repeated).zip(own).map(|((actual, repeated), own)| {
        let scaled = [repeated, own].map(|forecast| (scale > 0.0).then(|| (actual - forecast).abs() / scale));
        (!actual.is_nan()).then_some(Miss { scaled, ..Miss::of_error(actual - repeated) })
    }))
}
