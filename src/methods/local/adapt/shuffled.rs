//! Has the experts predict shuffled copies of the held-out rows along with those, for the features' importance.

use dgp_math::{Expert, Hyperparameters};
use dgp_tabular::{Inputs, Table};

use super::explained::Probes;
use super::study::Study;
use crate::Result;
use crate::features::Shuffles;
use crate::model::{GlobalPart, Residual};

/// A latent function after the first costs about as much as this many inputs.
const NUMBERS_A_FUNCTION: usize = 8;

pub(super) struct Shuffled<'a> {
    shuffles: Shuffles<'a>,
    held_rows: usize,
    /// For each feature, whether the experts are asked. If not, it moves only the global part.
    is_asked: Vec<bool>,
}

impl<'a> Shuffled<'a> {
    /// The `held` rows are a `fold` of so many, which share the cost.
    pub(super) fn new(
        study: &'a Study,
        (inputs, theta): (&Inputs, &Hyperparameters),
        held: &Table,
        [fold, folds]: [usize; 2],
    ) -> Self {
        let (encoder, probes) = (&study.encoder, Probes::new(study, inputs, theta));
        let is_asked = Vec::from_iter((0..encoder.features.len()).map(|feature| probes.is_probed(feature)));
        let numbers = inputs.list.len() + NUMBERS_A_FUNCTION * encoder.observation.means.len();
        let tries =
            Shuffles::affordable(is_asked.iter().filter(|asked| **asked).count(), numbers).div_ceil(folds);
        let shuffles = Shuffles::new(encoder, held, &study.rows.table, tries, fold);
        Self { shuffles, held_rows: held.rows, is_asked }
    }

    /// The `held` rows as the experts see them, and then the copies.
    pub(super) fn queries(&self, held: &Expert, inputs: &Inputs) -> Result<Expert> {
        let (mut x, mut y) = (held.x().to_vec(), held.y().to_vec());
        for feature in (0..self.is_asked.len()).filter(|&feature| self.is_asked[feature]) {
            x.extend(inputs.points(&self.shuffles.of(feature)));
            y.resize(y.len() + self.shuffles.rows.len(), 0.0);
        }
        Ok(Expert::new(held.dims(), x, y)?)
    }

    /// Takes the copies off the `residuals` of the queries. For each held-out row, it gives what `complete` makes of its
    /// copies' values and residuals.
    pub(super) fn split_off<T>(
        &self,
        residuals: &mut Vec<Residual>,
        complete: impl Fn(&[f64], &Residual) -> T,
    ) -> Vec<Vec<T>> {
        let copies = residuals.split_off(self.held_rows);
        let (mut copies, mut found) = (copies.iter(), Vec::from_iter(residuals.iter().map(|_| Vec::new())));
        for (feature, is_asked) in self.is_asked.iter().enumerate() {
            for (&row, values) in self.shuffles.rows.iter().zip(self.shuffles.of(feature).each_row()) {
                let copy = is_asked.then(|| copies.next()).flatten();
                found[row].push(complete(values, copy.unwrap_or(&residuals[row])));
            }
        }
        found
    }

    /// For a target that is a number: leaves the held-out rows' `residuals`, each with its copies' means.
    pub(super) fn fold_into(&self, residuals: &mut Vec<Residual>, global_part: &GlobalPart) {
        let means =
            self.split_off(residuals, |values, copy| copy.belief.prediction.mean + global_part.at(values));
        residuals.iter_mut().zip(means).for_each(|(row, means)| row.shuffled = means);
    }
}
