//! How well the model predicts, beside the baseline of predicting the mean.
//!
//! The data is scored once. Sums over that one stream give every figure, and a sample gives the plots.

use std::f64::consts::TAU;
use std::sync::Arc;

use datafusion::arrow::array::{AsArray, RecordBatch};
use datafusion::arrow::datatypes::Float64Type;
use futures::TryStreamExt;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use serde::Deserialize;

use super::subject::{Subject, row_of};
use super::words::files_in_brief;
use crate::features::{Task, find_column};
use crate::files::SourceFile;
use crate::notes::Notes;
use crate::{Error, Result, Session};
use dgp_explain::shuffled;
use dgp_math::internal::normal_cdf;
use dgp_tabular::{ClassScores, ClassTally, Counts, Table, poisson_deviance};

/// The sample has at most so many rows, and so many numbers.
const SAMPLE_ROWS: usize = 20_000;
const SAMPLE_NUMBERS: usize = 1 << 21;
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
    pub(super) accuracy: Option<f64>,
    pub(super) log_loss: Option<f64>,
    pub(super) roc_auc: Option<f64>,
    pub(super) brier_score: Option<f64>,
    pub(super) poisson_deviance: Option<f64>,
}

impl From<&ClassScores> for Scores {
    fn from(&ClassScores { accuracy, log_loss, roc_auc, brier_score, .. }: &ClassScores) -> Self {
        Self {
            accuracy: Some(accuracy),
            log_loss: Some(log_loss),
            roc_auc,
            brier_score: Some(brier_score),
            ..Self::default()
        }
    }
}

pub(super) struct Accuracy {
    pub(super) rows: u64,
    pub(super) model: Scores,
    pub(super) baseline: Scores,
    pub(super) classes: Option<ClassScores>,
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
    /// Random rows in a random order, and their values.
    pub(super) sample: Vec<Scored>,
    pub(super) values: Table,
    /// What scoring said of how the data differs.
    pub(super) warnings: Vec<String>,
}

#[derive(Clone, Copy)]
pub(super) struct Scored {
    pub(super) actual: f64,
    pub(super) predicted: f64,
    pub(super) is_covered: bool,
    pub(super) exposure: f64,
}

impl Accuracy {
    pub(super) async fn stored(session: &Session, subject: &Subject) -> Result<Option<Self>> {
        let Some(metrics) = &subject.model.manifest.metrics else { return Ok(None) };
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
        let baseline = match (&metrics.classes, metrics.poisson_deviances) {
            (Some(scores), _) => (&scores.of_constant(&subject.observation().means)).into(),
            (_, Some([_, overall])) => {
                Scores { poisson_deviance: Some(overall), nlpd: metrics.baseline_loss, ..Scores::default() }
            }
            _ => baseline.unwrap_or_default(),
        };
        Ok(Some(Self { rows: metrics.rows, model, baseline, classes: metrics.classes.clone(), trial: None }))
    }

    pub(super) async fn measure(
        session: &Session,
        subject: &Subject,
        data: &str,
        files: &[SourceFile],
    ) -> Result<Self> {
        // Unlike `predict`, it asks for the target and reads it as `evaluate` does.
        let sql = "SELECT * FROM anomalies($model, $data, prefix => $prefix, p_value => true)";
        let model = subject.model.reference();
        let (mut tally, notes) = (Tally::new(subject), Notes::default());
        let score = async {
            let mut rows =
                session.stream(sql, &[("model", &model), ("data", data), ("prefix", PREDICTED)]).await?;
            while let Some(batch) = rows.try_next().await? {
                tally.add(&batch)?;
            }
            Ok::<_, Error>(())
        };
        notes.clone().gather(score).await?;
        let mut warnings = Vec::new();
        for (level, message) in notes.take() {
            Notes::current().add(level, &message);
            warnings.extend((level == log::Level::Warn).then_some(message));
        }
        if tally.rows == 0 {
            return Err(Error::input(format!(
                "{data} is empty, or has no row with a target; give other rows, or leave out --data"
            )));
        }
        let inputs = &subject.model.manifest.inputs;
        let has_training_files = files.iter().any(|file| inputs.contains(file));
        Ok(tally.finish(files_in_brief(files), has_training_files, warnings))
    }
}

/// The negative log density of a normal error.
fn surprise(error: f64, std: f64) -> f64 {
    std.ln() + 0.5 * ((error / std).powi(2) + TAU.ln())
}

/// Sums over one predictor's errors.
#[derive(Default)]
struct Errors {
    squares: f64,
    sizes: f64,
    surprises: f64,
    deviances: f64,
    /// The rows within the interval at each of [`LEVELS`].
    covered: [u64; LEVELS.len()],
}

impl Errors {
    /// True if the usual interval covers the row.
    fn add(&mut self, [actual, mean, std, p_value]: [f64; 4], is_count: bool) -> bool {
        let error = actual - mean;
        self.squares += error.powi(2);
        self.sizes += error.abs();
        if is_count {
            self.surprises -= Counts::with_std(mean, std).log_density(actual);
            self.deviances += poisson_deviance(actual, mean.max(1e-100));
        } else {
            self.surprises += surprise(error, std);
        }
        let covers = |level: f64| p_value >= 1.0 - level;
        self.covered.iter_mut().zip(LEVELS).for_each(|(rows, level)| *rows += u64::from(covers(level)));
        covers(USUAL_LEVEL)
    }

    fn coverage(&self, rows: f64) -> impl Iterator<Item = (f64, f64)> {
        LEVELS.into_iter().zip(self.covered.map(|within| within as f64 / rows))
    }

