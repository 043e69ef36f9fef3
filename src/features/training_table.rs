//! The table that training reads: the target, then the features.

use datafusion::arrow::array::{BooleanArray, RecordBatch};
use datafusion::arrow::compute::filter_record_batch;

use super::numbers::{self, Kind};
use crate::Result;

/// Where `choose_columns` puts the target.
pub(super) const TARGET: usize = 0;

/// The rows that have a finite target.
pub(crate) fn with_target(batch: &RecordBatch) -> Result<RecordBatch> {
    let targets = numbers::read(batch.column(TARGET), batch.schema().field(TARGET).name(), Kind::Number)?;
    Ok(filter_record_batch(
        batch,
        &BooleanArray::from(targets.iter().map(Option::is_some).collect::<Vec<_>>()),
    )?)
}
