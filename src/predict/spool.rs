//! The two ends of scoring. The input is read once: its rows wait in scratch files, in order, while
//! only their points travel, and are then matched with the predictions by position.

use std::collections::VecDeque;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, BooleanArray, Float64Array, Int64Array, RecordBatch};
use datafusion::arrow::datatypes::{DataType, Field, Float64Type, Int64Type, SchemaBuilder, SchemaRef};
use dgp_math::internal::Combined;
use serde::{Deserialize, Serialize};

use super::points_schema;
use super::tally::miscounted;
use crate::dataflow::{BatchWriter, Port, Step, StoredSchema, read_batch_file};
use crate::features::{Convention, Differences, Encoder};
use crate::model::Interval;
use crate::storage::Location;
use crate::{Error, ErrorKind, Result};

/// A row id's low bits are its position. The high bits tell apart the attempts of a task that is run
/// twice, which may see the rows in different orders.
pub(super) const POSITION: u64 = (1 << 40) - 1;

/// The columns that scoring adds, under names that no table has.
pub(super) const ADDED: [(&str, DataType); 7] = [
    ("__dgp_mean", DataType::Float64),
    ("__dgp_std", DataType::Float64),
    ("__dgp_lower", DataType::Float64),
    ("__dgp_upper", DataType::Float64),
    ("__dgp_actual", DataType::Float64),
    ("__dgp_uncertain", DataType::Boolean),
    ("__dgp_out_of_range", DataType::Boolean),
];

/// How to read the input, and what to make of a prediction.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Reading {
    pub(super) folder: Location,
    pub(super) encoder: Encoder,
    /// The position of each feature in the input.
    pub(super) features: Vec<usize>,
    /// Of each of those columns.
    pub(super) conventions: Vec<Convention>,
    pub(super) target: Option<usize>,
    /// The model's name and version.
    pub(super) model: String,
    pub(super) finish: Finish,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Finish {
    pub(super) with_noise: bool,
    pub(super) variance_factor: f64,
    pub(super) interval: Interval,
    /// Given where the rows' familiarity is wanted.
    pub(super) familiar_below: Option<f64>,
    /// Whether a table that differs from training is an error.
    pub(super) strict: bool,
}

impl Reading {
    fn feature_columns(&self, rows: &RecordBatch) -> Vec<ArrayRef> {
        self.features.iter().map(|&column| Arc::clone(rows.column(column))).collect()
    }

    fn report(&self, differences: &[Differences]) -> Result<()> {
        let (findings, model): (Vec<_>, _) =
            (differences.iter().filter_map(Differences::finding).collect(), &self.model);
        if self.finish.strict && !findings.is_empty() {
            return Err(Error::input(format!(
                "the table differs from the one that {model} was trained on: {}; correct it, train again, or \
                 turn `strict` off",
                findings.join("; ")
            )));
        }
        for finding in findings {
            log::warn!("{finding}; {model} may predict those rows badly");
        }
        Ok(())
    }
}

/// The values of `gp_combine`.
pub(crate) fn predictions(column: &ArrayRef) -> Vec<Combined> {
    let field = |index: usize, row| column.as_struct().column(index).as_primitive::<Float64Type>().value(row);
    (0..column.len())
        .map(|row| Combined {
            mean: field(0, row),
            latent_variance: field(1, row),
            noise_variance: field(2, row),
            unexplained: field(3, row),
        })
        .collect()
}

/// Numbers, encodes and sets aside the input's rows.
#[derive(Serialize, Deserialize)]
pub(crate) struct SpoolRows(pub(super) Reading);

impl Step for SpoolRows {
    const NAME: &str = "SpoolRows";
    const ONE_TASK: bool = true;

    fn schema(&self, _: &SchemaRef) -> SchemaRef {
        points_schema()
    }

    fn describe(&self) -> String {
        format!("{} features", self.0.features.len())
    }

    async fn run(&self, port: &mut Port) -> Result<()> {
        let attempt = rand::random_range(0..1i64 << 23);
        let (mut writer, mut next_id) =
            (BatchWriter::new(self.0.folder.clone(), attempt.to_string()), attempt << 40);
        let features = self.0.encoder.features.iter().zip(&self.0.conventions);
        let mut differences: Vec<_> = features.map(|(feature, now)| Differences::new(feature, now)).collect();
        while let Some(rows) = port.next().await? {
            if rows.num_rows() > 0 {
                let columns = self.0.feature_columns(&rows);
                let points = self.0.encoder.points(&columns, rows.num_rows())?;
                differences.iter_mut().zip(&columns).try_for_each(|(found, column)| found.add(column))?;
                let ids = Int64Array::from_iter_values(next_id..next_id + rows.num_rows() as i64);
                next_id += rows.num_rows() as i64;
                writer.write(&port.runtime, &rows).await?;
                port.emit(vec![Arc::new(ids), points]).await?;
            }
        }
        writer.finish(&port.runtime).await?;
        self.0.report(&differences)
    }
}

