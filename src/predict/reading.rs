//! What both ends of scoring know: how to read the input, where its rows wait, and how they are numbered.

use std::sync::{Arc, Mutex, PoisonError};

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::arrow::datatypes::{SchemaBuilder, SchemaRef};
use datafusion::logical_expr::{Expr, ident, lit};
use serde::{Deserialize, Serialize};

use super::outputs::Wanted;
use crate::features::Convention;
use crate::model::{Blob, Specification};
use crate::storage::Location;

/// A row's id is the number of its spool times this, plus its position there. Each run of a task has a spool of
/// its own, since a second run may see the rows in another order.
pub(super) const SPOOL_ROWS: i64 = 1 << 40;
/// A spool is cut into segments of this many rows. Each has its own files, and is rejoined by one task.
pub(super) const SEGMENT_ROWS: i64 = 1 << 15;

/// Numbers the segments for dealing out. Each spool's begin at another number, so that short spools spread too.
pub(super) fn turn_of_segment() -> Expr {
    ident("row_id") % lit(SPOOL_ROWS) / lit(SEGMENT_ROWS) + ident("row_id") / lit(SPOOL_ROWS)
}

/// Where the input's rows wait for their predictions.
#[derive(Clone, Serialize, Deserialize)]
pub(super) enum Shelf {
    Files(Location),
    /// For a few rows, in a plan that stays in this process.
    #[serde(skip)]
    Memory(FewRows),
}

#[derive(Clone, Default)]
pub(super) struct FewRows(Arc<Mutex<Vec<RecordBatch>>>);

impl FewRows {
    pub(super) fn push(&self, rows: RecordBatch) {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).push(rows);
    }

    pub(super) fn take(&self) -> Vec<RecordBatch> {
        std::mem::take(&mut self.0.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

/// How to read the input, and what to make of a prediction.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Reading {
    pub(super) shelf: Shelf,
    pub(super) specification: Specification,
    /// The position of each feature in the input.
    pub(super) features: Vec<usize>,
    /// Of each of those columns.
    pub(super) conventions: Vec<Convention>,
    /// Of the columns that name a series.
    pub(super) keys: Vec<usize>,
    pub(super) exposure: Option<usize>,
    pub(super) target: Option<usize>,
    /// How many rows the model was trained on.
    pub(super) trained_rows: u64,
    /// The model's name and version.
    pub(super) model: String,
    pub(super) wanted: Wanted,
    /// With its folder, where a table's model is to give reasons.
    pub(super) explainer: Option<(Location, Blob)>,
}

impl Reading {
    /// The input's columns, then those that are wanted.
    pub(super) fn schema(&self, input: &SchemaRef) -> SchemaRef {
        let mut schema = SchemaBuilder::from(input.as_ref());
        schema.extend(self.wanted.fields(&self.specification));
        Arc::new(schema.finish())
    }

    pub(super) fn feature_columns(&self, rows: &RecordBatch) -> Vec<ArrayRef> {
        self.features.iter().map(|&column| Arc::clone(rows.column(column))).collect()
    }
}
