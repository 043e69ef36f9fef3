//! Splits what a client has sent into rows of values.

use bytes::{Buf, Bytes};

use super::layout::{BINARY_START, END_MARK, ESCAPES, Format, Layout};
use crate::server::failure::{Answer, Failure};
use crate::server::wire::Body;

pub(super) type Record = Vec<Option<Bytes>>;

pub(super) struct Records<'a> {
    data: Body,
    layout: &'a Layout,
    columns: usize,
    rows: usize,
}

fn malformed(problem: impl std::fmt::Display) -> Failure {
    Failure::new("22P04", format!("COPY added nothing: {problem}"))
}

impl<'a> Records<'a> {
    pub(super) fn new(data: Bytes, layout: &'a Layout, columns: usize) -> Answer<Self> {
        let mut records = Self { data: Body(data), layout, columns, rows: 0 };
        if layout.format == Format::Binary {
            let (data, signed) = (&mut records.data, BINARY_START.len() - size_of::<u32>());
            if !data.0.starts_with(&BINARY_START[..signed]) {
                return Err(malformed("the data do not start as the binary format does"));
            }
            data.0.advance(signed);
            data.value().map_err(|_| malformed("the data end within their header"))?;
        } else {
            records.data.0.advance(if records.data.0.starts_with("\u{feff}".as_bytes()) { 3 } else { 0 });
            if layout.has_header {
                records.line().map_err(malformed)?;
            }
        }
        Ok(records)
    }

    fn binary(&mut self) -> Result<Option<Record>, &'static str> {
        const CUT: &str = "the data end within it";
        match self.data.0.try_get_i16().map_err(|_| CUT)? {
            -1 => Ok(None),
            count => {
                (0..count).map(|_| self.data.value().map_err(|_| CUT)).collect::<Result<_, _>>().map(Some)
            }
        }
    }

    fn line(&mut self) -> Result<Option<Record>, &'static str> {
        let data = &mut self.data.0;
        if let Some(rest) =
            data.strip_prefix(END_MARK).filter(|rest| matches!(rest.first(), None | Some(b'\r' | b'\n')))
        {
            let is_last = rest.trim_ascii().is_empty();
            return if is_last { Ok(None) } else { Err("it is the end mark \\., but more data follow") };
        }
        let mut record = Vec::with_capacity(self.columns);
        loop {
            let (value, length) = cell(self.layout, data)?;
            record.push((data[..length] != *self.layout.null.as_bytes()).then(|| value.into()));
            data.advance(length);
            match data.try_get_u8() {
                Ok(byte) if byte == self.layout.delimiter => {}
                Ok(b'\r') if data.first() == Some(&b'\n') => break data.advance(1),
                _ => break,
            }
        }
        Ok(Some(record))
    }
}

/// The value that `data` start with, and how many bytes it takes.
fn cell(layout: &Layout, data: &[u8]) -> Result<(Vec<u8>, usize), &'static str> {
    let (mut value, mut at, mut is_quoted) = (Vec::new(), 0, false);
    while let Some(&byte) =
        data.get(at).filter(|byte| is_quoted || ![layout.delimiter, b'\n', b'\r'].contains(byte))
    {
        at += 1;
        match (layout.format, data.get(at)) {
            (Format::Csv, Some(&next))
                if is_quoted && byte == layout.escape && [layout.quote, byte].contains(&next) =>
            {
                value.push(next);
                at += 1;
            }
            (Format::Csv, _) if byte == layout.quote => is_quoted = !is_quoted,
            (Format::Text, Some(_)) if byte == b'\\' => {
                let (meant, length) = unescaped(&data[at..]);
                value.push(meant);
                at += length;
            }
            _ => value.push(byte),
        }
    }
    if is_quoted { Err("a quote is never closed") } else { Ok((value, at)) }
}

/// The byte that the text after a backslash stands for, and how long that text is.
fn unescaped(text: &[u8]) -> (u8, usize) {
    let number = |start: usize, radix: u32| {
        let digits = text[start..].iter().take(3 - start).map_while(|byte| char::from(*byte).to_digit(radix));
        let (value, count) = digits.fold((0, 0), |(value, count), digit| (value * radix + digit, count + 1));
        (count > 0).then_some((value as u8, start + count))
    };
    let coded = if text[0] == b'x' { number(1, 16) } else { number(0, 8) };
    coded.unwrap_or_else(|| {
        (ESCAPES.iter().find(|escape| escape.1 == text[0]).map_or(text[0], |escape| escape.0), 1)
    })
}

impl Iterator for Records<'_> {
    type Item = Answer<Record>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.data.0.is_empty() {
            return None;
        }
        self.rows += 1;
        let record = if self.layout.format == Format::Binary { self.binary() } else { self.line() };
        let problem = match record {
            Ok(Some(record)) if record.len() == self.columns => return Some(Ok(record)),
            Ok(Some(record)) => format!("it has {} values for {} columns", record.len(), self.columns),
            Ok(None) => {
                self.data.0.clear();
                return None;
            }
            Err(problem) => problem.into(),
        };
        Some(Err(malformed(format!("row {}: {problem}", self.rows))))
    }
}
