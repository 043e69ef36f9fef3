//! The start of scoring. The input is read once: its rows wait, in order, while only their points travel.

use std::sync::Arc;

use datafusion::arrow::array::{BinaryArray, Int64Array, RecordBatch};
use datafusion::arrow::datatypes::SchemaRef;
use serde::{Deserialize, Serialize};

use super::findings::{FINDINGS_ID, Findings};
use super::reading::{Reading, SEGMENT_ROWS, SPOOL_ROWS, Shelf};
use super::scorer::points_schema;
use super::series;
use crate::Result;
use crate::dataflow::{BatchWriter, Port, Step};

/// Numbers, encodes and sets aside the input's rows.
#[derive(Serialize, Deserialize)]
pub(crate) struct SpoolRows {
    pub(super) reading: Reading,
    /// Whether each partition of the input is a spool.
    pub(super) is_spread: bool,
}

impl SpoolRows {
    /// A task on a cluster does not know which of its stage's it is, so it draws a number that no other has claimed.
    async fn spool_number(&self, port: &mut Port) -> Result<i64> {
        let Shelf::Files(folder) = &self.reading.shelf else { return Ok(0) };
        loop {
            let number = rand::random_range(0..i64::MAX / SPOOL_ROWS);
            let (claim, mark) = (folder.join(&format!("spool-{number}")), uuid::Uuid::new_v4().to_string());
            if !self.is_spread || claim.create(&port.runtime, mark.into()).await? {
                return Ok(number);
            }
        }
    }

    /// `rows` lie in one segment, whose writer is `open` until it is full.
    async fn set_aside(
        &self,
        port: &mut Port,
        open: &mut Option<BatchWriter>,
        first_id: i64,
        rows: RecordBatch,
    ) -> Result<()> {
        match &self.reading.shelf {
            Shelf::Memory(few) => few.push(rows),
            Shelf::Files(folder) => {
                let new = || {
                    BatchWriter::new(folder.clone(), (first_id / SEGMENT_ROWS).to_string()).starting_large()
                };
                open.get_or_insert_with(new).write(port, &rows).await?;
                if let Some(full) = open.take_if(|_| (first_id + rows.num_rows() as i64) % SEGMENT_ROWS == 0)
                {
                    full.finish(&port.runtime).await?;
                }
            }
        }
        Ok(())
    }
}

impl Step for SpoolRows {
    const NAME: &str = "SpoolRows";

    fn schema(&self, _: &SchemaRef) -> SchemaRef {
        points_schema()
    }

    fn is_one_task(&self) -> bool {
        !self.is_spread
    }

    fn describe(&self) -> String {
        format!("{} features", self.reading.features.len())
    }

    async fn run(&self, port: &mut Port) -> Result<()> {
        let reading = &self.reading;
        let (mut next_id, mut open, mut findings) =
            (self.spool_number(port).await? * SPOOL_ROWS, None, Findings::new(reading));
        while let Some(mut rest) = port.next().await? {
            while rest.num_rows() > 0 {
                let count = rest.num_rows().min((SEGMENT_ROWS - next_id % SEGMENT_ROWS) as usize);
                let rows = rest.slice(0, count);
                rest = rest.slice(count, rest.num_rows() - count);

                let points = match reading.specification.series {
                    Some(_) => series::points(reading, &rows)?,
                    None => reading.specification.encoder.points(&reading.feature_columns(&rows), count)?,
                };
                findings.add(reading, &rows)?;
                self.set_aside(port, &mut open, next_id, rows).await?;
                let ids = Int64Array::from_iter_values(next_id..next_id + count as i64);
                next_id += count as i64;
                port.emit(vec![Arc::new(ids), points]).await?;
            }
        }
        if let Some(last) = open {
            last.finish(&port.runtime).await?;
        }
        if !self.is_spread {
            return findings.report(reading);
        }
        let findings = BinaryArray::from_iter_values([serde_json::to_vec(&findings)?]);
        port.emit(vec![Arc::new(Int64Array::from_value(FINDINGS_ID, 1)), Arc::new(findings)]).await
    }
}
