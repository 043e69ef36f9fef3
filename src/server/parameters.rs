//! Bound values as SQL literals.
//!
//! A literal can stand wherever dgp's SQL takes a value: in an expression, and also as a model's name, a
//! path or an option. It is made of tokens, so nothing in the value is ever read as SQL.

use std::fmt::Write;

use bytes::{Buf, Bytes};
use chrono::{NaiveDate, NaiveTime, TimeDelta};
use datafusion::sql::sqlparser::tokenizer::Token;
use pgwire::api::Type;

use super::failure::{Answer, Failure};
use super::wire::{Body, utf8};

/// The day from which binary dates and times count.
const EPOCH: NaiveDate = NaiveDate::from_ymd_opt(2000, 1, 1).unwrap();

/// The position of the parameter `$name`.
pub(super) fn position(name: &str) -> Option<usize> {
    usize::from(name.parse::<u16>().ok()?).checked_sub(1)
}

pub(super) fn literal(kind: &Type, value: Option<Bytes>, is_binary: bool) -> Answer<Vec<Token>> {
    let name = kind.name();
    let Some(value) = value else { return Ok(null(name)) };
    // An array type is named after its items, with an underscore in front.
    let Some(name) = name.strip_prefix('_') else {
        return if is_binary {
            scalar(name, &binary_as_text(name, value)?)
        } else {
            scalar(name, utf8(&value)?)
        };
    };
    let items = if is_binary { binary_items(name, Body(value))? } else { text_items(utf8(&value)?)? };
    let items =
        items.iter().map(|item| item.as_ref().map_or_else(|| Ok(null(name)), |item| scalar(name, item)));
    let items = items.collect::<Answer<Vec<_>>>()?.join(&Token::Comma);
    Ok([vec![Token::LBracket], items, vec![Token::RBracket]].concat())
}

/// A value of this type, for planning a statement before its real values are known.
pub(super) fn example(kind: &Type) -> Vec<Token> {
    if let Some(item) = kind.name().strip_prefix('_').and_then(named) {
        return [vec![Token::LBracket], example(&item), vec![Token::RBracket]].concat();
    }
    match arrow_type(kind.name()) {
        Some("Int64") => vec![number("1")],
        Some("Float64") => vec![number("0.5")],
        Some("Boolean") => vec![Token::make_keyword("FALSE")],
        Some("Utf8") => vec![quoted("0")],
        _ => null(kind.name()),
    }
}

/// Every built-in type has an oid below this.
const FIRST_USER_OID: u32 = 16384;

pub(super) fn built_in_types() -> impl Iterator<Item = Type> {
    (1..FIRST_USER_OID).filter_map(Type::from_oid)
}

pub(super) fn named(name: &str) -> Option<Type> {
    built_in_types().find(|kind| kind.name() == name)
}

fn arrow_type(name: &str) -> Option<&'static str> {
    Some(match name {
        "int2" | "int4" | "int8" | "oid" => "Int64",
        "float4" | "float8" => "Float64",
        "numeric" => "Decimal128(38, 10)",
        "bool" => "Boolean",
        "bytea" => "Binary",
        "date" => "Date32",
        "time" => "Time64(Microsecond)",
        "timestamp" => "Timestamp(Microsecond, None)",
        "timestamptz" => "Timestamp(Microsecond, Some(\"+00:00\"))",
        "interval" => "Interval(MonthDayNano)",
        "text" | "varchar" | "bpchar" | "name" | "json" => "Utf8",
        _ => return None,
    })
}

fn number(text: impl ToString) -> Token {
    Token::Number(text.to_string(), false)
}

fn quoted(text: &str) -> Token {
    Token::SingleQuotedString(text.into())
}

fn cast(value: Token, kind: &str) -> Vec<Token> {
    vec![
        Token::make_word("arrow_cast", None),
        Token::LParen,
        value,
        Token::Comma,
        quoted(kind),
        Token::RParen,
    ]
}

