//! Finds a number that is a label in disguise, as a route's length or a shop's code is.
//!
//! Equal values of such an input go together, and near ones do not. No gradient leads there from a
//! long length scale, so each input whose values repeat is tried at a scale that parts them all.

use dgp_math::{Expert, Hyperparameters};

use super::blocks::a_third_of;
use super::{NEGLIGIBLE, Tuner};
use crate::Result;
use crate::train::fit::Stage;
use crate::train::objective::Objective;
use crate::train::search::rescaled_cost;

/// The most inputs that are tried as labels.
const MOST_LABELS: usize = 32;
/// An input whose values lie this many deviations apart is within a gradient's reach.
const COARSE: f64 = 0.1;

impl Tuner<'_, '_> {
    /// Hyperparameters with one input as a label, if that is clearly likelier than `theta`.
    pub(super) async fn try_labels(
        &mut self,
        blocks: &[Expert],
        theta: &Hyperparameters,
    ) -> Result<Option<Hyperparameters>> {
        let (few, spacing) = (a_third_of(blocks), &self.run.rows.spacing);
        let objective = Objective::held(&few)?;
        let stage =
            Stage { iterations: self.most_iterations.min(5), ..self.stage("labels", &objective, 1e-3) };
        let may_hide = |&dim: &usize| {
            let is_fine = 0.0 < spacing[dim] && spacing[dim] < COARSE;
            self.run.rows.repeats[dim] && is_fine && theta.length_scales()[dim] > 4.0 * spacing[dim]
        };
        let inputs: Vec<usize> = (0..spacing.len()).filter(may_hide).take(MOST_LABELS).collect();
        let mut best = (f64::INFINITY, None);
        for dim in inputs {
            let mut scales = theta.length_scales().to_vec();
            scales[dim] = 0.25 * spacing[dim];
            let labelled =
                Hyperparameters::new(theta.kernel(), scales, theta.signal_std(), theta.noise_std())?;
            let answer = self.fitter.evaluate(stage, &labelled).await?;
            if let Some(cost) = rescaled_cost(&labelled, &answer).filter(|cost| *cost < best.0) {
                best = (cost, Some(labelled));
            }
        }
        let Some(labelled) = best.1 else { return Ok(None) };
        // These blocks were drawn for the old scales, so they favour those.
        let (old, new) = (self.fitter.fit(stage, theta).await?, self.fitter.fit(stage, &labelled).await?);
        Ok((new.cost < old.cost - 2.0 * NEGLIGIBLE).then_some(new.theta))
    }
}
