//! The two ends of scoring. The input is read once: its rows wait in scratch files, in order, while
//! only their points travel, and are then matched with the predictions by position.

use std::collections::VecDeque;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, Int64Array, RecordBatch};
use datafusion::arrow::datatypes::{Int64Type, SchemaBuilder, SchemaRef};
use serde::{Deserialize, Serialize};

use super::outputs::{Output, ScoredRows, Wanted};
use super::scorer::{points_schema, predictions};
use super::tally::miscounted;
use crate::dataflow::{BatchWriter, Port, Step, StoredSchema, read_batch_file};
use crate::features::{Convention, Differences};
use crate::model::Specification;
use crate::storage::Location;
use crate::{Error, ErrorKind, Result};

/// A row id's low bits are its position. The high bits tell apart the attempts of a task that is run
/// twice, which may see the rows in different orders.
pub(super) const POSITION: u64 = (1 << 40) - 1;

/// How to read the input, and what to make of a prediction.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Reading {
    pub(super) folder: Location,
    pub(super) specification: Specification,
    /// The position of each feature in the input.
    pub(super) features: Vec<usize>,
    /// Of each of those columns.
    pub(super) conventions: Vec<Convention>,
    pub(super) target: Option<usize>,
    /// The model's name and version.
    pub(super) model: String,
    pub(super) wanted: Wanted,
}

impl Reading {
    /// The input's columns, then those that are wanted.
    pub(super) fn schema(&self, input: &SchemaRef) -> SchemaRef {
        let mut schema = SchemaBuilder::from(input.as_ref());
        schema.extend(self.wanted.fields(self.specification.likelihood));
        Arc::new(schema.finish())
    }

    fn feature_columns(&self, rows: &RecordBatch) -> Vec<ArrayRef> {
        self.features.iter().map(|&column| Arc::clone(rows.column(column))).collect()
    }

    fn report(&self, differences: &[Differences]) -> Result<()> {
        let (findings, model): (Vec<_>, _) =
            (differences.iter().filter_map(Differences::finding).collect(), &self.model);
        if self.wanted.strict && !findings.is_empty() {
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
        let features = self.0.specification.encoder.features.iter().zip(&self.0.conventions);
        let mut differences: Vec<_> = features.map(|(feature, now)| Differences::new(feature, now)).collect();
        while let Some(rows) = port.next().await? {
            if rows.num_rows() > 0 {
                let columns = self.0.feature_columns(&rows);
                let points = self.0.specification.encoder.points(&columns, rows.num_rows())?;
                differences.iter_mut().zip(&columns).try_for_each(|(found, column)| found.add(column))?;
                let ids = Int64Array::from_iter_values(next_id..next_id + rows.num_rows() as i64);
                next_id += rows.num_rows() as i64;
                writer.write(port, &rows).await?;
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

impl Step for RejoinRows {
    const NAME: &str = "RejoinRows";
    const ONE_TASK: bool = true;
    const INPUT_ORDER: &[&str] = &["row_id"];

    fn schema(&self, _: &SchemaRef) -> SchemaRef {
        self.reading.schema(&self.input.0)
    }

    async fn run(&self, port: &mut Port) -> Result<()> {
        let Reading { specification, wanted, target, .. } = &self.reading;
        let readout = specification.readout(wanted.level, wanted.latent);
        let (mut spooled, mut without_target) = (None::<Spooled>, 0);
        while let Some(batch) = port.next().await? {
            let (ids, predictions) =
                (batch["row_id"].as_primitive::<Int64Type>().values(), predictions(&batch));
            let mut done = 0;
            while done < ids.len() {
                let spooled = spooled.get_or_insert_with(|| Spooled::new(ids[0]));
                let rows = spooled.take(port, &self.reading.folder, &ids[done..]).await?;
                let scored = ScoredRows {
                    specification,
                    readout: &readout,
                    predictions: &predictions[done..][..rows.num_rows()],
                    features: self.reading.feature_columns(&rows),
                    target: target.map(|column| rows.column(column)),
                };
                let mut columns = rows.columns().to_vec();
                for &output in &wanted.outputs {
                    let values = output.values(&scored)?;
                    if output == Output::Actual {
                        without_target += values.iter().map(|actual| actual.null_count()).sum::<usize>();
                    }
                    columns.extend(values);
                }
                done += rows.num_rows();
                port.emit(columns).await?;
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
        if without_target > 0 {
            log::warn!(
                "{without_target} rows have no finite `{}` to compare with",
                self.reading.specification.encoder.target.name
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
            match read_batch_file(port, &file).await {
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
