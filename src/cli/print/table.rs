//! Results as aligned text: all of it for a pipe, and what fits for a terminal.

use std::collections::{BTreeSet, VecDeque};

use comfy_table::{CellAlignment, ColumnConstraint, ContentArrangement, Table, TableComponent, Width};
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};

use crate::Result;
use crate::files::counted;

const FORMATS: FormatOptions =
    FormatOptions::new().with_null("NULL").with_timestamp_format(Some("%Y-%m-%d %H:%M:%S%.f"));
/// A pipe gets this many rows at a time, aligned with each other.
const PAGE_ROWS: usize = 1000;
const PAGE_BYTES: usize = 4 << 20;
const WIDEST_ALIGNED_CELL: usize = 200;
/// A terminal shows this many rows from each end.
const END_ROWS: usize = 25;
const SIGNIFICANT_DIGITS: usize = 6;
/// Cells are cut to this length before any column is left out.
const SHORT_CELL: usize = 32;
const LONGEST_CELL: usize = 20_000;
/// Up to this many columns, long cells are wrapped rather than cut.
const WRAPPED_COLUMNS: usize = 3;
/// The space on either side of a cell, and the rule after every column but the last.
const COLUMN_MARGIN: usize = 3;

type Row = Vec<String>;

pub(super) fn terminal_width() -> usize {
    Table::new().width().filter(|width| *width > 0).map_or(80, usize::from)
}

/// Every row and column, a page at a time.
pub(super) struct Listing {
    schema: SchemaRef,
    rows: Vec<Row>,
    bytes: usize,
    /// The widths so far, which only grow. Empty until the header is printed.
    widths: Vec<u16>,
}

impl Listing {
    pub(super) fn new(schema: SchemaRef) -> Self {
        Self { schema, rows: Vec::new(), bytes: 0, widths: Vec::new() }
    }

    /// The pages that this batch completes.
    pub(super) fn add(&mut self, batch: &RecordBatch) -> Result<String> {
        let mut pages = String::new();
        for row in cells(batch)? {
            self.bytes += row.iter().map(String::len).sum::<usize>();
            self.rows.push(row);
            if self.rows.len() == PAGE_ROWS || self.bytes > PAGE_BYTES {
                pages += &self.page();
            }
        }
        Ok(pages)
    }

    /// The rows not printed yet.
    pub(super) fn page(&mut self) -> String {
        let (mut rows, header) = (std::mem::take(&mut self.rows), self.widths.is_empty());
        self.bytes = 0;
        if rows.is_empty() && !header {
            return String::new();
        }
        let names = header.then(|| names(&self.schema));
        if rows.iter().any(is_too_wide_to_align) {
            self.widths.resize(self.schema.fields().len(), 0);
            rows.splice(..0, names);
            return rows.iter().map(|row| format!(" {}\n", row.join(" | "))).collect();
        }
        let mut table = grid(names, rows, numeric(&self.schema));
        self.widths.resize(self.schema.fields().len(), 0);
        for (known, found) in self.widths.iter_mut().zip(table.column_max_content_widths()) {
            *known = found.max(*known);
        }
        let at_least = |width: &u16| ColumnConstraint::LowerBoundary(Width::Fixed(width.saturating_add(2)));
        table.set_constraints(self.widths.iter().map(at_least));
        table.trim_fmt() + "\n"
    }
}

/// One very long cell should not pad every other row to its length. The last column needs no padding.
fn is_too_wide_to_align(row: &Row) -> bool {
    let limit = |column| if column + 1 == row.len() { LONGEST_CELL } else { WIDEST_ALIGNED_CELL };
    row.iter().enumerate().any(|(column, cell)| cell.len() > limit(column))
}

/// The first and last rows, cut to the terminal's width, with a line on what is left out.
pub(super) struct Overview {
    schema: SchemaRef,
    first: Vec<Row>,
    last: VecDeque<Row>,
    count: u64,
}

impl Overview {
    pub(super) fn new(schema: SchemaRef) -> Self {
        Self { schema, first: Vec::new(), last: VecDeque::new(), count: 0 }
    }

    pub(super) fn add(&mut self, batch: &RecordBatch) -> Result<()> {
        let length = batch.num_rows();
        let for_first = length.min(END_ROWS - self.first.len());
        let for_last = END_ROWS.min(length - for_first);
        self.first.extend(cells(&batch.slice(0, for_first))?);
        self.last.extend(cells(&batch.slice(length - for_last, for_last))?);
        self.last.drain(..self.last.len().saturating_sub(END_ROWS));
        self.count += length as u64;
        Ok(())
    }

