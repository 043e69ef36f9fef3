//! Times of day and durations, which both count nanoseconds from zero.

use chrono::Timelike;

use super::date::time_and_zone;
use super::date_parts::is_digits;

const SECOND: i64 = 1_000_000_000;
const MINUTE: i64 = 60 * SECOND;
const HOUR: i64 = 60 * MINUTE;
pub(in crate::files) const DAY: i64 = 24 * HOUR;
const UNITS: [(i64, &[&str]); 8] = [
    (7 * DAY, &["w", "week", "weeks"]),
    (DAY, &["d", "day", "days"]),
    (HOUR, &["h", "hr", "hrs", "hour", "hours"]),
    (MINUTE, &["m", "min", "mins", "minute", "minutes"]),
    (SECOND, &["s", "sec", "secs", "second", "seconds"]),
    (1_000_000, &["ms"]),
    (1_000, &["us", "µs"]),
    (1, &["ns"]),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::files) enum Form {
    /// A time of day, unless its column has durations.
    Clock,
    Duration,
    /// `45:30`, read as hours and minutes.
    LongClock,
    /// `5m`, which is a duration only among others.
    Letter,
}

#[derive(Clone, Copy, Debug)]
pub(in crate::files) struct Span {
    pub(in crate::files) nanoseconds: i64,
    pub(in crate::files) form: Form,
}

impl Span {
    /// Reads trimmed text: `9:30 PM`, `36:00:00`, `1 day, 2:00:00`, `-1 days +23:00:00`, `PT2H` or `1h 30m`.
    pub(in crate::files) fn parse(text: &str) -> Option<Self> {
        if !text.starts_with(|first: char| first.is_ascii_digit() || matches!(first, '-' | 'P')) {
            return None;
        }
        if let Some((time, "")) = time_and_zone(text).filter(|_| has_two_digit_minutes(text)) {
            let nanoseconds =
                i64::from(time.num_seconds_from_midnight()) * SECOND + i64::from(time.nanosecond());
            return Some(Self { nanoseconds, form: Form::Clock });
        }
        let (sign, rest) = text.strip_prefix('-').map_or((1, text), |rest| (-1, rest));
        let (nanoseconds, form) = match (rest.strip_prefix('P'), rest.rsplit_once(' ')) {
            (Some(iso), _) => (sign * iso_8601(iso)?, Form::Duration),
            // Python and pandas sign the days alone.
            (_, Some((days, clock))) if clock.contains(':') => {
                let clock = match clock.strip_prefix('-') {
                    Some(clock) => -long_clock(clock)?.0,
                    None => long_clock(clock.trim_start_matches('+'))?.0,
                };
                ((sign * amounts(days.trim_end_matches(','))?.0).checked_add(clock)?, Form::Duration)
            }
            _ => {
                let (nanoseconds, form) = if rest.contains(':') { long_clock(rest)? } else { amounts(rest)? };
                (sign * nanoseconds, form)
            }
        };
        Some(Self { nanoseconds, form })
    }
}

/// `16:9` is a ratio.
fn has_two_digit_minutes(text: &str) -> bool {
    text.split(':').skip(1).all(|part| part.get(..2).is_some_and(is_digits))
}

/// A number without a sign, times `unit`.
fn times(number: &str, unit: i64) -> Option<i64> {
    let (whole, fraction) = number.split_once('.').unwrap_or((number, "0"));
    if !is_digits(whole) || !is_digits(fraction) || fraction.len() > 9 {
        return None;
    }
    let part = fraction.parse::<i128>().ok()? * i128::from(unit) / 10_i128.pow(fraction.len() as u32);
    whole.parse::<i64>().ok()?.checked_mul(unit)?.checked_add(part as i64)
}

fn long_clock(text: &str) -> Option<(i64, Form)> {
    let (units, form): (&[i64], _) = match text.matches(':').count() {
        2 => (&[HOUR, MINUTE, SECOND], Form::Duration),
        1 if text.contains('.') => (&[MINUTE, SECOND], Form::Duration),
        1 => (&[HOUR, MINUTE], Form::LongClock),
        _ => return None,
    };
    let mut total = 0_i64;
    for (position, (part, &unit)) in text.split(':').zip(units).enumerate() {
        let amount = times(part, unit).filter(|amount| position == 0 || *amount < 60 * unit)?;
        total = total.checked_add(amount)?;
    }
    has_two_digit_minutes(text).then_some((total, form))
}

/// Numbers with units that get ever smaller.
fn amounts(mut text: &str) -> Option<(i64, Form)> {
    let (mut total, mut previous, mut form) = (0_i64, i64::MAX, None);
    while !text.is_empty() {
        let (number, rest) = text.split_at(text.find(char::is_alphabetic)?);
        let (name, rest) = rest.split_at(rest.find(|next: char| !next.is_alphabetic()).unwrap_or(rest.len()));
        let is_named = |names: &[&str]| names.iter().any(|known| known.eq_ignore_ascii_case(name));
        let (unit, _) = UNITS.iter().find(|(unit, names)| *unit < previous && is_named(names))?;
        total = total.checked_add(times(number.trim_end(), *unit)?)?;
        form = Some(if form.is_none() && name.len() == 1 { Form::Letter } else { Form::Duration });
        (previous, text) = (*unit, rest.trim_start_matches([' ', ',']));
    }
    Some((total, form?))
}

/// What follows the `P`. Months and years have no fixed length.
fn iso_8601(text: &str) -> Option<i64> {
    let (days, clock) = text.split_once('T').unwrap_or((text, ""));
    let (sign, days) = days.strip_prefix('-').map_or((1, days), |days| (-1, days));
    let part = |text: &str| if text.is_empty() { Some(0) } else { Some(amounts(text)?.0) };
    if !(days.is_empty() || (days.ends_with('D') && !days.contains('M')))
        || (days.is_empty() && clock.is_empty())
    {
        return None;
    }
    (sign * part(days)?).checked_add(part(clock)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_give_their_seconds() {
        for (text, seconds, form) in [
            ("17:15:00", 62_100.0, Form::Clock),
            ("9:30 PM", 77_400.0, Form::Clock),
            ("00:00:01.25", 1.25, Form::Clock),
            ("36:00:00", 129_600.0, Form::Duration),
            ("-01:30:00", -5400.0, Form::Duration),
            ("45:30", 163_800.0, Form::LongClock),
            ("1:02.5", 62.5, Form::Duration),
            ("0 days 02:00:00.5", 7200.5, Form::Duration),
            ("-1 days +23:00:00", -3600.0, Form::Duration),
            ("-1 day, 23:00:00", -3600.0, Form::Duration),
            ("-1 days -01:00:00", -90_000.0, Form::Duration),
            ("2 days", 172_800.0, Form::Duration),
            ("P1DT2H0M0S", 93_600.0, Form::Duration),
            ("-PT7200.5S", -7200.5, Form::Duration),
            ("P-1DT23H0M0S", -3600.0, Form::Duration),
            ("1h 30m", 5400.0, Form::Duration),
            ("45m", 2700.0, Form::Letter),
        ] {
            let span = Span::parse(text).unwrap_or_else(|| panic!("{text}"));
            assert_eq!((span.nanoseconds as f64 / 1e9, span.form), (seconds, form), "{text}");
        }
    }

    #[test]
    fn near_misses_are_no_spans() {
        for text in
            ["16:9", "1:75", "12", "-", "P", "PT", "P1M", "P3", "5 kg", "1m 2h", "9999999999 days", "1:é:"]
        {
            assert!(Span::parse(text).is_none(), "{text}");
        }
    }
}
