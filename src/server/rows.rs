//! Results as PostgreSQL's rows, sent as they are computed.

use std::sync::Arc;

use arrow_pg::datatypes::into_pg_type;
use arrow_pg::encoder::{Encoder, encode_value};
use bytes::Buf;
use datafusion::arrow::array::{Array, ArrayRef, AsArray, RecordBatch, StringArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Field, Float32Type, Float64Type, Schema, SchemaRef};
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::stream::{self, BoxStream, StreamExt, TryStreamExt};
use pgwire::api::Type;
use pgwire::api::results::{DataRowEncoder, FieldFormat, FieldInfo};
use pgwire::messages::data::{DataRow, RowDescription};

use super::failure::{Answer, Failure};
use super::wire::{Body, Outbox, without_zeros};

/// Text or binary, for all values alike or for each one. By default, text.
#[derive(Clone, Default)]
pub(super) struct Formats(Vec<FieldFormat>);

impl Formats {
    pub(super) fn all(format: FieldFormat) -> Self {
        Self(vec![format])
    }

    pub(super) fn read(body: &mut Body) -> Answer<Self> {
        let format = |body: &mut Body| match body.0.try_get_i16()? {
            0 => Ok(FieldFormat::Text),
            1 => Ok(FieldFormat::Binary),
            code => Err(Failure::protocol(format!("{code} is not a format code"))),
        };
        body.list(format).map(Self)
    }

    pub(super) fn of(&self, position: usize) -> Answer<FieldFormat> {
        match self.0[..] {
            [] => Ok(FieldFormat::Text),
            [all] => Ok(all),
            _ => self
                .0
                .get(position)
                .copied()
                .ok_or_else(|| Failure::protocol("there are more values than formats")),
        }
    }
}

/// The rows of a result that are not sent yet. Dropping them stops their query.
pub(super) struct Rows {
    schema: SchemaRef,
    batches: BoxStream<'static, datafusion::error::Result<RecordBatch>>,
    /// What the last limit left of a batch.
    rest: Option<RecordBatch>,
    /// The first word of the tag that reports them.
    pub(super) verb: &'static str,
}

impl Rows {
    pub(super) fn new(rows: SendableRecordBatchStream) -> Self {
        Self { schema: rows.schema(), batches: rows.fuse().boxed(), rest: None, verb: "SELECT" }
    }

    pub(super) fn of(batch: RecordBatch) -> Self {
        Self::new(Box::pin(RecordBatchStreamAdapter::new(batch.schema(), stream::iter([Ok(batch)]))))
    }

    pub(super) fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    async fn next(&mut self, most: usize) -> Answer<Option<RecordBatch>> {
        let batch = match self.rest.take() {
            Some(rest) => Some(rest),
            None => self.batches.try_next().await?,
        };
        Ok(batch.map(|batch| {
            let taken = batch.num_rows().min(most);
            self.rest = (taken < batch.num_rows()).then(|| batch.slice(taken, batch.num_rows() - taken));
            batch.slice(0, taken)
        }))
    }

    /// Takes the next `count` rows off a cursor. `usize::MAX` takes all, which stay a stream.
    pub(super) async fn fetch(&mut self, mut count: usize) -> Answer<Self> {
        let (schema, verb) = (self.schema(), "FETCH");
        if count == usize::MAX {
            let batches = std::mem::replace(&mut self.batches, stream::empty().boxed());
            return Ok(Self { schema, batches, rest: self.rest.take(), verb });
        }
        let mut batches = Vec::new();
        while count > 0
            && let Some(batch) = self.next(count).await?
        {
            count -= batch.num_rows();
            batches.push(Ok(batch));
        }
        Ok(Self { schema, batches: stream::iter(batches).boxed(), rest: None, verb })
    }

    /// Sends at most `most` rows by `put`, and counts them.
    pub(super) async fn send(
        &mut self,
        outbox: &mut Outbox,
        formats: &Formats,
        most: usize,
        mut put: impl FnMut(&mut Outbox, DataRow) -> Answer<()>,
    ) -> Answer<usize> {
        let fields = Arc::new(fields(&self.schema, formats)?);
        let (mut encoder, mut count) = (DataRowEncoder::new(Arc::clone(&fields)), 0);
        while count < most
            && let Some(batch) = self.next(most - count).await?
        {
            let columns =
                batch.columns().iter().zip(fields.iter()).map(|(values, field)| Column::new(values, field));
            let columns = columns.collect::<Answer<Vec<_>>>()?;
            for row in 0..batch.num_rows() {
                columns.iter().try_for_each(|column| column.encode(row, &mut encoder))?;
                put(outbox, encoder.take_row())?;
                outbox.flush_if_full().await?;
            }
            count += batch.num_rows();
        }
        Ok(count)
    }
}

