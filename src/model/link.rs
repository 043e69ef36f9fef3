//! From the latent functions of a model of classes or counts to what it expects of a row.
//!
//! ```text
//! latent = overall + share · (global part(x) − overall) + experts(x)
//! ```

use dgp_math::internal::{Combined, Family, sigmoid};
use dgp_tabular::{
    Additive, Column, Counts, HeldRow, Latent, Probabilities, Rates, Table, presence, quantile,
};
use serde::{Deserialize, Serialize};

use super::readout::ErrorBars;
use crate::features::{Absence, Encoder, Observation};

/// A sigmoid's mean is summed at the normal scores −6, −5.9, …, 6.
const NODE_STEP: f64 = 0.1;
const NODES_A_SIDE: i32 = 60;
/// Experts that leave more than this of the prior variance at held-out rows cannot tell what is far.
const MOST_FAMILIAR: f64 = 0.95;
/// A row is uncertain if this much variance is unmeasured, or it is this remote.
const MATERIAL: f64 = 0.1;

/// The experts' prior means.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct GlobalParts {
    /// For each latent function, its value at the overall share or rate, and its additive fit.
    pub(crate) overall: Vec<f64>,
    pub(crate) parts: Vec<Additive>,
    /// How much of those fits the experts start from.
    pub(crate) share: f64,
}

impl GlobalParts {
    fn prior_mean(&self, function: usize, global: f64) -> f64 {
        self.overall[function] + self.share * (global - self.overall[function])
    }

    /// What follows a training row's inputs: its weight, and then its prior means.
    pub(crate) fn notes(&self, values: &[f64], [weight, exposure]: [f64; 2]) -> Vec<f64> {
        let means =
            self.parts.iter().enumerate().map(|(function, part)| self.prior_mean(function, part.at(values)));
        [weight].into_iter().chain(means.map(|mean| mean + exposure.ln())).collect()
    }

