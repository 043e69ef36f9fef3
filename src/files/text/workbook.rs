//! One sheet of a workbook as CSV, so that its title, header and totals are found as in any other file.

use std::fs::File;
use std::io::{BufReader, BufWriter, Seek, Write};
use std::ops::ControlFlow;

use calamine::{Data, ExcelDateTime, Reader, SheetType, SheetVisible, Sheets, open_workbook_from_rs};
use log::Level;
use tokio_util::sync::CancellationToken;

use super::failures::{MAX_COLUMNS, cancelled, too_many_columns};
use super::rows::{Cell, Naming, Origin, RowSink};
use crate::files::names::{counted, quoted};
use crate::{Error, Result};

/// Ends a cell that holds a number, whose point then cannot be taken for a thousands separator. It counts
/// as a space, so the search for the header looks past it.
const NUMBER: char = '\u{b}';

/// Tells the sink which cells of a sheet are numbers.
pub(super) struct Sheet<'a>(pub(super) &'a mut dyn RowSink);

impl RowSink for Sheet<'_> {
    fn column(&mut self, name: &str, naming: Naming) -> Result<usize> {
        self.0.column(name, naming)
    }

    fn row(&mut self, line: u64, cells: &[Cell]) -> Result<()> {
        let cells = cells.iter().map(|cell| match cell.text.strip_suffix(NUMBER) {
            Some(text) => Cell { column: cell.column, text, origin: Origin::Literal },
            None => *cell,
        });
        self.0.row(line, &cells.collect::<Vec<_>>())
    }

    fn note(&mut self, level: Level, message: String) {
        self.0.note(level, message);
    }
}

pub(super) struct Book(Box<Sheets<BufReader<File>>>);

fn unreadable(error: impl std::fmt::Display) -> Error {
    Error::input(format!(
        "the workbook cannot be read; save it again without a password, or as CSV ({error})"
    ))
}

fn open<B: Reader<BufReader<File>>>(mut file: File) -> Result<B>
where
    B::Error: std::fmt::Display,
{
    file.rewind()?;
    open_workbook_from_rs(BufReader::new(file)).map_err(unreadable)
}

impl Book {
    /// In the format of Excel 97.
    pub(super) fn binary(file: File) -> Result<Self> {
        Ok(Self(Box::new(Sheets::Xls(open(file)?))))
    }

    /// None if a zip archive with these members is no workbook.
    pub(super) fn zipped(file: File, members: &[String]) -> Result<Option<Self>> {
        let has = |name: &str| members.iter().any(|member| member.eq_ignore_ascii_case(name));
        let sheets = match () {
            () if has("xl/workbook.bin") => Sheets::Xlsb(open(file)?),
            () if has("[Content_Types].xml") || has("xl/workbook.xml") => Sheets::Xlsx(open(file)?),
            () if has("mimetype") && has("content.xml") => Sheets::Ods(open(file)?),
            () => return Ok(None),
        };
        Ok(Some(Self(Box::new(sheets))))
    }

    /// The chosen sheet, or else the first visible one with any cells. A row's line is its number.
    pub(super) fn sheet_as_csv(
        &mut self,
        chosen: Option<&str>,
        stop: &CancellationToken,
        sink: &mut dyn RowSink,
    ) -> Result<File> {
        let all = self.0.sheets_metadata().to_vec();
        let list =
            |sheets: &[&str]| sheets.iter().take(10).map(|name| quoted(name)).collect::<Vec<_>>().join(", ");
        if let Some(chosen) = chosen {
            let names: Vec<_> = all.iter().map(|sheet| sheet.name.as_str()).collect();
            let by_number = || names.get(chosen.parse::<usize>().ok()?.checked_sub(1)?);
            let name = names.iter().find(|name| name.trim().to_lowercase() == chosen.trim().to_lowercase());
            let name = name.or_else(by_number).ok_or_else(|| {
                Error::input(format!(
                    "it has no sheet {}; give --sheet one of {}",
                    quoted(chosen),
                    list(&names)
                ))
            })?;
            return self.spool(name, stop, sink)?.padded();
        }
        let visible = all
            .iter()
            .filter(|sheet| sheet.typ == SheetType::WorkSheet && sheet.visible == SheetVisible::Visible);
        let mut names = Vec::new();
        for sheet in visible {
            if self.visit(&sheet.name, |_, _| Ok(ControlFlow::Break(())))?.is_break() {
                names.push(sheet.name.as_str());
            }
        }
        let [first, others @ ..] = &names[..] else { return Err(Error::input("the workbook is empty")) };
        if !others.is_empty() {
            sink.note(
                Level::Warn,
                format!("read the sheet {}, and not {}; choose with --sheet", quoted(first), list(others)),
            );
        }
        self.spool(first, stop, sink)?.padded()
    }

    fn spool(&mut self, sheet: &str, stop: &CancellationToken, sink: &mut dyn RowSink) -> Result<Rows> {
        let (mut rows, mut uncomputed) = (Rows::new()?, 0);
        let _ = self.visit(sheet, |position, value| {
            uncomputed += u64::from(*value == Data::Empty);
            if stop.is_cancelled() {
                Err(cancelled())
            } else {
                rows.add(position, value).map(ControlFlow::Continue)
            }
        })?;
        if uncomputed > 0 {
            let formulas = counted(uncomputed, "formula");
            sink.note(
                Level::Warn,
                format!("read {formulas} with no stored value as missing; open the workbook and save it"),
            );
        }
        Ok(rows)
    }