pub(super) fn row_description(schema: &Schema, formats: &Formats) -> Answer<RowDescription> {
    Ok(RowDescription::new(fields(schema, formats)?.iter().map(Into::into).collect()))
}

fn fields(schema: &Schema, formats: &Formats) -> Answer<Vec<FieldInfo>> {
    if i16::try_from(schema.fields().len()).is_err() {
        return Err(Failure::new("54011", format!("a result can have {} columns; select fewer", i16::MAX)));
    }
    let field = |(position, field): (usize, &Arc<Field>)| {
        let kind = postgresql_type(field.data_type())?;
        Ok(FieldInfo::new(without_zeros(field.name()), None, None, kind, formats.of(position)?))
    };
    schema.fields().iter().enumerate().map(field).collect()
}

pub(super) fn postgresql_type(kind: &DataType) -> Answer<Type> {
    Ok(into_pg_type(&sent_as(kind).unwrap_or(DataType::Utf8))?)
}

/// The nearest type that PostgreSQL has too. Without one, as for structs and maps, values go as text.
pub(super) fn sent_as(kind: &DataType) -> Option<DataType> {
    use DataType::*;
    Some(match kind {
        Null | Utf8View | LargeUtf8 => Utf8,
        Int8 | UInt8 => Int16,
        Float16 => Float32,
        FixedSizeBinary(_) | BinaryView | LargeBinary => Binary,
        Timestamp(unit, Some(_)) => Timestamp(*unit, Some("+00:00".into())),
        Decimal32(_, scale) | Decimal64(_, scale) | Decimal128(_, scale) => Decimal128(38, (*scale).max(0)),
        Dictionary(_, values) => sent_as(values)?,
        List(item) | LargeList(item) | FixedSizeList(item, _) => {
            let is_plain = |item: &DataType| item.is_numeric() || matches!(item, Boolean | Utf8 | Date32);
            DataType::new_list(sent_as(item.data_type()).filter(is_plain)?, true)
        }
        Decimal256(..) | RunEndEncoded(..) => return None,
        other if other.is_nested() => return None,
        other => other.clone(),
    })
}

/// One column of a batch, in the type that it is sent as.
struct Column<'a> {
    values: ArrayRef,
    arrow_field: Field,
    field: &'a FieldInfo,
}

impl<'a> Column<'a> {
    fn new(values: &ArrayRef, field: &'a FieldInfo) -> Answer<Self> {
        let values = match sent_as(values.data_type()) {
            // arrow-pg's decimals end at 28 digits, and their text is the same either way.
            Some(DataType::Decimal128(..)) if field.format() == FieldFormat::Text => as_text(values)?,
            Some(kind) => cast(values, &kind)?,
            None => as_text(values)?,
        };
        Ok(Self { arrow_field: Field::new("", values.data_type().clone(), true), values, field })
    }

    fn encode(&self, row: usize, encoder: &mut DataRowEncoder) -> Answer<()> {
        let float = match (self.values.data_type(), self.field.format()) {
            (DataType::Float64, FieldFormat::Text) => self.values.as_primitive::<Float64Type>().value(row),
            (DataType::Float32, FieldFormat::Text) => {
                self.values.as_primitive::<Float32Type>().value(row).into()
            }
            _ => 0.0,
        };
        if self.values.is_null(row) {
            Encoder::encode_field(encoder, &None::<&str>, self.field)?;
        } else if float.is_infinite() {
            // pgwire writes `inf`, which not every driver reads.
            Encoder::encode_field(encoder, &if float > 0.0 { "Infinity" } else { "-Infinity" }, self.field)?;
        } else {
            encode_value(encoder, &self.values, row, &self.arrow_field, self.field)?;
        }
        Ok(())
    }
}

fn as_text(values: &ArrayRef) -> Answer<ArrayRef> {
    let (formatter, nulls) =
        (ArrayFormatter::try_new(values, &FormatOptions::new())?, values.logical_nulls());
    let text = |row| {
        let is_valid = nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row));
        is_valid.then(|| formatter.value(row).try_to_string()).transpose()
    };
    Ok(Arc::new((0..values.len()).map(text).collect::<Result<StringArray, _>>()?))
}
