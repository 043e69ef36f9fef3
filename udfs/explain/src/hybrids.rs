//! The rows about which a model is asked. A hybrid has some features from one real row, and the rest from another.

use std::ops::Range;

use dgp_math::internal::mix;
use dgp_tabular::{Column, Table};

use crate::effort::Effort;

/// A wide table has fewer hybrids, so that they hold no more numbers than this.
const MOST_NUMBERS: usize = 1 << 22;
/// The paths have about this many steps between them.
const STEPS: usize = 2048;
const FEWEST_PATHS: usize = 2;
/// One hybrid in this many has a feature set to any level, or anywhere in its range and this share past each end.
/// Real rows alone leave rare levels and thin tails unknown.
const STRAY: usize = 8;
const MARGIN: f64 = 0.1;
/// A number with no more values than this has no others.
const MOST_DISCRETE: usize = 16;

/// What the columns of a row are. The features come first, and then any that are derived from them.
#[derive(Clone)]
pub struct Layout {
    pub features: usize,
    pub columns: Vec<Column>,
    /// For each column, the one feature that it depends on, if there is only one.
    pub owners: Vec<Option<usize>>,
}

/// `0..count` in an order that only the `seed` decides.
pub fn shuffled(count: usize, seed: usize) -> Vec<usize> {
    let mut order = Vec::from_iter(0..count);
    order.sort_by_cached_key(|&item| mix(seed as i64, item as i64));
    order
}

/// The values that a stray feature may take.
fn strays(real: &Table, column: usize, kind: Column) -> Vec<f64> {
    let mut seen = real.sorted(column);
    seen.dedup();
    match (kind, &seen[..]) {
        (Column::Category { levels, .. }, _) => (0..levels).map(|level| level as f64).collect(),
        (_, [low, .., high]) if seen.len() > MOST_DISCRETE => {
            let at =
                |step: u8| low + (high - low) * ((1.0 + 2.0 * MARGIN) * f64::from(step) / 255.0 - MARGIN);
            (0..=u8::MAX).map(at).collect()
        }
        _ => seen,
    }
}

pub struct Hybrids {
    /// The real rows, then hybrids of them, then the paths. Its derived columns are for the caller to fill.
    pub table: Table,
    pub(crate) effort: Effort,
    pub(crate) real: usize,
    /// How many rows come before the paths.
    pub(crate) fitted: usize,
    /// A path leads from one real row to another, a feature at a time, in such an order.
    orders: Vec<Vec<usize>>,
}

impl Hybrids {
    /// `real` is not empty. Each size of a subset of the features is equally likely, as in a Shapley value.
    pub fn new(real: &Table, layout: &Layout, effort: Effort) -> Self {
        let features = layout.features;
        let draw = |number: usize, salt: i64, count: usize| mix(number as i64, -salt) as usize % count;
        let parents = |number: usize| [1, 2].map(|salt| real.row(draw(number, salt, real.rows)));
        let count = if features == 0 { 0 } else { effort.hybrids.min(MOST_NUMBERS / real.width) };
        let (mut table, strays) =
            (real.clone(), Vec::from_iter((0..features).map(|at| strays(real, at, layout.columns[at]))));
        for number in 0..count {
            let [from, to] = parents(number);
            let (mut row, taken) = (from.to_vec(), 1 + draw(number, 3, (features - 1).max(1)));
            shuffled(features, number)[..taken].iter().for_each(|&feature| row[feature] = to[feature]);
            let feature = draw(number, 4, features);
            if number % STRAY == 0 && !strays[feature].is_empty() {
                row[feature] = strays[feature][draw(number, 5, strays[feature].len())];
            }
            table.push(row);
        }
        let (fitted, mut orders) = (table.rows, Vec::new());
        for number in count..count + (STEPS / (features + 1)).max(FEWEST_PATHS) {
            let [from, to] = parents(number);
            let (mut row, order) = (from.to_vec(), shuffled(features, number));
            table.push(row.iter().copied());
            for &feature in &order {
                row[feature] = to[feature];
                table.push(row.iter().copied());
            }
            orders.push(order);
        }
        Self { table, effort, real: real.rows, fitted, orders }
    }

    pub(crate) fn on_paths(&self) -> Range<usize> {
        self.fitted..self.table.rows
    }

    /// For each feature, the mean square by which the `outputs`, each with a number a row, move when it alone changes.
    pub(crate) fn sensitivities(&self, outputs: &[Vec<f64>]) -> Vec<f64> {
        let features = self.orders[0].len();
        let mut squares = vec![0.0; features];
        for output in outputs {
            for (order, path) in self.orders.iter().zip(output[self.on_paths()].chunks(features + 1)) {
                for (&feature, step) in order.iter().zip(path.windows(2)) {
                    squares[feature] += (step[1] - step[0]).powi(2) / self.orders.len() as f64;
                }
            }
        }
        squares
    }
}
