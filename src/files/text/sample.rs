//! The first records of delimited text, from which its layout is judged.

use std::cmp::Reverse;

use super::records::{Record, Records};
use crate::Result;
use crate::files::cells::date::{Spelling, Stamp};
use crate::files::cells::number;
use crate::files::options::{DecimalMark, ReadOptions};

/// How many records the layout is judged by.
pub(super) const SAMPLE_RECORDS: usize = 100;

/// The start of a file.
pub(super) struct Head<'a> {
    pub(super) text: &'a [u8],
    /// Nothing comes after it.
    pub(super) whole: bool,
}

/// The first records that are not blank, as one delimiter splits them.
pub(super) struct Sample {
    pub(super) delimiter: u8,
    pub(super) gap: Option<usize>,
    pub(super) records: Vec<Record>,
    /// The most usual number of cells.
    pub(super) width: usize,
}

impl Sample {
    pub(super) fn read(head: &Head, delimiter: u8, first_line: u64, options: &ReadOptions) -> Result<Self> {
        let mut reader = Records::new(head.text, delimiter, options);
        let mut records = Vec::new();
        let mut record = Record::default();
        while records.len() < SAMPLE_RECORDS && reader.read(&mut record)? {
            if record.line >= first_line && !record.is_blank() && !options.skip_lines.contains(&record.line) {
                records.push(record.clone());
            }
        }
        if !head.whole && records.len() > 1 {
            records.pop();
        }
        Ok(Self::new(delimiter, records))
    }

    pub(super) fn new(delimiter: u8, records: Vec<Record>) -> Self {
        let mut voters: Vec<_> = records.iter().filter(|record| !record.looks_like_comment()).collect();
        if voters.is_empty() {
            voters = records.iter().collect();
        }
        let widths: Vec<_> = voters.iter().map(|record| record.cells.len()).collect();
        let votes = |width: &usize| (widths.iter().filter(|other| *other == width).count(), *width > 1);
        let width = widths.iter().copied().min_by_key(|width| Reverse(votes(width))).unwrap_or(0);
        Self { delimiter, gap: None, records, width }
    }
}

pub(super) fn is_value(text: &str) -> bool {
    let marks = [DecimalMark::Point, DecimalMark::Comma];
    marks
        .into_iter()
        .any(|mark| number::parse(text, mark).is_some_and(|n| !n.unit.starts_with(char::is_alphabetic)))
        // Months often head columns.
        || Stamp::parse(text).is_some_and(|stamp| stamp.spelling != Spelling::Period)
}

pub(super) fn has_values(record: &Record) -> bool {
    record.cells.iter().any(|cell| is_value(cell.trim()))
}
