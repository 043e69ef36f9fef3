//! Gathers a step's small pieces of output into batches that are worth passing on.

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::compute::concat;

use super::Port;
use crate::Result;

const BATCH_ROWS: usize = 2048;

#[derive(Default)]
pub(crate) struct Gathered {
    pieces: Vec<Vec<ArrayRef>>,
    rows: usize,
}

impl Gathered {
    pub(crate) async fn push(&mut self, port: &mut Port, columns: Vec<ArrayRef>) -> Result<()> {
        self.rows += columns[0].len();
        self.pieces.push(columns);
        if self.rows >= BATCH_ROWS {
            return self.flush(port).await;
        }
        // The work on a piece may be long, so let cancellation and other queries run.
        tokio::task::yield_now().await;
        Ok(())
    }

    pub(crate) async fn flush(&mut self, port: &mut Port) -> Result<()> {
        let Self { pieces, .. } = std::mem::take(self);
        let Some(first) = pieces.first() else { return Ok(()) };
        let joined =
            |column: usize| concat(&Vec::from_iter(pieces.iter().map(|piece| piece[column].as_ref())));
        port.emit((0..first.len()).map(joined).collect::<Result<_, _>>()?).await
    }
}
