//! Dates and timestamps in their usual spellings.

use chrono::{Month, NaiveDate, NaiveDateTime, NaiveTime, TimeDelta, Weekday};

use crate::files::options::DateOrder;

const LONGEST_SPELLING: usize = 64;
/// Two-digit years below this are in the 2000s, as in POSIX.
const CENTURY_PIVOT: i32 = 69;

/// A date and perhaps a time, whose day and month may not have been told apart yet.
#[derive(Clone, Copy, Debug)]
pub(in crate::files) struct Stamp<'a> {
    day: Day<'a>,
    pub(in crate::files) time: Option<NaiveTime>,
    /// Seconds east of UTC.
    pub(in crate::files) offset: Option<i64>,
    /// Spelt as ISO 8601, in UTC or with no zone.
    pub(in crate::files) plain: bool,
}

#[derive(Clone, Copy, Debug)]
enum Day<'a> {
    Known(NaiveDate),
    Unordered { parts: [&'a str; 3], dotted: bool },
}

impl<'a> Stamp<'a> {
    /// Reads trimmed text. It may still be no date in a given order: see [`Self::moment`].
    pub(in crate::files) fn parse(text: &'a str) -> Option<Self> {
        if !(6..=LONGEST_SPELLING).contains(&text.len()) {
            return None;
        }
        let (date, clock) = match text.find(':') {
            Some(colon) => {
                let before = text[..colon].trim_end_matches(|character: char| character.is_ascii_digit());
                (before.strip_suffix(['T', ' '])?.trim_end_matches([' ', ',']), Some(&text[before.len()..]))
            }
            None => (text, None),
        };
        let day = numeric_day(date).or_else(|| named_day(date).map(Day::Known))?;
        let (time, offset) = match clock {
            Some(clock) => time_and_offset(clock).map(|(time, offset)| (Some(time), offset))?,
            None => (None, None),
        };
        let iso = matches!(date.as_bytes(), [_, _, _, _, b'-', _, _, b'-', _, _]);
        Some(Self { day, time, offset, plain: iso && offset.unwrap_or(0) == 0 })
    }

    /// `20240131`, which is a date only in a column known to hold dates.
    pub(in crate::files) fn parse_compact(text: &str) -> Option<Self> {
        let date =
            (text.len() == 8 && is_digits(text)).then(|| calendar(&text[..4], &text[4..6], &text[6..]))??;
        Some(Self { day: Day::Known(date), time: None, offset: None, plain: false })
    }

    /// The instant, in UTC if the text has an offset.
    pub(in crate::files) fn moment(&self, order: DateOrder) -> Option<NaiveDateTime> {
        let date = match (self.day, order) {
            (Day::Known(date), _) => date,
            (Day::Unordered { parts: [day, month, year], .. }, DateOrder::Dmy)
            | (Day::Unordered { parts: [month, day, year], .. }, DateOrder::Mdy)
            | (Day::Unordered { parts: [year, month, day], .. }, DateOrder::Ymd) => {
                calendar(year, month, day)?
            }
        };
        let local = date.and_time(self.time.unwrap_or(NaiveTime::MIN));
        self.offset.map_or(Some(local), |offset| local.checked_sub_signed(TimeDelta::seconds(offset)))
    }

    pub(in crate::files) fn depends_on_order(&self) -> bool {
        matches!(self.day, Day::Unordered { .. })
    }

    /// `01.02.2024`: the countries that write dots put the day first.
    pub(in crate::files) fn is_dotted(&self) -> bool {
        matches!(self.day, Day::Unordered { dotted: true, .. })
    }

    /// `24/01/31`, which could as well begin with its year.
    pub(in crate::files) fn could_be_year_first(&self) -> bool {
        self.depends_on_order() && self.moment(DateOrder::Ymd).is_some()
    }
}

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

fn calendar(year: &str, month: &str, day: &str) -> Option<NaiveDate> {
    date_in_month(year, month.parse().ok()?, day)
}

fn date_in_month(year: &str, month: u32, day: &str) -> Option<NaiveDate> {
    let year = match (year.len(), year.parse().ok()?) {
        (4, year) => year,
        (2, year) if year < CENTURY_PIVOT => 2000 + year,
        (2, year) => 1900 + year,
        _ => return None,
    };
    NaiveDate::from_ymd_opt(year, month, day.parse().ok()?)
}

fn numeric_day(text: &str) -> Option<Day<'_>> {
    let separator = text.chars().find(|character| !character.is_ascii_digit())?;
    if separator == '年' {
        let (year, rest) = text.strip_suffix('日')?.split_once('年')?;
        let (month, day) = rest.split_once('月')?;
        return calendar(year, month, day).map(Day::Known);
    }
    let (first, rest) = text.split_once(separator)?;
    let (second, third) = rest.split_once(separator)?;
    let parts = [first, second, third];
    if !matches!(separator, '-' | '/' | '.') || !parts.into_iter().all(is_digits) {
        return None;
    }
    match (parts.map(str::len), separator) {
        ([4, 1..=2, 1..=2], _) => calendar(first, second, third).map(Day::Known),
        // Without the padding, `1.2.10` is more likely a version.
        ([1..=2, 1..=2, 4] | [2, 2, 2], _) | ([1..=2, 1..=2, 2], '/') => {
            Some(Day::Unordered { parts, dotted: separator == '.' })
        }
        _ => None,
    }
}

