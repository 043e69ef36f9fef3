//! What training asks of a method, and what it gives one to work with.

use std::collections::BTreeMap;

use dgp_math::{Hyperparameters, Kernel};
use dgp_tabular::HeldRow;

use super::fit::usual_start;
use super::rows::Rows;
use super::{Fit, Fitter, TrainOptions};
use crate::Result;
use crate::dataflow::{Runner, StepCodec};
use crate::features::Profile;
use crate::model::{
    Blob, Cautions, Choice, GlobalPart, Likelihood, Link, OwnUnits, Residual, StoredMethod, Widening,
};
use crate::predict::Scoring;
use crate::storage::Location;
use futures::future::BoxFuture;

/// A way to make experts of the rows, and to score with them.
pub(crate) trait Method: Scoring {
    /// As the option `method` and the stored model spell it.
    fn name(&self) -> &'static str;

    /// One line, for the help and the report.
    fn summary(&self) -> &'static str;

    /// What the model's `expert_rows` counts, if not the rows of an expert.
    fn sized_by(&self) -> Option<&'static str> {
        None
    }

    /// Refuses options that it could not obey on any table.
    fn check(&self, _: &TrainOptions) -> Result<()> {
        Ok(())
    }

    /// Whether it adapts the model to the table. Its rows then hold values, and it makes the inputs itself.
    fn adapts(&self, _: &TrainOptions) -> bool {
        false
    }

    /// Whether it takes classes, counts, weights and known errors.
    fn takes_tasks(&self) -> bool {
        false
    }

    /// Refuses, before anything large is made, what cannot work on so many rows. If the method divides the rows
    /// by their keys, this gives the number of parts.
    fn plan(&self, options: &TrainOptions, rows: u64, runner: &Runner) -> Result<Option<u64>>;

    fn train<'f>(&'f self, run: &'f Run<'_>, fitter: &'f mut Fitter<'_>) -> BoxFuture<'f, Result<Trained>>;

    /// Adds the steps of its own, so that a cluster can decode them.
    fn add_steps(&self, codec: StepCodec) -> StepCodec {
        codec
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Run<'a> {
    pub(crate) runner: &'a Runner,
    pub(crate) options: &'a TrainOptions,
    pub(crate) profile: &'a Profile,
    pub(crate) rows: &'a Rows,
    pub(crate) likelihood: Likelihood,
    pub(crate) start: Option<&'a OwnUnits>,
    /// What a warm start keeps.
    pub(crate) kept: Option<Choice>,
    /// The new version's folder.
    pub(crate) folder: &'a Location,
    pub(crate) cautions: &'a Cautions,
}

pub(crate) struct Trained {
    pub(crate) method: StoredMethod,
    pub(crate) fit: Fit,
    /// Predictions of rows that the experts did not see, if the error bars are to be calibrated.
    pub(crate) held_out: Option<Vec<Residual>>,
    pub(crate) adapted: Option<Adapted>,
}

/// What an adapted model has beside its experts.
pub(crate) struct Adapted {
    /// With the encoder as it was chosen.
    pub(crate) profile: Profile,
    pub(crate) choice: Choice,
    pub(crate) adaptation: Adaptation,
}

pub(crate) enum Adaptation {
    Number {
        global_part: GlobalPart,
        widening: Widening,
        /// How many of the held-out rows, or of their groups, are independent.
        held_units: usize,
    },
    /// Of classes or counts, with the rows that it was measured on.
    Link(Link, Vec<HeldRow>),
}

impl Run<'_> {
    /// The kernels to choose from. `choose` says whether that is all of them when the options name none.
    pub(crate) fn kernels(&self, choose: bool) -> Vec<Kernel> {
        match self.options.kernel.or_else(|| self.start?.kernel().ok()?) {
            Some(kernel) => vec![kernel],
            None if (choose || self.options.choose_kernel) && self.start.is_none() => Kernel::ALL.to_vec(),
            None => vec![Kernel::SquaredExponential],
        }
    }

    pub(crate) fn start_with(&self, kernel: Kernel) -> Result<Hyperparameters> {
        self.start.map_or_else(
            || usual_start(kernel, &self.rows.spacing, 1.0),
            |given| given.standardise(kernel, self.profile),
        )
    }

    /// The most steps of a search. One or two rows say nothing about the hyperparameters.
    pub(crate) fn iterations(&self) -> u64 {
        if self.rows.count > 2 { self.options.max_iterations } else { 0 }
    }

    /// Stores the method's small files in the new version.
    pub(crate) async fn write_files<const N: usize>(
        &self,
        contents: [(&str, Vec<u8>); N],
    ) -> Result<BTreeMap<String, Blob>> {
        let mut files = BTreeMap::new();
        for (name, bytes) in contents {
            let file = Blob::write(self.runner.runtime(), self.folder, &format!("{name}.bin"), bytes).await?;
            files.insert(name.to_string(), file);
        }
        Ok(files)
    }
}
