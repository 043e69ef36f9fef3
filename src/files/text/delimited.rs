//! Reads the rows of CSV and its relatives.

use std::io::Read;

use log::Level;

use super::failures::{MAX_COLUMNS, MAX_LINE_BYTES, too_many_columns};
use super::layout::Layout;
use super::records::{LineCounter, Record, Records};
use super::rows::{Cell, Naming, Origin, RowSink};
use super::sample::{Head, SAMPLE_RECORDS};
use crate::files::names::{ROW_LABEL, counted, make_unique, quoted};
use crate::files::options::{ColumnHints, ReadOptions};
use crate::{Error, Result};

/// Hands every row to the sink. Returns the delimiter, or none if the text holds no table.
pub(super) fn read(
    mut text: impl Read,
    options: &ReadOptions,
    hints: &ColumnHints,
    sink: &mut dyn RowSink,
) -> Result<Option<u8>> {
    let (head, whole) = read_head(&mut text, options.header_line.unwrap_or(0))?;
    let Some(layout) = Layout::detect(&Head { text: &head, whole }, options, hints)? else { return Ok(None) };
    let columns = declare_columns(&layout, options, sink)?;

    let mut quoting = options.clone();
    quoting.backslash_escapes = layout.backslash_escapes;
    let mut records = Records::new(head.as_slice().chain(text), layout.delimiter, &quoting);
    let mut record = Record::default();
    let mut skipped = Skipped::default();
    while records.read(&mut record)? {
        if record.line == layout.header_line || options.skip_lines.contains(&record.line) {
            continue;
        }
        if layout.padded {
            record.unpad(layout.delimiter);
        }
        if let Some(gap) = layout.gap {
            record.align(gap);
        }
        if let Some(reason) = reason_to_skip(&record, &layout) {
            skipped.add(reason, record.line);
            continue;
        }
        record.check_quotes()?;
        check_width(&record, &layout, options)?;
        let mut cells = Vec::with_capacity(columns.len());
        for (text, &column) in record.cells.iter().zip(&columns) {
            if !text.is_empty() {
                cells.push(Cell { column, text, origin: Origin::Delimited });
            }
        }
        sink.row(record.line, &cells)?;
    }
    for (reason, count, line) in skipped.0 {
        sink.note(Level::Info, format!("skipped {} {reason}, from line {line}", counted(count, "line")));
    }
    Ok(Some(layout.delimiter))
}

/// Enough text to judge the layout by, and whether that is all of it.
fn read_head(text: &mut impl Read, header_line: u64) -> Result<(Vec<u8>, bool)> {
    const STEP: u64 = 16 << 10;
    let mut head = Vec::new();
    let mut lines = LineCounter::default();
    while lines.line().saturating_sub(header_line) <= SAMPLE_RECORDS as u64 && head.len() <= MAX_LINE_BYTES {
        let start = head.len();
        if text.take(STEP).read_to_end(&mut head)? < STEP as usize {
            return Ok((head, true));
        }
        lines.count(&head[start..]);
    }
    // A character cut in two would not parse.
    let valid = std::str::from_utf8(&head).map_or_else(|error| error.valid_up_to(), str::len);
    if let Some(lead) = head.get(valid) {
        let missing = lead.leading_ones() as usize - (head.len() - valid);
        text.take(missing as u64).read_to_end(&mut head)?;
    }
    Ok((head, false))
}

/// The sink's index of each of the file's columns.
fn declare_columns(layout: &Layout, options: &ReadOptions, sink: &mut dyn RowSink) -> Result<Vec<usize>> {
    if layout.names.len() > MAX_COLUMNS {
        return Err(too_many_columns());
    }
    if layout.header_line == 0 && options.header_line.is_none() {
        let message = "the first row looks like data, so the columns are named column_1, column_2 and so on; \
                       if it does hold the names, pass --header-line 1";
        sink.note(Level::Warn, message.into());
    }
    let name = |(position, name): (usize, &String)| match position {
        _ if !name.is_empty() => name.clone(),
        0 if layout.header_line > 0 => ROW_LABEL.into(),
        _ => format!("column_{}", position + 1),
    };
    let mut names: Vec<_> = layout.names.iter().enumerate().map(name).collect();
    if let Some(change) = make_unique(&mut names) {
        sink.note(Level::Warn, change);
    }
    let first_written = layout.names.iter().position(|name| !name.is_empty()).unwrap_or(0);
    let naming = |position: usize| match position {
        _ if position < first_written => Naming::Index,
        _ if layout.names[position].is_empty() => Naming::Position,
        _ => Naming::Written,
    };
    names.iter().enumerate().map(|(position, name)| sink.column(name, naming(position))).collect()
}

fn reason_to_skip(record: &Record, layout: &Layout) -> Option<&'static str> {
    let width = layout.names.len();
    let repeats_header = || record.cells.iter().map(str::trim).eq(layout.names.iter().map(String::as_str));
    // Its words may happen to be as many as the columns.
    let is_spaced_comment =
        || layout.delimiter == b' ' && (record.cells.len() != width || &record.cells[0] == "#");
    if record.line < layout.first_line {
        Some("above the table")
    } else if record.is_blank() {
        Some("without any value")
    } else if (record.cells.len() == 1 || is_spaced_comment()) && width > 1 && record.looks_like_comment() {
        Some("of comment")
    } else {
        (width > 1 && repeats_header()).then_some("with the header repeated")
    }
}

fn check_width(record: &Record, layout: &Layout, options: &ReadOptions) -> Result<()> {
    let (length, width) = (record.cells.len(), layout.names.len());
    if length == width {
        return Ok(());
    }
    let remedy = if let Some(extra) = record.cells.iter().skip(width).find(|cell| !cell.trim().is_empty()) {
        format!(
            "{} is left over; put quotes around a cell that contains {}, set --delimiter",
            quoted(extra),
            quoted(&char::from(layout.delimiter).to_string())
        )
    } else if layout.gap.is_some() && !options.pad_short_rows {
        "where spaces align the columns, write a missing value as NA".into()
    } else if !options.pad_short_rows && layout.names.iter().skip(length).any(|name| !name.is_empty()) {
        "the file may have been cut off; pass --pad-short-rows to accept such rows".into()
    } else {
        return Ok(());
    };
    Err(Error::input(format!(
        "line {line} has {} where the table has {width}: {remedy}, or leave the line out with --skip-lines {line}",
        counted(length as u64, "cell"),
        line = record.line,
    )))
}

/// For each reason, how many lines were skipped and the first of them.
#[derive(Default)]
struct Skipped(Vec<(&'static str, u64, u64)>);

impl Skipped {
    fn add(&mut self, reason: &'static str, line: u64) {
        match self.0.iter_mut().find(|(known, ..)| *known == reason) {
            Some((_, count, _)) => *count += 1,
            None => self.0.push((reason, 1, line)),
        }
    }
}
