//! `dgp._native`: sessions and jobs as Python objects. The package around it waits, warns and converts.

mod rows;

use std::ffi::OsString;
use std::time::Duration;

use dgp::host::{self, Value, Work};
use dgp::{ErrorKind, SessionOptions};
use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::types::{PyBool, PyDict, PyList, PyString};
use rows::Rows;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// The exception of the error's kind, from `dgp.errors`.
fn raised(py: Python, error: dgp::Error) -> PyErr {
    let class = match error.kind() {
        ErrorKind::Input => "InputError",
        ErrorKind::Syntax => "SqlSyntaxError",
        ErrorKind::NotFound => "NotFoundError",
        ErrorKind::Denied => "DeniedError",
        ErrorKind::Assertion => "AssertionFailedError",
        _ => "ExecutionError",
    };
    let exception =
        py.import("dgp.errors").and_then(|errors| errors.call_method1(class, (error.to_string(),)));
    exception.map_or_else(|other| other, PyErr::from_value)
}

fn value(given: &Bound<PyAny>) -> PyResult<Value> {
    if given.is_none() {
        Ok(Value::Null)
    } else if given.is_instance_of::<PyBool>() {
        given.extract().map(Value::Boolean)
    } else if given.is_instance_of::<PyString>() {
        given.extract().map(Value::Text)
    } else if let Ok(items) = given.cast::<PyList>() {
        items.iter().map(|item| value(&item)).collect::<PyResult<_>>().map(Value::List)
    } else if given.hasattr("__index__")? {
        given.extract().map(Value::Integer)
    } else {
        given.extract().ok().filter(|number: &f64| number.is_finite()).map(Value::Float).ok_or_else(|| {
            PyTypeError::new_err(
                "expected a table, or None, a boolean, a finite number, a text or a list of those",
            )
        })
    }
}

#[pyclass(frozen, module = "dgp._native")]
struct Session(host::Host);

impl Session {
    fn start(&self, py: Python, work: Work) -> PyResult<Job> {
        self.0.start(work).map(Job).map_err(|error| raised(py, error))
    }
}

#[pymethods]
impl Session {
    #[new]
    #[pyo3(signature = (warehouse, scheduler, threads, memory_limit))]
    fn new(
        py: Python,
        warehouse: Option<String>,
        scheduler: Option<String>,
        threads: Option<usize>,
        memory_limit: Option<String>,
    ) -> PyResult<Self> {
        let options = warehouse.into_iter().fold(SessionOptions::default(), SessionOptions::with_warehouse);
        let options = scheduler.into_iter().fold(options, SessionOptions::with_scheduler);
        let options = threads.into_iter().fold(options, SessionOptions::with_threads);
        py.detach(|| host::Host::open(options, memory_limit.as_deref()))
            .map(Self)
            .map_err(|error| raised(py, error))
    }

    fn sql(&self, py: Python, text: String, named: &Bound<PyDict>) -> PyResult<Job> {
        let (mut values, mut tables) = (Vec::new(), Vec::new());
        for (name, given) in named {
            let name: String = name.extract()?;
            if given.hasattr(rows::PROTOCOL)? {
                tables.push((name, rows::import(&given)?));
            } else {
                let named = |error: PyErr| PyTypeError::new_err(format!("`{name}`: {}", error.value(py)));
                values.push((name.clone(), value(&given).map_err(named)?));
            }
        }
        self.start(py, Work::Sql { text, values, tables })
    }

    #[pyo3(signature = (model, data, output))]
    fn report(&self, py: Python, model: String, data: Option<String>, output: String) -> PyResult<Job> {
        self.start(py, Work::Report { model, data, output })
    }

    fn copy_model(&self, py: Python, source: String, to: String, replace: bool) -> PyResult<Job> {
        self.start(py, Work::CopyModel { from: source, to, replace })
    }

    fn close(&self, py: Python) {
        py.detach(|| self.0.close());
    }
}

#[pyclass(frozen, module = "dgp._native")]
struct Job(host::Job);

#[pymethods]
impl Job {
    fn wait(&self, py: Python, milliseconds: u64) -> PyResult<Option<Rows>> {
        let outcome = py.detach(|| self.0.wait(Duration::from_millis(milliseconds)));
        outcome.transpose().map(|table| table.map(Rows)).map_err(|error| raised(py, error))
    }

    fn stop(&self) {
        self.0.stop();
    }

    fn progress(&self) -> Option<(u64, String)> {
        self.0.progress()
    }

    fn take_notes(&self) -> Vec<(bool, String)> {
        self.0.take_notes()
    }
}

#[pyfunction]
fn run_program(py: Python, arguments: Vec<OsString>) -> u8 {
    py.detach(|| host::run_program(arguments))
}

#[pymodule]
fn _native(module: &Bound<PyModule>) -> PyResult<()> {
    module.add("VERSION", env!("CARGO_PKG_VERSION"))?;
    module.add_class::<Session>()?;
    module.add_class::<Job>()?;
    module.add_class::<Rows>()?;
    module.add_function(wrap_pyfunction!(run_program, module)?)
}