    /// `variation` is the sum of the targets' squared distances from their mean.
    fn scores(&self, rows: f64, variation: f64, is_count: bool) -> Scores {
        Scores {
            rmse: Some((self.squares / rows).sqrt()),
            mae: Some(self.sizes / rows),
            r2: (variation > 0.0).then(|| 1.0 - self.squares / variation),
            nlpd: Some(self.surprises / rows),
            coverage: self
                .coverage(rows)
                .find(|(level, _)| *level == USUAL_LEVEL)
                .map(|(_, fraction)| fraction),
            poisson_deviance: is_count.then(|| self.deviances / rows),
            ..Scores::default()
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
    /// In their place, for classes.
    classes: Option<ClassTally>,
    /// A reservoir: every row so far is equally likely to be in it.
    sample: Vec<(Scored, Vec<f64>)>,
    chance: StdRng,
}

impl<'a> Tally<'a> {
    fn new(subject: &'a Subject) -> Self {
        Self {
            subject,
            rows: 0,
            rows_without_target: 0,
            mean: 0.0,
            variation: 0.0,
            model: Errors::default(),
            baseline: Errors::default(),
            classes: subject
                .observation()
                .classes()
                .map(|classes| ClassTally::new(classes.labels.len(), USUAL_LEVEL)),
            sample: Vec::new(),
            chance: StdRng::seed_from_u64(0),
        }
    }

    fn add(&mut self, batch: &RecordBatch) -> Result<()> {
        let (subject, observation) = (self.subject, self.subject.observation());
        let predicted = |suffix: &str| batch[&format!("{PREDICTED}{suffix}")].as_primitive::<Float64Type>();
        let p_values = batch.column(batch.num_columns() - 1).as_primitive::<Float64Type>();
        let input = batch.project(&Vec::from_iter(0..batch.schema_ref().index_of(PREDICTED)?))?;
        let column = |name: &str| {
            Ok::<_, Error>(input.column(find_column(input.schema_ref(), name, "a column of the model")?))
        };
        let features = subject.encodings().iter().map(|feature| column(&feature.name).map(Arc::clone));
        let values = subject
            .model
            .specification()
            .encoder
            .values(&features.collect::<Result<Vec<_>>>()?, batch.num_rows())?;
        let (target, is_count) = (subject.target(), observation.task() == Task::Count);
        let exposures = observation
            .exposures(observation.exposure.as_deref().map(column).transpose()?, batch.num_rows())?;
        let specification = subject.model.specification();
        let stated = Vec::from_iter(
            specification
                .suffixes()
                .iter()
                .skip(if specification.listed_classes().is_some() { 2 } else { 0 })
                .map(|suffix| predicted(suffix)),
        );
        for (row, actual) in observation.targets(column(&target.name)?, &target.name)?.into_iter().enumerate()
        {
            let Some(actual) = actual else {
                self.rows_without_target += 1;
                continue;
            };
            self.rows += 1;
            let (predicted, mut is_covered) = (stated[0].value(row), true);
            if let Some(tally) = &mut self.classes {
                let probabilities = match specification.listed_classes() {
                    Some(_) => stated.iter().map(|column| column.value(row)).collect(),
                    None => vec![1.0 - predicted, predicted],
                };
                tally.add(&probabilities, (actual >= 0.0).then_some(actual as usize));
            } else {
                let step = actual - self.mean;
                self.mean += step / self.rows as f64;
                self.variation += step * (actual - self.mean);
                let (usual, spread) = (
                    if is_count { observation.means[0] * exposures[row] } else { target.seen().mean() },
                    target.seen().spread(),
                );
                self.baseline.add(
                    [actual, usual, spread, 2.0 * normal_cdf(-(actual - usual).abs() / spread)],
                    is_count,
                );
                is_covered =
                    self.model.add([actual, predicted, stated[1].value(row), p_values.value(row)], is_count);
            }
            self.consider(
                Scored { actual, predicted, is_covered, exposure: exposures[row] },
                values.row(row),
            );
        }
        Ok(())
    }

    fn consider(&mut self, row: Scored, values: &[f64]) {
        if self.sample.len() < SAMPLE_ROWS.min(SAMPLE_NUMBERS / values.len().max(1)) {
            self.sample.push((row, values.to_vec()));
        } else if let Some(slot) = self.sample.get_mut(self.chance.random_range(0..self.rows) as usize) {
            *slot = (row, values.to_vec());
        }
    }

    fn finish(self, name: String, has_training_files: bool, warnings: Vec<String>) -> Accuracy {
        let (rows, scale) = (self.rows as f64, &self.subject.target().seen());
        let is_count = self.subject.observation().task() == Task::Count;
        let [mut model, mut baseline] =
            [&self.model, &self.baseline].map(|errors| errors.scores(rows, self.variation, is_count));
        if scale.minimum() == scale.maximum() || is_count {
            // A target that never varied gives the baseline no error bar, and nor does an overall rate.
            (baseline.nlpd, baseline.coverage) = (None, None);
        }
        let classes = self.classes.map(ClassTally::finish);
        if let Some(scores) = &classes {
            (model, baseline) =
                (scores.into(), (&scores.of_constant(&self.subject.observation().means)).into());
        }
        let (mut sample, mut values) =
            (Vec::new(), Table::new(self.subject.model.specification().encoder.width()));
        for (row, own) in shuffled(self.sample.len(), 0).into_iter().map(|row| &self.sample[row]) {
            sample.push(*row);
            values.push(own.iter().copied());
        }
        let trial = Trial {
            name,
            has_training_files,
            rows_without_target: self.rows_without_target,
            coverage: self.model.coverage(rows).collect(),
            sample,
            values,
            warnings,
        };
        Accuracy { rows: self.rows, model, baseline, classes, trial: Some(trial) }
    }
}
