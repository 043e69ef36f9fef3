//! From a row's values to the point that the experts see.

use serde::{Deserialize, Serialize};

use crate::additive::{Additive, Effect};
use crate::table::Table;
use crate::warp::Warp;

/// Inputs are kept within this, far past the reach of any kernel, so squares stay finite.
const FARTHEST: f64 = 1e12;
/// Levels that keep less of their estimates than this are mostly the noise of their own rows, which experts
/// would take for a signal.
const RELIABLE: f64 = 0.7;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Input {
    /// A missing number is the centre.
    Number {
        column: usize,
        warp: Option<Warp>,
        centre: f64,
        spread: f64,
    },
    Indicator {
        column: usize,
        level: usize,
    },
    Missing {
        column: usize,
    },
    /// What one of the summary's effects gives a category.
    Effect {
        column: usize,
        effect: usize,
        spread: f64,
    },
    /// The sum of the summary's reliable effects.
    Summary {
        spread: f64,
    },
}

impl Input {
    pub fn column(&self) -> Option<usize> {
        match *self {
            Self::Number { column, .. }
            | Self::Indicator { column, .. }
            | Self::Missing { column }
            | Self::Effect { column, .. } => Some(column),
            Self::Summary { .. } => None,
        }
    }

    /// Whether both stand for the same thing, if not on the same scale.
    pub fn is_like(&self, other: &Self) -> bool {
        match self {
            Self::Indicator { .. } => self == other,
            _ => {
                std::mem::discriminant(self) == std::mem::discriminant(other)
                    && self.column() == other.column()
            }
        }
    }

    fn at(&self, row: &[f64], summary: &Additive) -> f64 {
        match *self {
            Self::Number { column, .. } if row[column].is_nan() => 0.0,
            Self::Number { column, ref warp, centre, spread } => {
                (warp.as_ref().map_or(row[column], |warp| warp.at(row[column])) - centre) / spread
            }
            Self::Indicator { column, level } => f64::from(row[column] == level as f64),
            Self::Missing { column } => f64::from(row[column].is_nan()),
            Self::Effect { column, effect, spread } => summary.effects[effect].at(row[column]) / spread,
            Self::Summary { spread } => reliable_sum(summary, row) / spread,
        }
    }
}

pub(crate) fn is_reliable(effect: &Effect) -> bool {
    effect.reliability >= RELIABLE
}

pub(crate) fn reliable_sum(summary: &Additive, row: &[f64]) -> f64 {
    summary
        .effects
        .iter()
        .filter(|effect| is_reliable(effect))
        .map(|effect| effect.at(row[effect.term.column]))
        .sum()
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Inputs {
    pub list: Vec<Input>,
    /// An additive fit of the target, if an input needs one.
    summary: Additive,
}

impl Inputs {
    pub fn new(list: Vec<Input>, summary: &Additive) -> Self {
        let is_needed =
            list.iter().any(|input| matches!(input, Input::Effect { .. } | Input::Summary { .. }));
        Self {
            list,
            summary: if is_needed { summary.clone().without_variances() } else { Additive::default() },
        }
    }

    pub fn has_summary(&self) -> bool {
        !self.summary.effects.is_empty()
    }

    /// The rows' points, one after another.
    pub fn points(&self, table: &Table) -> Vec<f64> {
        let mut x = Vec::with_capacity(table.rows * self.list.len());
        for row in table.each_row() {
            x.extend(self.list.iter().map(|input| input.at(row, &self.summary).clamp(-FARTHEST, FARTHEST)));
        }
        x
    }
}
