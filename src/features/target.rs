//! The column to predict, and the way from its units to the GP's and back.

use datafusion::arrow::array::ArrayRef;
use serde::{Deserialize, Serialize};

use super::numbers::{self, Kind, Wide};
use super::scale::Scale;
use crate::Result;

/// An increasing function of the target, whose values the GP models.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Transform {
    Standardise(Scale),
}

impl Transform {
    fn apply(&self, target: Wide) -> f64 {
        match self {
            Self::Standardise(scale) => scale.standardise(target),
        }
    }

    /// The inverse is measured from this, so that errors keep their digits however large the target is.
    pub(crate) fn origin(&self) -> f64 {
        match self {
            Self::Standardise(scale) => scale.mean(),
        }
    }

    /// The target, less the origin, that is transformed to `value`.
    pub(crate) fn invert(&self, value: f64) -> f64 {
        match self {
            Self::Standardise(scale) => scale.spread() * value,
        }
    }

    /// The mean and the standard deviation of the inverse of a normal variable.
    pub(crate) fn invert_normal(&self, mean: f64, std: f64) -> (f64, f64) {
        match self {
            Self::Standardise(scale) => (self.invert(mean), scale.spread() * std),
        }
    }

    /// One of the GP's units, in those in which people give the signal and the noise.
    pub(crate) fn unit(&self) -> f64 {
        match self {
            Self::Standardise(scale) => scale.spread(),
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Target {
    pub(crate) name: String,
    pub(crate) transform: Transform,
}

impl Target {
    /// Where the training rows' targets lay, in their own units.
    pub(crate) fn seen(&self) -> &Scale {
        match &self.transform {
            Transform::Standardise(scale) => scale,
        }
    }

    /// Rounded to multiples of 2⁻³², so that a change of units gives the very same numbers.
    pub(crate) fn transformed(&self, column: &ArrayRef) -> Result<Vec<Option<f64>>> {
        const GRID: f64 = (1u64 << 32) as f64;
        let round = |value: Wide| (self.transform.apply(value) * GRID).round() / GRID + 0.0;
        Ok(numbers::read(column, &self.name, Kind::Number)?
            .into_iter()
            .map(|value| value.map(round))
            .collect())
    }
}
