//! Dates and timestamps in their usual spellings.

use chrono::{NaiveDate, NaiveDateTime, NaiveTime, Weekday};

use super::date_parts::{full_year, is_digits, month_number};
use super::period;
use super::zone::Zone;
use crate::files::options::DateOrder;

const LONGEST_SPELLING: usize = 80;

/// A date and perhaps a time, whose day and month may not have been told apart yet.
#[derive(Clone, Copy, Debug)]
pub(in crate::files) struct Stamp<'a> {
    day: Day<'a>,
    pub(in crate::files) time: Option<NaiveTime>,
    pub(in crate::files) zone: Option<Zone>,
    pub(in crate::files) spelling: Spelling,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::files) enum Spelling {
    /// ISO 8601, in UTC or with no zone.
    Plain,
    Common,
    /// With a zone's name, or a clock without colons. From here on, SQL may also use the column as text.
    Rare,
    /// A month, a quarter or a week.
    Period,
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
        Self::parse_iso(text)
            .or_else(|| Self::parse_day_and_clock(text))
            .or_else(|| Self::parse_without_colons(text))
            .or_else(|| Self::parse_year_last(text))
            .or_else(|| Some(Self::on(period::first_day(text)?, Spelling::Period)))
    }

    fn on(date: NaiveDate, spelling: Spelling) -> Self {
        Self { day: Day::Known(date), time: None, zone: None, spelling }
    }

    /// A short cut for what programs write.
    fn parse_iso(text: &str) -> Option<Self> {
        let number = |digits: &[u8]| {
            digits.iter().try_fold(0, |sum, digit| Some(10 * sum + char::from(*digit).to_digit(10)?))
        };
        let (date @ [_, _, _, _, b'-', _, _, b'-', _, _], clock) = text.as_bytes().split_first_chunk()?
        else {
            return None;
        };
        let time = match clock {
            [] => None,
            [b' ' | b'T', _, _, b':', _, _, b':', _, _] => Some(NaiveTime::from_hms_opt(
                number(&clock[1..3])?,
                number(&clock[4..6])?,
                number(&clock[7..])?,
            )?),
            _ => return None,
        };
        let date =
            NaiveDate::from_ymd_opt(number(&date[..4])? as i32, number(&date[5..7])?, number(&date[8..])?)?;
        Some(Self { time, ..Self::on(date, Spelling::Plain) })
    }

    fn parse_day_and_clock(text: &'a str) -> Option<Self> {
        let (date, clock) = split_at_clock(text)?;
        let day = numeric_day(date).or_else(|| named_day(date).map(Day::Known))?;
        let iso = matches!(date.as_bytes(), [_, _, _, _, b'-', _, _, b'-', _, _]);
        let stamp = Self {
            day,
            time: None,
            zone: None,
            spelling: if iso { Spelling::Plain } else { Spelling::Common },
        };
        clock.map_or(Some(stamp), |clock| stamp.at(clock))
    }

    /// `2024-01-31T09`, `20240131T093000Z`.
    fn parse_without_colons(text: &str) -> Option<Self> {
        let (date, clock) =
            text.split_once('T').or_else(|| text.split_once(' ').filter(|(date, _)| date.len() == 10))?;
        let Self { day: Day::Known(date), .. } =
            Self::parse_compact(date).or_else(|| Self::parse_iso(date))?
        else {
            return None;
        };
        let (digits, rest) =
            clock.split_at(clock.find(|next: char| !next.is_ascii_digit()).unwrap_or(clock.len()));
        let clock = match digits.len() {
            2 if rest.starts_with(':') => clock.into(),
            2 => format!("{digits}:00{rest}"),
            4 => format!("{}:{}{rest}", &digits[..2], &digits[2..]),
            6 => format!("{}:{}:{}{rest}", &digits[..2], &digits[2..4], &digits[4..]),
            _ => return None,
        };
        Self::on(date, Spelling::Rare).at(&clock)
    }

    /// `Wed Jan 31 09:30:00 EST 2024`.
    fn parse_year_last(text: &str) -> Option<Self> {
        let (rest, year) = text.rsplit_once(' ').filter(|(_, year)| year.len() == 4 && is_digits(year))?;
        let (day, clock) = split_at_clock(rest)?;
        let clock = clock?;
        Self::on(named_day(&format!("{day} {year}"))?, Spelling::Rare).at(clock)
    }

    fn at(self, clock: &str) -> Option<Self> {
        let (time, zone) = time_and_zone(clock)?;
        let zone = if zone.is_empty() { None } else { Some(Zone::parse(zone)?) };
        let spelling = match zone {
            None | Some(Zone::Offset(0)) => Spelling::Plain,
            Some(Zone::Offset(_)) => Spelling::Common,
            Some(_) => Spelling::Rare,
        };
        Some(Self { day: self.day, time: Some(time), zone, spelling: spelling.max(self.spelling) })
    }

    /// `20240131`, which is a date only in a column known to hold dates.
    pub(in crate::files) fn parse_compact(text: &str) -> Option<Self> {
        let date =
            (text.len() == 8 && is_digits(text)).then(|| calendar(&text[..4], &text[4..6], &text[6..]))??;
        Some(Self::on(date, Spelling::Common))
    }

    /// The instant, in UTC if the text has a zone.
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
        self.zone.map_or(Some(local), |zone| zone.to_utc(local))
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

/// The date, and the clock if there is a colon.
fn split_at_clock(text: &str) -> Option<(&str, Option<&str>)> {
    let Some(colon) = text.find(':') else { return Some((text, None)) };
    let before = text[..colon].trim_end_matches(|character: char| character.is_ascii_digit());
    Some((before.strip_suffix(['T', ' '])?.trim_end_matches([' ', ',']), Some(&text[before.len()..])))
}

fn calendar(year: &str, month: &str, day: &str) -> Option<NaiveDate> {
    date_in_month(year, month.parse().ok()?, day)
}

fn date_in_month(year: &str, month: u32, day: &str) -> Option<NaiveDate> {
    NaiveDate::from_ymd_opt(full_year(year)?, month, day.parse().ok()?)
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
        if numeric {
            numbers.push(token);
        } else if let (None, Some(named)) = (month, month_number(token)) {
            month = Some(named);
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

/// `9:30`, `09:30:15.250`, `9:30 PM`, and whatever follows.
pub(super) fn time_and_zone(text: &str) -> Option<(NaiveTime, &str)> {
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
    Some((time, zone))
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
            ("2024-01-31 09:30:00 EST", "2024-01-31 14:30:00"),
            ("Wed Jan 31 09:30:00 CET 2024", "2024-01-31 08:30:00"),
            ("2024-07-31 09:30 Europe/Berlin", "2024-07-31 07:30:00"),
            ("2024-07-31T09:30+02:00[Europe/Berlin]", "2024-07-31 07:30:00"),
            ("2024-01-31T09", "2024-01-31 09:00:00"),
            ("20240131T093000Z", "2024-01-31 09:30:00"),
            ("20240131T0930+0100", "2024-01-31 08:30:00"),
        ] {
            assert_eq!(read(text, Mdy).as_deref(), Some(expected), "{text}");
        }
    }

    #[test]
    fn near_misses_are_not_dates() {
        for text in [
            "2023-02-29",
            "1.2.10",
            "555-12-3456",
            "2024-01-31 09:30 CST",
            "12:30:00",
            "2024-01-31 25:00",
            "é:é:é:é",
        ] {
            assert_eq!(read(text, Dmy), None, "{text}");
        }
    }
}
