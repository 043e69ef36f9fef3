//! The columns beside the time, as the kernel sees them.

use dgp_tabular::{mean, quantile, root_mean_square};
use serde::{Deserialize, Serialize};

use crate::history::History;

/// In deviations, so that one wild value cannot swamp a kernel.
const FARTHEST: f64 = 10.0;
const MOST_ROWS: usize = 4000;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Input {
    /// Among a row's values.
    pub column: usize,
    /// A number's centre and deviation. A category has none.
    pub scale: Option<[f64; 2]>,
}

impl Input {
    pub(crate) fn measure(study: &[History], column: usize, is_category: bool) -> Self {
        let latest = |history: &'_ History| {
            Vec::from_iter((0..history.len()).rev().take(MOST_ROWS).map(|row| history.values(row)[column]))
        };
        let mut values: Vec<f64> = study.iter().flat_map(latest).filter(|value| !value.is_nan()).collect();
        if is_category || values.is_empty() {
            return Self { column, scale: (!is_category).then_some([0.0, 1.0]) };
        }
        values.sort_unstable_by(f64::total_cmp);
        let [low, high] = [0.01, 0.99].map(|share| quantile(&values, share));
        let calm = || values.iter().map(|value| if low < high { value.clamp(low, high) } else { *value });
        let centre = mean(calm());
        let spread = root_mean_square(calm().map(|value| value - centre));
        // A rare flag is a step of a few deviations, not of many.
        let spread = spread.max(0.25 * (calm().next_back().unwrap_or(0.0) - calm().next().unwrap_or(0.0)));
        Self { column, scale: Some([centre, if spread > 0.0 { spread } else { 1.0 }]) }
    }

    /// NaN where it is missing, or is a category without a level.
    pub(crate) fn read(&self, values: &[f64]) -> f64 {
        match (self.scale, values[self.column]) {
            (Some([centre, spread]), value) => ((value - centre) / spread).clamp(-FARTHEST, FARTHEST),
            (None, level) if level >= 0.0 => level,
            _ => f64::NAN,
        }
    }
}
