//! How the readers of each format hand over their rows.

use log::Level;

use crate::Result;
use crate::files::options::DecimalMark;

/// A cell that is present. Empty CSV cells and JSON nulls are simply left out of their row.
#[derive(Clone, Copy, Debug)]
pub(super) struct Cell<'a> {
    /// As [`RowSink::column`] numbered it.
    pub(super) column: usize,
    pub(super) text: &'a str,
    pub(super) origin: Origin,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Origin {
    Delimited,
    /// A number or a boolean in JSON or in a workbook.
    Literal,
    /// A JSON string, or the JSON text of an array or object.
    JsonText,
}

impl<'a> Cell<'a> {
    /// The decimal mark of this cell in a column that otherwise has `usual`.
    pub(super) fn mark(&self, usual: DecimalMark) -> DecimalMark {
        if self.origin == Origin::Literal { DecimalMark::Point } else { usual }
    }

    /// Without its padding.
    pub(super) fn trimmed(&self) -> &'a str {
        match self.text.as_bytes() {
            [b'!'..=b'~', .., b'!'..=b'~'] | [b'!'..=b'~'] => self.text,
            _ => self.text.trim(),
        }
    }
}

/// Where a column's name comes from. One that the file did not name is dropped if it stays empty.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Naming {
    Written,
    Position,
    /// It comes before the first name in the header, as a data frame's index does.
    Index,
}

pub(super) trait RowSink {
    /// The index of a column.
    fn column(&mut self, name: &str, naming: Naming) -> Result<usize>;

    /// Takes a row, which has each column at most once.
    fn row(&mut self, line: u64, cells: &[Cell]) -> Result<()>;

    /// Takes something that the user should know about the file.
    fn note(&mut self, level: Level, message: String);
}
