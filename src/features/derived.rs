//! Columns that are worked out from times: where each lies in its day, week and year, and the gap between two.

use dgp_tabular::Column;
use serde::{Deserialize, Serialize};

use super::convention::Convention;
use super::encoding::{Encoding, Feature};
use crate::files::TimeSort;

const DAY: f64 = 86_400.0;
const YEAR: f64 = 365.2425 * DAY;
/// Of more times than this, only these first ones have gaps.
const MOST_GAPPED: usize = 4;

/// Each names features by their position.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Derived {
    Hour(usize),
    /// From 0 for Monday.
    Weekday(usize),
    /// In days of a mean year.
    TimeOfYear(usize),
    /// In seconds.
    Gap(usize, usize),
}

/// From nanoseconds. A float rounds those, which must not move midnight to the day before.
pub(super) fn seconds(nanoseconds: f64) -> f64 {
    (nanoseconds / 1e6).round() / 1e3
}

impl Derived {
    /// Each cycle that a time's range shows twice, and the gaps.
    pub(super) fn all(features: &[Feature], has_hours: impl Fn(&Feature) -> bool) -> Vec<Self> {
        let (mut all, mut times) = (Vec::new(), Vec::new());
        for (at, feature) in features.iter().enumerate() {
            let Encoding::Time(scale) = &feature.encoding else { continue };
            let is_date = feature.convention != Some(Convention::Time(TimeSort::Span));
            let [first, last] = [scale.minimum(), scale.maximum()].map(seconds);
            let has_hours = has_hours(feature);
            let cycles = [
                (has_hours, DAY, Self::Hour(at)),
                (true, 7.0 * DAY, Self::Weekday(at)),
                (true, YEAR, Self::TimeOfYear(at)),
            ];
            let shown = cycles
                .into_iter()
                .filter(|&(exists, period, _)| is_date && exists && last - first >= 2.0 * period);
            all.extend(shown.map(|(.., cycle)| cycle));
            if times.len() < MOST_GAPPED {
                all.extend(
                    times
                        .iter()
                        .filter(|(_, other)| *other == is_date)
                        .map(|&(earlier, _)| Self::Gap(earlier, at)),
                );
                times.push((at, is_date));
            }
        }
        all
    }

    pub(super) fn sources(&self) -> [usize; 2] {
        match *self {
            Self::Hour(time) | Self::Weekday(time) | Self::TimeOfYear(time) => [time; 2],
            Self::Gap(from, to) => [from, to],
        }
    }

    pub(super) fn name(&self, features: &[Feature]) -> String {
        let [own, other] = self.sources().map(|source| &features[source].name);
        match self {
            Self::Hour(_) => format!("{own} (hour)"),
            Self::Weekday(_) => format!("{own} (weekday)"),
            Self::TimeOfYear(_) => format!("{own} (time of year)"),
            Self::Gap(..) => format!("{own} (gap to {other})"),
        }
    }

    /// Its time's own marker tells where it is missing.
    pub(super) fn column(&self) -> Column {
        let ends = match self {
            Self::Hour(_) => Some([0.0, 24.0]),
            Self::Weekday(_) => Some([0.0, 6.0]),
            Self::TimeOfYear(_) => Some([0.0, YEAR / DAY]),
            Self::Gap(..) => None,
        };
        Column::Number { ends, has_missing: false }
    }

    /// `row` begins with the features' values.
    pub(super) fn value(&self, features: &[Feature], row: &[f64]) -> f64 {
        let time = |at: usize| features[at].scale().map_or(f64::NAN, |scale| seconds(scale.restore(row[at])));
        match *self {
            Self::Hour(at) => time(at).rem_euclid(DAY) / 3600.0,
            // 1970 began on a Thursday.
            Self::Weekday(at) => ((time(at) / DAY).floor() + 3.0).rem_euclid(7.0),
            Self::TimeOfYear(at) => time(at).rem_euclid(YEAR) / DAY,
            Self::Gap(from, to) => time(to) - time(from),
        }
    }
}
