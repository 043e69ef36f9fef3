//! Numbers as programs, spreadsheets and accountants spell them.

use crate::files::options::DecimalMark;

const CURRENCIES: [char; 8] = ['$', '€', '£', '¥', '₹', '₩', '₽', '₺'];
const LONGEST_UNIT: usize = 8;
const SHORTEST_PHONE_NUMBER: usize = 7;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::files) enum Value {
    Integer(i64),
    Float(f64),
}

impl Value {
    pub(in crate::files) fn as_f64(self) -> f64 {
        match self {
            Self::Integer(value) => value as f64,
            Self::Float(value) => value,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(in crate::files) struct Number<'a> {
    pub(in crate::files) value: Value,
    /// A currency sign, a percent sign or a word such as `kg`; empty if there is none.
    pub(in crate::files) unit: &'a str,
    /// Nothing but a minus, digits, a decimal mark and an exponent.
    pub(in crate::files) plain: bool,
    /// Digits that a number would not preserve: leading zeros, a phone's plus, more than 64 bits.
    pub(in crate::files) code: bool,
}

pub(in crate::files) fn is_currency(unit: &str) -> bool {
    unit.starts_with(CURRENCIES)
}

/// Reads trimmed text. The result is never NaN, and infinite only if the text says so.
#[inline]
pub(in crate::files) fn parse(text: &str, mark: DecimalMark) -> Option<Number<'_>> {
    let bytes = text.as_bytes();
    // Dates and words, which fill whole columns.
    if let [_, _, _, b'0'..=b'9', b'-', b'0'..=b'9', ..]
    | [b'a'..=b'h' | b'j'..=b'z' | b'A'..=b'H' | b'J'..=b'Z', ..] = bytes
    {
        return None;
    }
    if let [b'0'..=b'9' | b'-', .., b'0'..=b'9'] | [b'0'..=b'9'] = bytes {
        let digits = if bytes[0] == b'-' { &bytes[1..] } else { bytes };
        if let Ok(value) = text.parse() {
            let code = digits.len() > 1 && digits[0] == b'0';
            return Some(Number { value: Value::Integer(value), unit: "", plain: true, code });
        }
        if let (DecimalMark::Point, Ok(value)) = (mark, text.parse::<f64>()) {
            let code = digits.len() > 18 && digits.iter().all(u8::is_ascii_digit);
            let number = Number { value: Value::Float(value), unit: "", plain: true, code };
            return value.is_finite().then_some(number);
        }
    }
    parse_decorated(text, mark)
}

fn parse_decorated(text: &str, mark: DecimalMark) -> Option<Number<'_>> {
    let bracketed = text.strip_prefix('(').and_then(|rest| rest.strip_suffix(')'));
    let (outer_sign, rest) = split_sign(bracketed.unwrap_or(text));
    if ["inf", "infinity"].iter().any(|word| word.eq_ignore_ascii_case(rest)) && bracketed.is_none() {
        let value = if matches!(outer_sign, None | Some('+')) { f64::INFINITY } else { f64::NEG_INFINITY };
        return Some(Number { value: Value::Float(value), unit: "", plain: true, code: false });
    }
    if !rest
        .starts_with(|first: char| first.is_numeric() || ".,".contains(first) || CURRENCIES.contains(&first))
    {
        return None;
    }
    let (unit, rest) = split_unit(rest);
    let (inner_sign, rest) = split_sign(rest);
    let (trailing_sign, rest) = rest.strip_suffix('-').map_or((None, rest), |rest| (Some('-'), rest));
    let mut signs = [bracketed.map(|_| '-'), outer_sign, inner_sign, trailing_sign].into_iter().flatten();
    let sign = signs.next();
    if signs.next().is_some() {
        return None;
    }

    let (digits, grouped) = ungroup(rest, mark)?;
    let whole = digits.bytes().all(|byte| byte.is_ascii_digit());
    let signed = if matches!(sign, None | Some('+')) { digits.clone() } else { format!("-{digits}") };
    let value = match signed.parse() {
        Ok(integer) => Value::Integer(integer),
        Err(_) => Value::Float(signed.parse().ok().filter(|value: &f64| value.is_finite())?),
    };
    let code = whole
        && (matches!(value, Value::Float(_))
            || (digits.len() > 1 && digits.starts_with('0'))
            || (sign == Some('+') && digits.len() >= SHORTEST_PHONE_NUMBER));
    let plain = !grouped && rest.is_ascii() && text.strip_prefix('-').unwrap_or(text) == rest;
    Some(Number { value, unit, plain, code })
}

fn split_sign(text: &str) -> (Option<char>, &str) {
    match text.strip_prefix(['+', '-', '\u{2212}', '\u{ff0d}']) {
        Some(rest) => (text.chars().next(), rest),
        None => (None, text),
    }
}

