//! Reads the training table into scratch files, with a number for a target, and finds what kind of thing that is.

use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::{Float64Type, SchemaRef};
use dgp_math::internal::Sums;
use serde::{Deserialize, Serialize};

use super::checks::CheckRows;
use super::labels::{NumberClasses, find_classes};
use super::numbers::finite_values;
use super::observation::{NOTES, Observation, Outcome, Task, known_variance};
use super::target::Target;
use super::training_table::{TARGET, with_target};
use crate::Result;
use crate::dataflow::{BatchFiles, Flow, Port, Runner, Step, findings_schema};

/// A table without a single count is taken to have had this many.
const LEAST_COUNT: f64 = 0.5;
const LEAST_SHARE: f64 = 1e-12;
/// Weights of classes and counts whose mean is outside this may not be meant as numbers of rows.
const USUAL_WEIGHTS: std::ops::Range<f64> = 0.1..10.0;

/// What the options say of a table whose columns are the target, the features, and then those of these that it has.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Intake {
    pub(crate) task: Task,
    /// Whether an option gave the task, and not the target's type.
    pub(crate) is_asked: bool,
    pub(crate) has_weight: bool,
    pub(crate) has_noise: bool,
    pub(crate) has_exposure: bool,
    pub(crate) has_group: bool,
}

impl Intake {
    fn has_notes(self) -> bool {
        self.task != Task::Regression || self.has_weight || self.has_noise
    }

    /// How many columns follow the features in the files.
    pub(crate) fn aside(self) -> usize {
        usize::from(self.has_group) + if self.has_notes() { NOTES.len() } else { 0 }
    }

    /// The observation's totals are still to be measured.
    pub(crate) async fn read(self, runner: &Runner, table: Flow) -> Result<(BatchFiles, Observation)> {
        if !self.has_notes() {
            return Ok((BatchFiles::write(runner, table).await?, Observation::default()));
        }
        let (Self { task, has_weight, has_noise, has_exposure, has_group, .. }, schema) =
            (self, table.schema());
        let features_end = schema.fields().len()
            - [has_weight, has_noise, has_exposure, has_group].map(usize::from).iter().sum::<usize>();
        let mut names = schema.fields()[features_end..].iter().map(|field| field.name().clone());
        let [weight, noise, exposure] =
            [has_weight, has_noise, has_exposure].map(|has| has.then(|| names.next()).flatten());
        let check = CheckRows {
            features_end,
            has_weight,
            has_exposure,
            has_noise,
            is_count: task == Task::Count,
            is_in_order: table.is_one_partition(),
        };
        let mut files = BatchFiles::write(runner, table.step(check)?).await?;
        let outcome = match task {
            Task::Regression => Outcome::Number,
            Task::Count => Outcome::Count,
            Task::Classification => {
                find_classes(runner, &files, self.is_asked).await?.map_or(Outcome::Number, Outcome::Class)
            }
        };
        if let Outcome::Class(classes) = &outcome {
            let numbered = files.scan(runner).await?.step(NumberClasses(classes.labels.clone()))?;
            std::mem::replace(&mut files, BatchFiles::write(runner, numbered).await?).remove(runner).await?;
        }
        Ok((files, Observation { outcome, weight, noise, exposure, ..Observation::default() }))
    }
}

/// Completes `observation`, and centres a `target` that is a number on its weighted mean.
pub(super) async fn measure_outcomes(
    runner: &Runner,
    table: &BatchFiles,
    target: &mut Target,
    mut observation: Observation,
) -> Result<Observation> {
    if observation.note_count() == 0 {
        return Ok(observation);
    }
    let step = MeasureOutcomes { target: target.clone(), observation: observation.clone() };
    let totals = super::measure::add_up(runner, table, step).await?;
    let (rows, weight, known, sums) = (totals[0], totals[1], totals[2], &totals[3..]);
    observation.mean_weight = weight / rows;
    match observation.outcome {
        Outcome::Number => {
            observation.known_variance = known / weight;
            if observation.weight.is_some() {
                target.transform.centre_on(sums[0] / weight);
            }
        }
        Outcome::Class(_) => {
            observation.means =
                sums.iter().map(|sum| (sum / weight).clamp(LEAST_SHARE, 1.0 - LEAST_SHARE)).collect()
        }
        Outcome::Count => {
            observation.means =
                vec![if sums[0] > 0.0 { sums[0] } else { LEAST_COUNT * weight / rows } / known]
        }
    }
    if observation.family().is_some() && !USUAL_WEIGHTS.contains(&observation.mean_weight) {
        log::info!(
            "each row counts as {:.2e} rows on average; if the weights are only relative, as a survey's are, divide them by that",
            observation.mean_weight
        );
    }
    Ok(observation)
}

/// Reports the rows and their weight, and then weighted sums: of the known variance or the exposure, and of the target or
/// of each class.
#[derive(Serialize, Deserialize)]
pub(crate) struct MeasureOutcomes {
    target: Target,
    observation: Observation,
}

impl Step for MeasureOutcomes {
    const NAME: &str = "MeasureOutcomes";

    fn schema(&self, _: &SchemaRef) -> SchemaRef {
        findings_schema()
    }

    async fn run(&self, port: &mut Port) -> Result<()> {
        let Self { target, observation } = self;
        let mut sums = Sums::zeros(3 + observation.classes().map_or(1, |classes| classes.labels.len()));
        while let Some(batch) = port.next().await? {
            let batch = with_target(&batch)?;
            let targets = match observation.outcome {
                Outcome::Number => target.transformed(batch.column(TARGET))?,
                _ => finite_values(batch.column(TARGET), &target.name)?,
            };
            let [weights, known] = NOTES.map(|name| batch[name].as_primitive::<Float64Type>().values());
            for ((y, &weight), &known) in targets.into_iter().flatten().zip(weights).zip(known) {
                let (known, at, outcome) = match observation.outcome {
                    Outcome::Number => (known_variance(known, target.transform.unit()), 0, y),
                    Outcome::Class(_) => (0.0, y as usize, 1.0),
                    Outcome::Count => (if observation.exposure.is_some() { known } else { 1.0 }, 0, y),
                };
                for (at, term) in [(0, 1.0), (1, weight), (2, weight * known), (3 + at, weight * outcome)] {
                    sums.add_at(at, term);
                }
            }
        }
        port.report(&sums.to_bytes()).await
    }
}