fn null(name: &str) -> Vec<Token> {
    let null = Token::make_keyword("NULL");
    arrow_type(name).map_or(vec![null.clone()], |kind| cast(null, kind))
}

fn invalid(name: &str) -> Failure {
    Failure::new("22P02", format!("the value is not a valid {name}"))
}

/// `text` is in PostgreSQL's text format.
fn scalar(name: &str, text: &str) -> Answer<Vec<Token>> {
    let token = match (name, arrow_type(name)) {
        (_, Some("Int64")) => number(text.trim().parse::<i64>().map_err(|_| invalid(name))?),
        ("float4" | "float8" | "numeric", _) => {
            let value = text.trim().parse::<f64>().map_err(|_| invalid(name))?;
            let digits = text.trim().trim_start_matches(['-', '+']);
            let scale = digits.split_once('.').map_or(0, |(_, fraction)| fraction.len());
            if name == "numeric" && digits.len() <= 38 && !digits.contains(char::is_alphabetic) {
                return Ok(cast(quoted(text.trim()), &format!("Decimal128(38, {scale})")));
            } else if !value.is_finite() {
                return Ok(cast(quoted(&value.to_string()), "Float64"));
            }
            number(format!("{value:?}"))
        }
        ("bool", _) => {
            Token::make_keyword(if boolean(text).ok_or_else(|| invalid(name))? { "TRUE" } else { "FALSE" })
        }
        ("bytea", _) => {
            Token::HexStringLiteral(text.strip_prefix("\\x").ok_or_else(|| invalid(name))?.into())
        }
        ("interval", Some(kind)) => return Ok(cast(quoted(&with_clock_in_words(text)), kind)),
        (_, None | Some("Utf8")) => quoted(text),
        (_, Some(kind)) => return Ok(cast(quoted(text), kind)),
    };
    Ok(vec![token])
}

pub(super) fn boolean(text: &str) -> Option<bool> {
    match text.trim().to_lowercase().as_str() {
        "t" | "true" | "1" | "y" | "yes" | "on" => Some(true),
        "f" | "false" | "0" | "n" | "no" | "off" => Some(false),
        _ => None,
    }
}

/// Arrow reads an interval's `-1:30:05` only as `-1 hours -30 minutes -05 seconds`.
pub(super) fn with_clock_in_words(interval: &str) -> String {
    let in_words = |word: &str| {
        if !word.contains(':') {
            return word.to_string();
        }
        let sign = if word.starts_with('-') { "-" } else { "" };
        let parts = word.trim_start_matches(['-', '+']).splitn(3, ':').zip(["hours", "minutes", "seconds"]);
        parts.map(|(amount, unit)| format!("{sign}{amount} {unit}")).collect::<Vec<_>>().join(" ")
    };
    interval.split_whitespace().map(in_words).collect::<Vec<_>>().join(" ")
}

pub(super) fn binary_as_text(name: &str, mut bytes: Bytes) -> Answer<String> {
    let (midnight, micros) = (EPOCH.and_time(NaiveTime::MIN), TimeDelta::microseconds);
    let text = match (name, bytes.len()) {
        ("bool", 1) => Some((bytes[0] != 0).to_string()),
        ("int2", 2) | ("int4", 4) | ("int8", 8) => Some(bytes.get_int(bytes.len()).to_string()),
        ("oid", 4) => Some(bytes.get_u32().to_string()),
        ("float4", 4) => Some(bytes.get_f32().to_string()),
        ("float8", 8) => Some(bytes.get_f64().to_string()),
        ("numeric", _) => Some(numeric_as_text(bytes)?),
        ("bytea", _) => Some(bytes.iter().fold("\\x".to_string(), |mut hex, byte| {
            write!(hex, "{byte:02x}").ok();
            hex
        })),
        ("date", 4) => {
            EPOCH.checked_add_signed(TimeDelta::days(bytes.get_i32().into())).map(|day| day.to_string())
        }
        ("time", 8) => Some((NaiveTime::MIN + micros(bytes.get_i64())).to_string()),
        ("timestamp" | "timestamptz", 8) => {
            midnight.checked_add_signed(micros(bytes.get_i64())).map(|at| at.to_string())
        }
        ("interval", 16) => {
            let (micros, days, months) = (bytes.get_i64(), bytes.get_i32(), bytes.get_i32());
            Some(format!("{months} months {days} days {micros} microseconds"))
        }
        ("uuid", _) => uuid::Uuid::from_slice(&bytes).ok().map(|id| id.to_string()),
        _ if name == "unknown" || arrow_type(name) == Some("Utf8") => Some(utf8(&bytes)?.into()),
        _ if arrow_type(name).is_some() => None,
        _ => return Err(Failure::unsupported(format!("dgp does not read binary {name}; send it as text"))),
    };
    text.ok_or_else(|| invalid(name))
}

