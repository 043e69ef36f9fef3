//! The sample that a model keeps, and what a plain model's importance is measured on.

use dgp_math::internal::{Blend, Combined, InstructionSet, Solver};
use dgp_math::{Expert, Hyperparameters};
use dgp_tabular::{Table, resampled};

use super::rows::Rows;
use crate::Result;
use crate::dataflow::Runner;
use crate::features::{Encoder, Shuffles};
use crate::model::{Residual, sample_rows};

/// The expert that stands in for a plain model has up to this many rows, and two thirds of the sample.
const STAND_IN_ROWS: usize = 1024;

/// Random training rows.
pub(super) struct Sampled {
    values: Table,
    weights: Vec<f64>,
    /// The same as a plain model's experts see them.
    points: Option<Expert>,
}

impl Sampled {
    /// The `rows` of a model that `adapts` hold values.
    pub(super) async fn new(runner: &Runner, rows: &Rows, encoder: &Encoder, adapts: bool) -> Result<Self> {
        let (width, mut values) = (encoder.width(), Table::new(encoder.width()));
        let sample = rows.sample(runner, sample_rows(width) as u64).await?;
        if adapts {
            let (noted, has_weights) = (sample.values(), encoder.observation.note_count() > 0);
            noted.each_row().for_each(|row| values.push(row[..width].iter().copied()));
            let weights = noted.each_row().map(|row| if has_weights { row[width] } else { 1.0 }).collect();
            return Ok(Self { values, weights, points: None });
        }
        let (points, dims) = (sample.expert(0..sample.len())?, rows.dims);
        values = encoder.values_at((0..points.rows()).map(|row| &points.x()[row * dims..][..dims]));
        let weights = (0..points.rows()).map(|row| points.noise().get(row).map_or(1.0, |noise| noise.weight));
        Ok(Self { values, weights: weights.collect(), points: Some(points) })
    }

    /// Each as often as its weight says.
    pub(super) fn kept(&self) -> Table {
        self.values.select(resampled(&self.weights))
    }

    /// For a plain model, few of which hold rows out: some rows as one expert on the others predicts them, shuffled too.
    pub(super) fn by_stand_in(&self, encoder: &Encoder, theta: &Hyperparameters) -> Result<Vec<Residual>> {
        let Some(points) = self.points.as_ref().filter(|points| points.rows() > 2) else {
            return Ok(Vec::new());
        };
        let (set, seen) = (InstructionSet::best(), STAND_IN_ROWS.min(2 * points.rows() / 3));
        let expert = Solver::new(set, &points.subset(&Vec::from_iter(0..seen)), theta)?.solved();
        let means = |values: &Table| -> Result<Vec<f64>> {
            let found =
                expert.predict(set, theta, &Blend::MEANS_ONLY, &encoder.inputs_at(values), values.rows)?;
            Ok(found.into_iter().map(|found| found.mean).collect())
        };
        let (features, mut held) = (encoder.features.len(), resampled(&self.weights[seen..]));
        let tries = Shuffles::affordable(features, points.dims());
        held.truncate(tries);
        let values = self.values.select(held.iter().map(|row| seen + row));
        let residual = |(row, mean): (&usize, f64)| {
            let noise_variance = theta.noise_std().powi(2);
            let prediction = Combined { mean, latent_variance: 0.0, noise_variance, unexplained: 0.0 };
            Residual::new(points.y()[seen + row], prediction, None)
        };
        let mut residuals = Vec::from_iter(held.iter().zip(means(&values)?).map(residual));
        let shuffles = Shuffles::new(encoder, &values, &self.kept(), tries, 0);
        for feature in 0..features {
            for (&row, mean) in shuffles.rows.iter().zip(means(&shuffles.of(feature))?) {
                residuals[row].shuffled.push(mean);
            }
        }
        Ok(residuals)
    }
}
