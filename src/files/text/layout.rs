//! Finds the delimiter and the header of delimited text from its first lines.

use std::cmp::Reverse;

use super::aligned;
use super::records::Record;
use super::sample::{Head, Sample, has_values, is_value};
use crate::files::cells::spells_missing;
use crate::files::names::quoted;
use crate::files::options::{ColumnHints, ReadOptions};
use crate::{Error, Result};

/// A tie goes to the earlier: commas are the likeliest to be there for another reason.
const DELIMITERS: [u8; 4] = [b'\t', b';', b'|', b','];
/// The delimiter of a table with one column: ASCII's own, which nobody types.
const NO_DELIMITER: u8 = 0x1f;

pub(super) struct Layout {
    pub(super) delimiter: u8,
    /// A space follows every delimiter.
    pub(super) padded: bool,
    /// If runs of spaces align the columns, the shortest that ends a cell.
    pub(super) gap: Option<usize>,
    pub(super) backslash_escapes: bool,
    /// The line of the column names, or 0 if there is none.
    pub(super) header_line: u64,
    /// Where the table starts, with its header or without.
    pub(super) first_line: u64,
    /// Trimmed, and empty for a column without a name.
    pub(super) names: Vec<String>,
}

impl Layout {
    /// None if the text holds no table at all.
    pub(super) fn detect(head: &Head, options: &ReadOptions, hints: &ColumnHints) -> Result<Option<Self>> {
        let declared = match head.text {
            [b's', b'e', b'p', b'=', byte, b'\r' | b'\n', ..] if byte.is_ascii() => Some(*byte),
            _ => None,
        };
        let first_line = options.header_line.unwrap_or(0).max(1 + u64::from(declared.is_some()));
        let sample = |delimiter| Sample::read(head, delimiter, first_line, options);
        let mut sample = match options.delimiter.or(declared) {
            Some(b' ') => aligned::table(&sample(b' ')?).map_or_else(|| sample(b' '), Ok)?,
            Some(delimiter) => sample(delimiter)?,
            None => best_sample(sample)?,
        };
        let Sample { delimiter, gap, .. } = sample;
        let backslash_escapes = options.backslash_escapes;
        if sample.records.iter().any(|record| record.needs_backslash_escapes) {
            let mut escaped = options.clone();
            escaped.backslash_escapes = true;
            return Self::detect(head, &escaped, hints);
        }

        let header = match options.header_line {
            Some(0) => None,
            Some(line) if sample.records.first().is_some_and(|first| first.line == line) => Some(0),
            Some(line) => {
                return Err(Error::input(format!("--header-line {line}: that line holds no names")));
            }
            None if sample.records.is_empty() => None,
            None => sample.find_header()?,
        };
        let is_row = |record: &&Record| !record.looks_like_comment() || record.cells.len() == sample.width;
        let Some(first) = header.map(|index| &sample.records[index]).or(sample.records.iter().find(is_row))
        else {
            return Ok(None);
        };
        let first_line = first.line;
        let padded = first.cells.len() > 1
            && first.cells.iter().skip(1).all(|cell| cell.starts_with(' ') || cell.is_empty())
            && first.cells.iter().skip(1).any(|cell| !cell.is_empty());
        if padded {
            sample.records.iter_mut().for_each(|record| record.unpad(delimiter));
            sample = Sample::new(delimiter, sample.records);
        }
        let Some(header) = header else {
            let names = vec![String::new(); sample.width];
            return Ok(Some(Self {
                delimiter,
                padded,
                gap,
                backslash_escapes,
                header_line: 0,
                first_line,
                names,
            }));
        };
        let record = &sample.records[header];
        record.check_quotes()?;
        let mut names: Vec<_> =
            record.cells.iter().map(|name| name.trim_matches('\u{feff}').trim().to_owned()).collect();
        if sample.has_unnamed_row_labels(header) {
            names.insert(0, String::new());
        }
        if let Some(bare) = sample.name_after_comment_mark(header, hints) {
            names[0] = bare.into();
        }
        Ok(Some(Self {
            delimiter,
            padded,
            gap,
            backslash_escapes,
            header_line: first_line,
            first_line,
            names,
        }))
    }
}

fn best_sample(read: impl Fn(u8) -> Result<Sample>) -> Result<Sample> {
    let lines = read(NO_DELIMITER)?;
    if lines.is_one_column_of_numbers() {
        return Ok(lines);
    }
    let mut samples = DELIMITERS.into_iter().map(&read).collect::<Result<Vec<_>>>()?;
    samples.retain(|sample| sample.width > 1);
    if let Some(best) = samples.into_iter().min_by_key(|sample| Reverse(sample.regular().count())) {
        return Ok(best);
    }
    Ok(aligned::table(&read(b' ')?).unwrap_or(lines))
}

impl Sample {
    fn regular(&self) -> impl Iterator<Item = &Record> {
        self.records.iter().filter(|record| record.cells.len() == self.width)
    }

    /// `price`, `1,5`, `2,25`: these commas are decimal marks.
    fn is_one_column_of_numbers(&self) -> bool {
        let [name, values @ ..] = &self.records[..] else { return true };
        !name.cells.as_slice().bytes().any(|byte| DELIMITERS.contains(&byte))
            && name.cells.len() == 1
            && !values.is_empty()
            && values
                .iter()
                .map(|record| record.cells.as_slice().trim())
                .all(|v| is_value(v) || spells_missing(v))
    }