/// Gives each input row back with its prediction, in the target's units.
#[derive(Serialize, Deserialize)]
pub(crate) struct RejoinRows {
    pub(super) reading: Reading,
    pub(super) input: StoredSchema,
}

pub(super) fn with_added_columns(input: &SchemaRef) -> SchemaRef {
    let mut schema = SchemaBuilder::from(input.as_ref());
    schema.extend(ADDED.map(|(name, kind)| Field::new(name, kind, true)));
    Arc::new(schema.finish())
}

impl RejoinRows {
    fn added(&self, rows: &RecordBatch, predictions: &[Combined]) -> Result<[ArrayRef; 7]> {
        let Reading { encoder, target, finish, .. } = &self.reading;
        let (scale, count) = (&encoder.target.scale, rows.num_rows());
        let mean = |row: &Combined| scale.mean() + scale.spread() * row.mean;
        let std = |row: &Combined| {
            scale.spread() * row.calibrated_variance(finish.variance_factor, finish.with_noise).sqrt()
        };
        let floats = |value: &dyn Fn(&Combined) -> f64| {
            Arc::new(Float64Array::from_iter_values(predictions.iter().map(value))) as ArrayRef
        };
        let actual = match target {
            Some(column) => encoder.target.values(rows.column(*column))?.into(),
            None => Float64Array::new_null(count),
        };
        let (uncertain, out_of_range) = match finish.familiar_below {
            Some(limit) => (
                predictions.iter().map(|row| Some(row.unexplained > limit)).collect(),
                encoder.out_of_range(&self.reading.feature_columns(rows), count)?,
            ),
            None => (BooleanArray::new_null(count), BooleanArray::new_null(count)),
        };
        Ok([
            floats(&mean),
            floats(&std),
            floats(&|row| mean(row) + finish.interval.lower * std(row)),
            floats(&|row| mean(row) + finish.interval.upper * std(row)),
            Arc::new(actual),
            Arc::new(uncertain),
            Arc::new(out_of_range),
        ])
    }
}

impl Step for RejoinRows {
    const NAME: &str = "RejoinRows";
    const ONE_TASK: bool = true;
    const INPUT_ORDER: &[&str] = &["row_id"];

    fn schema(&self, _: &SchemaRef) -> SchemaRef {
        with_added_columns(&self.input.0)
    }

    async fn run(&self, port: &mut Port) -> Result<()> {
        let (mut spooled, mut without_target) = (None::<Spooled>, 0);
        while let Some(batch) = port.next().await? {
            let (ids, predictions) =
                (batch.column(0).as_primitive::<Int64Type>().values(), predictions(batch.column(1)));
            let mut done = 0;
            while done < ids.len() {
                let spooled = spooled.get_or_insert_with(|| Spooled::new(ids[0]));
                let rows = spooled.take(port, &self.reading.folder, &ids[done..]).await?;
                let added = self.added(&rows, &predictions[done..][..rows.num_rows()])?;
                done += rows.num_rows();
                without_target += added[4].null_count();
                port.emit([rows.columns(), &added].concat()).await?;
            }
        }
        let has_rows_left = match &mut spooled {
            Some(spooled) => spooled.refill(port, &self.reading.folder).await?,
            None => match self.reading.folder.list(&port.runtime).await {
                Err(error) if error.kind() == ErrorKind::NotFound => false,
                files => !files?.is_empty(),
            },
        };
        if has_rows_left {
            return Err(miscounted());
        }
        if self.reading.target.is_some() && without_target > 0 {
            log::warn!(
                "{without_target} rows have no finite `{}` to compare with",
                self.reading.encoder.target.name
            );
        }
        Ok(())
    }
}

/// The spooled rows that have no prediction yet.
struct Spooled {
    next_id: i64,
    next_file: usize,
    batches: VecDeque<RecordBatch>,
}

impl Spooled {
    fn new(first_id: i64) -> Self {
        Self { next_id: first_id & !(POSITION as i64), next_file: 0, batches: VecDeque::new() }
    }

    /// False when no rows are left.
    async fn refill(&mut self, port: &mut Port, folder: &Location) -> Result<bool> {
        if self.batches.is_empty() {
            let file =
                folder.join(&BatchWriter::file_name(&(self.next_id >> 40).to_string(), self.next_file));
            self.next_file += 1;
            match read_batch_file(&port.runtime, &file).await {
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                batches => self.batches = batches?.into(),
            }
        }
        Ok(!self.batches.is_empty())
    }

    /// The rows for some of the first `ids`, which must be the very next ones.
    async fn take(&mut self, port: &mut Port, folder: &Location, ids: &[i64]) -> Result<RecordBatch> {
        self.refill(port, folder).await?;
        let batch = self.batches.pop_front().ok_or_else(miscounted)?;
        let count = batch.num_rows().min(ids.len());
        if (ids[0], ids[count - 1]) != (self.next_id, self.next_id + count as i64 - 1) {
            return Err(miscounted());
        }
        self.next_id += count as i64;
        if count < batch.num_rows() {
            self.batches.push_front(batch.slice(count, batch.num_rows() - count));
        }
        Ok(batch.slice(0, count))
    }
}
