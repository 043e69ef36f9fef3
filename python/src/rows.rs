//! Tables in and out by the Arrow C stream interface.

use std::ffi::CStr;
use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchIterator, RecordBatchOptions, RecordBatchReader};
use arrow::datatypes::Schema;
use arrow::error::ArrowError;
use arrow::ffi_stream::{ArrowArrayStreamReader, FFI_ArrowArrayStream};
use arrow::util::pretty::pretty_format_batches_with_schema;
use dgp::host::Table;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

pub(crate) const PROTOCOL: &str = "__arrow_c_stream__";
const CAPSULE: &CStr = c"arrow_array_stream";

pub(crate) fn import(table: &Bound<PyAny>) -> PyResult<Table> {
    let capsule = table.call_method0(PROTOCOL)?;
    let pointer = capsule.cast::<PyCapsule>()?.pointer_checked(Some(CAPSULE))?;
    // SAFETY: a capsule of this name holds a stream, which is moved out and left marked as released.
    let stream = unsafe { FFI_ArrowArrayStream::from_raw(pointer.as_ptr().cast()) };
    let read = move || {
        let reader = ArrowArrayStreamReader::try_new(stream)?;
        // What pandas says of its own frame would not hold for a result.
        let columns = Arc::new(Schema::new(reader.schema().fields().clone()));
        let plain = |batch: RecordBatch| {
            let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
            RecordBatch::try_new_with_options(Arc::clone(&columns), batch.columns().to_vec(), &options)
        };
        let batches = reader.map(|batch| plain(batch?)).collect::<Result<_, _>>()?;
        Ok(Table { columns, batches })
    };
    table.py().detach(read).map_err(unreadable)
}

fn unreadable(error: ArrowError) -> PyErr {
    PyValueError::new_err(format!("cannot read the table: {error}"))
}

#[pyclass(frozen, module = "dgp._native")]
pub(crate) struct Rows(pub(crate) Table);

#[pymethods]
impl Rows {
    /// The interface lets a producer pass over the requested schema.
    #[pyo3(signature = (requested_schema = None))]
    fn __arrow_c_stream__<'py>(
        &self,
        py: Python<'py>,
        requested_schema: Option<Bound<'py, PyAny>>,
    ) -> PyResult<Bound<'py, PyCapsule>> {
        drop(requested_schema);
        let Table { columns, batches } = self.0.clone();
        let reader = RecordBatchIterator::new(batches.into_iter().map(Ok), columns);
        PyCapsule::new_with_value(py, FFI_ArrowArrayStream::new(Box::new(reader)), CAPSULE)
    }

    fn __len__(&self) -> usize {
        self.0.batches.iter().map(RecordBatch::num_rows).sum()
    }

    fn columns(&self) -> Vec<String> {
        self.0.columns.fields().iter().map(|field| field.name().clone()).collect()
    }

    /// The first rows, drawn as a table.
    fn head(&self, mut rows: usize) -> PyResult<String> {
        let take = |batch: &RecordBatch| {
            let taken = batch.num_rows().min(rows);
            rows -= taken;
            batch.slice(0, taken)
        };
        let first: Vec<_> = self.0.batches.iter().map(take).collect();
        Ok(pretty_format_batches_with_schema(Arc::clone(&self.0.columns), &first)
            .map_err(unreadable)?
            .to_string())
    }
}