    pub(super) fn render(self, width: usize) -> String {
        let (names, mut rows) = (names(&self.schema), self.first);
        let shown = rows.len() + self.last.len();
        let mut omissions = Vec::new();
        if self.count > shown as u64 {
            omissions.push(format!("{shown} of {}", counted(self.count, "row")));
            rows.push(vec!["…".into(); names.len()]);
        }
        rows.extend(self.last);

        let mut cut = shorten(&mut rows, LONGEST_CELL);
        let too_wide = column_widths(&names, &rows).iter().sum::<usize>() > width;
        let mut table = if !too_wide || names.len() <= WRAPPED_COLUMNS {
            grid(Some(names), rows, numeric(&self.schema))
        } else if let [row] = &rows[..] {
            // One wide row reads best from top to bottom.
            grid(
                None,
                names.into_iter().zip(row).map(|(name, cell)| vec![name, cell.clone()]).collect(),
                [false; 2],
            )
        } else {
            cut |= shorten(&mut rows, SHORT_CELL);
            let (table, hidden) = fitting_columns(names, rows, numeric(&self.schema).collect(), width);
            omissions.extend(hidden);
            table
        };
        omissions.extend(cut.then(|| "long text cut short".into()));

        table
            .set_content_arrangement(ContentArrangement::Dynamic)
            .set_width(width.try_into().unwrap_or(u16::MAX));
        let mut text = table.trim_fmt() + "\n";
        if !omissions.is_empty() {
            text += &format!("({}; for everything, use --format csv or a pipe)\n", omissions.join("; "));
        }
        text
    }
}

/// Keeps the columns that fit: predictions first, then inwards from both ends. Also says which are left out.
fn fitting_columns(names: Row, rows: Vec<Row>, numeric: Vec<bool>, width: usize) -> (Table, Option<String>) {
    const NAMED: usize = 8;
    let widths = column_widths(&names, &rows);
    // Each column that is kept, and none for each run of those that are not.
    let layout = |kept: &BTreeSet<usize>| {
        let mut slots: Vec<_> = (0..names.len()).map(|column| kept.get(&column).copied()).collect();
        slots.dedup();
        slots
    };
    let predictions = (0..names.len()).filter(|column| names[*column].starts_with("predicted_"));
    let inwards = (0..names.len()).flat_map(|column| [column, names.len() - 1 - column]);
    let mut kept = BTreeSet::new();
    for column in predictions.chain(inwards).take(width) {
        let added = kept.insert(column);
        let needed: usize =
            layout(&kept).iter().map(|slot| slot.map_or(1 + COLUMN_MARGIN, |c| widths[c])).sum();
        if added && needed > width && kept.len() > 1 {
            kept.remove(&column);
        }
    }

    let slots = layout(&kept);
    let pick =
        |row: &Row| slots.iter().map(|slot| slot.map_or("…".into(), |column| row[column].clone())).collect();
    let right_aligned = slots.iter().map(|slot| slot.is_some_and(|column| numeric[column]));
    let table = grid(Some(pick(&names)), rows.iter().map(pick).collect(), right_aligned);
    let left_out: Vec<_> =
        (0..names.len()).filter(|column| !kept.contains(column)).map(|c| &*names[c]).collect();
    let note = match left_out.len() {
        0 => None,
        1..=NAMED => Some(format!("left out: {}", left_out.join(", "))),
        all => Some(format!("left out: {} and {} more", left_out[..NAMED].join(", "), all - NAMED)),
    };
    (table, note)
}

fn column_widths(names: &Row, rows: &[Row]) -> Vec<usize> {
    let widths = grid(Some(names.clone()), rows.to_vec(), []).column_max_content_widths();
    let margin = |column| COLUMN_MARGIN - usize::from(column + 1 == names.len());
    widths.into_iter().enumerate().map(|(column, width)| usize::from(width) + margin(column)).collect()
}

fn grid(names: Option<Row>, rows: Vec<Row>, right_aligned: impl IntoIterator<Item = bool>) -> Table {
    let mut table = Table::new();
    table
        .force_no_tty()
        .load_preset(comfy_table::presets::NOTHING)
        .set_style(TableComponent::VerticalLines, '|')
        .set_style(TableComponent::HeaderLines, '-')
        .set_style(TableComponent::MiddleHeaderIntersections, '+')
        .add_rows(rows);
    if let Some(names) = names {
        table.set_header(names);
    }
    for (column, _) in table.column_iter_mut().zip(right_aligned).filter(|(_, right)| *right) {
        column.set_cell_alignment(CellAlignment::Right);
    }
    table
}

fn names(schema: &Schema) -> Row {
    schema.fields().iter().map(|field| harmless(field.name(), false)).collect()
}

fn numeric(schema: &Schema) -> impl Iterator<Item = bool> {
    schema.fields().iter().map(|field| field.data_type().is_numeric())
}

fn cells(batch: &RecordBatch) -> Result<Vec<Row>> {
    // A query plan is one cell of many lines. In a wider table, a row stays on one line.
    let keep_lines = batch.num_columns() <= 2;
    let mut rows = vec![Row::with_capacity(batch.num_columns()); batch.num_rows()];
    for column in batch.columns() {
        let values = ArrayFormatter::try_new(column, &FORMATS)?;
        for (index, row) in rows.iter_mut().enumerate() {
            let mut cell = harmless(&values.value(index).try_to_string()?, keep_lines);
            if column.data_type().is_floating() {
                round(&mut cell);
            }
            row.push(cell);
        }
    }
    Ok(rows)
}

