//! The basis functions of one column.

use crate::table::quantile;
use serde::{Deserialize, Serialize};

/// Past its knots a curve goes on along its line, and is back at zero within a few times this many ranges.
const REACH: f64 = 3.0;

/// A function of one column.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Term {
    pub column: usize,
    pub shape: Shape,
    /// In rising order.
    pub points: Vec<f64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Shape {
    /// Straight between the points, which are its knots.
    Curve,
    /// A level at each point, and one more for all other values.
    Levels,
}

/// Where a value lies: a `share` of the way from one weight to the next.
#[derive(Clone, Copy)]
pub(crate) struct Place {
    pub(crate) index: u32,
    pub(crate) share: f32,
}

impl Place {
    /// `weights` has [`Term::slots`] entries.
    pub(crate) fn read(self, weights: &[f64]) -> f64 {
        let pair = &weights[self.index as usize..][..2];
        pair[0] + f64::from(self.share) * (pair[1] - pair[0])
    }

    pub(crate) fn add(self, sums: &mut [f64], value: f64) {
        let pair = &mut sums[self.index as usize..][..2];
        let next = f64::from(self.share) * value;
        pair[0] += value - next;
        pair[1] += next;
    }
}

impl Term {
    /// A curve with up to `pieces` pieces of equally many of the `sorted` values, and shorter ones in the tails.
    pub fn curve(column: usize, sorted: &[f64], pieces: usize) -> Self {
        let mut points = sorted.to_vec();
        points.dedup();
        if points.len() > pieces + 1 {
            // A value that fills several pieces leaves the others to the rest.
            let runs = sorted.chunk_by(|a, b| a == b);
            let thinned: Vec<f64> =
                runs.flat_map(|run| run.iter().take(sorted.len() / pieces)).copied().collect();
            let tail = 0.25 / pieces as f64;
            let shares = (0..=pieces).map(|piece| piece as f64 / pieces as f64).chain([tail, 1.0 - tail]);
            points = shares.map(|share| quantile(&thinned, share)).collect();
            points.sort_unstable_by(f64::total_cmp);
            points.dedup();
        }
        Self { column, shape: Shape::Curve, points }
    }

    pub fn levels(column: usize, points: Vec<f64>) -> Self {
        Self { column, shape: Shape::Levels, points }
    }

    /// The number of its weights: one a point, one for a missing value, and one for any other level.
    pub(crate) fn slots(&self) -> usize {
        self.points.len() + 2
    }

    pub(crate) fn place(&self, value: f64) -> Place {
        let (points, at) =
            (&self.points, |index: usize, share: f64| Place { index: index as u32, share: share as f32 });
        if value.is_nan() {
            return at(points.len(), 0.0);
        }
        // A category's number is its position.
        if self.shape == Shape::Levels && points.get(value as usize) == Some(&value) {
            return at(value as usize, 0.0);
        }
        match (self.shape, points.partition_point(|point| *point <= value)) {
            (_, above @ 1..) if points[above - 1] == value => at(above - 1, 0.0),
            (Shape::Levels, _) => at(points.len(), 1.0),
            (Shape::Curve, 0) => at(0, 0.0),
            (Shape::Curve, above) if above == points.len() => at(above - 1, 0.0),
            (Shape::Curve, above) => {
                at(above - 1, (value - points[above - 1]) / (points[above] - points[above - 1]))
            }
        }
    }

    /// How far `value` lies past a curve's knots, in their range; negative below them.
    pub(crate) fn overshoot(&self, value: f64) -> f64 {
        match (self.shape, &self.points[..]) {
            (Shape::Curve, &[first, .., last]) if value < first || value > last => {
                ((value - value.clamp(first, last)) / (last - first)).clamp(-1e6, 1e6)
            }
            _ => 0.0,
        }
    }
}

/// What is left of a curve at an overshoot: 1 near the knots, and 0 far from them.
pub fn presence(overshoot: f64) -> f64 {
    libm::exp(-(overshoot / REACH).powi(4))
}
