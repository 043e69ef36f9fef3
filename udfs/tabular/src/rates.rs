//! From latent values to the distribution of a count, as measured on held-out rows.
//!
//! ```text
//! μ = exposure · rate · exp(bias + slopes · signs)        variance = μ + a μ + (b + c · latent variance) μ²
//! ```

use serde::{Deserialize, Serialize};

use crate::correction::{HeldRow, Latent, Shape, correct};
use crate::counts::Counts;
use crate::directions::dot;
use crate::generalised::dispersion;

/// The bias, and the slopes of the whole model and of the global part.
const UNCORRECTED: [f64; 3] = [0.0, 1.0, 0.0];
/// In logarithms, how far a rate may lie past those of the held-out rows.
const MOST_OVERSHOOT: f64 = 3.0;
const ROUNDS: usize = 3;
/// Few rows measure the scatter only roughly, so its variance is raised by this over their number, as Student's is.
const STUDENT_ROWS: f64 = 8.0;
/// They may also hide this much dispersion altogether. It fades with the square of that.
const LIKELY_DISPERSION: f64 = 0.05;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Rates {
    /// The logarithm of the training rows' count over their exposure.
    base: f64,
    coefficients: Vec<f64>,
    /// Of the logarithm of a rate over that.
    bounds: [f64; 2],
    /// a, b and c.
    scatter: [f64; 3],
    /// That of the counts about the overall rate.
    remote_dispersion: f64,
}

impl Rates {
    pub fn measure(base: f64, held: &[HeldRow]) -> Self {
        let mut own = Self {
            base,
            coefficients: UNCORRECTED.into(),
            bounds: [f64::MIN, f64::MAX],
            scatter: [0.0, 0.0, 1.0],
            remote_dispersion: 0.0,
        };
        let (y, weights): (Vec<f64>, Vec<f64>) = held.iter().map(|row| (row.y, row.weight)).unzip();
        let about = |log_rate: &dyn Fn(&Latent) -> f64| {
            let means = held.iter().map(|row| row.exposure * libm::exp(base + log_rate(&row.latent)));
            dispersion(&y, &Vec::from_iter(means), &weights)
        };
        let size = about(&|latent| own.log_rate(latent)).recip();
        own.remote_dispersion = about(&|_| 0.0);
        let shape_at = |coefficients: &[f64]| {
            let mut shape = Shape::zeros(coefficients.len());
            for HeldRow { latent, y, weight, exposure, .. } in held {
                let signs = own.signs(latent);
                let log = base + dot(&signs, coefficients).min(100.0);
                let mean = exposure * libm::exp(log);
                let damping = weight / (1.0 + mean / size);
                shape.loss += weight * ((y + size) * libm::log1p(mean / size) - y * log);
                shape
                    .slopes
                    .iter_mut()
                    .zip(signs)
                    .for_each(|(sum, sign)| *sum += damping * (mean - y) * sign);
                shape.curve(damping * mean, &signs);
            }
            shape
        };
        own.coefficients = correct(UNCORRECTED.into(), UNCORRECTED.len() as f64, shape_at);
        let logs = Vec::from_iter(held.iter().map(|row| own.log_rate(&row.latent)));
        own.bounds = [
            logs.iter().copied().fold(0.0, f64::min) - MOST_OVERSHOOT,
            logs.iter().copied().fold(0.0, f64::max) + MOST_OVERSHOOT,
        ];
        own.fit_scatter(held);
        own
    }

    /// One coefficient at a time, on a grid that grows finer.
    fn fit_scatter(&mut self, held: &[HeldRow]) {
        let means = Vec::from_iter(held.iter().map(|row| self.at(&row.latent, row.exposure).mean));
        let loss = |scatter: [f64; 3]| -> f64 {
            let of_row = |(row, &mean): (&HeldRow, &f64)| {
                -row.weight
                    * Counts::new(mean, dispersion_of(scatter, mean, row.latent.variance)).log_density(row.y)
            };
            held.iter().zip(&means).map(of_row).sum()
        };
        // Either way of growing may suit, and a search from one hardly finds the other.
        let search = |order: [usize; 3]| {
            let mut best: (f64, [f64; 3]) = (loss([0.0, 0.0, 1.0]), [0.0, 0.0, 1.0]);
            for (round, at) in (0..ROUNDS).flat_map(|round| order.map(|at| (round, at))) {
                let (own, most) = (best.1[at], [1e9, 50.0, 4.0][at]);
                let tries: Vec<f64> = match round {
                    0 => (-14..20).map(|power| 3f64.powi(power)).collect(),
                    _ => (-4..=4)
                        .map(|step| own.max(1e-6) * 1.5f64.powf(f64::from(step) / (round * round) as f64))
                        .collect(),
                };
                for value in tries.into_iter().chain([0.0]).filter(|value| *value <= most) {
                    let mut scatter = best.1;
                    scatter[at] = value;
                    best = Some((loss(scatter), scatter)).filter(|tried| tried.0 < best.0).unwrap_or(best);
                }
            }
            best
        };
        let [linear, quadratic] = [[0, 1, 2], [1, 0, 2]].map(search);
        let [a, b, c] = if linear.0 < quadratic.0 { linear.1 } else { quadratic.1 };
        let more = 1.0 + STUDENT_ROWS / held.len().max(3) as f64;
        // Nor do a few events fix the overall rate.
        let of_rate = (held.iter().map(|row| row.y).sum::<f64>() + 0.5).recip();
        self.scatter =
            [(1.0 + a) * more - 1.0, b * more + of_rate + (more - 1.0).powi(2) * LIKELY_DISPERSION, c * more];
    }

    fn signs(&self, latent: &Latent) -> [f64; 3] {
        [1.0, latent.joint[0] - self.base, latent.global[0] - self.base]
    }

    fn log_rate(&self, latent: &Latent) -> f64 {
        dot(&self.signs(latent), &self.coefficients).clamp(self.bounds[0], self.bounds[1])
    }

    pub fn at(&self, latent: &Latent, exposure: f64) -> Counts {
        let (near, far) = (1.0 - latent.remoteness, latent.remoteness);
        let mean = exposure * libm::exp(self.base) * (near * libm::exp(self.log_rate(latent)) + far);
        let own = dispersion_of(self.scatter, mean, latent.variance);
        // What is not known of a row scatters its count no more than all the rows' counts scatter.
        let most = own.max(self.remote_dispersion);
        let widened = ((1.0 + own) * libm::exp(latent.unmeasured) - 1.0).min(most);
        Counts::new(mean, near * widened + far * most)
    }
}

fn dispersion_of([a, b, c]: [f64; 3], mean: f64, latent_variance: f64) -> f64 {
    a / mean.max(1e-100) + b + c * latent_variance
}
