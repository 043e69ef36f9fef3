//! What scoring adds to rows of classes or counts.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BooleanArray, Float64Array, RecordBatch};
use dgp_tabular::{Latent, Verdict, poisson_deviance};

use super::outputs::Output;
use super::reading::Reading;
use super::scorer::{further_means, predictions};
use crate::Result;
use crate::features::packed_points;
use crate::model::{ErrorBars, Expected, Link, normal_quantile};

/// Some of the input's rows, with what the model expects of each.
pub(super) struct LinkedRows<'a> {
    reading: &'a Reading,
    link: &'a Link,
    latents: Vec<Latent>,
    expected: Vec<Expected>,
    /// As [`Output::Actual`], if the target is wanted.
    actual: Vec<Option<f64>>,
}

fn numbers<V: Into<Option<f64>>>(values: impl Iterator<Item = V>) -> ArrayRef {
    Arc::new(values.map(Into::into).collect::<Float64Array>())
}

impl<'a> LinkedRows<'a> {
    /// `stated` has what the experts say of the `rows`.
    pub(super) fn new(
        reading: &'a Reading,
        link: &'a Link,
        rows: &RecordBatch,
        stated: &RecordBatch,
    ) -> Result<Self> {
        let (encoder, count) = (&reading.specification.encoder, rows.num_rows());
        let (values, further) = (
            encoder.values(&reading.feature_columns(rows), count)?,
            further_means(stated, &reading.specification.kernel),
        );
        let latents = link.latents(encoder, &values, &predictions(stated), &further);
        let exposures =
            encoder.observation.exposures(reading.exposure.map(|column| rows.column(column)), count)?;
        let expected =
            latents.iter().zip(exposures).map(|(latent, exposure)| link.expected(latent, exposure)).collect();
        let actual = reading
            .target
            .map(|column| encoder.observation.targets(rows.column(column), &encoder.target.name));
        let actual = actual.transpose()?.unwrap_or_default();
        Ok(Self { reading, link, latents, expected, actual })
    }

    pub(super) fn are_uncertain(&self) -> impl ExactSizeIterator<Item = bool> {
        self.latents.iter().map(|latent| self.link.is_uncertain(latent))
    }

    /// A column of what `judge` says of each row that has a target.
    fn judged(&self, judge: impl Fn(&Expected, f64) -> f64) -> ArrayRef {
        numbers(
            self.expected
                .iter()
                .zip(&self.actual)
                .map(|(expected, actual)| Some(judge(expected, (*actual)?))),
        )
    }

    fn verdicts(&self, value: impl Fn(Verdict) -> f64) -> ArrayRef {
        self.judged(|expected, actual| {
            value(Verdict::new(expected.probabilities(), (actual >= 0.0).then_some(actual as usize)))
        })
    }

    fn prediction(&self) -> Result<Vec<ArrayRef>> {
        let (wanted, rows) = (&self.reading.wanted, || self.expected.iter().map(Expected::probabilities));
        let Some(classes) = self.reading.specification.listed_classes() else {
            let reach = normal_quantile(0.5 + 0.5 * wanted.level);
            let bars = |(expected, latent): (&Expected, _)| {
                if wanted.latent {
                    expected.latent_bars(latent, reach)
                } else {
                    expected.error_bars(wanted.level)
                }
            };
            return Ok(ErrorBars::columns(
                &Vec::from_iter(self.expected.iter().zip(&self.latents).map(bars)),
                0.0,
            ));
        };
        let likeliest = [
            classes.column(rows().map(Verdict::likeliest))?,
            numbers(rows().map(|row| row[Verdict::likeliest(row)])),
        ];
        Ok(likeliest
            .into_iter()
            .chain((0..classes.labels.len()).map(|class| numbers(rows().map(|row| row[class]))))
            .collect())
    }

    /// One array for each of the output's fields.
    pub(super) fn values(&self, output: Output) -> Result<Vec<ArrayRef>> {
        let of_counts = |value: fn(dgp_tabular::Counts, f64) -> f64| {
            self.judged(|expected, actual| {
                if let Expected::Count(counts) = expected { value(*counts, actual) } else { f64::NAN }
            })
        };
        let is_class = self.reading.specification.encoder.observation.classes().is_some();
        Ok(match output {
            Output::Prediction => self.prediction()?,
            Output::Actual => vec![numbers(self.actual.iter().copied())],
            Output::Uncertain => vec![Arc::new(self.are_uncertain().map(Some).collect::<BooleanArray>())],
            Output::PValue if is_class => vec![self.verdicts(|verdict| verdict.p_value)],
            Output::PValue => vec![of_counts(|counts, actual| counts.p_value(actual))],
            Output::Judged if is_class => vec![
                self.verdicts(|verdict| -verdict.probability.ln()),
                self.verdicts(|verdict| f64::from(verdict.is_right)),
                self.verdicts(|verdict| verdict.brier),
                self.verdicts(|verdict| verdict.p_value),
                packed_points(
                    &Vec::from_iter(self.expected.iter().flat_map(Expected::probabilities).copied()),
                    self.expected.len(),
                )?,
            ],
            Output::Judged => vec![
                self.judged(Expected::loss),
                of_counts(|counts, actual| poisson_deviance(actual, counts.mean)),
            ],
            Output::OutOfRange | Output::Components | Output::Reasons | Output::Trivial => Vec::new(),
        })
    }
}
