//! The second pass: turns cells into Arrow batches of the inferred types.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, BooleanBuilder, Float64Builder, Int64Builder, RecordBatch, StringBuilder,
};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Date32Type, Field, Schema, SchemaRef, TimeUnit};
use log::Level;

use super::bytes::changed;
use super::infer::Kind;
use super::rows::{Cell, RowSink};
use super::survey::{Survey, SurveyedFile};
use crate::Result;
use crate::files::cells::date::Stamp;
use crate::files::cells::number::{self, Value};
use crate::files::cells::{boolean, spells_missing};

const BATCH_ROWS: usize = 8192;
const BATCH_BYTES: usize = 8 << 20;

/// The columns of the table, and how to read them.
pub(super) struct Columns {
    pub(super) schema: SchemaRef,
    kinds: Vec<Kind>,
    /// Dropped columns are numbered past the end of `kinds`.
    indices: HashMap<String, usize>,
    null_values: Vec<String>,
}

impl Columns {
    pub(super) fn new(survey: &Survey, kinds: &[Option<Kind>]) -> Self {
        let mut columns: Vec<_> = survey.columns.iter().map(|column| &column.name).zip(kinds).collect();
        columns.sort_by_key(|(_, kind)| kind.is_none());
        let fields =
            columns.iter().filter_map(|(name, kind)| Some(Field::new(*name, data_type((**kind)?), true)));
        Self {
            schema: Arc::new(Schema::new(fields.collect::<Vec<_>>())),
            kinds: kinds.iter().flatten().copied().collect(),
            indices: columns.iter().enumerate().map(|(index, (name, _))| ((*name).clone(), index)).collect(),
            null_values: survey.options.null_values.clone(),
        }
    }
}

fn data_type(kind: Kind) -> DataType {
    match kind {
        Kind::Text => DataType::Utf8,
        Kind::Boolean => DataType::Boolean,
        Kind::Integer(_) => DataType::Int64,
        Kind::Float(_) => DataType::Float64,
        Kind::Date(_) => DataType::Date32,
        Kind::Timestamp { unit, zoned, .. } => DataType::Timestamp(unit, zoned.then(|| "UTC".into())),
    }
}

/// Collects one file's rows, and passes each full batch on.
pub(super) struct Batches<'a, F> {
    columns: &'a Columns,
    file: &'a SurveyedFile,
    builders: Vec<Builder>,
    rows: usize,
    bytes: usize,
    rows_in_file: u64,
    emit: F,
}

impl<'a, F: FnMut(RecordBatch) -> Result<()>> Batches<'a, F> {
    pub(super) fn new(columns: &'a Columns, file: &'a SurveyedFile, emit: F) -> Self {
        let builders = columns.kinds.iter().map(|kind| Builder::new(*kind)).collect();
        Self { columns, file, builders, rows: 0, bytes: 0, rows_in_file: 0, emit }
    }

    pub(super) fn finish(mut self) -> Result<()> {
        if self.rows_in_file != self.file.rows {
            return Err(changed());
        }
        self.flush()
    }

    fn flush(&mut self) -> Result<()> {
        let schema = &self.columns.schema;
        let arrays = self.builders.iter_mut().zip(schema.fields());
        let arrays = arrays.map(|(builder, field)| cast(&builder.finish(self.rows), field.data_type()));
        let batch = RecordBatch::try_new(schema.clone(), arrays.collect::<Result<_, _>>()?)?;
        (self.rows, self.bytes) = (0, 0);
        (self.emit)(batch)
    }
}

impl<F: FnMut(RecordBatch) -> Result<()>> RowSink for Batches<'_, F> {
    fn column(&mut self, name: &str, _named: bool) -> Result<usize> {
        self.columns.indices.get(name).copied().ok_or_else(changed)
    }

    fn row(&mut self, line: u64, cells: &[Cell]) -> Result<()> {
        if self.file.total_lines.contains(&line) {
            return Ok(());
        }
        for cell in cells {
            if let Some(builder) = self.builders.get_mut(cell.column)
                && !cell.is_one_of(&self.columns.null_values)
            {
                builder.set(self.rows, cell).ok_or_else(changed)?;
                self.bytes += cell.text.len();
            }
        }
        self.rows += 1;
        self.rows_in_file += 1;
        self.bytes += 8 * self.builders.len();
        if self.rows == BATCH_ROWS || self.bytes >= BATCH_BYTES { self.flush() } else { Ok(()) }
    }

    /// The first pass has said it all.
    fn note(&mut self, _level: Level, _message: String) {}
}

/// One column of a batch. Rows that are never set are NULL.
struct Builder {
    kind: Kind,
    length: usize,
    values: Values,
}

enum Values {
    Text(StringBuilder),
    Boolean(BooleanBuilder),
    Float(Float64Builder),
    /// Also days and instants, which are cast when the batch is complete.
    Integer(Int64Builder),
}

impl Builder {
    fn new(kind: Kind) -> Self {
        let values = match kind {
            Kind::Text => Values::Text(StringBuilder::with_capacity(0, 0)),
            Kind::Boolean => Values::Boolean(BooleanBuilder::with_capacity(0)),
            Kind::Float(_) => Values::Float(Float64Builder::with_capacity(0)),
            _ => Values::Integer(Int64Builder::with_capacity(0)),
        };
        Self { kind, length: 0, values }
    }

    fn pad_to(&mut self, length: usize) {
        let nulls = length - std::mem::replace(&mut self.length, length);
        match &mut self.values {
            _ if nulls == 0 => {}
            Values::Text(values) => values.append_nulls(nulls),
            Values::Boolean(values) => values.append_nulls(nulls),
            Values::Float(values) => values.append_nulls(nulls),
            Values::Integer(values) => values.append_nulls(nulls),
        }
    }

    /// None if the cell is not of the column's kind.
    fn set(&mut self, row: usize, cell: &Cell) -> Option<()> {
        let text = cell.text.trim();
        if !matches!(self.kind, Kind::Text) && spells_missing(text) {
            return Some(());
        }
        self.pad_to(row);
        let moment = |order| Stamp::parse(text).or_else(|| Stamp::parse_compact(text))?.moment(order);
        match (&mut self.values, self.kind) {
            (Values::Text(values), _) => values.append_value(cell.text),
            (Values::Boolean(values), _) => values.append_value(boolean(text)?),
            (Values::Float(values), Kind::Float(mark)) => {
                values.append_value(number::parse(text, cell.mark(mark))?.value.as_f64());
            }
            (Values::Integer(values), Kind::Integer(mark)) => {
                match number::parse(text, cell.mark(mark))?.value {
                    Value::Integer(value) => values.append_value(value),
                    Value::Float(_) => return None,
                }
            }
            (Values::Integer(values), Kind::Date(order)) => {
                values.append_value(Date32Type::from_naive_date(moment(order)?.date()).into());
            }
            (Values::Integer(values), Kind::Timestamp { order, unit, .. }) => {
                values.append_value(match unit {
                    TimeUnit::Nanosecond => moment(order)?.and_utc().timestamp_nanos_opt()?,
                    _ => moment(order)?.and_utc().timestamp_micros(),
                })
            }
            _ => return None,
        }
        self.length += 1;
        Some(())
    }

    fn finish(&mut self, rows: usize) -> ArrayRef {
        self.pad_to(rows);
        self.length = 0;
        match &mut self.values {
            Values::Text(values) => Arc::new(values.finish()),
            Values::Boolean(values) => Arc::new(values.finish()),
            Values::Float(values) => Arc::new(values.finish()),
            Values::Integer(values) => Arc::new(values.finish()),
        }
    }
}
