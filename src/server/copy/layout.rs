//! COPY's three formats, and how a row is written in those of text.

use bytes::Bytes;

/// The signature, no flags, and no extension.
pub(super) const BINARY_START: &[u8] = b"PGCOPY\n\xff\r\n\0\0\0\0\0\0\0\0\0";
/// The control characters that the text format writes as a backslash and a letter.
pub(super) const ESCAPES: [(u8, u8); 6] =
    [(8, b'b'), (12, b'f'), (b'\n', b'n'), (b'\r', b'r'), (b'\t', b't'), (11, b'v')];
/// A line that ends the data.
pub(super) const END_MARK: &[u8] = b"\\.";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Format {
    Text,
    Csv,
    Binary,
}

pub(in crate::server) struct Layout {
    pub(super) format: Format,
    pub(super) has_header: bool,
    pub(super) delimiter: u8,
    pub(super) null: String,
    pub(super) quote: u8,
    /// What stands before a quote within quotes.
    pub(super) escape: u8,
}

impl Layout {
    pub(super) fn line(&self, values: &[Option<Bytes>]) -> Vec<u8> {
        let mut line = Vec::new();
        for (position, value) in values.iter().enumerate() {
            line.extend((position > 0).then_some(self.delimiter));
            match value {
                None => line.extend(self.null.as_bytes()),
                Some(value) if self.format == Format::Csv => self.write_csv(value, &mut line),
                Some(value) => self.write_text(value, &mut line),
            }
        }
        line.push(b'\n');
        line
    }

    fn write_text(&self, value: &[u8], line: &mut Vec<u8>) {
        for &byte in value {
            match ESCAPES.iter().find(|escape| escape.0 == byte) {
                Some(&(_, letter)) => line.extend([b'\\', letter]),
                None if byte == b'\\' || byte == self.delimiter => line.extend([b'\\', byte]),
                None => line.push(byte),
            }
        }
    }

    fn write_csv(&self, value: &[u8], line: &mut Vec<u8>) {
        let is_special = |byte: &u8| [self.delimiter, self.quote, b'\n', b'\r'].contains(byte);
        if !(value == self.null.as_bytes() || value == END_MARK || value.iter().any(is_special)) {
            return line.extend(value);
        }
        line.push(self.quote);
        for &byte in value {
            line.extend((byte == self.quote || byte == self.escape).then_some(self.escape));
            line.push(byte);
        }
        line.push(self.quote);
    }
}
