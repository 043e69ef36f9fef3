//! Keeps a few rows from deciding the hyperparameters: outliers, which shorten the length scales to be fitted, and
//! rows that agree exactly, which drive the noise to zero.

use std::collections::HashMap;

use dgp_math::{Expert, Hyperparameters};
use dgp_tabular::{mean, quantile, root_mean_square};

use super::{LeftOut, Tuner};
use crate::Result;
use crate::train::Fit;

/// A standardised residual is cut back to this many times the size that a tenth of them exceed.
const MOST_SURPRISE: f64 = 1.8;
/// With less than this share of the squared residuals cut off, the fit would not change.
const LEAST_CUT: f64 = 0.05;
const ROUNDS: usize = 2;
/// The noises that are tried, over the leave-one-out error, if the fit's own is under the first.
const NOISES: [f64; 3] = [0.1, 0.3, 1.0];

/// Keeps one of the rows that have the same point, if they all have the same target too.
pub(in crate::methods::local) fn without_copies(patch: Expert) -> Expert {
    let (dims, mut by_point) = (patch.dims(), HashMap::<Vec<u64>, Vec<usize>>::new());
    for row in 0..patch.rows() {
        by_point
            .entry(patch.x()[row * dims..][..dims].iter().map(|x| x.to_bits()).collect())
            .or_default()
            .push(row);
    }
    let agree = |rows: &[usize]| rows.iter().all(|&row| patch.y()[row] == patch.y()[rows[0]]);
    let mut kept: Vec<usize> =
        by_point.values().flat_map(|rows| if agree(rows) { &rows[..1] } else { rows }).copied().collect();
    kept.sort_unstable();
    patch.subset(&kept)
}

impl LeftOut {
    /// Outliers alone would decide the squared error, and the absolute one would overlook wild predictions.
    fn loss(&self) -> f64 {
        root_mean_square(self.errors()) * mean(self.errors())
    }

    /// The patches with their outliers moved towards what the other rows predict, if they have any.
    fn cut_back(&self, patches: &[Expert]) -> Result<Option<Vec<Expert>>> {
        let mut scores: Vec<f64> =
            self.0.iter().flatten().map(|(error, variance)| error.abs() / variance.sqrt()).collect();
        scores.sort_unstable_by(f64::total_cmp);
        let most = MOST_SURPRISE * quantile(&scores, 0.9);
        let [all, left] =
            [f64::INFINITY, most].map(|most| mean(scores.iter().map(|score| score.min(most).powi(2))));
        let cut = |(patch, errors): (&Expert, &Vec<(f64, f64)>)| {
            let moved = |(y, &(error, variance)): (&f64, &(f64, f64))| {
                y - error + error.clamp(-most * variance.sqrt(), most * variance.sqrt())
            };
            Ok(patch.with_targets(patch.y().iter().zip(errors).map(moved).collect())?)
        };
        (left < (1.0 - LEAST_CUT) * all).then(|| patches.iter().zip(&self.0).map(cut).collect()).transpose()
    }
}

impl Tuner<'_, '_> {
    /// Other hyperparameters than `fit`'s, if they predict no worse. `patches` become those that they were fitted to.
    pub(super) async fn steady(&mut self, patches: &mut Vec<Expert>, mut fit: Fit) -> Result<Fit> {
        let (own, mut errors) = (patches.clone(), self.left_out(patches, &fit.theta).await?);
        // The first fit has had the advantage of seeing the outliers that it is judged on.
        let tolerable = 1.01 * errors.loss();
        for round in 1..=ROUNDS {
            let Some(calm) = errors.cut_back(&own)? else { break };
            let steadier = self.fit(&format!("steady {round}"), &calm, &fit.theta, 1e-3, false).await?;
            let theirs = self.left_out(&own, &steadier.theta).await?;
            if theirs.loss() > tolerable {
                break;
            }
            (*patches, errors, fit) = (calm, theirs, Fit { converged: fit.converged, ..steadier });
        }
        let error = root_mean_square(errors.errors());
        if fit.theta.noise_std() < NOISES[0] * error {
            for noise in NOISES {
                let scales = fit.theta.length_scales().to_vec();
                let noisier =
                    Hyperparameters::new(fit.theta.kernel(), scales, fit.theta.signal_std(), noise * error)?;
                let theirs = self.left_out(&own, &noisier).await?;
                if theirs.loss() >= 0.99 * errors.loss() {
                    break;
                }
                (errors, fit.theta) = (theirs, noisier);
            }
        }
        Ok(fit)
    }
}
