//! Which features get the part of a prediction that the surrogate misses.

use dgp_tabular::{Column, Table, root_mean_square};
use serde::{Deserialize, Serialize};

use crate::hybrids::Hybrids;

/// A miss of up to this many times the usual one is ordinary.
const ORDINARY: f64 = 2.0;
/// A feature that matters nowhere among the real rows may still move a prediction far from them.
const LEAST_SWAY: f64 = 0.05;

/// What the rows that the surrogate is fitted to have in one column.
#[derive(Serialize, Deserialize)]
struct Seen {
    /// A number's least and greatest values, or all of a category's.
    values: Vec<f64>,
    is_category: bool,
    has_missing: bool,
}

impl Seen {
    /// From 0 for a value like theirs, to 1.
    fn novelty(&self, value: f64) -> f64 {
        match self.values[..] {
            _ if value.is_nan() => f64::from(!self.has_missing),
            [low, high] if !self.is_category => {
                ((value - value.clamp(low, high)).abs() / (high - low)).min(1.0)
            }
            _ => f64::from(self.values.binary_search_by(|seen| seen.total_cmp(&value)).is_err()),
        }
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Remainder {
    seen: Vec<Seen>,
    /// For each feature, how much the misses depend on it. Detail that is too fine for the surrogate is lost if any of
    /// its features changes, so those get equal shares, as they do in a Shapley value.
    shares: Vec<f64>,
    /// And how much the model does.
    sways: Vec<f64>,
    /// The misses' root mean square, at rows that the surrogate was not fitted to.
    pub(crate) usual: f64,
}

impl Remainder {
    /// `misses` is what the surrogate leaves of the `outputs` at the hybrids.
    pub(crate) fn new(
        fitted: &Table,
        columns: &[Column],
        hybrids: &Hybrids,
        [outputs, misses]: [&[Vec<f64>]; 2],
    ) -> Self {
        let seen = |(column, kind): (usize, &Column)| {
            let (mut values, is_category) = (fitted.sorted(column), matches!(kind, Column::Category { .. }));
            let has_missing = values.len() < fitted.rows;
            values.dedup();
            if !is_category && values.len() > 2 {
                values.drain(1..values.len() - 1);
            }
            Seen { values, is_category, has_missing }
        };
        Self {
            seen: columns.iter().enumerate().map(seen).collect(),
            shares: hybrids.sensitivities(misses).into_iter().map(|square| square + 1e-30).collect(),
            sways: hybrids
                .sensitivities(outputs)
                .into_iter()
                .map(|square| square.sqrt() + LEAST_SWAY)
                .collect(),
            usual: root_mean_square(misses.iter().flat_map(|output| &output[hybrids.on_paths()]).copied()),
        }
    }

    pub(crate) fn features(&self) -> usize {
        self.shares.len()
    }

    /// The row with each number brought within those rows', beyond which the surrogate knows nothing.
    pub(crate) fn within_range(&self, row: &[f64]) -> Table {
        let clamped = |(seen, &value): (&Seen, &f64)| match seen.values[..] {
            [low, high] if !seen.is_category => value.clamp(low, high),
            _ => value,
        };
        Table { rows: 1, width: row.len(), cells: self.seen.iter().zip(row).map(clamped).collect() }
    }

    /// Adds a `row`'s `miss` to its contributions. What is more than ordinary goes to any values that are new.
    pub(crate) fn share_out(&self, row: &[f64], miss: f64, contributions: &mut [f64]) {
        let novel = self
            .sways
            .iter()
            .zip(&self.seen)
            .zip(row)
            .map(|((sway, seen), &value)| sway * seen.novelty(value));
        let novel = Vec::from_iter(novel);
        let most =
            if novel.iter().any(|weight| *weight > 0.0) { ORDINARY * self.usual } else { f64::INFINITY };
        let ordinary = miss.clamp(-most, most);
        for (amount, weights) in [(ordinary, &self.shares), (miss - ordinary, &novel)] {
            let total = weights.iter().sum::<f64>().max(f64::MIN_POSITIVE);
            contributions.iter_mut().zip(weights).for_each(|(own, weight)| *own += amount * (weight / total));
        }
    }
}
