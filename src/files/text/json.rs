//! Reads the rows of JSON Lines, or of one JSON array of objects.

use std::borrow::Cow;
use std::fmt;
use std::io::{BufRead, BufReader, Read};

use serde::Deserialize;
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::failures::{MAX_LINE_BYTES, line_too_long};
use super::records::LineCounter;
use super::rows::{Cell, Naming, Origin, RowSink};
use crate::files::names::quoted;
use crate::files::options::ReadOptions;
use crate::foreign_text::json_reason;
use crate::{Error, Result};

/// Hands every object to the sink as a row.
pub(super) fn read(text: impl Read, options: &ReadOptions, sink: &mut dyn RowSink) -> Result<()> {
    let mut objects = Objects { text: BufReader::new(text), lines: LineCounter::default(), in_array: false };
    let mut object = Vec::new();
    // The row in which each column was last seen, to notice a repeated key.
    let mut last_seen = Vec::new();
    let mut row = 0_u64;
    while let Some(line) = objects.read(&mut object, &options.skip_lines)? {
        row += 1;
        let invalid = |error| Error::input(format!("line {line} is not valid JSON: {}", json_reason(&error)));
        let Members(members) = serde_json::from_slice(&object).map_err(invalid)?;
        if row == 1
            && !objects.in_array
            && is_whole_table(&members)
            && !objects.find_object(&options.skip_lines)?
        {
            return Err(Error::input(
                "it holds one JSON object for the whole table, as pandas' to_json writes it by default \
                 (orient='columns'); write one object a row, with orient='records'",
            ));
        }
        let mut values = Vec::with_capacity(members.len());
        for (Text(key), value) in &members {
            let column = sink.column(key, Naming::Written)?;
            last_seen.resize(last_seen.len().max(column + 1), 0);
            if std::mem::replace(&mut last_seen[column], row) == row {
                return Err(Error::input(format!("line {line} has the key {} twice", quoted(key))));
            }
            let value = value.get();
            let (text, origin) = match value.as_bytes()[0] {
                b'n' => continue,
                b'"' => (serde_json::from_str::<Text>(value).map_err(invalid)?.0, Origin::JsonText),
                b'[' | b'{' => (value.into(), Origin::JsonText),
                _ => (value.into(), Origin::Literal),
            };
            values.push((column, text, origin));
        }
        let cells: Vec<_> = values
            .iter()
            .map(|(column, text, origin)| Cell { column: *column, text, origin: *origin })
            .collect();
        sink.row(line, &cells)?;
    }
    Ok(())
}

/// Whether the members are columns, rows by their index, or `data` beside its description.
fn is_whole_table(members: &[(Text, &RawValue)]) -> bool {
    let holds_rows = |(Text(key), value): &(Text, &RawValue)| {
        key == "data"
            && value.get().strip_prefix('[').is_some_and(|rest| rest.trim_start().starts_with(['[', '{']))
    };
    members.iter().any(holds_rows)
        || (!members.is_empty() && members.iter().all(|(_, value)| value.get().starts_with(['[', '{'])))
}

/// Cuts the text into its top-level objects, whatever lines they are on.
struct Objects<R> {
    text: BufReader<R>,
    lines: LineCounter,
    in_array: bool,
}

impl<R: Read> Objects<R> {
    /// Puts the next object into `object`, and returns the line on which it starts.
    fn read(&mut self, object: &mut Vec<u8>, skip_lines: &[u64]) -> Result<Option<u64>> {
        if !self.find_object(skip_lines)? {
            return Ok(None);
        }
        let line = self.lines.line();
        let mut nesting = Nesting::default();
        object.clear();
        loop {
            let buffer = self.text.fill_buf()?;
            if buffer.is_empty() {
                return Err(cut_off(line));
            }
            let end = nesting.find_end(buffer);
            let length = end.unwrap_or(buffer.len());
            object.extend_from_slice(&buffer[..length]);
            self.lines.count(&buffer[..length]);
            self.text.consume(length);
            if object.len() > MAX_LINE_BYTES {
                return Err(Error::input(format!(
                    "{}, and that each row is an object of its own",
                    line_too_long(line)
                )));
            }
            if end.is_some() {
                if nesting.has_bare_word {
                    *object = quote_non_finite(object);
                }
                return Ok(Some(line));
            }
        }
    }

    fn find_object(&mut self, skip_lines: &[u64]) -> Result<bool> {
        loop {
            let line = self.lines.line();
            let buffer = self.text.fill_buf()?;
            match buffer.first() {
                None if self.in_array => return Err(cut_off(line)),
                None => return Ok(false),
                Some(_) if skip_lines.contains(&line) => {}
                Some(b'{') => return Ok(true),
                Some(b'[') if !self.in_array => self.in_array = true,
                Some(b']') if self.in_array => self.in_array = false,
                Some(b' ' | b'\t' | b'\r' | b'\n' | b',') => {}
                Some(_) => {
                    let found = String::from_utf8_lossy(buffer);
                    return Err(Error::input(format!(
                        "line {line}: a row must be a JSON object, not {}; fix the line, or leave it out with \
                         --skip-lines {line}",
                        quoted(found.lines().next().unwrap_or_default())
                    )));
                }
            }
            self.lines.count(&buffer[..1]);
            self.text.consume(1);
        }
    }
}

fn cut_off(line: u64) -> Error {
    Error::input(format!("line {line}: a bracket or quote is never closed; the file may have been cut off"))
}

#[derive(Default)]
struct Nesting {
    depth: usize,
    in_string: bool,
    escaped: bool,
    /// Perhaps `NaN` or `Infinity`.
    has_bare_word: bool,
}

impl Nesting {
    /// Moves past a byte, and says whether it is outside all strings.
    fn step(&mut self, byte: u8) -> bool {
        match byte {
            _ if self.escaped => self.escaped = false,
            b'\\' => self.escaped = self.in_string,
            b'"' => self.in_string = !self.in_string,
            _ => return !self.in_string,
        }
        false
    }

    /// How many of these bytes complete the object, if they do.
    fn find_end(&mut self, bytes: &[u8]) -> Option<usize> {
        for (index, &byte) in bytes.iter().enumerate() {
            match (self.step(byte), byte) {
                (true, b'{') => self.depth += 1,
                (true, b'}') if self.depth == 1 => return Some(index + 1),
                (true, b'}') => self.depth -= 1,
                (true, b'N' | b'I') => self.has_bare_word = true,
                _ => {}
            }
        }
        None
    }
}

/// Python writes `NaN` and `Infinity` bare, which JSON does not allow. `NaN` is its missing text too.
fn quote_non_finite(mut rest: &[u8]) -> Vec<u8> {
    let mut nesting = Nesting::default();
    let mut object = Vec::with_capacity(rest.len() + 8);
    while let Some(&byte) = rest.first() {
        let outside = nesting.step(byte);
        let words = [&b"NaN"[..], b"Infinity", b"-Infinity"];
        let word = words.into_iter().find(|word| outside && rest.starts_with(word));
        match word {
            Some(b"NaN") => object.extend(b"null"),
            Some(word) => object.extend([b"\"", word, b"\""].concat()),
            None => object.push(byte),
        }
        rest = &rest[word.map_or(1, <[u8]>::len)..];
    }
    object
}

#[derive(Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

/// An object's members in order, with each value as written, so that no digit is lost.
struct Members<'a>(Vec<(Text<'a>, &'a RawValue)>);

impl<'de> Deserialize<'de> for Members<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Members(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Members<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(member) = map.next_entry()? {
            self.0.push(member);
        }
        Ok(self)
    }
}
