//! How much the error on held-out rows grows when a feature is shuffled.

use dgp_tabular::{HeldRow, Latent, Verdict, mean, poisson_deviance, resampled};

use super::{Belief, Link, Readout, Residual};
use crate::features::{Encoder, Task};

/// The losses of some rows, as they are and with each feature shuffled.
pub(crate) struct Importance<'a> {
    encoder: &'a Encoder,
    rows: f64,
    own: f64,
    shuffled: Vec<f64>,
}

impl<'a> Importance<'a> {
    pub(crate) fn new(encoder: &'a Encoder) -> Self {
        Self { encoder, rows: 0.0, own: 0.0, shuffled: vec![0.0; encoder.features.len()] }
    }

    /// `means` has the expected number, or each class's probability.
    fn loss(&self, actual: f64, means: &[f64]) -> f64 {
        match self.encoder.observation.task() {
            Task::Regression => ((actual - means[0]) / self.encoder.target.seen().spread()).powi(2),
            Task::Classification => {
                -Verdict::new(means, (actual >= 0.0).then_some(actual as usize)).probability.ln()
            }
            Task::Count => poisson_deviance(actual, means[0].max(1e-100)),
        }
    }

    /// One row, with its `own` prediction, and then equally many with each feature shuffled, or none.
    pub(crate) fn add<T>(&mut self, actual: f64, own: &T, shuffled: &[T], means: impl Fn(&T) -> Vec<f64>) {
        if shuffled.is_empty() {
            return;
        }
        self.rows += 1.0;
        self.own += self.loss(actual, &means(own));
        for (feature, tries) in shuffled.chunks(shuffled.len() / self.shuffled.len()).enumerate() {
            self.shuffled[feature] += mean(tries.iter().map(|tried| self.loss(actual, &means(tried))));
        }
    }

    /// For each feature, the growth of the RMSE, the log loss or the Poisson deviance. A fall is chance, and counts as 0.
    pub(crate) fn finish(self) -> Option<Vec<f64>> {
        let error = |total: f64| match self.encoder.observation.task() {
            Task::Regression => self.encoder.target.seen().spread() * (total / self.rows).sqrt(),
            _ => total / self.rows,
        };
        let growths = Vec::from_iter(self.shuffled.iter().map(|&total| error(total) - error(self.own)));
        let is_measured = self.rows > 1.0 && growths.iter().all(|growth| growth.is_finite());
        is_measured.then(|| growths.into_iter().map(|growth| growth.max(0.0)).collect())
    }

    pub(crate) fn of_numbers(mut self, rows: &[Residual], readout: &Readout) -> Option<Vec<f64>> {
        for Residual { target, belief, shuffled, .. } in rows {
            let means = |&mean: &f64| {
                let mut moved: Belief = *belief;
                moved.prediction.mean = mean;
                vec![readout.error_bars(&moved).mean]
            };
            self.add(readout.actual(*target), &belief.prediction.mean, shuffled, means);
        }
        self.finish()
    }

    pub(crate) fn of_link(mut self, held: &[HeldRow], link: &Link) -> Option<Vec<f64>> {
        for row in resampled(&Vec::from_iter(held.iter().map(|row| row.weight))) {
            let HeldRow { latent, y, exposure, shuffled, .. } = &held[row];
            self.add(*y, latent, shuffled, |latent: &Latent| link.expected(latent, *exposure).means());
        }
        self.finish()
    }
}
