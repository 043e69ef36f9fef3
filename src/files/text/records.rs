//! Splits delimited text into records that know their line, and notices a quote left open.

use std::io::{self, Read};

use csv::StringRecord;

use super::failures::{MAX_LINE_BYTES, line_too_long};
use crate::files::names::quoted;
use crate::files::options::ReadOptions;
use crate::{Error, Result};

#[derive(Clone, Debug, Default)]
pub(super) struct Record {
    pub(super) cells: StringRecord,
    /// The line on which it starts, from 1.
    pub(super) line: u64,
    pub(super) starts_with_quote: bool,
    /// Known once it is aligned.
    pub(super) is_indented: bool,
    /// The start of a cell that ran over a line end and was not closed properly.
    open_quote: Option<String>,
    /// Whether its quotes make sense only if a backslash escapes them.
    pub(super) needs_backslash_escapes: bool,
}

impl Record {
    /// The parser forgives a stray quote by swallowing the rows after it, which must not go unseen.
    pub(super) fn check_quotes(&self) -> Result<()> {
        match &self.open_quote {
            _ if self.needs_backslash_escapes => Err(Error::input(format!(
                "line {} has a quote with a backslash before it; if the file escapes its quotes so, pass \
                 --backslash-escapes",
                self.line
            ))),
            None => Ok(()),
            Some(start) => Err(Error::input(format!(
                "line {}: the quote before {start} is never closed; close it, or pass --literal-quotes if \
                 the file's quotes are part of its text",
                self.line
            ))),
        }
    }

    /// Spaces and delimiters only. A lone `""` is not blank: it is a missing value in a single column.
    pub(super) fn is_blank(&self) -> bool {
        const END_OF_FILE: char = '\u{1a}';
        let nothing = self.cells.as_slice().chars().all(|c| c.is_whitespace() || c == END_OF_FILE);
        nothing && !(self.starts_with_quote && self.cells.len() == 1)
    }

    /// A comment, or a Markdown code fence. Only a record of the wrong width should be asked.
    pub(super) fn looks_like_comment(&self) -> bool {
        !self.starts_with_quote && ["#", "```"].iter().any(|mark| self.cells.as_slice().starts_with(mark))
    }

    /// For a record that was split at every space: makes cells of what lies between runs of `gap` or more.
    pub(super) fn align(&mut self, gap: usize) {
        let mut aligned = StringRecord::new();
        let words: Vec<_> = self.cells.iter().collect();
        for run in words.split(|word| word.is_empty()).filter(|run| !run.is_empty()) {
            if gap == 1 { aligned.extend(run) } else { aligned.push_field(&run.join(" ")) }
        }
        self.is_indented = words.first() == Some(&"");
        self.cells = aligned;
    }

    /// Undoes a space after each delimiter, which also hides the quotes that follow from the parser.
    pub(super) fn unpad(&mut self, delimiter: u8) {
        let mut unpadded = StringRecord::new();
        let mut cells = self.cells.iter();
        while let Some(cell) = cells.next() {
            let Some(opened) = cell.strip_prefix(" \"") else {
                unpadded.push_field(cell.strip_prefix(' ').unwrap_or(cell));
                continue;
            };
            let mut joined = opened.to_owned();
            while joined.matches('"').count() % 2 == 0
                && let Some(more) = cells.next()
            {
                joined.push(char::from(delimiter));
                joined.push_str(more);
            }
            match joined.trim_end().strip_suffix('"') {
                Some(inner) => unpadded.push_field(&inner.replace("\"\"", "\"")),
                None => unpadded.push_field(&format!("\"{joined}")),
            }
        }
        self.cells = unpadded;
    }
}

pub(super) struct Records<R> {
    parser: csv::Reader<Window<io::Chain<R, &'static [u8]>>>,
    lines: LineCounter,
    delimiter: u8,
    /// None if quotes are ordinary characters.
    escape: Option<u8>,
}

impl<R: Read> Records<R> {
    pub(super) fn new(text: R, delimiter: u8, options: &ReadOptions) -> Self {
        // The added line end lands inside the last cell if the file was cut off within quotes.
        let window = Window { text: text.chain(&b"\n"[..]), bytes: Vec::new(), offset: 0, used: 0 };
        let parser = csv::ReaderBuilder::new()
            .has_headers(false)
            .flexible(true)
            .quoting(!options.literal_quotes)
            .escape(options.backslash_escapes.then_some(b'\\'))
            .delimiter(delimiter)
            .buffer_capacity(64 << 10)
            .from_reader(window);
        let escape =
            (!options.literal_quotes).then_some(if options.backslash_escapes { b'\\' } else { b'"' });
        Self { parser, lines: LineCounter::default(), delimiter, escape }
    }

