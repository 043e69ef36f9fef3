//! Chooses the kernel, and settles what the roughest one leaves open.

use dgp_math::{Expert, Hyperparameters, Kernel};

use super::patches::a_third_of;
use super::{NEGLIGIBLE, Tuner};
use crate::Result;
use crate::train::{Fit, HeldExperts};

/// Two kernels whose losses are this near on a third of the patches are fitted again on all of them.
const CLOSE: f64 = 0.02;

impl Tuner<'_, '_> {
    /// Fits each kernel briefly on a third of the patches, and keeps the one that predicts best in all.
    pub(super) async fn choose_kernel(
        &mut self,
        patches: &[Expert],
        theta: &Hyperparameters,
        kernels: &[Kernel],
    ) -> Result<Hyperparameters> {
        let (few, mut ranked) = (a_third_of(patches), Vec::new());
        // A smoother kernel may need noise where this one needs none, and from none no gradient leads there.
        let noise = theta.noise_std().max(0.3 * self.left_out(patches, theta).await?.usual_error());
        for &kernel in kernels {
            let factor = usual_scale(kernel) / usual_scale(theta.kernel());
            let scales = theta.length_scales().iter().map(|scale| scale * factor).collect();
            let start = Hyperparameters::new(kernel, scales, theta.signal_std(), noise)?;
            ranked.push(self.judge("kernel", &few, patches, &start).await?);
        }
        ranked.sort_by(|a, b| a.0.total_cmp(&b.0));
        if few.len() < patches.len() && ranked[1].0 < ranked[0].0 + CLOSE {
            ranked.truncate(2);
            for finalist in &mut ranked {
                *finalist = self.judge("finalist", patches, patches, &finalist.1).await?;
            }
            ranked.sort_by(|a, b| a.0.total_cmp(&b.0));
        }
        Ok(ranked.swap_remove(0).1)
    }

    /// Fits a kernel on `some` of the patches, and gives its loss with the fit.
    async fn judge(
        &mut self,
        round: &str,
        some: &[Expert],
        patches: &[Expert],
        start: &Hyperparameters,
    ) -> Result<(f64, Hyperparameters)> {
        let fit = self.fit(&format!("{round} {}", start.kernel().name()), some, start, 1e-3, false).await?;
        // The likelihood judges the error bars too; the residuals judge the rows that were not fitted.
        Ok((fit.cost + self.left_out(patches, &fit.theta).await?.usual_error().ln(), fit.theta))
    }

    /// Under the roughest kernel, neighbours fix only the ratio of the signal's variance to the length
    /// scales. Scales that are too short pull every gap towards the mean, and long ones cost little, so
    /// this takes the longest that the likelihood hardly objects to.
    pub(super) async fn lengthen(&mut self, patches: &[Expert], fit: Fit) -> Result<Fit> {
        let objective = HeldExperts::new(self.run.likelihood, patches)?;
        for factor in [4.0, 2.0] {
            let scales = fit.theta.length_scales().iter().map(|scale| scale * factor).collect();
            let theta = Hyperparameters::new(
                Kernel::Matern12,
                scales,
                fit.theta.signal_std() * f64::sqrt(factor),
                fit.theta.noise_std(),
            )?;
            let answer = self.fitter.evaluate(self.stage("lengthen", &objective, 0.0), &theta).await?;
            if answer.cost().is_some_and(|cost| cost < fit.cost + NEGLIGIBLE) {
                return Ok(Fit { theta, ..fit });
            }
        }
        Ok(fit)
    }
}

/// A rougher kernel needs longer length scales to describe the same data.
pub(in crate::methods::local) fn usual_scale(kernel: Kernel) -> f64 {
    match kernel {
        Kernel::SquaredExponential => 0.4,
        Kernel::Matern52 => 0.65,
        Kernel::Matern12 => 3.0,
        _ => 1.0,
    }
}
