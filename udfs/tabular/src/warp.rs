//! Spreads a skewed column's values evenly, so that one length scale suits all of them.

use serde::{Deserialize, Serialize};

use crate::table::{mean, quantile, root_mean_square};
use crate::term::Term;

const PIECES: usize = 16;

/// The sum of a value's rank and the asinh of its robust score, each over its deviation.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Warp {
    knots: Term,
    ranks: Vec<f64>,
    median: f64,
    width: f64,
    asinh_weight: f64,
    /// Past the knots it goes on as steeply as the unwarped input, so that far values stay far.
    outer_slope: f64,
}

pub(crate) fn deviation(values: impl Iterator<Item = f64> + Clone) -> f64 {
    let centre = mean(values.clone());
    root_mean_square(values.map(|value| value - centre))
}

impl Warp {
    pub(crate) fn new(sorted: &[f64]) -> Option<Self> {
        let (knots, spread) = (Term::curve(0, sorted, PIECES), deviation(sorted.iter().copied()));
        if knots.points.len() < 4 {
            return None;
        }
        let rank = |knot: &f64| {
            (sorted.partition_point(|value| value < knot) + sorted.partition_point(|value| value <= knot))
                as f64
        };
        let mut ranks: Vec<f64> = knots.points.iter().map(rank).chain([0.0; 2]).collect();
        let rank_spread = deviation(sorted.iter().map(|&value| knots.place(value).read(&ranks)));
        ranks.iter_mut().for_each(|rank| *rank /= rank_spread);
        let [low, median, high] = [0.25, 0.5, 0.75].map(|share| quantile(sorted, share));
        let width = if high > low { (high - low) / 1.35 } else { spread };
        let asinh_weight =
            deviation(sorted.iter().map(|value| libm::asinh((value - median) / width))).recip();
        Some(Self { knots, ranks, median, width, asinh_weight, outer_slope: 2.0 / spread })
    }

    pub(crate) fn at(&self, value: f64) -> f64 {
        let points = &self.knots.points;
        let within = value.clamp(points[0], points[points.len() - 1]);
        self.knots.place(within).read(&self.ranks)
            + self.asinh_weight * libm::asinh((within - self.median) / self.width)
            + self.outer_slope * (value - within)
    }
}
