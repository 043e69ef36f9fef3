//! Finds an input that matters on a far shorter scale than the fit has given it.
//!
//! The target may vary quickly along it, or it may be a label in disguise, as a route's length or a shop's
//! code is: equal values go together, and near ones do not. From a long scale both look like noise, and no
//! gradient says otherwise, so each input is tried.

use dgp_math::{Expert, Hyperparameters};

use super::patches::a_third_of;
use super::{NEGLIGIBLE, Tuner};
use crate::Result;
use crate::train::{HeldExperts, Stage, rescaled_cost};

const MOST_TRIED: usize = 32;
/// An input whose values lie this many deviations apart is within a gradient's reach.
pub(in crate::methods::local) const COARSE: f64 = 0.1;
/// The scale, in deviations, that is tried for an input whose values do not repeat.
const SHORT: f64 = 0.05;
/// A try that loses more nats a row than this is not followed up.
const HOPELESS: f64 = 0.1;

impl Tuner<'_, '_> {
    /// Hyperparameters with one scale much shorter, if those are clearly likelier than `theta`.
    pub(super) async fn try_short_scales(
        &mut self,
        patches: &[Expert],
        theta: &Hyperparameters,
    ) -> Result<Option<Hyperparameters>> {
        let (objective, rows) = (HeldExperts::new(self.run.likelihood, &a_third_of(patches))?, self.run.rows);
        let iterations = self.most_iterations.min(5);
        let stage = Stage { iterations, ..self.stage("short scales", &objective, 1e-3) };
        let tries = (rows.spacing.iter().zip(&rows.repeats).enumerate())
            .filter(|(_, (gap, _))| 0.0 < **gap && **gap < COARSE)
            .map(|(dim, (gap, &repeats))| (dim, if repeats { 0.25 * gap } else { SHORT }))
            .filter(|&(dim, scale)| theta.length_scales()[dim] > 16.0 * scale);
        let tries: Vec<_> = tries.take(MOST_TRIED).collect();
        if tries.is_empty() {
            return Ok(None);
        }
        let old = self.fitter.fit(stage, theta).await?;
        let mut best = (old.cost + HOPELESS, None);
        for (dim, scale) in tries {
            let mut scales = theta.length_scales().to_vec();
            scales[dim] = scale;
            let tried = Hyperparameters::new(theta.kernel(), scales, theta.signal_std(), theta.noise_std())?;
            let answer = self.fitter.evaluate(stage, &tried).await?;
            if let Some(cost) = rescaled_cost(stage, &tried, &answer).filter(|cost| *cost < best.0) {
                best = (cost, Some(tried));
            }
        }
        let Some(tried) = best.1 else { return Ok(None) };
        // These patches were drawn for the old scales, so they favour those.
        let new = self.fitter.fit(stage, &tried).await?;
        Ok((new.cost < old.cost - 2.0 * NEGLIGIBLE).then_some(new.theta))
    }
}
