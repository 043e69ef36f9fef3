//! From a series' targets to the standardised values that its GP models, and back.

use dgp_tabular::{mean, root_mean_square};
use serde::{Deserialize, Serialize};

/// With this many rows, a series' own deviation counts as much as the other series'. Fewer hardly show a season.
const BORROWED_ROWS: f64 = 6.0;
/// What is added to a target that can be zero before its logarithm is taken, over its mean.
const LOG_SHIFT: f64 = 0.1;
/// The inverse goes on as a line from this many times the largest target, so that no forecast explodes.
const CURVED_UP_TO: f64 = 10.0;
/// This many equal targets make a series flat.
const FLAT_ROWS: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Power {
    None,
    Sqrt,
    Log,
}

impl Power {
    fn apply(self, value: f64) -> f64 {
        match self {
            Self::None => value,
            Self::Sqrt => value.max(0.0).sqrt(),
            Self::Log => value.max(f64::MIN_POSITIVE).ln(),
        }
    }

    fn slope(self, value: f64) -> f64 {
        match self {
            Self::None => 1.0,
            Self::Sqrt => 0.5 / value.sqrt(),
            Self::Log => value.recip(),
        }
    }

    pub(crate) fn invert(self, value: f64) -> f64 {
        match self {
            Self::None => value,
            Self::Sqrt => value.max(0.0).powi(2),
            Self::Log => value.exp(),
        }
    }
}

/// What the series of a table have in common.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Norms {
    pub(crate) power: Power,
    /// Whether a series that was never negative will stay so.
    pub(crate) never_negative: bool,
    /// A usual series' deviation, over its level.
    pub(crate) variation: f64,
    /// Stands for the level of a series of zeros.
    pub(crate) least_level: f64,
}

/// (power(target + shift) − centre) / unit.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Scaling {
    pub(crate) power: Power,
    pub(crate) shift: f64,
    pub(crate) centre: f64,
    pub(crate) unit: f64,
    /// The target past which the inverse is a line.
    curved_up_to: f64,
    pub(crate) floor: f64,
    /// The mean size of the targets.
    pub(crate) level: f64,
    /// The series' own deviation, over its level.
    pub(crate) variation: f64,
    /// Whether it is taken to stay as it is.
    pub(crate) is_flat: bool,
    /// Whether so many targets are zero that the others are its events, however large.
    pub(crate) is_lumpy: bool,
}

impl Scaling {
    pub(crate) fn linear(centre: f64, unit: f64, floor: f64) -> Self {
        Self {
            power: Power::None,
            shift: 0.0,
            centre,
            unit,
            curved_up_to: f64::INFINITY,
            floor,
            level: unit,
            variation: 1.0,
            is_flat: false,
            is_lumpy: false,
        }
    }

    /// It is measured on the `recent` targets, and can take any down to the series' `least`.
    pub(crate) fn new(norms: Norms, least: f64, recent: &[f64]) -> Self {
        let greatest = recent.iter().copied().fold(f64::NEG_INFINITY, f64::max);
        let (is_constant, count) = (recent.iter().all(|target| *target == greatest), recent.len() as f64);
        let is_flat = is_constant && (recent.len() >= FLAT_ROWS || greatest == 0.0);
        let level = Some(mean(recent.iter().map(|target| target.abs()))).filter(|level| *level > 0.0);
        let zeros = recent.iter().filter(|target| **target == 0.0).count();
        let is_lumpy = 4 * zeros > recent.len();
        let power = match norms.power {
            // Under a power, the mean of rare events would rest on their variance.
            _ if least < 0.0 || is_flat || is_lumpy => Power::None,
            Power::Log if 10 * zeros > recent.len() => Power::Sqrt,
            power => power,
        };
        let level = level.unwrap_or(norms.least_level);
        let shift = if power == Power::Log && least == 0.0 { LOG_SHIFT * level } else { 0.0 };
        let powered = || recent.iter().map(|target| power.apply(target + shift));
        let centre = if is_constant { power.apply(greatest + shift) } else { mean(powered()) };
        let size = level * power.slope(level + shift);
        let variation = root_mean_square(powered().map(|value| (value - centre) / size))
            * (count / (count - 1.0).max(1.0)).sqrt();
        let own_share = (count - 1.0).powi(2) / ((count - 1.0).powi(2) + BORROWED_ROWS.powi(2));
        let blended = match variation > 0.0 {
            true => variation.powf(own_share) * norms.variation.powf(1.0 - own_share),
            false => norms.variation / count.sqrt(),
        };
        let floor = if least >= 0.0 && (norms.never_negative || power != Power::None) {
            0.0
        } else {
            f64::NEG_INFINITY
        };
        let curved_up_to = CURVED_UP_TO * greatest.max(level) + shift;
        Self {
            power,
            shift,
            centre,
            unit: size * blended,
            curved_up_to,
            floor,
            level,
            variation,
            is_flat,
            is_lumpy,
        }
    }

    pub(crate) fn apply(&self, target: f64) -> f64 {
        (self.power.apply(target + self.shift) - self.centre) / self.unit
    }

    pub(crate) fn invert(&self, value: f64) -> f64 {
        let (powered, bend) = (self.centre + self.unit * value, self.power.apply(self.curved_up_to));
        let target = match self.power {
            Power::None => powered,
            _ if powered > bend => self.curved_up_to + (powered - bend) / self.power.slope(self.curved_up_to),
            power => power.invert(powered),
        };
        (target - self.shift).max(self.floor)
    }

    /// The logarithm of the density of `targets` over that of their values. A zero stands for all that rounds to it.
    pub(crate) fn log_jacobian(&self, targets: &[f64]) -> f64 {
        let least = targets.iter().copied().filter(|target| *target > 0.0).fold(self.level, f64::min);
        targets
            .iter()
            .map(|target| (self.power.slope(target.max(0.25 * least) + self.shift) / self.unit).ln())
            .sum()
    }
}
