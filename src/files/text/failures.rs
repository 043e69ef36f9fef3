//! The limits of a text file, and the errors that every reader may give.

use crate::{Error, ErrorKind};

pub(super) const MAX_LINE_BYTES: usize = 16 << 20;
pub(super) const MAX_COLUMNS: usize = 20_000;

pub(super) fn line_too_long(line: u64) -> Error {
    Error::input(format!(
        "line {line} is longer than the limit of {} MiB; check for a quote or bracket that is never closed",
        MAX_LINE_BYTES >> 20
    ))
}

pub(super) fn too_many_columns() -> Error {
    Error::input(format!(
        "it has more columns than the limit of {MAX_COLUMNS}; check that each row is on its own line"
    ))
}

pub(super) fn cancelled() -> Error {
    Error::new(ErrorKind::Cancelled, "reading was cancelled")
}

pub(super) fn changed() -> Error {
    Error::failed("it changed while it was being read; try again")
}
