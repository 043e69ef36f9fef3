//! How a target arises from the latent function: what is fitted, what is predicted, and how that is judged.

use std::f64::consts::TAU;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Float64Array};
use datafusion::functions::math::expr_fn::ln;
use datafusion::logical_expr::{Expr, lit};
use dgp_math::internal::Combined;
use serde::{Deserialize, Serialize};

use super::Residual;
use super::readout::{ErrorBars, Readout};

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Likelihood {
    #[default]
    Gaussian,
}

/// Of the held-out rows.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Metrics {
    pub(crate) rows: u64,
    pub(crate) rmse: f64,
    pub(crate) mae: f64,
    pub(crate) r2: Option<f64>,
    pub(crate) nlpd: f64,
    pub(crate) coverage: f64,
}

impl Likelihood {
    /// The SQL function that sums the experts' log marginal likelihoods and their derivatives.
    pub(crate) fn aggregate(self, with_curvature: bool) -> &'static str {
        match self {
            Self::Gaussian if with_curvature => "gp_information",
            Self::Gaussian => "gp_likelihood",
        }
    }

    /// The columns of a prediction, by what their names end with.
    pub(crate) fn suffixes(self) -> &'static [&'static str] {
        match self {
            Self::Gaussian => &["", "_std", "_lower", "_upper"],
        }
    }

    /// The values of those columns.
    pub(crate) fn predict(self, rows: &[Combined], readout: &Readout) -> Vec<ArrayRef> {
        let Self::Gaussian = self;
        let (rows, origin): (Vec<_>, _) =
            (rows.iter().map(|row| readout.error_bars(row)).collect(), readout.transform.origin());
        let column = |value: &dyn Fn(&ErrorBars) -> f64| {
            Arc::new(Float64Array::from_iter_values(rows.iter().map(value))) as _
        };
        vec![
            column(&|row| origin + row.mean),
            column(&|row| row.std),
            column(&|row| origin + row.lower),
            column(&|row| origin + row.upper),
        ]
    }

    /// The negative log density of `actual`. `predicted` gives the column that has a suffix.
    pub(crate) fn log_loss(self, actual: Expr, predicted: impl Fn(&str) -> Expr) -> Expr {
        let Self::Gaussian = self;
        let score = (actual - predicted("")) / predicted("_std");
        ln(predicted("_std")) + lit(0.5) * (score.clone() * score + lit(TAU.ln()))
    }

    pub(crate) fn metrics(self, rows: &[Residual], readout: &Readout) -> Metrics {
        let Self::Gaussian = self;
        let in_own_units =
            |row: &Residual| (readout.transform.invert(row.target), readout.error_bars(&row.prediction));
        let rows: Vec<_> = rows.iter().map(in_own_units).collect();
        let mean = |value: &dyn Fn(f64, &ErrorBars) -> f64| {
            rows.iter().map(|(actual, predicted)| value(*actual, predicted)).sum::<f64>() / rows.len() as f64
        };
        // Squares are taken in the GP's units, where they can neither overflow nor vanish.
        let (unit, centre) = (readout.transform.unit(), mean(&|actual, _| actual));
        let squared_error = mean(&|actual, row| ((actual - row.mean) / unit).powi(2));
        let variance = mean(&|actual, _| ((actual - centre) / unit).powi(2));
        let varies = rows.iter().any(|(actual, _)| *actual != rows[0].0);
        Metrics {
            rows: rows.len() as u64,
            rmse: unit * squared_error.sqrt(),
            mae: mean(&|actual, row| (actual - row.mean).abs()),
            r2: varies.then(|| 1.0 - squared_error / variance),
            nlpd: mean(&|actual, row| {
                row.std.ln() + 0.5 * (((actual - row.mean) / row.std).powi(2) + TAU.ln())
            }),
            coverage: mean(&|actual, row| f64::from((row.lower..=row.upper).contains(&actual))),
        }
    }
}
