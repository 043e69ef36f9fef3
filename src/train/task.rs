//! The options that say what kind of thing the target is, and how much each row counts.

use datafusion::arrow::datatypes::{DataType, Field};

use super::given::{GivenOptions, spelt};
use super::{Method, TrainOptions};
use crate::features::{Intake, Power, Task};
use crate::files::quoted;
use crate::{Error, Result};

#[derive(Clone, Debug)]
pub(crate) struct TaskOptions {
    /// None where the target's type decides.
    pub(crate) given: Option<Task>,
    pub(crate) weight: Option<String>,
    pub(crate) noise: Option<String>,
    pub(crate) exposure: Option<String>,
}

impl TaskOptions {
    pub(super) fn check(given: &GivenOptions, transform: Option<Power>) -> Result<Self> {
        let task = given.read("task", "regression, classification or count", |value| {
            Task::ALL.into_iter().find(|task| task.name().eq_ignore_ascii_case(value.trim()))
        })?;
        let (weight, noise, exposure) =
            (given.column("weight")?, given.column("noise")?, given.column("exposure")?);
        let task = task.or(exposure.as_ref().map(|_| Task::Count));
        if let Some(task) = task.filter(|task| exposure.is_some() && *task != Task::Count) {
            return Err(Error::input(format!(
                "{} is for the task count, not {}; leave one of them out",
                spelt("exposure"),
                task.name()
            )));
        }
        if let Some(power) = transform.filter(|power| noise.is_some() && *power != Power::None) {
            return Err(Error::input(format!(
                "{} is in the target's own units, so it cannot go with the transform `{}`; transform both columns in the query",
                spelt("noise"),
                power.name()
            )));
        }
        Ok(Self { given: task, weight, noise, exposure })
    }

    /// Refuses a method that has only one likelihood and one noise.
    pub(crate) fn check_method(&self, method: &dyn Method) -> Result<()> {
        let asked = [
            ("exposure", self.exposure.is_some()),
            ("task", self.given.is_some_and(|task| task != Task::Regression)),
            ("weight", self.weight.is_some()),
            ("noise", self.noise.is_some()),
        ];
        match asked.into_iter().find(|(_, is_asked)| *is_asked && !method.takes_tasks()) {
            Some((option, _)) => Err(Error::input(format!(
                "`{}` predicts a number from rows that count alike, so it cannot take this {}; leave `method` (--method) out",
                method.name(),
                spelt(option)
            ))),
            None => Ok(()),
        }
    }
}

impl TrainOptions {
    /// How to read a table that has this `target`, unless the options do not suit that.
    pub(crate) fn intake(&self, target: &Field, method: &dyn Method) -> Result<Intake> {
        let (kind, name) = (target.data_type(), quoted(target.name()));
        let is_text = !kind.is_numeric() && ![DataType::Boolean, DataType::Null].contains(kind);
        let for_numbers = [
            ("method", !method.takes_tasks()),
            ("time", self.series.time.is_some()),
            ("noise", self.task.noise.is_some()),
            ("transform", self.transform.is_some_and(|power| power != Power::None)),
        ];
        let for_numbers = for_numbers.into_iter().find(|(_, is_given)| *is_given).map(|(option, _)| option);
        // Hyperparameters for a boolean are in its own units, unless the task says otherwise.
        let is_truth = kind == &DataType::Boolean && for_numbers.is_none() && self.hyperparameters.is_none();
        let task = self.task.given.unwrap_or(if is_text || is_truth {
            Task::Classification
        } else {
            Task::Regression
        });
        if is_text && task != Task::Classification {
            return Err(Error::input(format!(
                "the target {name} holds {kind}, not numbers; cast it, or set {} to classification",
                spelt("task")
            )));
        }
        if let Some(option) = for_numbers.filter(|_| task != Task::Regression) {
            return Err(Error::input(format!(
                "the target {name} holds {}, but this {} is only for plain numbers; leave it out",
                if task == Task::Count { "counts" } else { "classes" },
                spelt(option)
            )));
        }
        Ok(Intake {
            task,
            is_asked: self.task.given.is_some(),
            has_weight: self.task.weight.is_some(),
            has_noise: self.task.noise.is_some(),
            has_exposure: self.task.exposure.is_some(),
            has_group: self.group.is_some(),
        })
    }
}