    /// For a row that is like the held-out ones. The experts gave `prediction`, and the `further` functions' means.
    pub(crate) fn latent(&self, values: &[f64], prediction: &Combined, further: &[f64]) -> Latent {
        let global = Vec::from_iter(self.parts.iter().map(|part| part.at(values)));
        let local = [&[prediction.mean], further].concat();
        let joint = local
            .iter()
            .enumerate()
            .map(|(function, local)| self.prior_mean(function, global[function]) + local)
            .collect();
        let doubt = self.parts[0].doubt(values, |_| true);
        let variance = prediction.latent_variance + self.share * (doubt.familiar + doubt.new_levels.powi(2));
        Latent { global, local, joint, variance, unexplained: prediction.unexplained, ..Latent::default() }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Calibrated {
    /// Two classes, as Laplace's method gives them.
    Not,
    Classes(Probabilities),
    Counts(Rates),
}

impl Calibrated {
    /// For a model of `rows` rows.
    pub(crate) fn measure(observation: &Observation, rows: u64, held: &[HeldRow]) -> Self {
        match observation.classes() {
            Some(_) => Self::Classes(Probabilities::measure(
                observation.means.clone(),
                rows as f64 * observation.mean_weight.max(1.0),
                held,
            )),
            None => Self::Counts(Rates::measure(Family::Poisson.link(observation.means[0]), held)),
        }
    }

    pub(crate) fn expected(&self, latent: &Latent, exposure: f64) -> Expected {
        match self {
            Self::Classes(probabilities) => Expected::Class(probabilities.at(latent)),
            Self::Counts(rates) => Expected::Count(rates.at(latent, exposure)),
            Self::Not => {
                let nodes = (-NODES_A_SIDE..=NODES_A_SIDE).map(|node| f64::from(node) * NODE_STEP);
                let nodes = nodes.map(|normal| {
                    (latent.joint[0] + normal * latent.variance.sqrt(), (-0.5 * normal * normal).exp())
                });
                let total: f64 = nodes.clone().map(|(_, density)| density).sum();
                let of_class = |side: f64| {
                    nodes.clone().map(|(at, density)| density * sigmoid(side * at)).sum::<f64>() / total
                };
                Expected::Class(
                    [-1.0, 1.0]
                        .map(|side| if latent.remoteness < 1.0 { of_class(side).max(1e-300) } else { 0.5 })
                        .into(),
                )
            }
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Link {
    pub(crate) global_parts: GlobalParts,
    /// For each feature, the mean square by which a latent value moves when it is missing.
    pub(crate) explained: Vec<f64>,
    /// All but one in two hundred held-out rows had less of the prior variance unexplained.
    familiar_below: f64,
    calibration: Calibrated,
}

impl Link {
    pub(crate) fn new(
        global_parts: GlobalParts,
        explained: Vec<f64>,
        held: &[HeldRow],
        calibration: Calibrated,
    ) -> Self {
        let mut unexplained = Vec::from_iter(held.iter().map(|row| row.latent.unexplained));
        unexplained.sort_by(f64::total_cmp);
        let familiar_below = if held.is_empty() { 1.0 } else { quantile(&unexplained, 0.995) };
        Self { global_parts, explained, familiar_below, calibration }
    }

    /// How far past the held-out rows the experts find a row, from 0 to 1.
    fn farness(&self, latent: &Latent) -> f64 {
        ((latent.unexplained - self.familiar_below) / (1.0 - self.familiar_below.min(MOST_FAMILIAR)))
            .clamp(0.0, 1.0)
    }

    /// Completes the experts' predictions for rows with these `values`. Each has the `further` functions' means.
    pub(crate) fn latents(
        &self,
        encoder: &Encoder,
        values: &Table,
        predictions: &[Combined],
        further: &[Vec<f64>],
    ) -> Vec<Latent> {
        let columns = encoder.value_columns();
        let of_row = |(row, values): (usize, &[f64])| {
            let mut latent = self.global_parts.latent(
                values,
                &predictions[row],
                further.get(row).map_or(&[], Vec::as_slice),
            );
            if matches!(self.calibration, Calibrated::Not) {
                return latent;
            }
            // A model in which no feature explains anything is still far where all of them are.
            let (mut lost, mut all) = (0.0, 1e-300);
            for (feature, explained) in self.explained.iter().map(|explained| explained + 1e-12).enumerate() {
                let kept = match (encoder.absence(feature, values[feature]), columns[feature]) {
                    (Some(Absence::New | Absence::Unknown), _) => 0.0,
                    (None, Column::Number { ends: Some([low, high]), .. }) if low < high => {
                        presence((values[feature] - values[feature].clamp(low, high)) / (high - low))
                    }
                    _ => 1.0,
                };
                (lost, all) = (lost + explained * (1.0 - kept), all + explained);
            }
            latent.unmeasured =
                lost + self.global_parts.share * self.global_parts.parts[0].doubt(values, |_| true).overshoot;
            latent.remoteness = 1.0 - (1.0 - (lost / all).powi(3)) * (1.0 - self.farness(&latent).powi(8));
            latent
        };
        values.each_row().enumerate().map(of_row).collect()
    }

    /// Whether the model knows less about a row than about nearly all that were held out.
    pub(crate) fn is_uncertain(&self, latent: &Latent) -> bool {
        self.farness(latent) > 0.0 || latent.unmeasured > MATERIAL || latent.remoteness > MATERIAL
    }

    pub(crate) fn expected(&self, latent: &Latent, exposure: f64) -> Expected {
        self.calibration.expected(latent, exposure)
    }
}

/// The distribution of a row's outcome.
pub(crate) enum Expected {
    Class(Vec<f64>),
    Count(Counts),
}

impl Expected {
    /// None for a count.
    pub(crate) fn probabilities(&self) -> &[f64] {
        if let Self::Class(probabilities) = self { probabilities } else { &[] }
    }

    /// Each class's probability, or the expected count.
    pub(crate) fn means(self) -> Vec<f64> {
        match self {
            Self::Class(probabilities) => probabilities,
            Self::Count(counts) => vec![counts.mean],
        }
    }

    /// The negative log probability of a count, or of the class that has this number.
    pub(crate) fn loss(&self, y: f64) -> f64 {
        match self {
            Self::Class(probabilities) => -probabilities[y as usize].ln(),
            Self::Count(counts) => -counts.log_density(y),
        }
    }

    /// Of a count, or of the second class as 1 and the first as 0.
    pub(crate) fn error_bars(&self, level: f64) -> ErrorBars {
        let (mean, std, [lower, upper]) = match self {
            Self::Count(counts) => (counts.mean, counts.std(), counts.interval(level)),
            Self::Class(probabilities) => {
                let (no, yes) = (probabilities[0], probabilities[1]);
                // An outcome is left out only if the other alone has the level.
                let end = |other: f64, outcome: f64| if other > level.max(0.5) { yes } else { outcome };
                (yes, (no * yes).sqrt(), [end(yes, 0.0), end(no, 1.0)])
            }
        };
        ErrorBars { mean, std, lower, upper }
    }

    /// The same for the expected count or the probability itself, `reach` deviations to each side.
    pub(crate) fn latent_bars(&self, latent: &Latent, reach: f64) -> ErrorBars {
        let (family, mean) = match self {
            Self::Count(counts) => (Family::Poisson, counts.mean),
            Self::Class(probabilities) => (Family::Bernoulli, probabilities[1]),
        };
        let at = |score: f64| {
            family.mean(family.link(mean) + score * (latent.variance + latent.unmeasured).sqrt())
        };
        ErrorBars {
            mean,
            std: 0.5 * (at(1.0) - at(-1.0)),
            lower: at(-reach).min(mean),
            upper: at(reach).max(mean),
        }
    }
}
