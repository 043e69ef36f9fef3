//! The kernel of a series. With τ the lag, M the Matérn 3/2 correlation, and r the distance between two rows' inputs:
//!
//! ```text
//! k = constant + line² t t′ + trend² M(τ/ℓ) + level² exp(−τ/ℓ₁) + short² exp(−τ/ℓ₂)
//!   + Σ seasons  s² M(2|sin(πτ/P)|/w) exp(−τ/drift) + shape² g g′
//!   + inputs² M(r) + linear² x·x′ + noise²
//! ```
//!
//! g is a season's shape in the other series, which is also the prior mean.

use std::f64::consts::PI;

use dgp_math::Error;
use serde::{Deserialize, Serialize};

pub const MOST_SEASONS: usize = 3;
pub(crate) const ROOT_3: f64 = 1.732_050_807_568_877_2;
/// The variance of the constant, which leaves a standardised series' mean free.
const CONSTANT: f64 = 4.0;

/// Where each hyperparameter's logarithm is. A length follows its amplitude, and a season has its width and its drift.
pub(crate) const NOISE: usize = 0;
pub(crate) const TREND: usize = 1;
pub(crate) const LEVEL: usize = 3;
pub(crate) const SHORT: usize = 5;
pub(crate) const SEASONS: usize = 7;
/// How many belong to the function of the lag.
pub(crate) const OF_LAG: usize = SEASONS + 3 * MOST_SEASONS;
pub(crate) const LINE: usize = OF_LAG;
pub(crate) const SHAPE: usize = LINE + 1;
pub(crate) const LINEAR: usize = LINE + 2;
pub(crate) const INPUTS: usize = LINE + 3;
pub(crate) const SCALES: usize = LINE + 4;

/// The trend, each season, and the inputs.
pub const PARTS: usize = MOST_SEASONS + 2;
pub(crate) type Parts = [f64; PARTS];

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Kernel {
    /// Of the seasons, in ticks.
    pub(crate) periods: Vec<f64>,
    /// For each season, its shape at even phases; or none.
    #[serde(default)]
    pub(crate) shapes: Vec<Vec<f64>>,
    /// The ticks over which the line rises by its amplitude. Without them there is no line.
    #[serde(default)]
    pub(crate) line: Option<f64>,
    /// For each input, whether only its being equal counts.
    #[serde(default)]
    pub(crate) categories: Vec<bool>,
    pub(crate) logs: Vec<f64>,
}

/// A term a²xxᵀ of a kernel.
pub(crate) struct Regressor {
    /// Where the logarithm of a is.
    pub(crate) amplitude: usize,
    pub(crate) part: usize,
    /// ax, row by row.
    pub(crate) values: Vec<f64>,
}

/// The hyperparameters themselves.
pub(crate) struct Lagged<'a> {
    values: [f64; OF_LAG],
    periods: &'a [f64],
}

impl Lagged<'_> {
    /// The covariance of each part at a lag, without the noise, and the derivatives of their sum.
    pub(crate) fn at(&self, lag: f64) -> (Parts, [f64; OF_LAG]) {
        let (mut parts, mut slopes, values) = ([0.0; PARTS], [0.0; OF_LAG], &self.values);
        let far = ROOT_3 * lag / values[TREND + 1];
        let decay = values[TREND].powi(2) * (-far).exp();
        parts[0] = CONSTANT + decay * (1.0 + far);
        (slopes[TREND], slopes[TREND + 1]) = (2.0 * decay * (1.0 + far), decay * far * far);
        for at in [LEVEL, SHORT] {
            let far = lag / values[at + 1];
            let term = values[at].powi(2) * (-far).exp();
            parts[0] += term;
            (slopes[at], slopes[at + 1]) = (2.0 * term, term * far);
        }
        for (season, period) in self.periods.iter().enumerate() {
            let at = SEASONS + 3 * season;
            let (apart, far) =
                (2.0 * ROOT_3 * (PI * (lag / period).fract()).sin() / values[at + 1], lag / values[at + 2]);
            let decay = values[at].powi(2) * (-apart - far).exp();
            let term = decay * (1.0 + apart);
            parts[1 + self.periods.iter().position(|first| first == period).unwrap_or(season)] += term;
            slopes[at..at + 3].copy_from_slice(&[2.0 * term, decay * apart * apart, term * far]);
        }
        // Numbers that are too small to be normal make all the arithmetic after them slow.
        slopes.iter_mut().filter(|slope| slope.abs() < 1e-100).for_each(|slope| *slope = 0.0);
        (parts, slopes)
    }
}

impl Kernel {
    /// Refuses one that does not suit rows with so many `inputs`.
    pub fn check(&self, inputs: usize) -> Result<(), Error> {
        let is_sound = self.periods.len() <= MOST_SEASONS
            && self.periods.iter().chain(&self.line).all(|ticks| *ticks > 0.0)
            && self.shapes.len() <= self.periods.len()
            && (self.categories.len(), self.logs.len()) == (inputs, SCALES + inputs);
        is_sound.then_some(()).ok_or_else(|| {
            Error::Invalid(format!(
                "the kernel needs at most {MOST_SEASONS} positive periods, {inputs} categories and {} logs",
                SCALES + inputs
            ))
        })
    }

    pub(crate) fn with_logs(&self, logs: &[f64]) -> Self {
        Self { logs: logs.to_vec(), ..self.clone() }
    }

    pub(crate) fn variance(&self, amplitude: usize) -> f64 {
        (2.0 * self.logs[amplitude]).exp()
    }

    pub(crate) fn lagged(&self) -> Lagged<'_> {
        Lagged { values: std::array::from_fn(|at| self.logs[at].exp()), periods: &self.periods }
    }

    fn shape(&self, season: usize, position: i64) -> f64 {
        let Some(shape) = self.shapes.get(season).filter(|shape| !shape.is_empty()) else { return 0.0 };
        let phase =
            (position as f64).rem_euclid(self.periods[season]) / self.periods[season] * shape.len() as f64;
        let [before, after] = [0, 1].map(|next| shape[(phase as usize + next) % shape.len()]);
        before + phase.fract() * (after - before)
    }

    /// The prior mean of each part.
    pub(crate) fn mean(&self, position: i64) -> Parts {
        std::array::from_fn(|part| if part == 0 { 0.0 } else { self.shape(part - 1, position) })
    }

    /// `centre` is the position at which the line is zero.
    pub(crate) fn regressors(&self, positions: &[i64], centre: i64) -> Vec<Regressor> {
        let regressor = |amplitude: usize, part: usize, value: &dyn Fn(i64) -> f64| {
            let size = self.logs[amplitude].exp();
            Regressor {
                amplitude,
                part,
                values: positions.iter().map(|&position| size * value(position)).collect(),
            }
        };
        let line = self.line.map(|ticks| regressor(LINE, 0, &|position| (position - centre) as f64 / ticks));
        let shapes = (0..self.shapes.len())
            .filter(|&season| !self.shapes[season].is_empty())
            .map(|season| regressor(SHAPE, 1 + season, &|position| self.shape(season, position)));
        line.into_iter().chain(shapes).collect()
    }
}
