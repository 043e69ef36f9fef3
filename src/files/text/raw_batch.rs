//! Rows gathered by column, so that one thread splits the text while the others work on its columns.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, sync_channel};

use rayon::{ThreadPool, ThreadPoolBuilder};

use super::rows::{Cell, Origin};
use crate::{Error, Result};

const BATCH_ROWS: usize = 8192;
const BATCH_BYTES: usize = 8 << 20;

/// Where a cell's text lies in its batch.
struct Extent {
    row: u32,
    start: u32,
    end: u32,
    origin: Origin,
}

#[derive(Default)]
pub(super) struct RawBatch {
    text: String,
    /// Each row's line in its file.
    pub(super) lines: Vec<u64>,
    columns: Vec<Vec<Extent>>,
}

impl RawBatch {
    pub(super) fn add_row(&mut self, line: u64, cells: &[Cell]) {
        let row = self.lines.len() as u32;
        self.lines.push(line);
        for cell in cells {
            if cell.column >= self.columns.len() {
                self.columns.resize_with(cell.column + 1, Vec::new);
            }
            let start = self.text.len() as u32;
            self.text.push_str(cell.text);
            self.columns[cell.column].push(Extent {
                row,
                start,
                end: self.text.len() as u32,
                origin: cell.origin,
            });
        }
    }

    /// `width` is the table's, since even an absent cell takes room in a batch.
    pub(super) fn is_full(&self, width: usize) -> bool {
        self.lines.len() == BATCH_ROWS || self.text.len() + 16 * width * self.lines.len() >= BATCH_BYTES
    }

    /// The rows so far. The batch keeps room for as many again.
    pub(super) fn take(&mut self) -> Self {
        let empty = Self {
            text: String::with_capacity(self.text.len()),
            lines: Vec::with_capacity(self.lines.len()),
            columns: self.columns.iter().map(|cells| Vec::with_capacity(cells.len())).collect(),
        };
        std::mem::replace(self, empty)
    }

    /// A column's cells, each with its row.
    pub(super) fn cells(&self, column: usize) -> impl Iterator<Item = (usize, Cell<'_>)> {
        self.columns.get(column).map_or(&[][..], Vec::as_slice).iter().map(move |extent| {
            let text = &self.text[extent.start as usize..extent.end as usize];
            (extent.row as usize, Cell { column, text, origin: extent.origin })
        })
    }
}

/// The threads of one conversion.
pub(super) fn threads(count: usize) -> Result<Arc<ThreadPool>> {
    // Without a handler a panic would end the process; with one, `Job::finish` reports it.
    let pool =
        ThreadPoolBuilder::new().num_threads(count).thread_name(|_| "dgp-text".into()).panic_handler(drop);
    Ok(Arc::new(pool.build().map_err(|error| Error::failed(format!("cannot start a thread: {error}")))?))
}

/// Work on one batch, which goes on while the next is read.
pub(super) struct Job<T>(Receiver<T>);

impl<T: Send + 'static> Job<T> {
    pub(super) fn start(threads: &ThreadPool, work: impl FnOnce() -> T + Send + 'static) -> Self {
        let (sender, receiver) = sync_channel(1);
        threads.spawn(move || drop(sender.send(work())));
        Self(receiver)
    }

    pub(super) fn finish(self) -> Result<T> {
        self.0.recv().map_err(|_| Error::failed("reading stopped on a bug of dgp's own; please report it"))
    }
}