/// Spells out the characters that would move the cursor, change colours or reorder the line.
fn harmless(text: &str, keep_lines: bool) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        match character {
            '\n' if keep_lines => shown.push(character),
            '\0'..='\u{1f}' | '\u{7f}'..='\u{9f}' | '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => {
                shown.extend(character.escape_default());
            }
            _ => shown.push(character),
        }
    }
    shown
}

/// Drops a float's last decimals, but none of its whole part.
fn round(cell: &mut String) {
    let Some(value) = cell.parse::<f64>().ok().filter(|value| value.is_normal()) else { return };
    let whole_digits = value.abs().log10().floor() as isize + 1;
    let rounded = if (-3..=15).contains(&whole_digits) {
        format!("{value:.*}", SIGNIFICANT_DIGITS.saturating_add_signed(-whole_digits).max(2))
    } else {
        format!("{value:.*e}", SIGNIFICANT_DIGITS - 1)
    };
    if rounded.len() < cell.len() {
        *cell = rounded;
    }
}

/// Cuts cells to this many characters, and says whether any was longer.
fn shorten(rows: &mut [Row], length: usize) -> bool {
    let mut any = false;
    for cell in rows.iter_mut().flatten().filter(|cell| cell.chars().nth(length).is_some()) {
        *cell = cell.chars().take(length - 1).chain(['…']).collect();
        any = true;
    }
    any
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use datafusion::arrow::array::{ArrayRef, Float64Array, Int64Array, StringArray};

    use super::*;

    fn counting(rows: i64, columns: usize) -> RecordBatch {
        let column =
            |index| (format!("column_{index}"), Arc::new(Int64Array::from_iter_values(0..rows)) as ArrayRef);
        RecordBatch::try_from_iter((0..columns).map(column)).unwrap()
    }

    fn on_terminal(batch: &RecordBatch, width: usize) -> String {
        let mut overview = Overview::new(batch.schema());
        for start in (0..batch.num_rows()).step_by(7) {
            overview.add(&batch.slice(start, 7.min(batch.num_rows() - start))).unwrap();
        }
        overview.render(width)
    }

    #[test]
    fn a_terminal_gets_short_floats_and_no_control_characters() {
        let batch = RecordBatch::try_from_iter([
            ("name", Arc::new(StringArray::from(vec![Some("\x1b[2J"), None])) as ArrayRef),
            ("value", Arc::new(Float64Array::from(vec![1.0 / 3.0, 12_345_678.901_234]))),
        ]);
        let expected = [
            " name      |       value",
            "-----------+-------------",
            " \\u{1b}[2J |    0.333333",
            " NULL      | 12345678.90",
        ];
        assert_eq!(on_terminal(&batch.unwrap(), 80).lines().collect::<Vec<_>>(), expected);
    }

    #[test]
    fn a_large_result_shows_its_ends_and_says_what_is_missing() {
        let text = on_terminal(&counting(1000, 12), 60);
        let lines: Vec<_> = text.lines().collect();
        let (note, table) = lines.split_last().unwrap();
        assert!(table.iter().all(|line| line.chars().count() <= 60), "{text}");
        assert_eq!(table[0], " column_0 | column_1 | column_2 | … | column_10 | column_11");
        assert!(table[2].ends_with(" 0") && table[table.len() - 1].ends_with(" 999"), "{text}");
        assert!(note.starts_with("(50 of 1000 rows; left out: column_3, column_4,"), "{note}");
    }

    #[test]
    fn the_prediction_is_the_last_column_to_go() {
        let names =
            ["id", "area", "predicted_y", "predicted_y_std", "predicted_y_lower", "predicted_y_upper"];
        let batch = RecordBatch::try_from_iter(names.into_iter().zip(counting(2, 6).columns().to_vec()));
        let text = on_terminal(&batch.unwrap(), 46);
        assert_eq!(text.lines().next(), Some(" id | … | predicted_y | predicted_y_std | …"));
    }

    #[test]
    fn one_wide_row_is_shown_from_top_to_bottom() {
        let text = on_terminal(&counting(1, 12), 60);
        assert_eq!((text.lines().count(), text.lines().last()), (12, Some(" column_11 | 0")));
    }

    #[test]
    fn a_pipe_gets_every_row_under_one_header() {
        let batch = counting(PAGE_ROWS as i64 + 5, 2);
        let mut listing = Listing::new(batch.schema());
        let first_page = listing.add(&batch).unwrap();
        assert_eq!(first_page.lines().count(), 2 + PAGE_ROWS);
        let rest = listing.page();
        assert_eq!((rest.lines().count(), rest.lines().last()), (5, Some("     1004 |     1004")));
    }
}
