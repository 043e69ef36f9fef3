//! The grammar of `COPY` to or from the client, with its options in either of PostgreSQL's styles.

use std::collections::HashMap;

use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

use super::layout::{Format, Layout};
use crate::server::failure::{Answer, Failure};
use crate::server::parameters::boolean;
use crate::server::words::Words;

const OPTIONS: [&str; 8] = ["format", "header", "delimiter", "null", "quote", "escape", "encoding", "freeze"];

pub(in crate::server) struct Transfer {
    pub(super) direction: Direction,
    pub(super) layout: Layout,
}

/// No columns stand for all.
pub(super) enum Direction {
    In { table: Vec<Token>, columns: Vec<String> },
    Out { table: Vec<Token>, columns: Vec<String> },
    Query(Vec<TokenWithSpan>),
}

impl Transfer {
    /// Nothing if the statement is another, such as a `COPY` to a file.
    pub(in crate::server) fn parse(tokens: &[TokenWithSpan]) -> Answer<Option<Self>> {
        let mut words = Words::new(tokens);
        if !words.take(&["COPY"]) {
            return Ok(None);
        }
        let (start, mut depth) = (words.rest, 0);
        let (subject, is_in) = loop {
            let subject = &start[..start.len() - words.rest.len()];
            if depth == 0 && words.take(&["FROM STDIN"]) {
                break (subject, true);
            } else if depth == 0 && words.take(&["TO STDOUT"]) {
                break (subject, false);
            }
            let Some(token) = words.next() else { return Ok(None) };
            depth += i32::from(*token == Token::LParen) - i32::from(*token == Token::RParen);
        };
        Ok(Some(Self { direction: direction(subject, is_in)?, layout: layout(options(words)?)? }))
    }
}

fn direction(subject: &[TokenWithSpan], is_in: bool) -> Answer<Direction> {
    let (table, rest) =
        subject.split_at(subject.iter().take_while(|token| token.token != Token::LParen).count());
    let inner = rest.get(1..rest.len().saturating_sub(1)).unwrap_or_default();
    if table.is_empty() {
        let misplaced = || Failure::syntax("expected a table after COPY, or a (query) before TO STDOUT");
        return (!is_in && !inner.is_empty()).then(|| Direction::Query(inner.to_vec())).ok_or_else(misplaced);
    }
    let (mut words, mut columns) = (Words::new(inner), Vec::new());
    while !words.rest.is_empty() {
        columns.push(words.name()?);
        words.take_token(&Token::Comma);
    }
    let table = table.iter().map(|token| token.token.clone()).collect();
    Ok(if is_in { Direction::In { table, columns } } else { Direction::Out { table, columns } })
}

fn options(mut words: Words) -> Answer<HashMap<String, String>> {
    words.take(&["WITH"]);
    let (is_list, mut options) = (words.take_token(&Token::LParen), HashMap::new());
    if is_list && words.rest.split_off_last().is_none_or(|last| last.token != Token::RParen) {
        return Err(Failure::syntax("expected the statement to end with COPY's options, in parentheses"));
    }
    while !words.rest.is_empty() {
        let name = words.name()?;
        if !is_list && ["csv", "binary"].contains(&name.as_str()) {
            options.insert("format".into(), name);
            continue;
        }
        words.take(&["AS"]);
        let value = match words.rest.first().map(|next| &next.token) {
            Some(
                Token::SingleQuotedString(text) | Token::EscapedStringLiteral(text) | Token::Number(text, _),
            ) => Some(text.clone()),
            Some(Token::Word(word)) if is_list => Some(word.value.clone()),
            _ => None,
        };
        options
            .insert(name, value.inspect(|_| words.rest = &words.rest[1..]).unwrap_or_else(|| "true".into()));
        words.take_token(&Token::Comma);
        if !options.keys().all(|name| OPTIONS.contains(&name.as_str())) {
            return Err(Failure::unsupported(format!(
                "COPY with a client takes only the options {}",
                OPTIONS.join(", ")
            )));
        }
    }
    Ok(options)
}

fn layout(options: HashMap<String, String>) -> Answer<Layout> {
    let invalid = |name: &str, advice: &str| Failure::new("22023", format!("COPY's {name} {advice}"));
    let format = match options.get("format").map(|name| name.to_lowercase()).as_deref() {
        None | Some("text") => Format::Text,
        Some("csv") => Format::Csv,
        Some("binary") => Format::Binary,
        Some(_) => return Err(invalid("format", "is text, csv or binary")),
    };
    if options.get("encoding").is_some_and(|name| !name.replace('-', "").eq_ignore_ascii_case("utf8")) {
        return Err(invalid("encoding", "can only be UTF8"));
    }
    let letter = |name: &str, usual: u8| match options.get(name).map(String::as_bytes) {
        None => Ok(usual),
        Some(&[byte]) if !b"\r\n".contains(&byte) => Ok(byte),
        Some(_) => Err(invalid(name, "is one ASCII character, and no line break")),
    };
    let (usual_delimiter, usual_null) = if format == Format::Csv { (b',', "") } else { (b'\t', "\\N") };
    let (delimiter, quote) = (letter("delimiter", usual_delimiter)?, letter("quote", b'"')?);
    if delimiter == quote || delimiter.is_ascii_alphanumeric() || b"\\.".contains(&delimiter) {
        return Err(invalid("delimiter", "cannot be a letter, a digit, a point, a backslash or the quote"));
    }
    let has_header = options.get("header").map_or(Some(false), |value| boolean(value));
    let has_header = has_header.filter(|has_header| !has_header || format != Format::Binary);
    Ok(Layout {
        format,
        has_header: has_header
            .ok_or_else(|| invalid("header", "is true or false, and not for the binary format"))?,
        delimiter,
        null: options.get("null").map_or(usual_null, String::as_str).into(),
        quote,
        escape: letter("escape", quote)?,
    })
}
