//! The steps that pass over all the rows, and over all the packed series.

use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, AsArray, BooleanArray, Float64Array, Int64Array, LargeBinaryArray, LargeStringArray,
};
use datafusion::arrow::compute::{cast, filter};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use dgp_series::{History, Remarks};
use serde::{Deserialize, Serialize};

use crate::Result;
use crate::dataflow::{Port, Step, schema_of};
use crate::features::{Encoder, finite_values, key_texts, packed_points, with_target};
use crate::files::{Annotation, TimeSort};
use crate::model::Series;

/// Where `choose_columns` puts it.
pub(super) const TIME: usize = 1;

/// The type of a column's values.
pub(super) fn plain(kind: &DataType) -> DataType {
    match kind {
        DataType::Dictionary(_, values) => plain(values),
        _ if kind.is_string() || kind.is_null() => DataType::Utf8,
        _ => kind.clone(),
    }
}

/// Replaces the last `keys` columns by one text, and marks a time that is text as a time.
#[derive(Serialize, Deserialize)]
pub(crate) struct JoinKeys {
    pub(super) keys: usize,
}

impl Step for JoinKeys {
    const NAME: &str = "JoinKeys";

    fn schema(&self, input: &SchemaRef) -> SchemaRef {
        let mut fields: Vec<Field> = input.fields().iter().map(|field| field.as_ref().clone()).collect();
        let mut time = fields[TIME].clone().with_data_type(plain(fields[TIME].data_type()));
        if time.data_type().is_string() && TimeSort::of(&time).is_none() {
            Annotation::SpeltTime.put(&mut time, TimeSort::Local.name());
        }
        fields[TIME] = time;
        fields.splice(fields.len() - self.keys.., [Field::new("__dgp_key", DataType::Utf8, true)]);
        Arc::new(Schema::new(fields))
    }

    async fn run(&self, port: &mut Port) -> Result<()> {
        while let Some(batch) = port.next().await? {
            let mut columns = batch.columns().to_vec();
            let keys = columns.split_off(columns.len() - self.keys);
            columns[TIME] = cast(&columns[TIME], &plain(columns[TIME].data_type()))?;
            columns.push(Arc::new(key_texts(&keys, batch.num_rows())?));
            port.emit(columns).await?;
        }
        Ok(())
    }
}

/// Gives each row that has a target and a time its expert, and the arguments of `gp_pack_series`.
#[derive(Serialize, Deserialize)]
pub(crate) struct EncodeSeries {
    pub(super) encoder: Encoder,
    pub(super) experts: usize,
}

impl Step for EncodeSeries {
    const NAME: &str = "EncodeSeries";

    fn schema(&self, _: &SchemaRef) -> SchemaRef {
        use DataType::*;
        schema_of([("expert_id", Int64), ("key", Utf8), ("time", Float64), ("y", Float64), ("point", Binary)])
    }

    async fn run(&self, port: &mut Port) -> Result<()> {
        while let Some(batch) = port.next().await? {
            let batch = with_target(&batch)?;
            let (rows, keys) = (batch.num_rows(), batch.column(batch.num_columns() - 1));
            let (times, values) = self.encoder.times_and_values(&self.encoder.columns_of(&batch)?, rows)?;
            let has_time: BooleanArray = times.iter().map(|time| Some(!time.is_nan())).collect();
            let experts = keys
                .as_string::<i32>()
                .iter()
                .flatten()
                .map(|key| Series::expert_of(key, self.experts) as i64);
            let columns: [ArrayRef; 5] = [
                Arc::new(Int64Array::from_iter_values(experts)),
                Arc::clone(keys),
                Arc::new(Float64Array::from(times)),
                Arc::new(Float64Array::from(finite_values(batch.column(0), &self.encoder.target.name)?)),
                packed_points(&values.cells, rows)?,
            ];
            port.emit(columns.iter().map(|column| filter(column, &has_time)).collect::<Result<_, _>>()?)
                .await?;
        }
        Ok(())
    }
}

fn remarked_schema() -> SchemaRef {
    schema_of([
        ("expert_id", DataType::Int64),
        ("expert", DataType::LargeBinary),
        ("remark", DataType::LargeUtf8),
    ])
}

/// Passes on each expert as `change` leaves its series. What that notes is the remark on the last of each batch.
async fn each_expert<Note: Default + Serialize>(
    port: &mut Port,
    change: impl Fn(&mut Note, History) -> Result<History>,
) -> Result<()> {
    while let Some(batch) = port.next().await? {
        let mut note = Note::default();
        for row in 0..batch.num_rows() {
            let mut packed = Vec::new();
            for history in History::read_all(batch["expert"].as_binary::<i64>().value(row))? {
                change(&mut note, history)?.write(&mut packed);
            }
            port.hold(packed.len());
            let remark = (row + 1 == batch.num_rows()).then(|| serde_json::to_string(&note)).transpose()?;
            let expert = Arc::new(LargeBinaryArray::from_iter_values([packed]));
            port.emit(vec![
                batch["expert_id"].slice(row, 1),
                expert,
                Arc::new(LargeStringArray::from(vec![remark])),
            ])
            .await?;
        }
    }
    Ok(())
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Survey {
    pub(super) series: u64,
    pub(super) rows: u64,
    /// For each value, whether it changes within some series.
    pub(super) varies: Vec<bool>,
}

impl Survey {
    pub(super) fn merge(&mut self, other: Self) {
        self.series += other.series;
        self.rows += other.rows;
        self.varies.resize(self.varies.len().max(other.varies.len()), false);
        self.varies.iter_mut().zip(other.varies).for_each(|(ours, theirs)| *ours |= theirs);
    }
}

/// Remarks on the packed series with a [`Survey`].
#[derive(Serialize, Deserialize)]
pub(crate) struct SurveySeries {}

impl Step for SurveySeries {
    const NAME: &str = "SurveySeries";
    const INPUT_ORDER: &[&str] = &["expert_id"];

    fn schema(&self, _: &SchemaRef) -> SchemaRef {
        remarked_schema()
    }

    fn output_order(&self) -> Vec<String> {
        vec!["expert_id".to_string()]
    }

    async fn run(&self, port: &mut Port) -> Result<()> {
        let note = |survey: &mut Survey, history: History| {
            survey.merge(Survey {
                series: 1,
                rows: (history.len() + history.dropped) as u64,
                varies: history.varying(),
            });
            Ok(history)
        };
        each_expert(port, note).await
    }
}

/// Gives each series its own hyperparameters, and only the values that are `kept`.
#[derive(Serialize, Deserialize)]
pub(crate) struct FitSeries {
    pub(super) shared: dgp_series::Model,
    pub(super) kept: Vec<usize>,
}

impl Step for FitSeries {
    const NAME: &str = "FitSeries";

    fn schema(&self, _: &SchemaRef) -> SchemaRef {
        remarked_schema()
    }

    fn output_order(&self) -> Vec<String> {
        vec!["expert_id".to_string()]
    }

    async fn run(&self, port: &mut Port) -> Result<()> {
        let fit = |remarks: &mut Remarks, history: History| {
            let mut history = history.keeping(&self.kept);
            remarks.merge(&self.shared.fit(&mut history)?);
            Ok(history)
        };
        each_expert(port, fit).await
    }
}
