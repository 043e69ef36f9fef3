//! How well the model predicts, beside the baseline of predicting the mean.
//!
//! The data is scored once. Sums over that one stream give every figure, and a sample gives the plots.

use std::f64::consts::TAU;

use datafusion::arrow::array::{AsArray, RecordBatch};
use datafusion::arrow::datatypes::Float64Type;
use futures::TryStreamExt;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use serde::Deserialize;

use super::subject::{Subject, row_of};
use super::words::files_in_brief;
use crate::features::{Encoding, find_column, finite_values};
use crate::files::SourceFile;
use crate::model::Interval;
use crate::{Error, Result, Session};

const SAMPLE_ROWS: usize = 2000;
/// A name that no table has.
const PREDICTED: &str = "__dgp_report";
/// The level of `evaluate`'s coverage.
pub(super) const USUAL_LEVEL: f64 = 0.95;
const LEVELS: [f64; 11] = [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, USUAL_LEVEL, 0.99];

/// The columns of `evaluate`, each absent where it is not defined or not known.
#[derive(Clone, Copy, Default, Deserialize)]
pub(super) struct Scores {
    pub(super) rmse: Option<f64>,
    pub(super) mae: Option<f64>,
    pub(super) r2: Option<f64>,
    pub(super) nlpd: Option<f64>,
    pub(super) coverage: Option<f64>,
}

pub(super) struct Accuracy {
    pub(super) rows: u64,
    pub(super) model: Scores,
    pub(super) baseline: Scores,
    /// Absent where the figures are those stored in training.
    pub(super) trial: Option<Trial>,
}

/// What only scoring the data can tell.
pub(super) struct Trial {
    pub(super) name: String,
    pub(super) has_training_files: bool,
    pub(super) rows_without_target: u64,
    /// Each level, and the fraction of rows within its interval.
    pub(super) coverage: Vec<(f64, f64)>,
    pub(super) sample: Vec<Scored>,
}

pub(super) struct Scored {
    pub(super) actual: f64,
    pub(super) predicted: f64,
    pub(super) is_covered: bool,
    /// A value for each feature that is a number, in the model's order.
    pub(super) numbers: Vec<Option<f64>>,
}

impl Accuracy {
    pub(super) async fn stored(session: &Session, subject: &Subject) -> Result<Option<Self>> {
        let Some(rows) = subject.model.manifest.metrics.as_ref().map(|metrics| metrics.rows) else {
            return Ok(None);
        };
        let model: Scores =
            row_of(session, "SELECT * FROM evaluate($model)", &[("model", &subject.model.reference())])
                .await?;
        // R² is measured against the held-out rows' own mean, so it gives that baseline's error.
        let spread = model.rmse.zip(model.r2).map(|(rmse, r2)| rmse / (1.0 - r2).sqrt());
        let baseline = spread.filter(|spread| spread.is_normal()).map(|spread| Scores {
            rmse: Some(spread),
            r2: Some(0.0),
            nlpd: Some(surprise(spread, spread)),
            ..Default::default()
        });
        Ok(Some(Self { rows, model, baseline: baseline.unwrap_or_default(), trial: None }))
    }

    pub(super) async fn measure(
        session: &Session,
        subject: &Subject,
        data: &str,
        files: &[SourceFile],
    ) -> Result<Self> {
        // Unlike `predict`, it asks for the target and reads it as `evaluate` does.
        let sql = "SELECT * FROM anomalies($model, $data, prefix => $prefix)";
        let model = subject.model.reference();
        let mut rows =
            session.stream(sql, &[("model", &model), ("data", data), ("prefix", PREDICTED)]).await?;
        let mut tally = Tally::new(subject);
        while let Some(batch) = rows.try_next().await? {
            tally.add(&batch)?;
        }
        if tally.rows == 0 {
            return Err(Error::input(format!(
                "{data} is empty, or has no row with a target; give other rows, or leave out --data"
            )));
        }
        let inputs = &subject.model.manifest.inputs;
        let has_training_files = files.iter().any(|file| inputs.contains(file));
        Ok(tally.finish(files_in_brief(files), has_training_files))
    }
}

/// The negative log density of a normal error.
fn surprise(error: f64, std: f64) -> f64 {
    std.ln() + 0.5 * ((error / std).powi(2) + TAU.ln())
}

/// Sums over one predictor's errors.
struct Errors {
    squares: f64,
    sizes: f64,
    surprises: f64,
    /// The interval at each of [`LEVELS`], and the rows within it.
    covered: [(Interval, u64); LEVELS.len()],
}

impl Errors {
    fn new(interval: impl Fn(f64) -> Interval) -> Self {
        Self { squares: 0.0, sizes: 0.0, surprises: 0.0, covered: LEVELS.map(|level| (interval(level), 0)) }
    }

