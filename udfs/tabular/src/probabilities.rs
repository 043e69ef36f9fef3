//! From latent values to the classes' probabilities: a multinomial regression on held-out rows.
//!
//! ```text
//! pₖ ∝ shareₖ · exp(biasₖ + slopes · (signs of class k − those at its share))
//! ```

use dgp_math::internal::{Family, log_sigmoid};
use serde::{Deserialize, Serialize};

use crate::correction::{HeldRow, Latent, Shape, correct};
use crate::directions::dot;

const SIGNS: usize = 5;
/// The slopes that leave each class the probability which its own function gives it against the rest.
const UNCORRECTED: [f64; SIGNS] = [1.0, 0.0, 0.0, 0.0, 0.0];
/// No class is ever ruled out.
const LEAST_PROBABILITY: f64 = 1e-9;
/// Imagined rows whose classes follow the shares. They keep a few rows from making a model sure.
const RANDOM_ROWS: f64 = 1.0;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Probabilities {
    shares: Vec<f64>,
    /// The slopes, and then the biases.
    coefficients: Vec<f64>,
    /// The weight of the shares in every row.
    doubt: f64,
}

impl Probabilities {
    /// For a model of `rows` rows, whose classes have these `shares`.
    pub fn measure(shares: Vec<f64>, rows: f64, held: &[HeldRow]) -> Self {
        let start = [&UNCORRECTED[..], &vec![0.0; shares.len()]].concat();
        let mut own = Self { shares, coefficients: Vec::new(), doubt: RANDOM_ROWS / (rows + RANDOM_ROWS) };
        let signs = Vec::from_iter(held.iter().map(|row| own.signs(&row.latent)));
        let shape_at = |coefficients: &[f64]| {
            let mut shape = Shape::zeros(coefficients.len());
            for (row, signs) in held.iter().zip(&signs) {
                own.add_row(&mut shape, coefficients, row, signs);
            }
            shape
        };
        // Two classes have one function, of which the signs say only three things.
        let freedom = if own.shares.len() == 2 { 3 } else { SIGNS + own.shares.len() - 2 };
        own.coefficients = correct(start, freedom as f64, shape_at);
        own
    }

    fn add_row(&self, shape: &mut Shape, coefficients: &[f64], row: &HeldRow, signs: &[[f64; SIGNS]]) {
        let (logs, actual) = (self.logs(coefficients, signs, 1.0), row.y as usize);
        shape.loss -= row.weight * logs[actual];
        let mut expected = vec![0.0; coefficients.len()];
        for (class, (log, own)) in logs.iter().zip(signs).enumerate().filter(|(_, (log, _))| **log > -20.0) {
            let (probability, bias) = (libm::exp(*log), SIGNS + class);
            expected.iter_mut().zip(own).for_each(|(sum, sign)| *sum += probability * sign);
            expected[bias] = probability;
            shape.curve(row.weight * probability, own);
            let line = &mut shape.curvature[bias * (bias + 1) / 2..][..=bias];
            line.iter_mut().zip(own).for_each(|(sum, sign)| *sum += row.weight * probability * sign);
            line[bias] += row.weight * probability;
        }
        shape.curve(-row.weight, &expected);
        expected.iter_mut().zip(&signs[actual]).for_each(|(slope, sign)| *slope -= sign);
        expected[SIGNS + actual] -= 1.0;
        shape.slopes.iter_mut().zip(expected).for_each(|(sum, slope)| *sum += row.weight * slope);
    }

    /// For each class: what the whole model says for it and against it, the same of the global part, and the experts'
    /// part where they are unsure.
    fn signs(&self, latent: &Latent) -> Vec<[f64; SIGNS]> {
        let of_class = |(class, &share): (usize, &f64)| {
            let (function, side) =
                if self.shares.len() == 2 { (0, 2.0 * class as f64 - 1.0) } else { (class, 1.0) };
            let base = Family::Bernoulli.link(share);
            let [joint, global] = [&latent.joint, &latent.global].map(|values| side * values[function]);
            let [favour, against] = [1.0, -1.0]
                .map(|sign| move |value: f64| sign * (log_sigmoid(sign * value) - log_sigmoid(sign * base)));
            [
                favour(joint),
                against(joint),
                favour(global),
                against(global),
                side * latent.local[function] * latent.unexplained,
            ]
        };
        self.shares.iter().enumerate().map(of_class).collect()
    }

    fn logs(&self, coefficients: &[f64], signs: &[[f64; SIGNS]], trust: f64) -> Vec<f64> {
        let score = |((signs, bias), share): ((&[f64; SIGNS], &f64), &f64)| {
            libm::log(*share) + trust * (bias + dot(signs, coefficients))
        };
        let scores = Vec::from_iter(signs.iter().zip(&coefficients[SIGNS..]).zip(&self.shares).map(score));
        let highest = scores.iter().copied().fold(f64::NEG_INFINITY, f64::max);
        let total = highest + libm::log(scores.iter().map(|score| libm::exp(score - highest)).sum());
        scores.into_iter().map(|score| score - total).collect()
    }

    /// They sum to 1.
    pub fn at(&self, latent: &Latent) -> Vec<f64> {
        // MacKay's approximation of a sigmoid's mean.
        let trust = (1.0 + std::f64::consts::FRAC_PI_8 * latent.unmeasured).sqrt().recip();
        let (own, count) = ((1.0 - latent.remoteness) * (1.0 - self.doubt), self.shares.len() as f64);
        let mixed = |(log, share): (f64, &f64)| {
            LEAST_PROBABILITY
                + (1.0 - count * LEAST_PROBABILITY) * (own * libm::exp(log) + (1.0 - own) * share)
        };
        self.logs(&self.coefficients, &self.signs(latent), trust)
            .into_iter()
            .zip(&self.shares)
            .map(mixed)
            .collect()
    }
}