    /// The index of the header, or none if the first row is already data.
    fn find_header(&self) -> Result<Option<usize>> {
        let mut live = vec![false; self.width];
        for record in self.regular() {
            live.iter_mut().zip(&record.cells).for_each(|(live, cell)| *live |= !cell.trim().is_empty());
        }
        let index = (0..self.records.len()).find(|index| !self.is_title(*index, &live)).unwrap_or(0);
        if self.names_columns(index) {
            return Ok(Some(index));
        }
        match self.records[..index].iter().rfind(|record| !record.looks_like_comment()) {
            None => Ok(None),
            Some(above) => Err(Error::input(format!(
                "line {} ({}) does not name all {} columns of line {}; fix the header, or say where it is with \
                 --header-line (0 if there is none)",
                above.line,
                quoted(&above.cells.iter().collect::<Vec<_>>().join(&char::from(self.delimiter).to_string())),
                self.width,
                self.records[index].line
            ))),
        }
    }

    /// Whether the record is a title, a comment or a row of group names. `live` marks the columns in use.
    fn is_title(&self, index: usize, live: &[bool]) -> bool {
        let record = &self.records[index];
        let length = record.cells.len();
        if record.looks_like_comment() && (length != self.width || self.width == 1) {
            return true;
        }
        if length + 1 < self.width || (length == 1 && self.width > 1 && !self.has_unnamed_row_labels(index)) {
            return true;
        }
        let filled = record.cells.iter().filter(|cell| !cell.trim().is_empty()).count();
        let live_count = live.iter().filter(|live| **live).count();
        // The first column is exempt, since row labels have no name.
        let has_gap = |record: &Record| {
            record.cells.iter().zip(live).skip(1).any(|(cell, live)| *live && cell.trim().is_empty())
        };
        // An index of several levels leaves as many cells empty, right above the rows.
        let is_after_index = record.cells.iter().skip(length - filled).all(|cell| !cell.trim().is_empty())
            && self.records.get(index + 1).is_some_and(has_values);
        if has_gap(record) && 2 * filled <= live_count && !is_after_index {
            return true;
        }
        let [next, data, ..] = &self.records[index + 1..] else { return false };
        let stands_apart = has_gap(record) || record.looks_like_comment() || next.line > record.line + 1;
        let next_has_names = next.cells.len() == self.width
            && !has_gap(next)
            && !has_values(next)
            && !next.cells.iter().any(|cell| !cell.trim().is_empty() && spells_missing(cell.trim()));
        stands_apart && next_has_names && has_values(data)
    }

    fn names_columns(&self, index: usize) -> bool {
        let (record, below) = (&self.records[index], &self.records[index + 1..]);
        let cells = || record.cells.iter().map(str::trim);
        let holds_values = |column| {
            2 * below.iter().filter(|row| row.cells.get(column).is_some_and(|v| is_value(v.trim()))).count()
                > below.len()
        };
        let word_above_values = cells()
            .enumerate()
            .any(|(column, cell)| !is_value(cell) && !spells_missing(cell) && holds_values(column));
        if word_above_values || !has_values(record) {
            return true;
        }
        // Numbers are names if they count the columns, as pandas does, or are successive years.
        let numbers: Option<Vec<u32>> =
            cells().filter(|cell| is_value(cell)).map(|n| n.parse().ok()).collect();
        numbers.is_some_and(|numbers| {
            let years =
                numbers.iter().all(|year| (1900..2100).contains(year)) && numbers.is_sorted_by(|a, b| a < b);
            numbers.len() > 1 && (years || numbers.iter().copied().eq(0..numbers.len() as u32))
        })
    }

    /// NumPy puts `# ` before the names of its columns of numbers. But `# rooms` may head a count, and
    /// the caller may know the column by either name.
    fn name_after_comment_mark(&self, header: usize, hints: &ColumnHints) -> Option<&str> {
        let (record, rows) = (&self.records[header], &self.records[header + 1..]);
        let written = record.cells.get(0).filter(|_| record.looks_like_comment())?.trim();
        let bare = written.strip_prefix("# ")?.trim_start();
        let rows = || rows.iter().filter(|row| !row.looks_like_comment());
        let are_numbers = rows().flat_map(|row| &row.cells).all(|cell| cell.trim().parse::<f64>().is_ok());
        let counts =
            rows().all(|row| row.cells.get(0).is_some_and(|cell| cell.trim().parse::<u64>().is_ok()));
        let is_free = !record.cells.iter().any(|other| other.trim() == bare);
        let is_bare = hints.mentions(bare) || (are_numbers && !counts);
        (is_bare && is_free && !hints.mentions(written)).then_some(bare)
    }

    /// R's `write.table` gives its quoted row labels no cell in the header, and nor does a printed data frame.
    fn has_unnamed_row_labels(&self, header: usize) -> bool {
        let (header, rows) = (&self.records[header], &self.records[header + 1..]);
        let labelled = |row: &Record| {
            (row.starts_with_quote || header.is_indented) && row.cells.len() == header.cells.len() + 1
        };
        (header.starts_with_quote || header.is_indented)
            && rows.iter().all(labelled)
            && rows.iter().any(|row| row.cells.iter().next_back() != Some(""))
    }
}
