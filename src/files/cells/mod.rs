//! What one cell of a text file spells: a number, a time, a boolean or nothing.

pub(super) mod date;
mod date_parts;
pub(super) mod number;
pub(super) mod period;
pub(super) mod span;
pub(super) mod zone;

use std::borrow::Cow;
use std::collections::HashMap;

use unicode_normalization::UnicodeNormalization;

use self::date::Stamp;
use self::number::Value;
use self::span::Span;
use super::annotations::TimeSort;
use super::options::{DateOrder, DecimalMark};

const MISSING: [&str; 17] = [
    "na", "n/a", "n.a.", "nan", "-nan", "nat", "null", "none", "#n/a", "<na>", "\\n", "-", "--", "–", "—",
    "?", ".",
];

/// The words for "no value", for a model to keep.
pub(crate) fn missing_words() -> Vec<String> {
    MISSING.map(String::from).into()
}

/// Whether trimmed text is one of the usual ways to write "no value".
pub(crate) fn spells_missing(text: &str) -> bool {
    // Most cells end in a digit, and no spelling does.
    if text.len() > 4 || text.as_bytes().last().is_some_and(u8::is_ascii_digit) {
        return false;
    }
    text.is_empty() || MISSING.iter().any(|word| word.eq_ignore_ascii_case(text))
}

/// The category that a text stands for: the text without its padding and in one Unicode form, if any is left.
pub(crate) fn category(cell: &str) -> Option<Cow<'_, str>> {
    let text = Some(cell.trim()).filter(|text| !text.is_empty())?;
    Some(if text.is_ascii() { text.into() } else { text.nfkc().collect() })
}

/// The nanoseconds of a date, a time of day or a duration, if trimmed text is one whatever its column holds.
pub(crate) fn spelt_time(text: &str) -> Option<(i128, TimeSort)> {
    let Some(stamp) = Stamp::parse(text) else {
        return Some((Span::parse(text)?.nanoseconds.into(), TimeSort::Span));
    };
    let moment = match [DateOrder::Dmy, DateOrder::Mdy].map(|order| stamp.moment(order)) {
        [Some(day_first), Some(month_first)] if day_first != month_first => return None,
        [day_first, month_first] => day_first.or(month_first)?.and_utc(),
    };
    let nanoseconds =
        i128::from(moment.timestamp()) * 1_000_000_000 + i128::from(moment.timestamp_subsec_nanos());
    Some((nanoseconds, if stamp.zone.is_some() { TimeSort::Zoned } else { TimeSort::Local }))
}

/// One spelling for all the plain ways to write a number: `6` for `06`, `6.0` and `6,0`.
pub(crate) fn usual_spelling_of_number(text: &str) -> Option<String> {
    let unsigned = text.strip_prefix('+').unwrap_or(text);
    // A float would take two long codes for one.
    if date_parts::is_digits(unsigned) {
        return Some(
            Some(unsigned.trim_start_matches('0')).filter(|rest| !rest.is_empty()).unwrap_or("0").into(),
        );
    }
    let readings = [DecimalMark::Point, DecimalMark::Comma].map(|mark| number::parse(unsigned, mark));
    match readings[0].or(readings[1]).filter(|number| number.plain)?.value {
        Value::Integer(value) => Some(value.to_string()),
        Value::Float(value) => (value.abs() < 2f64.powi(53)).then(|| (value + 0.0).to_string()),
    }
}

/// The first two categories that differ only as typing slips do: in case, spaces, apostrophes or a full stop.
pub(crate) fn lookalikes<'a>(categories: impl IntoIterator<Item = &'a str>) -> Option<(&'a str, &'a str)> {
    let mut seen = HashMap::new();
    // `A` and `a` are more likely two codes.
    categories.into_iter().filter(|category| category.len() > 2).find_map(|category| {
        let letters = category.trim_end_matches('.').to_lowercase().replace([' ', '\'', '’'], "");
        seen.insert(letters, category).map(|earlier| (earlier, category))
    })
}

pub(crate) fn boolean(text: &str) -> Option<bool> {
    if text.eq_ignore_ascii_case("true") {
        Some(true)
    } else {
        text.eq_ignore_ascii_case("false").then_some(false)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn invisible_differences_make_no_new_category() {
        for cell in [" Saint Dié ", "Saint Die\u{301}", "Saint\u{a0}Dié", "Ｓaint Dié"] {
            assert_eq!(category(cell).as_deref(), Some("Saint Dié"), "{cell}");
        }
        assert_eq!(category(" "), None);
    }

    #[test]
    fn typing_slips_are_noticed_and_codes_are_not() {
        for slip in ["KING'S ROAD", "King’s Road", "King's Road."] {
            assert_eq!(lookalikes(["King's Road", "Mill", slip]), Some(("King's Road", slip)));
        }
        assert_eq!(lookalikes(["A", "a", "AB+", "AB-", "1.10", "11.0"]), None);
    }
}
