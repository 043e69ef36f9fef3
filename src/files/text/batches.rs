//! The second pass: turns cells into Arrow batches of the inferred types.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, BooleanBuilder, Float64Builder, Int64Builder, RecordBatch, StringBuilder,
};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{Date32Type, Field, Schema, SchemaRef, TimeUnit};
use log::Level;
use rayon::ThreadPool;
use rayon::prelude::*;

use super::evidence::Rules;
use super::failures::changed;
use super::infer::Kind;
use super::nulls::NullValues;
use super::raw_batch::{Job, RawBatch};
use super::rows::{Cell, Naming, RowSink};
use super::survey::{Survey, SurveyedFile};
use crate::Result;
use crate::files::cells::date::Stamp;
use crate::files::cells::number::{self, Value};
use crate::files::cells::span::Span;
use crate::files::cells::{boolean, spells_missing};

/// The columns of the table, and how to read them.
pub(super) struct Columns {
    pub(super) schema: SchemaRef,
    kinds: Vec<Kind>,
    /// Dropped columns are numbered past the end of `kinds`.
    indices: HashMap<String, usize>,
    rules: Arc<Rules>,
}

impl Columns {
    pub(super) fn new(survey: &Survey, chosen: &[Option<(Kind, Field)>]) -> Self {
        let mut names: Vec<_> = survey.columns.iter().map(|column| &column.name).zip(chosen).collect();
        names.sort_by_key(|(_, chosen)| chosen.is_none());
        let (kinds, fields): (_, Vec<_>) = chosen.iter().flatten().cloned().unzip();
        Self {
            schema: Arc::new(Schema::new(fields)),
            kinds,
            indices: names.iter().enumerate().map(|(index, (name, _))| ((*name).clone(), index)).collect(),
            rules: Arc::clone(&survey.rules),
        }
    }

    fn batch(&self, raw: &RawBatch) -> Result<RecordBatch> {
        let array = |(column, kind): (usize, &Kind)| {
            let mut builder = Builder::new(*kind, raw.lines.len());
            for (row, cell) in raw.cells(column) {
                builder.set(row, &cell, &self.rules.nulls).ok_or_else(changed)?;
            }
            Ok(cast(&builder.finish(raw.lines.len()), self.schema.field(column).data_type())?)
        };
        let arrays = self.kinds.par_iter().enumerate().map(array).collect::<Result<_>>()?;
        Ok(RecordBatch::try_new(self.schema.clone(), arrays)?)
    }
}

/// Collects one file's rows, and passes each full batch on.
pub(super) struct Batches<'a, F> {
    columns: Arc<Columns>,
    file: &'a SurveyedFile,
    threads: &'a ThreadPool,
    raw: RawBatch,
    job: Option<Job<Result<RecordBatch>>>,
    rows: u64,
    emit: F,
}

impl<'a, F: FnMut(RecordBatch) -> Result<()>> Batches<'a, F> {
    pub(super) fn new(
        columns: Arc<Columns>,
        file: &'a SurveyedFile,
        threads: &'a ThreadPool,
        emit: F,
    ) -> Self {
        Self { columns, file, threads, raw: RawBatch::default(), job: None, rows: 0, emit }
    }

    pub(super) fn finish(mut self) -> Result<()> {
        if self.rows != self.file.rows {
            return Err(changed());
        }
        self.convert_batch()?;
        self.job.map_or(Ok(()), |last| (self.emit)(last.finish()??))
    }

    fn convert_batch(&mut self) -> Result<()> {
        let (columns, raw) = (Arc::clone(&self.columns), self.raw.take());
        let previous = self.job.replace(Job::start(self.threads, move || columns.batch(&raw)));
        previous.map_or(Ok(()), |previous| (self.emit)(previous.finish()??))
    }
}

impl<F: FnMut(RecordBatch) -> Result<()>> RowSink for Batches<'_, F> {
    fn column(&mut self, name: &str, _: Naming) -> Result<usize> {
        self.columns.indices.get(name).copied().ok_or_else(changed)
    }

    fn row(&mut self, line: u64, cells: &[Cell]) -> Result<()> {
        if self.file.total_lines.contains(&line) {
            return Ok(());
        }
        self.rows += 1;
        self.raw.add_row(line, cells);
        if self.raw.is_full(self.columns.kinds.len()) { self.convert_batch() } else { Ok(()) }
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
    /// Also times, which are cast when the batch is complete.
    Integer(Int64Builder),
}

impl Builder {
    fn new(kind: Kind, rows: usize) -> Self {
        let values = match kind {
            Kind::Text => Values::Text(StringBuilder::with_capacity(rows, 0)),
            Kind::Boolean => Values::Boolean(BooleanBuilder::with_capacity(rows)),
            Kind::Float(_) => Values::Float(Float64Builder::with_capacity(rows)),
            _ => Values::Integer(Int64Builder::with_capacity(rows)),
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
    fn set(&mut self, row: usize, cell: &Cell, nulls: &NullValues) -> Option<()> {
        let text = cell.trimmed();
        if nulls.has_text(text) || (!matches!(self.kind, Kind::Text) && spells_missing(text)) {
            return Some(());
        }
        self.pad_to(row);
        let moment = |order| Stamp::parse(text).or_else(|| Stamp::parse_compact(text))?.moment(order);
        let number = |mark| Some(number::parse(text, cell.mark(mark))?.value);
        match (&mut self.values, self.kind) {
            (Values::Text(values), _) => values.append_value(cell.text),
            (Values::Boolean(values), _) => values.append_value(boolean(text)?),
            (Values::Float(values), Kind::Float(mark)) => {
                let value = number(mark)?;
                values.append_option((!nulls.has(value)).then(|| value.as_f64()));
            }
            (Values::Integer(values), Kind::Integer(mark)) => {
                let value @ Value::Integer(integer) = number(mark)? else { return None };
                values.append_option((!nulls.has(value)).then_some(integer));
            }
            (Values::Integer(values), Kind::TimeOfDay(unit) | Kind::Duration(unit)) => {
                let per_unit = if unit == TimeUnit::Nanosecond { 1 } else { 1000 };
                values.append_value(Span::parse(text)?.nanoseconds / per_unit);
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

    fn finish(mut self, rows: usize) -> ArrayRef {
        self.pad_to(rows);
        match &mut self.values {
            Values::Text(values) => Arc::new(values.finish()),
            Values::Boolean(values) => Arc::new(values.finish()),
            Values::Float(values) => Arc::new(values.finish()),
            Values::Integer(values) => Arc::new(values.finish()),
        }
    }
}
