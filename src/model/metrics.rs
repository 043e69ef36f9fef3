//! How well a model predicted the rows that were held out.

use std::f64::consts::TAU;

use dgp_tabular::{ClassScores, ClassTally, HeldRow, Latent, mean, poisson_deviance, resampled};
use serde::{Deserialize, Serialize};

use super::caution::PoorStretch;
use super::link::Link;
use super::readout::{ErrorBars, Readout};
use super::widening::Residual;
use crate::features::Observation;

/// A model that explains less of the held-out variance than this is no better than the mean.
const LEAST_R2: f64 = 0.005;
/// A model of classes or counts can gain this much over all the held-out rows by chance.
const LEAST_NATS: f64 = 3.0;

/// Of the held-out rows.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Metrics {
    pub(crate) rows: u64,
    pub(crate) rmse: f64,
    pub(crate) mae: f64,
    pub(crate) r2: Option<f64>,
    pub(crate) nlpd: f64,
    pub(crate) coverage: f64,
    /// None in format 1.
    #[serde(default)]
    pub(crate) interval_score: Option<f64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) classes: Option<ClassScores>,
    /// The model's, and that of the overall rate.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) poisson_deviances: Option<[f64; 2]>,
    /// For classes and counts, the `nlpd` of the overall shares or rate.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) baseline_loss: Option<f64>,
    /// By the prediction.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) poor_stretch: Option<PoorStretch>,
}

/// Whether a model with this `r2` on so many rows is no better than their mean.
pub(crate) fn explains_nothing(rows: u64, r2: f64) -> bool {
    // The best of several candidates explains a little of a few rows by chance.
    rows > 2 && r2 < LEAST_R2 + (10.0 / rows as f64).min(0.1)
}

/// The same for classes or counts, by the mean `gain` in log probability over the overall shares or rate.
pub(crate) fn gains_nothing(rows: u64, gain: f64) -> bool {
    rows > 2 && rows as f64 * gain < LEAST_NATS.min(0.05 * rows as f64)
}

impl Metrics {
    /// What to say if the model is no better than the trivial one.
    pub(crate) fn uselessness(&self, target: &str) -> Option<String> {
        let finding = match self.baseline_loss {
            Some(baseline) => gains_nothing(self.rows, baseline - self.nlpd).then(|| {
                format!(
                    "overall {} of `{target}` (its log loss is {:.4} against {baseline:.4})",
                    if self.classes.is_some() { "shares" } else { "rate" },
                    self.nlpd
                )
            }),
            None => (self.r2.filter(|r2| explains_nothing(self.rows, *r2)))
                .map(|r2| format!("mean of `{target}` (r² is {r2:.3})")),
        };
        Some(format!(
            "on held-out rows the model is no better than predicting the {}; it needs other features or more rows",
            finding?
        ))
    }

    pub(crate) fn of_numbers(rows: &[Residual], readout: &Readout) -> Metrics {
        let in_own_units = |row: &Residual| (readout.actual(row.target), readout.error_bars(&row.belief));
        let rows: Vec<_> = rows.iter().map(in_own_units).collect();
        let covered = |(actual, row): &(f64, ErrorBars)| {
            (readout.transform.origin() + row.mean, (row.lower..=row.upper).contains(actual))
        };
        let poor_stretch = PoorStretch::find(rows.iter().map(covered).collect());
        Self { poor_stretch, ..Self::of_error_bars(&rows, readout.transform.unit(), readout.level) }
    }

    /// Of targets with their error bars.
    fn of_error_bars(rows: &[(f64, ErrorBars)], unit: f64, level: f64) -> Self {
        let mean = |value: &dyn Fn(f64, &ErrorBars) -> f64| {
            rows.iter().map(|(actual, predicted)| value(*actual, predicted)).sum::<f64>() / rows.len() as f64
        };
        // Squares are taken in the GP's units, where they can neither overflow nor vanish.
        let centre = mean(&|actual, _| actual);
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
            interval_score: Some(mean(&|actual, row| {
                let miss = (row.lower - actual).max(actual - row.upper).max(0.0);
                row.upper - row.lower + 2.0 / (1.0 - level) * miss
            })),
            ..Metrics::default()
        }
    }

    /// Of classes or counts, with each row as often as its weight says.
    pub(crate) fn of_link(
        link: &Link,
        observation: &Observation,
        held: &[HeldRow],
        level: f64,
    ) -> Option<Self> {
        let weights = Vec::from_iter(held.iter().map(|row| row.weight));
        let rows = Vec::from_iter(resampled(&weights).into_iter().map(|row| &held[row]));
        let expected = Vec::from_iter(rows.iter().map(|row| link.expected(&row.latent, row.exposure)));
        let bars =
            || Vec::from_iter(rows.iter().zip(&expected).map(|(row, own)| (row.y, own.error_bars(level))));
        let of_remote =
            |row: &HeldRow| link.expected(&Latent { remoteness: 1.0, ..row.latent.clone() }, row.exposure);
        let mut metrics = match observation.classes() {
            _ if rows.is_empty() => return None,
            Some(classes) => {
                let mut tally = ClassTally::new(classes.labels.len(), level);
                rows.iter()
                    .zip(&expected)
                    .for_each(|(row, own)| tally.add(own.probabilities(), Some(row.y as usize)));
                let scores = tally.finish();
                let ClassScores { rows, mae, coverage, brier_score, .. } = scores;
                let of_sets = Self { rows, rmse: brier_score.sqrt(), mae, coverage, ..Self::default() };
                Self {
                    classes: Some(scores),
                    ..if classes.as_number { Self::of_error_bars(&bars(), 1.0, level) } else { of_sets }
                }
            }
            None => {
                let bars = bars();
                let own = mean(bars.iter().map(|(y, bars)| poisson_deviance(*y, bars.mean)));
                let overall =
                    mean(rows.iter().map(|row| poisson_deviance(row.y, observation.means[0] * row.exposure)));
                Self { poisson_deviances: Some([own, overall]), ..Self::of_error_bars(&bars, 1.0, level) }
            }
        };
        metrics.nlpd = mean(rows.iter().zip(&expected).map(|(row, own)| own.loss(row.y)));
        metrics.baseline_loss = Some(mean(rows.iter().map(|row| of_remote(row).loss(row.y))));
        Some(metrics)
    }
}