    /// True if the usual interval covers the row.
    fn add(&mut self, actual: f64, mean: f64, std: f64) -> bool {
        self.squares += (actual - mean).powi(2);
        self.sizes += (actual - mean).abs();
        self.surprises += surprise(actual - mean, std);
        let mut is_covered = false;
        for ((interval, rows), level) in self.covered.iter_mut().zip(LEVELS) {
            let within = (mean + interval.lower * std..=mean + interval.upper * std).contains(&actual);
            *rows += u64::from(within);
            is_covered |= within && level == USUAL_LEVEL;
        }
        is_covered
    }

    fn coverage(&self, rows: f64) -> impl Iterator<Item = (f64, f64)> {
        LEVELS.into_iter().zip(self.covered.map(|(_, within)| within as f64 / rows))
    }

    /// `variation` is the sum of the targets' squared distances from their mean.
    fn scores(&self, rows: f64, variation: f64) -> Scores {
        Scores {
            rmse: Some((self.squares / rows).sqrt()),
            mae: Some(self.sizes / rows),
            r2: (variation > 0.0).then(|| 1.0 - self.squares / variation),
            nlpd: Some(self.surprises / rows),
            coverage: self
                .coverage(rows)
                .find(|(level, _)| *level == USUAL_LEVEL)
                .map(|(_, fraction)| fraction),
        }
    }
}

struct Tally<'a> {
    subject: &'a Subject,
    rows: u64,
    rows_without_target: u64,
    /// The targets' running mean and variation, by Welford's method.
    mean: f64,
    variation: f64,
    model: Errors,
    baseline: Errors,
    /// A reservoir: every row so far is equally likely to be in it.
    sample: Vec<Scored>,
    chance: StdRng,
}

impl<'a> Tally<'a> {
    fn new(subject: &'a Subject) -> Self {
        let interval = |level| match &subject.model.specification().calibration {
            Some(measured) => measured.interval(level),
            None => Interval::normal(level),
        };
        Self {
            subject,
            rows: 0,
            rows_without_target: 0,
            mean: 0.0,
            variation: 0.0,
            model: Errors::new(interval),
            baseline: Errors::new(Interval::normal),
            sample: Vec::new(),
            chance: StdRng::seed_from_u64(0),
        }
    }

    fn add(&mut self, batch: &RecordBatch) -> Result<()> {
        let [means, stds] =
            ["", "_std"].map(|suffix| batch[&format!("{PREDICTED}{suffix}")].as_primitive::<Float64Type>());
        let input = batch.project(&Vec::from_iter(0..batch.schema_ref().index_of(PREDICTED)?))?;
        let read = |name: &str| {
            finite_values(input.column(find_column(input.schema_ref(), name, "a column of the model")?), name)
        };
        let mut numbers = Vec::new();
        for feature in self.subject.encodings() {
            numbers.push(match &feature.encoding {
                Encoding::Number(_) => Some(read(&feature.name)?),
                _ => None,
            });
        }
        let target = self.subject.target();
        for (row, actual) in read(&target.name)?.into_iter().enumerate() {
            let Some(actual) = actual else {
                self.rows_without_target += 1;
                continue;
            };
            self.rows += 1;
            let step = actual - self.mean;
            self.mean += step / self.rows as f64;
            self.variation += step * (actual - self.mean);
            self.baseline.add(actual, target.seen().mean(), target.seen().spread());
            let predicted = means.value(row);
            let is_covered = self.model.add(actual, predicted, stds.value(row));
            self.consider(|| {
                let numbers = numbers.iter().map(|values| values.as_ref()?[row]).collect();
                Scored { actual, predicted, is_covered, numbers }
            });
        }
        Ok(())
    }

    fn consider(&mut self, row: impl FnOnce() -> Scored) {
        if self.sample.len() < SAMPLE_ROWS {
            self.sample.push(row());
        } else if let Some(slot) = self.sample.get_mut(self.chance.random_range(0..self.rows) as usize) {
            *slot = row();
        }
    }

    fn finish(self, name: String, has_training_files: bool) -> Accuracy {
        let (rows, scale) = (self.rows as f64, &self.subject.target().seen());
        let mut baseline = self.baseline.scores(rows, self.variation);
        if scale.minimum() == scale.maximum() {
            // A target that never varied gives the baseline no error bar.
            (baseline.nlpd, baseline.coverage) = (None, None);
        }
        let trial = Trial {
            name,
            has_training_files,
            rows_without_target: self.rows_without_target,
            coverage: self.model.coverage(rows).collect(),
            sample: self.sample,
        };
        Accuracy {
            rows: self.rows,
            model: self.model.scores(rows, self.variation),
            baseline,
            trial: Some(trial),
        }
    }
}
