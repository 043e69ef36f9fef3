//! Years and months as dates and periods both spell them.

use chrono::Month;

/// Two-digit years below this are in the 2000s, as in POSIX.
const CENTURY_PIVOT: i32 = 69;

pub(super) fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

pub(super) fn full_year(digits: &str) -> Option<i32> {
    match (digits.len(), digits.parse().ok()?) {
        (4, year) => Some(year),
        (2, year) if year < CENTURY_PIVOT => Some(2000 + year),
        (2, year) => Some(1900 + year),
        _ => None,
    }
}

pub(super) fn month_number(name: &str) -> Option<u32> {
    let name = if name.eq_ignore_ascii_case("sept") { "sep" } else { name };
    Some(name.parse::<Month>().ok()?.number_from_month())
}
