//! The end of scoring: the rows that waited are matched with the predictions by position.

use std::collections::{BTreeSet, VecDeque};

use datafusion::arrow::array::{AsArray, RecordBatch};
use datafusion::arrow::datatypes::{Int64Type, SchemaRef};
use serde::{Deserialize, Serialize};

use super::caveats::Caveats;
use super::findings::DistantRows;
use super::linked::LinkedRows;
use super::outputs::{Output, ScoredRows};
use super::reading::{Reading, SEGMENT_ROWS, SPOOL_ROWS, Shelf};
use super::reasons::Explaining;
use super::scorer::predictions;
use super::tally::miscounted;
use super::trivial;
use crate::dataflow::{BatchWriter, Port, Step, StoredSchema, read_batch_file};
use crate::{ErrorKind, Result};

/// Gives each input row back with its prediction, in the target's units.
#[derive(Serialize, Deserialize)]
pub(crate) struct RejoinRows {
    pub(super) reading: Reading,
    pub(super) input: StoredSchema,
    /// How many tasks take each spool's segments by turns.
    pub(super) tasks: usize,
}

impl RejoinRows {
    /// Fails if a segment that was this task's is not among those `seen`.
    async fn check_none_missed(&self, port: &mut Port, seen: &BTreeSet<i64>) -> Result<()> {
        let (shelf, tasks) = (&self.reading.shelf, self.tasks as i64);
        for &number in seen {
            if number % (SPOOL_ROWS / SEGMENT_ROWS) >= tasks && !seen.contains(&(number - tasks)) {
                return Err(miscounted());
            }
            if !seen.contains(&(number + tasks)) {
                Segment::new(number + tasks).close(port, shelf).await?;
            }
        }
        match shelf {
            _ if !seen.is_empty() || tasks > 1 => Ok(()),
            Shelf::Memory(_) => Segment::new(0).close(port, shelf).await,
            Shelf::Files(folder) => match folder.list(&port.runtime).await {
                Ok(files) if !files.is_empty() => Err(miscounted()),
                Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
                _ => Ok(()),
            },
        }
    }
}

impl Step for RejoinRows {
    const NAME: &str = "RejoinRows";
    const INPUT_ORDER: &[&str] = &["row_id"];

    fn schema(&self, _: &SchemaRef) -> SchemaRef {
        self.reading.schema(&self.input.0)
    }

    fn is_one_task(&self) -> bool {
        self.tasks == 1
    }

    async fn run(&self, port: &mut Port) -> Result<()> {
        let Reading { shelf, specification, wanted, target, .. } = &self.reading;
        let readout = specification.readout(wanted.level, wanted.latent);
        let (mut open, mut seen, mut distant) = (None::<Segment>, BTreeSet::new(), DistantRows::default());
        let (mut caveats, mut explaining) = (Caveats::default(), None);
        if let Some(file) = &self.reading.explainer {
            explaining = Some(Explaining::open(&port.runtime, file).await?);
        }
        while let Some(batch) = port.next().await? {
            let ids = batch["row_id"].as_primitive::<Int64Type>().values();
            let mut done = 0;
            while done < ids.len() {
                let number = ids[done] / SEGMENT_ROWS;
                if let Some(previous) = open.take_if(|open| open.number != number) {
                    previous.close(port, shelf).await?;
                }
                if open.is_none() && !seen.insert(number) {
                    return Err(miscounted());
                }
                let rows =
                    open.get_or_insert_with(|| Segment::new(number)).take(port, shelf, &ids[done..]).await?;
                let features = self.reading.feature_columns(&rows);
                let (stated, mut beliefs) = (batch.slice(done, rows.num_rows()), Vec::new());
                let mut linked = None;
                match (&specification.series, &specification.link) {
                    (Some(_), _) => caveats.add(&self.reading, &rows, &stated)?,
                    (_, Some(link)) => {
                        let found = linked.insert(LinkedRows::new(&self.reading, link, &rows, &stated)?);
                        distant.add_flags(found.are_uncertain());
                    }
                    _ => {
                        let values = || specification.encoder.values(&features, rows.num_rows());
                        beliefs = specification.beliefs(values, &predictions(&stated))?;
                    }
                }
                distant.add(&self.reading, &beliefs);
                let scored = ScoredRows {
                    specification,
                    readout: &readout,
                    predictions: &beliefs,
                    stated,
                    features,
                    target: target.map(|column| rows.column(column)),
                };
                let mut columns = rows.columns().to_vec();
                for output in &wanted.outputs {
                    columns.extend(match (output, &mut explaining, &linked) {
                        (Output::Reasons, Some(explaining), _) => {
                            explaining.columns(&self.reading, &rows, &columns[rows.num_columns()..])?
                        }
                        (Output::Trivial, ..) if specification.series.is_none() => {
                            trivial::of_table(&self.reading, &rows)?
                        }
                        (.., Some(linked)) if *output != Output::OutOfRange => linked.values(*output)?,
                        _ => output.values(&scored)?,
                    });
                }
                done += rows.num_rows();
                port.emit(columns).await?;
            }
        }
        if let Some(last) = open {
            last.close(port, shelf).await?;
        }
        distant.report(&self.reading);
        caveats.report(&self.reading);
        explaining.iter().for_each(|explaining| explaining.report(&self.reading));
        self.check_none_missed(port, &seen).await
    }
}

/// The rows of one segment that have no prediction yet.
struct Segment {
    number: i64,
    taken: i64,
    next_file: usize,
    batches: VecDeque<RecordBatch>,
}

impl Segment {
    fn new(number: i64) -> Self {
        Self { number, taken: 0, next_file: 0, batches: VecDeque::new() }
    }

    async fn next_batch(&mut self, port: &mut Port, shelf: &Shelf) -> Result<Option<RecordBatch>> {
        match shelf {
            _ if !self.batches.is_empty() || self.taken == SEGMENT_ROWS => {}
            Shelf::Memory(few) => self.batches = few.take().into(),
            Shelf::Files(folder) => {
                let file = folder.join(&BatchWriter::file_name(&self.number.to_string(), self.next_file));
                self.next_file += 1;
                match read_batch_file(port, &file).await {
                    Err(error) if error.kind() == ErrorKind::NotFound => {}
                    batches => self.batches = batches?.into(),
                }
            }
        }
        Ok(self.batches.pop_front())
    }

    /// The rows for some of the first `ids`, which must be the very next ones.
    async fn take(&mut self, port: &mut Port, shelf: &Shelf, ids: &[i64]) -> Result<RecordBatch> {
        let batch = self.next_batch(port, shelf).await?.ok_or_else(miscounted)?;
        let (count, first) = (batch.num_rows().min(ids.len()), self.number * SEGMENT_ROWS + self.taken);
        if !ids[..count].iter().copied().eq(first..first + count as i64) {
            return Err(miscounted());
        }
        self.taken += count as i64;
        if count < batch.num_rows() {
            self.batches.push_front(batch.slice(count, batch.num_rows() - count));
        }
        Ok(batch.slice(0, count))
    }

    /// Fails if a row is left.
    async fn close(mut self, port: &mut Port, shelf: &Shelf) -> Result<()> {
        self.next_batch(port, shelf).await?.map_or(Ok(()), |_| Err(miscounted()))
    }
}
