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
    /// A JSON number or boolean.
    JsonLiteral,
    /// A JSON string, or the JSON text of an array or object.
    JsonText,
}

impl Cell<'_> {
    /// The decimal mark of this cell in a column that otherwise has `usual`.
    pub(super) fn mark(&self, usual: DecimalMark) -> DecimalMark {
        if self.origin == Origin::JsonLiteral { DecimalMark::Point } else { usual }
    }

    /// Whether the user declared its spelling to mean "no value".
    pub(super) fn is_one_of(&self, null_values: &[String]) -> bool {
        !null_values.is_empty() && null_values.iter().any(|null| null.trim() == self.text.trim())
    }
}

pub(super) trait RowSink {
    /// The index of a column. One that the file did not name is dropped if it stays empty.
    fn column(&mut self, name: &str, named: bool) -> Result<usize>;

    /// Takes a row, which has each column at most once.
    fn row(&mut self, line: u64, cells: &[Cell]) -> Result<()>;

    /// Takes something that the user should know about the file.
    fn note(&mut self, level: Level, message: String);
}