    /// Reads the next record into `record`, or returns false at the end.
    pub(super) fn read(&mut self, record: &mut Record) -> Result<bool> {
        let found = self.parser.read_record(&mut record.cells).map_err(|error| match error.into_kind() {
            csv::ErrorKind::Io(error) => Error::from(error),
            // The text is valid UTF-8 unless the limit cut it in the middle of a character.
            _ => line_too_long(self.lines.line()),
        })?;
        let end = self.parser.position().byte();
        let raw = self.parser.get_mut().take_until(end);
        let start = raw.iter().position(|byte| !matches!(byte, b'\r' | b'\n')).unwrap_or(raw.len());
        let (gap, raw) = raw.split_at(start);
        self.lines.count(gap);
        record.line = self.lines.line();
        if raw.len() + gap.len() > MAX_LINE_BYTES {
            return Err(line_too_long(record.line));
        }
        record.starts_with_quote = raw.first() == Some(&b'"');
        record.needs_backslash_escapes = self.escape == Some(b'"')
            && memchr::memchr_iter(b'\\', raw).any(|at| raw.get(at + 1) == Some(&b'"'))
            && badly_quoted(raw, self.delimiter, b'"').is_some();
        if memchr::memchr2(b'\n', b'\r', record.cells.as_slice().as_bytes()).is_some() {
            record.open_quote = match self.escape {
                Some(b'\\') => badly_quoted(raw, self.delimiter, b'\\').map(first_line),
                _ => open_quote(&record.cells, &String::from_utf8_lossy(raw)),
            };
            self.lines.count(raw);
        } else {
            record.open_quote = None;
            self.lines.count(&raw[raw.len().saturating_sub(2)..]);
        }
        Ok(found)
    }
}

fn open_quote(cells: &StringRecord, mut raw: &str) -> Option<String> {
    for cell in cells.iter().filter(|cell| cell.contains(['\r', '\n'])) {
        match raw.split_once(&format!("\"{}\"", cell.replace('"', "\"\""))) {
            Some((_, after)) => raw = after,
            None => return cell.split(['\r', '\n']).next().map(quoted),
        }
    }
    None
}

/// The text after the first opening quote that is never closed, or is closed before its cell ends.
fn badly_quoted(mut raw: &[u8], delimiter: u8, escape: u8) -> Option<&[u8]> {
    loop {
        if let Some(cell) = raw.strip_prefix(b"\"") {
            raw = cell;
            raw = loop {
                raw = match raw {
                    [] => return Some(cell),
                    [b'"', b'"', rest @ ..] => rest,
                    [b'"', rest @ ..] => break rest,
                    [first, _, rest @ ..] if *first == escape => rest,
                    [_, rest @ ..] => rest,
                };
            };
            if raw
                .iter()
                .find(|byte| **byte != b' ' || delimiter == b' ')
                .is_some_and(|next| ![delimiter, b'\r', b'\n'].contains(next))
            {
                return Some(cell);
            }
        }
        raw = &raw[memchr::memchr(delimiter, raw)? + 1..];
    }
}

fn first_line(text: &[u8]) -> String {
    quoted(String::from_utf8_lossy(text).lines().next().unwrap_or_default())
}

/// Counts line ends of all three kinds.
#[derive(Default)]
pub(super) struct LineCounter {
    ends: u64,
    after_return: bool,
}

impl LineCounter {
    pub(super) fn line(&self) -> u64 {
        self.ends + 1
    }

    pub(super) fn count(&mut self, bytes: &[u8]) {
        for &byte in bytes {
            if byte == b'\r' || (byte == b'\n' && !self.after_return) {
                self.ends += 1;
            }
            self.after_return = byte == b'\r';
        }
    }
}

/// Keeps the bytes of the record being parsed, and ends the text once they pass the limit.
struct Window<R> {
    text: R,
    bytes: Vec<u8>,
    /// Where `bytes` starts in the text.
    offset: u64,
    /// How many of `bytes` belong to finished records.
    used: usize,
}

impl<R> Window<R> {
    fn take_until(&mut self, end: u64) -> &[u8] {
        let start = std::mem::replace(&mut self.used, (end - self.offset) as usize);
        &self.bytes[start..self.used]
    }
}

impl<R: Read> Read for Window<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.bytes.drain(..self.used);
        self.offset += std::mem::take(&mut self.used) as u64;
        if self.bytes.len() > MAX_LINE_BYTES {
            return Ok(0);
        }
        let length = self.text.read(buffer)?;
        self.bytes.extend_from_slice(&buffer[..length]);
        Ok(length)
    }
}
