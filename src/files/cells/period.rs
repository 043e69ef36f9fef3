//! Months, quarters and weeks, each read as its first day.

use std::ops::RangeInclusive;

use chrono::{NaiveDate, Weekday};

use super::date_parts::{full_year, is_digits, month_number};

/// Outside these, `1234-05` is more likely a part's number.
const YEARS: RangeInclusive<i32> = 1600..=2199;
const SEPARATORS: [char; 5] = [' ', '-', '/', '\'', '_'];

/// `2024-01`, `01/2024`, `Jan 2024`, `Jan-24`, `2024M01`, `2024Q1`, `Q1 2024`, `2024-W05`, or a week as
/// pandas writes it.
pub(super) fn first_day(text: &str) -> Option<NaiveDate> {
    if let Some((first, last)) = text.split_once('/').filter(|_| text.len() == 21) {
        let (first, last): (NaiveDate, NaiveDate) = (first.parse().ok()?, last.parse().ok()?);
        return ((last - first).num_days() == 6).then_some(first);
    }
    let year = |digits: &str| full_year(digits).filter(|year| is_digits(digits) && YEARS.contains(year));
    if let Some((digits, rest)) = text.split_at_checked(4)
        && let Some(year) = year(digits)
    {
        return within(year, rest.strip_prefix(SEPARATORS).or(rest.strip_prefix('年')).ok_or(rest));
    }
    let (rest, digits) = text.split_at(text.trim_end_matches(|last: char| last.is_ascii_digit()).len());
    let part = rest.trim_end_matches(SEPARATORS).trim_end_matches(['.', ',']);
    // `Jan 24` and `1/24` are as likely to be days.
    let is_year = digits.len() == 4
        || (!is_digits(part) && (rest.ends_with(['-', '\'']) || part.starts_with(['Q', 'q'])));
    within(year(digits).filter(|_| is_year)?, Ok(part))
}

/// `part` is an error if nothing sets it apart from the year, and then it must start with a letter.
fn within(year: i32, part: Result<&str, &str>) -> Option<NaiveDate> {
    let (Ok(text) | Err(text)) = part;
    let text = text.strip_suffix('月').unwrap_or(text);
    let number = |digits: &str| digits.parse::<u32>().ok().filter(|_| is_digits(digits) && digits.len() <= 2);
    let after = |letters: [char; 2]| number(text.strip_prefix(letters)?);
    if let Some(week) = after(['W', 'w']) {
        return NaiveDate::from_isoywd_opt(year, week, Weekday::Mon);
    }
    let quarter = after(['Q', 'q']).filter(|quarter| (1..=4).contains(quarter));
    let month = (quarter.map(|quarter| 3 * quarter - 2))
        .or_else(|| after(['M', 'm']))
        .or_else(|| number(text).filter(|_| part.is_ok()))
        .or_else(|| month_number(text));
    NaiveDate::from_ymd_opt(year, month?, 1)
}

/// `2011-12`, which may be a season or a fiscal year.
pub(in crate::files) fn could_be_two_years(text: &str) -> bool {
    let years =
        text.split_once(['-', '/']).map(|(first, second)| (first.parse::<u32>(), second.parse::<u32>()));
    matches!(years, Some((Ok(first), Ok(second))) if first % 100 + 1 == second && text.len() == 7)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_period_is_its_first_day() {
        let months = "2024-04|2024/4|04/2024|4-2024|Apr 2024|April, 2024|APR2024|Apr-24|Apr '24|2024 Apr|2024M04|2024年4月";
        let others = "2024Q2|2024-Q2|2024 q2|Q2 2024|Q2-24|2024-W14|2024-04-01/2024-04-07";
        for text in months.split('|').chain(others.split('|')) {
            assert_eq!(first_day(text), NaiveDate::from_ymd_opt(2024, 4, 1), "{text}");
        }
    }

    #[test]
    fn near_misses_are_no_periods() {
        for text in ["2024-13", "202404", "1234-05", "Apr 24", "4/24", "2024Q5", "2024-004", "2024", "é2024é"]
        {
            assert_eq!(first_day(text), None, "{text}");
        }
    }
}
