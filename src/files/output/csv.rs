//! CSV that a spreadsheet can open without running anything.

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{DataType, SchemaRef};
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};

use crate::files::cells::number;
use crate::files::names::quoted;
use crate::files::options::{DecimalMark, WriteOptions};
use crate::{Error, Result};

/// With a space rather than a `T`, spreadsheets take it for a time.
const FORMATS: FormatOptions = FormatOptions::new().with_timestamp_format(Some("%Y-%m-%d %H:%M:%S%.f"));

pub(super) struct CsvEncoder {
    schema: SchemaRef,
    delimiter: u8,
    neutralise: bool,
    wrote_header: bool,
    /// Whether the user has been told that a cell was changed.
    reported: bool,
}

impl CsvEncoder {
    pub(super) fn new(schema: SchemaRef, delimiter: u8, options: &WriteOptions) -> Self {
        Self { schema, delimiter, neutralise: !options.keep_formulas, wrote_header: false, reported: false }
    }

    /// The batch's rows, after the header if that is still due.
    pub(super) fn encode(&mut self, batch: Option<&RecordBatch>) -> Result<Vec<u8>> {
        let failed = |error: csv::Error| Error::failed(error.to_string());
        let mut writer = csv::WriterBuilder::new().delimiter(self.delimiter).from_writer(Vec::new());
        let fields = self.schema.fields().clone();
        let mut cell = String::new();
        if !std::mem::replace(&mut self.wrote_header, true) {
            for field in &fields {
                cell.clone_from(field.name());
                self.make_inert(&mut cell);
                writer.write_field(&cell).map_err(failed)?;
            }
            writer.write_record(None::<&[u8]>).map_err(failed)?;
        }
        if let Some(batch) = batch {
            let columns = batch.columns().iter().map(|column| ArrayFormatter::try_new(column, &FORMATS));
            let columns = columns.collect::<Result<Vec<_>, _>>()?;
            let may_be_text: Vec<_> = fields.iter().map(|field| may_be_text(field.data_type())).collect();
            for row in 0..batch.num_rows() {
                for (column, &may_be_text) in columns.iter().zip(&may_be_text) {
                    cell.clear();
                    column.value(row).write(&mut cell)?;
                    if may_be_text {
                        self.make_inert(&mut cell);
                    }
                    writer.write_field(&cell).map_err(failed)?;
                }
                writer.write_record(None::<&[u8]>).map_err(failed)?;
            }
        }
        writer.into_inner().map_err(|error| error.into_error().into())
    }

    fn make_inert(&mut self, cell: &mut String) {
        if self.neutralise && is_formula(cell) {
            if !std::mem::replace(&mut self.reported, true) {
                log::info!(
                    "put an apostrophe before text such as {}, which a spreadsheet would run; --keep-formulas \
                     turns that off",
                    quoted(cell)
                );
            }
            cell.insert(0, '\'');
        }
    }
}

fn may_be_text(data_type: &DataType) -> bool {
    !data_type.is_numeric() && !data_type.is_temporal()
}

/// A signed number, a phone number or a dash calls nothing, and is left alone.
fn is_formula(cell: &str) -> bool {
    let text = cell.trim();
    let is_number =
        || [DecimalMark::Point, DecimalMark::Comma].iter().any(|mark| number::parse(text, *mark).is_some());
    match text.chars().next() {
        _ if cell.starts_with(['\t', '\r']) => true,
        Some('=' | '@' | '＝' | '＠' | '＋' | '－') => true,
        Some('+') => !text[1..].chars().all(|c| c.is_ascii_digit() || " ()-./".contains(c)) && !is_number(),
        Some('-') => !text.bytes().all(|byte| byte == b'-') && !is_number(),
        _ => false,
    }
}
