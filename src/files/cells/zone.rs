//! Time zones: offsets, abbreviations and the names of regions.

use chrono::{NaiveDateTime, TimeDelta, TimeZone};
use chrono_tz::Tz;

/// The abbreviations with one usual meaning, by their minutes east of UTC.
const ABBREVIATIONS: [(i64, &[&str]); 19] = [
    (-600, &["HST"]),
    (-540, &["AKST"]),
    (-480, &["PST", "AKDT"]),
    (-420, &["MST", "PDT"]),
    (-360, &["MDT"]),
    (-300, &["EST", "CDT"]),
    (-240, &["EDT"]),
    (0, &["WET"]),
    (60, &["CET", "MEZ", "WEST", "WAT"]),
    (120, &["CEST", "MESZ", "EET", "SAST"]),
    (180, &["EEST", "MSK", "EAT"]),
    (480, &["AWST", "HKT", "SGT"]),
    (540, &["JST", "KST"]),
    (570, &["ACST"]),
    (600, &["AEST"]),
    (630, &["ACDT"]),
    (660, &["AEDT"]),
    (720, &["NZST"]),
    (780, &["NZDT"]),
];

#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::files) enum Zone {
    /// Seconds east of UTC, in digits or as `UTC`.
    Offset(i64),
    /// The same, from a name.
    Named(i64),
    Region(Tz),
    /// An abbreviation that is unknown, or that several zones share, as they do `CST` and `IST`.
    Unclear,
}

impl Zone {
    pub(super) fn parse(text: &str) -> Option<Self> {
        if let Some(seconds) = offset(text) {
            return Some(Self::Offset(seconds));
        }
        // Java, Go and browsers put a name after the offset.
        if let Some(seconds) = text.split_once([' ', '[']).and_then(|(digits, _)| offset(digits)) {
            return Some(Self::Named(seconds));
        }
        match ABBREVIATIONS.iter().find(|(_, names)| names.contains(&text)) {
            Some((minutes, _)) => Some(Self::Named(60 * minutes)),
            None if text.contains('/') => text.parse().ok().map(Self::Region),
            None if ["AM", "PM"].contains(&text) => None,
            None => ((2..=5).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_uppercase()))
                .then_some(Self::Unclear),
        }
    }

    /// None for an hour that a region's clocks skip or repeat.
    pub(super) fn to_utc(self, local: NaiveDateTime) -> Option<NaiveDateTime> {
        match self {
            Self::Offset(seconds) | Self::Named(seconds) => {
                local.checked_sub_signed(TimeDelta::seconds(seconds))
            }
            Self::Region(region) => Some(region.from_local_datetime(&local).single()?.naive_utc()),
            Self::Unclear => None,
        }
    }
}

fn offset(zone: &str) -> Option<i64> {
    let zone = ["UTC", "GMT", "Z", "z"].iter().find_map(|name| zone.strip_prefix(name)).unwrap_or(zone);
    if zone.is_empty() {
        return Some(0);
    }
    let digits = zone.strip_prefix(['+', '-'])?;
    let (hours, minutes) = match digits.split_once(':') {
        Some(parts) => parts,
        None if digits.len() == 4 => digits.split_at_checked(2)?,
        None => (digits, "0"),
    };
    let (hours, minutes): (u8, u8) = (hours.parse().ok()?, minutes.parse().ok()?);
    let seconds = i64::from(hours) * 3600 + i64::from(minutes) * 60;
    (hours < 24 && minutes < 60).then_some(if zone.starts_with('-') { -seconds } else { seconds })
}