/// `31 Jan 2024`, `31-Jan-24`, `31JAN2024`, `Wednesday, January 31st, 2024`.
fn named_day(text: &str) -> Option<NaiveDate> {
    let mut month = None;
    let mut numbers = Vec::new();
    let mut rest = text;
    while !rest.is_empty() {
        let numeric = rest.starts_with(|character: char| character.is_ascii_digit());
        let in_token =
            |character: char| if numeric { character.is_ascii_digit() } else { character.is_alphabetic() };
        let (token, after) = rest.split_at(rest.find(|character| !in_token(character)).unwrap_or(rest.len()));
        let name = if token.eq_ignore_ascii_case("sept") { "sep" } else { token };
        if numeric {
            numbers.push(token);
        } else if let (None, Ok(named)) = (month, name.parse::<Month>()) {
            month = Some(named.number_from_month());
        } else if !matches!(token, "st" | "nd" | "rd" | "th") && token.parse::<Weekday>().is_err() {
            return None;
        }
        rest = after.trim_start_matches([' ', ',', '-', '/', '.']);
    }
    match numbers[..] {
        [year, day] if year.len() == 4 => date_in_month(year, month?, day),
        [day, year] => date_in_month(year, month?, day),
        _ => None,
    }
}

/// `9:30`, `09:30:15.250`, `9:30 PM`, each perhaps with a zone.
fn time_and_offset(text: &str) -> Option<(NaiveTime, Option<i64>)> {
    let in_clock = |character: char| character.is_ascii_digit() || matches!(character, ':' | '.' | ',');
    let (clock, rest) = text.split_at(text.find(|character| !in_clock(character)).unwrap_or(text.len()));
    let (clock, fraction) = clock.split_once(['.', ',']).unwrap_or((clock, ""));
    let (hour, clock) = clock.split_once(':')?;
    let (minute, second) = clock.split_once(':').or(fraction.is_empty().then_some((clock, "0")))?;
    let nanosecond = match fraction.len() {
        0 => 0,
        digits @ 1..=9 => fraction.parse::<u32>().ok()? * 10_u32.pow(9 - digits as u32),
        _ => return None,
    };

    let mut hour: u32 = hour.parse().ok()?;
    let mut zone = rest.trim_start();
    for (half, hours) in [("am", 0), ("pm", 12)] {
        if zone.get(..2).is_some_and(|start| start.eq_ignore_ascii_case(half)) && (1..=12).contains(&hour) {
            hour = hour % 12 + hours;
            zone = zone[2..].trim_start();
        }
    }
    let time = NaiveTime::from_hms_nano_opt(hour, minute.parse().ok()?, second.parse().ok()?, nanosecond)?;
    Some((time, if zone.is_empty() { None } else { Some(offset(zone)?) }))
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

#[cfg(test)]
mod tests {
    use super::DateOrder::{Dmy, Mdy, Ymd};
    use super::*;

    fn read(text: &str, order: DateOrder) -> Option<String> {
        Some(Stamp::parse(text)?.moment(order)?.to_string())
    }

    #[test]
    fn spellings_of_one_day_agree() {
        for (text, order) in [
            ("2024-01-31", Mdy),
            ("2024/1/31", Dmy),
            ("31/01/2024", Dmy),
            ("1/31/24", Mdy),
            ("24/01/31", Ymd),
            ("31.01.2024", Dmy),
            ("31 Jan 2024", Mdy),
            ("31-Jan-24", Mdy),
            ("31JAN2024", Mdy),
            ("Wednesday, January 31st, 2024", Dmy),
            ("2024年1月31日", Dmy),
        ] {
            assert_eq!(read(text, order).as_deref(), Some("2024-01-31 00:00:00"), "{text}");
        }
    }

    #[test]
    fn times_and_offsets_give_the_instant() {
        for (text, expected) in [
            ("2024-01-31T09:30:15.250Z", "2024-01-31 09:30:15.250"),
            ("2024-01-31 01:00:00+05:30", "2024-01-30 19:30:00"),
            ("2024-01-31 01:00:00 -0400", "2024-01-31 05:00:00"),
            ("1/31/2024 12:05 AM", "2024-01-31 00:05:00"),
            ("1/31/2024, 12:05:09 pm", "2024-01-31 12:05:09"),
            ("Wed, 31 Jan 2024 21:00:00 GMT", "2024-01-31 21:00:00"),
        ] {
            assert_eq!(read(text, Mdy).as_deref(), Some(expected), "{text}");
        }
    }

    #[test]
    fn near_misses_are_not_dates() {
        for text in
            ["2023-02-29", "1.2.10", "555-12-3456", "May 2024", "12:30:00", "2024-01-31 25:00", "é:é:é:é"]
        {
            assert_eq!(read(text, Dmy), None, "{text}");
        }
    }
}
