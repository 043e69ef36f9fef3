//! What a statement gives back.

use datafusion::arrow::array::RecordBatch;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;

pub(crate) enum Reply {
    /// Lazy: the work is done as the stream is read, and stops when it is dropped.
    Rows(SendableRecordBatchStream),
    /// The work is done. It wrote or trained on this many rows.
    Done(Option<u64>),
}

impl From<RecordBatch> for Reply {
    fn from(rows: RecordBatch) -> Self {
        Self::Rows(Box::pin(RecordBatchStreamAdapter::new(rows.schema(), futures::stream::iter([Ok(rows)]))))
    }
}
