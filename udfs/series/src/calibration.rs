//! Error bars as backtests measured them: their size by the lead, and the weight of their tails.

use dgp_math::internal::normal_cdf;
use dgp_tabular::{mean, quantile};
use serde::{Deserialize, Serialize};

/// Quantiles are kept at the normal scores −4, −3.75, …, 4.
const SCORE_STEP: f64 = 0.25;
const STEPS_A_SIDE: i32 = 16;
/// In the size of the errors, none counts as larger than this.
const MOST_SCORE: f64 = 5.0;
/// The GP's own error bars count as this many independent errors in their size, and as the next in their tails.
const PRIOR_ERRORS: f64 = 4.0;
const PRIOR_TAIL_ERRORS: f64 = 50.0;
/// How much heavier than a normal's those tails are.
const TAIL_WEIGHT: f64 = 0.02;
const HEAVIEST_TAIL: f64 = 0.3;
/// A calm stretch says less of the next than a rough one does.
const TRUST_IN_CALM: f64 = 0.25;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Quantiles(Vec<f64>);

impl Quantiles {
    pub(crate) fn new(at: impl Fn(f64) -> f64) -> Self {
        Self((-STEPS_A_SIDE..=STEPS_A_SIDE).map(|step| at(f64::from(step) * SCORE_STEP)).collect())
    }

    /// The error that is as rare as a normal score. Past the last that is kept, it goes on as a normal would.
    pub(crate) fn at(&self, normal: f64) -> f64 {
        let middle = (self.0.len() / 2) as f64;
        let position = (normal / SCORE_STEP + middle).clamp(0.0, 2.0 * middle);
        let [low, high] =
            [position.floor(), position.ceil()].map(|at| self.0.get(at as usize).copied().unwrap_or(0.0));
        low + position.fract() * (high - low) + normal - (position - middle) * SCORE_STEP
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Calibration {
    /// A short lead and a long one, in steps, each with what multiplies the deviation there.
    factors: [[f64; 2]; 2],
    pub(crate) quantiles: Quantiles,
}

impl Calibration {
    /// From standardised `errors` with their leads. They are forecasts of `rows` rows in all, of so many `series`.
    pub(crate) fn measure(errors: &[(f64, f64)], horizon: usize, rows: f64, series: f64) -> Self {
        let edge = (horizon as f64 / 4.0).max(1.5);
        // Series share their shocks, so many tell less than their number suggests.
        let independent = rows / series.max(1.0).sqrt();
        let band = |is_long: bool| {
            let own = || errors.iter().filter(|(lead, _)| (*lead > edge) == is_long);
            let lead = if own().next().is_some() {
                mean(own().map(|(lead, _)| *lead))
            } else {
                [1.0, 2.0 * edge][usize::from(is_long)]
            };
            let square = mean(own().map(|(_, error)| error.abs().min(MOST_SCORE).powi(2)));
            let count = own().next().map_or(0.0, |_| independent / lead.max(1.0));
            let count = if square < 1.0 { count * TRUST_IN_CALM } else { count };
            [lead.max(1.0), ((count * square + PRIOR_ERRORS) / (count + PRIOR_ERRORS)).sqrt()]
        };
        let (short, long) = (band(false), band(true));
        let mut calibration =
            Self { factors: [short, [long[0], long[1].max(short[1])]], quantiles: Quantiles(Vec::new()) };

        let mut sizes: Vec<f64> =
            errors.iter().map(|(lead, error)| error.abs() / calibration.factor(*lead)).collect();
        sizes.sort_unstable_by(f64::total_cmp);
        let unit = mean(sizes.iter().map(|size| size.min(MOST_SCORE).powi(2))).sqrt().max(1e-9);
        let share = independent / (independent + PRIOR_TAIL_ERRORS);
        // Both tails are alike, since the bias of one stretch of time says little of the next.
        let size_at = |normal: f64| {
            let within = normal.min((2.0 * (rows / 4.0).max(1.0).ln()).sqrt());
            let measured = if sizes.is_empty() {
                within
            } else {
                quantile(&sizes, 2.0 * normal_cdf(within) - 1.0) / unit
            };
            // One change of level would otherwise make the tails of all that follows.
            let measured = measured.min(within * (1.0 + HEAVIEST_TAIL * within));
            share * (measured + normal - within)
                + (1.0 - share) * normal * (1.0 + TAIL_WEIGHT * normal * normal)
        };
        calibration.quantiles =
            Quantiles::new(|normal| if normal == 0.0 { 0.0 } else { size_at(normal.abs()).copysign(normal) });
        calibration
    }

    /// What multiplies the deviation at a lead. It never falls as the lead grows.
    pub(crate) fn factor(&self, lead: f64) -> f64 {
        let [[near, short], [far, long]] = self.factors;
        let share = ((lead.max(1.0) / near).ln() / (far / near).ln().max(1e-9)).clamp(-0.5, 1.25);
        short * (long / short).powf(share)
    }
}