/// A binary numeric is digits in base 10,000, after the power of the first, a sign and a scale.
fn numeric_as_text(mut bytes: Bytes) -> Answer<String> {
    let (count, first_power) = (bytes.try_get_u16()?, i32::from(bytes.try_get_i16()?));
    let (sign, scale) = (bytes.try_get_u16()?, bytes.try_get_u16()?);
    let sign = match sign {
        0 => "",
        0x4000 => "-",
        0xd000 => return Ok("Infinity".into()),
        0xf000 => return Ok("-Infinity".into()),
        _ => return Ok("NaN".into()),
    };
    let digits = (0..count).map(|_| bytes.try_get_u16()).collect::<Result<Vec<_>, _>>()?;
    let group = |power: i32| {
        let digit = usize::try_from(first_power - power).ok().and_then(|at| digits.get(at));
        format!("{:04}", digit.unwrap_or(&0))
    };
    let whole: String = (0..=first_power).rev().map(group).collect();
    let fraction: String = (1..=i32::from(scale.div_ceil(4))).map(|place| group(-place)).collect();
    let point = if scale > 0 { "." } else { "" };
    Ok(format!("{sign}{:0>1}{point}{}", whole.trim_start_matches('0'), &fraction[..scale.into()]))
}

fn nested() -> Failure {
    Failure::unsupported("an array must be one list of values, as in {1,2,3}")
}

pub(super) fn binary_items(name: &str, mut array: Body) -> Answer<Vec<Option<String>>> {
    let (dimensions, _flags_and_type) = (array.0.try_get_i32()?, array.0.try_get_i64()?);
    let (count, _lower_bound) = match dimensions {
        0 => (0, 0),
        1 => (array.0.try_get_i32()?, array.0.try_get_i32()?),
        _ => return Err(nested()),
    };
    (0..count).map(|_| array.value()?.map(|item| binary_as_text(name, item)).transpose()).collect()
}

pub(super) fn text_items(array: &str) -> Answer<Vec<Option<String>>> {
    let inner = array.trim().strip_prefix('{').and_then(|rest| rest.strip_suffix('}')).ok_or_else(nested)?;
    let mut letters = inner.chars().chain((!inner.is_empty()).then_some(','));
    let (mut items, mut item, mut in_quotes, mut was_quoted) = (Vec::new(), String::new(), false, false);
    while let Some(letter) = letters.next() {
        match letter {
            '\\' => item.extend(letters.next()),
            '"' => (in_quotes, was_quoted) = (!in_quotes, true),
            '{' if !in_quotes => return Err(nested()),
            ',' if !in_quotes => {
                items.push(match (std::mem::take(&mut item), std::mem::take(&mut was_quoted)) {
                    (text, true) => Some(text),
                    (text, false) => {
                        Some(text.trim().to_string()).filter(|text| !text.eq_ignore_ascii_case("null"))
                    }
                })
            }
            ' ' if !in_quotes && (was_quoted || item.is_empty()) => {}
            _ => item.push(letter),
        }
    }
    if in_quotes { Err(invalid("array")) } else { Ok(items) }
}