/// The unit, and what is left.
fn split_unit(text: &str) -> (&str, &str) {
    if let Some(rest) = text.strip_prefix(CURRENCIES) {
        return (&text[..text.len() - rest.len()], rest.trim_start());
    }
    if let Some(rest) = text.strip_suffix(CURRENCIES).or_else(|| text.strip_suffix('%')) {
        return (&text[rest.len()..], rest.trim_end());
    }
    let in_unit = |character: char| character.is_alphabetic() || "°²³/".contains(character);
    match text.rsplit_once(char::is_whitespace) {
        Some((rest, word)) if word.len() <= LONGEST_UNIT && word.chars().all(in_unit) => (word, rest),
        _ => ("", text),
    }
}

/// An unsigned number as Rust spells it, and whether it had thousands separators.
fn ungroup(text: &str, mark: DecimalMark) -> Option<(String, bool)> {
    let (decimal, thousands) = match mark {
        DecimalMark::Point => ('.', ','),
        DecimalMark::Comma => (',', '.'),
    };
    let mut digits = String::with_capacity(text.len());
    let mut separator = None;
    let mut group = 0;
    let mut in_whole_part = true;
    for character in text.chars().map(narrow) {
        match character {
            '0'..='9' => {
                digits.push(character);
                group += usize::from(in_whole_part);
            }
            'e' | 'E' | '+' | '-' => {
                digits.push(character);
                in_whole_part = false;
            }
            _ if character == decimal => {
                digits.push('.');
                in_whole_part = false;
            }
            _ if in_whole_part && (character == thousands || " \u{a0}\u{202f}'’".contains(character)) => {
                // Groups of two come before the last group in Indian numbers.
                let fits = match separator.replace(character) {
                    None => (1..=3).contains(&group) && !digits.starts_with('0'),
                    Some(earlier) => earlier == character && (group == 3 || (group == 2 && character == ',')),
                };
                if !fits {
                    return None;
                }
                group = 0;
            }
            _ => return None,
        }
    }
    let unsigned = !digits.starts_with(['+', '-']);
    (unsigned && (separator.is_none() || group == 3)).then_some((digits, separator.is_some()))
}

/// The ASCII twin of a full-width character.
fn narrow(character: char) -> char {
    match character {
        '\u{ff01}'..='\u{ff5e}' => char::from_u32(u32::from(character) - 0xfee0).unwrap_or(character),
        _ => character,
    }
}

#[cfg(test)]
mod tests {
    use super::DecimalMark::{Comma, Point};
    use super::*;

    #[test]
    fn spellings_give_their_value() {
        for (text, mark, expected) in [
            ("-12", Point, -12.0),
            ("1.5e3", Point, 1500.0),
            ("1,5E+03", Comma, 1500.0),
            (".5", Point, 0.5),
            ("5.", Point, 5.0),
            ("1,234", Point, 1234.0),
            ("1,234", Comma, 1.234),
            ("1.234.567,5", Comma, 1_234_567.5),
            ("1\u{a0}234,5", Comma, 1234.5),
            ("1'234.5", Point, 1234.5),
            ("12,34,567", Point, 1_234_567.0),
            ("\u{2212}3.5", Point, -3.5),
            ("($1,200.50)", Point, -1200.5),
            ("$-4", Point, -4.0),
            ("7.25-", Point, -7.25),
            ("12,5 €", Comma, 12.5),
            ("12.5%", Point, 12.5),
            ("80 m²", Point, 80.0),
            ("１２．５", Point, 12.5),
            ("-Inf", Point, f64::NEG_INFINITY),
        ] {
            assert_eq!(parse(text, mark).map(|number| number.value.as_f64()), Some(expected), "{text}");
        }
    }

    #[test]
    fn near_misses_are_not_numbers() {
        for text in [
            "",
            "-",
            "e5",
            "1e",
            "1,23",
            "0,123",
            "1234,567",
            "1,234 567",
            "1-2",
            "--1",
            "(-1)",
            "1e999",
            "NaN",
            "$",
        ] {
            assert!(parse(text, Point).is_none(), "{text}");
        }
        for text in ["31.01.2024", "10.0.0.1", "1.5", "1,2,3"] {
            assert!(parse(text, Comma).is_none(), "{text}");
        }
    }

    #[test]
    fn digits_that_a_number_would_lose_are_codes() {
        for mark in [Point, Comma] {
            for text in ["007", "+4915112345678", "12345678901234567890"] {
                assert!(parse(text, mark).unwrap().code, "{text}");
            }
            for text in ["0", "+5", "9223372036854775807"] {
                assert!(!parse(text, mark).unwrap().code, "{text}");
            }
        }
    }
}
