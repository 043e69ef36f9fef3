//! Each row's error when the other rows of its patch predict it.

use dgp_math::internal::map_on_threads;
use dgp_math::{Expert, Hyperparameters, Posterior};
use dgp_tabular::root_mean_square;

use super::Tuner;
use crate::Result;

/// For each patch and row, the error and its variance.
pub(in crate::methods::local) struct LeftOut(pub Vec<Vec<(f64, f64)>>);

impl LeftOut {
    pub fn new(patches: &[Expert], theta: &Hyperparameters) -> Result<Self> {
        let leave_out = |patch| Posterior::leave_one_out(patch, theta);
        let found = map_on_threads(patches.len(), 1, |run| patches[run].iter().map(leave_out).collect());
        Ok(Self(found.into_iter().collect::<Result<_, _>>()?))
    }

    pub(super) fn errors(&self) -> impl Iterator<Item = f64> {
        self.0.iter().flatten().map(|(error, _)| error.abs())
    }

    /// The root mean squared error, as a geometric mean over the patches.
    pub(super) fn usual_error(&self) -> f64 {
        let log_error = |patch: &Vec<(f64, f64)>| {
            let error = root_mean_square(patch.iter().map(|(error, _)| *error));
            0.5 * patch.len() as f64 * (error * error + 1e-12).ln()
        };
        (self.0.iter().map(log_error).sum::<f64>() / self.errors().count() as f64).exp()
    }
}

impl Tuner<'_, '_> {
    pub(super) async fn left_out(&self, patches: &[Expert], theta: &Hyperparameters) -> Result<LeftOut> {
        let (patches, theta) = (patches.to_vec(), theta.clone());
        self.run.runner.compute(move || LeftOut::new(&patches, &theta)).await
    }
}
