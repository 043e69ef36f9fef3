//! The column to predict, and the way from its units to the GP's and back.

use datafusion::arrow::array::ArrayRef;
use serde::{Deserialize, Serialize};

use super::numbers::{self, Kind, Wide};
use super::scale::Scale;
use crate::Result;

/// The inverse of a power goes on as a line from this many times the largest target, so that no mean explodes.
const CURVED_UP_TO: f64 = 3.0;
/// What is added to a target that can be zero before its logarithm is taken, over its mean.
const LOG_SHIFT: f64 = 0.1;

/// The option `transform`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Power {
    #[default]
    None,
    Sqrt,
    Log,
}

impl Power {
    pub(crate) const ALL: [Self; 3] = [Self::None, Self::Sqrt, Self::Log];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::None => "none",
            Self::Sqrt => "sqrt",
            Self::Log => "log",
        }
    }

    fn apply(self, value: f64) -> f64 {
        match self {
            Self::None => value,
            Self::Sqrt => value.max(0.0).sqrt(),
            Self::Log => value.ln(),
        }
    }

    /// The inverse and its slope.
    fn invert(self, value: f64) -> (f64, f64) {
        match self {
            Self::None => (value, 1.0),
            Self::Sqrt => (value.max(0.0).powi(2), 2.0 * value.max(0.0)),
            Self::Log => (value.exp(), value.exp()),
        }
    }
}

/// (power(target + shift) − centre) / spread.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Powered {
    power: Power,
    seen: Scale,
    shift: f64,
    centre: f64,
    spread: f64,
    /// Past this power of the target, the inverse is a line.
    curved_up_to: f64,
}

/// An increasing function of the target, whose values the GP models.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Transform {
    Standardise(Scale),
    Power(Powered),
}

impl Transform {
    /// For targets that are not negative. A power is only roughly standardised, until [`Self::standardised`].
    pub(crate) fn new(seen: Scale, power: Power) -> Self {
        if power == Power::None || seen.minimum() == seen.maximum() {
            return Self::Standardise(seen);
        }
        let shift = if power == Power::Log && seen.minimum() == 0.0 { LOG_SHIFT * seen.mean() } else { 0.0 };
        let [least, centre, greatest, curved_up_to] =
            [seen.minimum(), seen.mean(), seen.maximum(), CURVED_UP_TO * seen.maximum()]
                .map(|target| power.apply(target + shift));
        match greatest - least {
            spread if spread > 0.0 => {
                Self::Power(Powered { power, seen, shift, centre, spread, curved_up_to })
            }
            _ => Self::Standardise(seen),
        }
    }

    /// `mean` and `mean_square` are those of the targets as this transforms them.
    pub(crate) fn standardised(mut self, mean: f64, mean_square: f64) -> Self {
        if let (Self::Power(powered), variance @ 1e-20..) = (&mut self, mean_square - mean * mean) {
            powered.centre += mean * powered.spread;
            powered.spread *= variance.sqrt();
        }
        self
    }

    /// Makes zero of what this transformed to `mean`.
    pub(super) fn centre_on(&mut self, mean: f64) {
        match self {
            Self::Standardise(Scale { centre, spread, .. }) | Self::Power(Powered { centre, spread, .. }) => {
                *centre += on_grid(mean) * *spread
            }
        }
    }

    pub(crate) fn power(&self) -> Power {
        match self {
            Self::Standardise(_) => Power::None,
            Self::Power(powered) => powered.power,
        }
    }

    /// Where the training rows' targets lay, in their own units.
    pub(crate) fn seen(&self) -> &Scale {
        match self {
            Self::Standardise(seen) | Self::Power(Powered { seen, .. }) => seen,
        }
    }

    fn apply(&self, target: Wide) -> f64 {
        match self {
            Self::Standardise(scale) => on_grid(scale.standardise(target)),
            Self::Power(Powered { seen, .. }) => self.apply_to_measured(seen.measure(target)),
        }
    }

    /// For a target as its scale measures it.
    pub(crate) fn apply_to_measured(&self, measured: f64) -> f64 {
        on_grid(match self {
            Self::Standardise(scale) => scale.standardise_measured(measured),
            Self::Power(Powered { power, seen, shift, centre, spread, .. }) => {
                (power.apply(seen.restore(measured) + shift) - centre) / spread
            }
        })
    }

    /// The inverse is measured from this, so that errors keep their digits however large the target is.
    pub(crate) fn origin(&self) -> f64 {
        match self {
            Self::Standardise(scale) => scale.mean(),
            Self::Power(_) => 0.0,
        }
    }

    /// The target, less the origin, that is transformed to `value`.
    pub(crate) fn invert(&self, value: f64) -> f64 {
        match self {
            Self::Standardise(scale) => scale.spread() * value,
            Self::Power(Powered { power, shift, centre, spread, curved_up_to, .. }) => {
                let powered = centre + spread * value;
                let (curved, slope) = power.invert(powered.min(*curved_up_to));
                (curved + slope * (powered - curved_up_to).max(0.0) - shift).max(0.0)
            }
        }
    }

    /// One of the GP's units, in those in which people give the signal and the noise: the target's, at the centre.
    pub(crate) fn unit(&self) -> f64 {
        match self {
            Self::Standardise(scale) => scale.spread(),
            Self::Power(Powered { power, centre, spread, .. }) => spread * power.invert(*centre).1,
        }
    }
}

/// Rounds to a multiple of 2⁻³², so that a change of units gives the very same numbers.
fn on_grid(value: f64) -> f64 {
    const GRID: f64 = (1u64 << 32) as f64;
    (value * GRID).round() / GRID + 0.0
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Target {
    pub(crate) name: String,
    pub(crate) transform: Transform,
}

impl Target {
    pub(crate) fn seen(&self) -> &Scale {
        self.transform.seen()
    }

    pub(crate) fn transformed(&self, column: &ArrayRef) -> Result<Vec<Option<f64>>> {
        self.each(column, |value| self.transform.apply(value))
    }

    pub(crate) fn measured(&self, column: &ArrayRef) -> Result<Vec<Option<f64>>> {
        self.each(column, |value| self.seen().measure(value))
    }

    fn each(&self, column: &ArrayRef, map: impl Fn(Wide) -> f64) -> Result<Vec<Option<f64>>> {
        Ok(numbers::read(column, &self.name, Kind::Number)?
            .into_iter()
            .map(|value| value.map(&map))
            .collect())
    }
}
