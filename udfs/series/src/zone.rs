//! Between instants and the wall clock, both in seconds since 1970.

use chrono::{DateTime, FixedOffset, Offset, TimeZone};
use chrono_tz::Tz;
use serde::{Deserialize, Serialize};

pub(crate) const HOUR: f64 = 3600.0;
pub(crate) const DAY: f64 = 24.0 * HOUR;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum Zone {
    Fixed(FixedOffset),
    Named(Tz),
}

impl Default for Zone {
    fn default() -> Self {
        Self::Named(Tz::UTC)
    }
}

impl TryFrom<String> for Zone {
    type Error = String;

    fn try_from(name: String) -> Result<Self, String> {
        let zone = name.parse().map(Self::Named).ok().or_else(|| name.parse().map(Self::Fixed).ok());
        zone.ok_or_else(|| format!("there is no time zone `{name}`"))
    }
}

impl From<Zone> for String {
    fn from(zone: Zone) -> Self {
        match zone {
            Zone::Fixed(offset) => offset.to_string(),
            Zone::Named(zone) => zone.name().into(),
        }
    }
}

impl Zone {
    pub(crate) fn wall(self, instant: f64) -> f64 {
        let offset = match self {
            Self::Named(Tz::UTC) => return instant,
            Self::Fixed(offset) => offset,
            Self::Named(zone) => {
                let moment = DateTime::from_timestamp(instant.floor() as i64, 0).unwrap_or_default();
                zone.offset_from_utc_datetime(&moment.naive_utc()).fix()
            }
        };
        instant + f64::from(offset.local_minus_utc())
    }

    /// The first instant at which the clock shows `wall`, or if it skips that, the one an hour's change later.
    pub(crate) fn instant(self, wall: f64) -> f64 {
        let [before, after] = [wall - DAY, wall + DAY].map(|near| wall - (self.wall(near) - near));
        if self.wall(before) == wall || self.wall(after) != wall { before } else { after }
    }
}