    /// Shows `look` the cells that hold something, row by row. An empty one is a formula without a result.
    fn visit(
        &mut self,
        sheet: &str,
        mut look: impl FnMut((u32, u32), &Data) -> Result<ControlFlow<()>>,
    ) -> Result<ControlFlow<()>> {
        let mut stops = |position, value: &Data, is_formula: bool| {
            Ok::<_, Error>((is_formula || *value != Data::Empty) && look(position, value)?.is_break())
        };
        match self.0.as_mut() {
            // These two can be read a cell at a time, however far apart the cells lie.
            Sheets::Xlsx(book) => {
                let mut cells = book.worksheet_cells_reader(sheet).map_err(unreadable)?;
                while let Some(cell) = cells.next_cell_with_formula().map_err(unreadable)? {
                    if stops(cell.pos, &cell.value.into(), cell.formula.is_some())? {
                        return Ok(ControlFlow::Break(()));
                    }
                }
            }
            Sheets::Xlsb(book) => {
                let mut cells = book.worksheet_cells_reader(sheet).map_err(unreadable)?;
                while let Some(cell) = cells.next_cell().map_err(unreadable)? {
                    if stops(cell.get_position(), &cell.get_value().clone().into(), false)? {
                        return Ok(ControlFlow::Break(()));
                    }
                }
            }
            book => {
                let range = book.worksheet_range(sheet).map_err(unreadable)?;
                let (top, left) = range.start().unwrap_or_default();
                for (row, column, value) in range.used_cells() {
                    if stops((top + row as u32, left + column as u32), value, false)? {
                        return Ok(ControlFlow::Break(()));
                    }
                }
            }
        }
        Ok(ControlFlow::Continue(()))
    }
}

/// A sheet's rows on disk, each after its number, until the widest is known.
struct Rows {
    spool: csv::Writer<File>,
    number: u32,
    cells: Vec<String>,
    width: usize,
}

fn unwritable(error: csv::Error) -> Error {
    Error::failed(format!("cannot use a temporary file: {error}"))
}

impl Rows {
    fn new() -> Result<Self> {
        let spool = csv::WriterBuilder::new().flexible(true).from_writer(tempfile::tempfile()?);
        Ok(Self { spool, number: 0, cells: Vec::new(), width: 0 })
    }

    fn add(&mut self, (row, column): (u32, u32), value: &Data) -> Result<()> {
        let (text, column) = (spelling(value), column as usize);
        if text.is_empty() {
            return Ok(());
        }
        if column >= MAX_COLUMNS {
            return Err(too_many_columns());
        }
        if row < self.number {
            return Err(unreadable("its rows are out of order"));
        }
        if row > self.number {
            self.end_row()?;
            self.number = row;
        }
        self.cells.resize(self.cells.len().max(column + 1), String::new());
        self.cells[column] = text;
        self.width = self.width.max(column + 1);
        Ok(())
    }

    fn end_row(&mut self) -> Result<()> {
        if self.cells.is_empty() {
            return Ok(());
        }
        self.spool
            .write_record([self.number.to_string()].into_iter().chain(self.cells.drain(..)))
            .map_err(unwritable)
    }

    fn padded(mut self) -> Result<File> {
        self.end_row()?;
        let mut spool = self.spool.into_inner().map_err(|error| error.into_error())?;
        spool.rewind()?;
        let (mut text, mut next) = (BufWriter::new(tempfile::tempfile()?), 0);
        // The mark settles the encoding.
        text.write_all("\u{feff}".as_bytes())?;
        for row in csv::ReaderBuilder::new().has_headers(false).flexible(true).from_reader(spool).records() {
            let row = row.map_err(unwritable)?;
            let number: u32 = row[0].parse().map_err(unreadable)?;
            (next..number).try_for_each(|_| text.write_all(b"\n"))?;
            next = number.saturating_add(1);
            for column in 1..=self.width {
                let end = if column == self.width { '\n' } else { ',' };
                match row.get(column).unwrap_or_default() {
                    "" => write!(text, "{end}")?,
                    cell => write!(text, "\"{}\"{end}", cell.replace('"', "\"\""))?,
                }
            }
        }
        let mut text = text.into_inner().map_err(|error| error.into_error())?;
        text.rewind()?;
        Ok(text)
    }
}

/// A value in a spelling that can be read only one way.
fn spelling(value: &Data) -> String {
    match value {
        Data::Float(number) if number.abs() >= 1e15 => format!("{number:e}{NUMBER}"),
        Data::Float(number) if number.fract() != 0.0 => format!("{number}{NUMBER}"),
        Data::DateTime(time) => time_spelling(time).unwrap_or_else(|| format!("#DATE {}", time.as_f64())),
        other => other.to_string(),
    }
}

fn time_spelling(time: &ExcelDateTime) -> Option<String> {
    const LAST_DAY: f64 = 2_958_466.0;
    let days = Some(time.as_f64()).filter(|days| days.abs() < LAST_DAY)?;
    if time.is_duration() {
        return Some(format!("{}PT{:.3}S", if days < 0.0 { "-" } else { "" }, days.abs() * 86_400.0));
    }
    let moment = time.as_datetime()?;
    Some(match days {
        0.0..1.0 => moment.time().to_string(),
        _ if moment.time() == chrono::NaiveTime::MIN => moment.date().to_string(),
        _ => moment.to_string(),
    })
}
