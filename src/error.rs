//! The one error type, and how DataFusion's and the stores' errors map onto it.

use std::fmt;

use ballista_core::error::BallistaError;
use datafusion::arrow::error::ArrowError;
use datafusion::error::DataFusionError;
use datafusion::parquet::errors::ParquetError;
use serde::{Deserialize, Serialize};

use crate::foreign_text::{self, Complaint};

/// The result of anything dgp does.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an operation failed. It decides the exit code and the SQLSTATE.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// Bad usage or bad input: the same request would fail again.
    Input,
    /// The statement is not valid SQL.
    Syntax,
    /// A file, table or model does not exist.
    NotFound,
    /// A store or a server's rules refused access.
    Denied,
    /// The work itself failed.
    Failed,
    /// An `ASSERT` did not hold.
    Assertion,
    /// The caller stopped the work.
    Cancelled,
}

/// A failure, with a message that names its cause and, where there is one, the remedy.
#[derive(Clone, Debug)]
pub struct Error {
    kind: ErrorKind,
    message: String,
    fault: Option<Fault>,
    condition: Option<Condition>,
}

/// What went wrong, where some caller must tell it apart more finely than [`ErrorKind`] does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Condition {
    ReadOnly,
    UnknownColumn,
    UnknownFunction,
    UnknownTable,
    UnknownModel,
    ModelExists,
    TableExists,
    OutOfMemory,
    DivideByZero,
    Overflow,
    InvalidText,
    Unsupported,
    TooLong,
    /// Some Parquet could not be decoded, and the message does not say which.
    BadParquet,
    /// A store failed, and the message names the file.
    Store,
}

/// A failure of the machinery and not of the work, which another attempt may escape.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Fault {
    /// This machine could not write or read its shuffle or spill files.
    Disk,
    /// Part of a cluster's job is gone. `suspect` is the id of the executor that did not deliver it.
    Lost { suspect: Option<String> },
}

impl Error {
    pub(crate) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into(), fault: None, condition: None }
    }

    pub(crate) fn input(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Input, message)
    }

    pub(crate) fn not_found(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::NotFound, message)
    }

    pub(crate) fn failed(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Failed, message)
    }

    /// The cluster lost a job, which can be run again.
    pub(crate) fn lost(message: impl Into<String>) -> Self {
        Self::failed(message).with_fault(Some(Fault::Lost { suspect: None }))
    }

    pub(crate) fn with_fault(self, fault: Option<Fault>) -> Self {
        Self { fault, ..self }
    }

    pub(crate) fn with_condition(self, condition: impl Into<Option<Condition>>) -> Self {
        Self { condition: condition.into(), ..self }
    }

    pub(crate) fn condition(&self) -> Option<Condition> {
        self.condition
    }

    pub(crate) fn fault(&self) -> Option<&Fault> {
        self.fault.as_ref()
    }

    pub(crate) fn is_lost(&self) -> bool {
        matches!(self.fault, Some(Fault::Lost { .. }))
    }

    /// Says what was being done, ahead of the message.
    pub(crate) fn context(self, doing: impl fmt::Display) -> Self {
        Self { message: format!("{doing}: {}", self.message), ..self }
    }

    /// The class of the failure.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

/// Lets an error cross a running plan and come out unchanged.
impl From<Error> for DataFusionError {
    fn from(error: Error) -> Self {
        Self::External(Box::new(error))
    }
}

impl From<DataFusionError> for Error {
    fn from(error: DataFusionError) -> Self {
        if let Some(ours) = causes(&error).find_map(|cause| cause.downcast_ref::<Error>()) {
            return ours.clone();
        }
        let root =
            causes(&error).filter_map(|cause| cause.downcast_ref()).last().unwrap_or(&error).find_root();
        if let Some(detail) = disk_failure(root) {
            return Self::failed(detail).with_fault(Some(Fault::Disk));
        }
        let converted = match root {
            DataFusionError::SQL(error, _) => Self::new(ErrorKind::Syntax, error.to_string()),
            DataFusionError::Plan(_)
            | DataFusionError::SchemaError(..)
            | DataFusionError::Configuration(_)
            | DataFusionError::NotImplemented(_) => Self::input(root.message()),
            DataFusionError::ResourcesExhausted(detail) => {
                Self::failed(format!("out of memory; raise --memory-limit or lower --threads ({detail})"))
            }
            _ => Self::failed(root.message()),
        };
        converted.with_condition(condition_of(root))
    }
}

fn condition_of(root: &DataFusionError) -> Option<Condition> {
    let by_variant = causes(root).find_map(|cause| match cause.downcast_ref() {
        Some(ArrowError::DivideByZero) => Some(Condition::DivideByZero),
        Some(ArrowError::ArithmeticOverflow(_)) => Some(Condition::Overflow),
        Some(ArrowError::CastError(_) | ArrowError::ParseError(_)) => Some(Condition::InvalidText),
        Some(ArrowError::ParquetError(_)) => Some(Condition::BadParquet),
        _ => cause.is::<ParquetError>().then_some(Condition::BadParquet),
    });
    match root {
        DataFusionError::ResourcesExhausted(_) => Some(Condition::OutOfMemory),
        DataFusionError::ParquetError(_) => Some(Condition::BadParquet),
        _ => by_variant.or_else(|| match foreign_text::complaint(&root.message())? {
            Complaint::UnknownFunction => Some(Condition::UnknownFunction),
            Complaint::TableExists => Some(Condition::TableExists),
            Complaint::Unsupported => Some(Condition::Unsupported),
            Complaint::BadParquet => Some(Condition::BadParquet),
            Complaint::UnknownTable(_) | Complaint::UnknownTableFunction(_) => None,
        }),
    }
}

type Cause = dyn std::error::Error + 'static;

/// `error`, then what caused it, and so on. Ballista's errors wrap others without saying so.
pub(crate) fn causes(error: &Cause) -> impl Iterator<Item = &Cause> {
    std::iter::successors(Some(error), |&error| match error.downcast_ref() {
        Some(BallistaError::DataFusionError(inner)) => Some(inner.as_ref() as &Cause),
        Some(BallistaError::ArrowError(inner)) => Some(inner.as_ref() as &Cause),
        Some(BallistaError::IoError(inner)) => Some(inner as &Cause),
        _ => error.source(),
    })
}

/// What the system said, if an operator failed on a file of its own. Tables go through an object store instead.
fn disk_failure(root: &DataFusionError) -> Option<String> {
    let code = match root {
        DataFusionError::Execution(text) => foreign_text::os_error_code(text),
        _ if causes(root).any(|cause| cause.is::<object_store::Error>()) => None,
        DataFusionError::ObjectStore(_) | DataFusionError::ParquetError(_) => None,
        _ => causes(root).find_map(|cause| cause.downcast_ref::<std::io::Error>()?.raw_os_error()),
    };
    Some(format!("cannot use a temporary file: {}", std::io::Error::from_raw_os_error(code?)))
}

impl From<ArrowError> for Error {
    fn from(error: ArrowError) -> Self {
        DataFusionError::from(error).into()
    }
}

impl From<object_store::Error> for Error {
    fn from(error: object_store::Error) -> Self {
        let kind = match error {
            object_store::Error::NotFound { .. } => ErrorKind::NotFound,
            object_store::Error::PermissionDenied { .. } | object_store::Error::Unauthenticated { .. } => {
                ErrorKind::Denied
            }
            _ => ErrorKind::Failed,
        };
        Self::new(kind, error.to_string())
    }
}

impl From<dgp_math::Error> for Error {
    fn from(error: dgp_math::Error) -> Self {
        Self::failed(error.to_string())
    }
}

impl From<serde_json::Error> for Error {
    fn from(error: serde_json::Error) -> Self {
        Self::failed(error.to_string())
    }
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        match error.get_ref().and_then(|inner| inner.downcast_ref::<Error>()) {
            Some(ours) => ours.clone(),
            None => Self::failed(error.to_string()),
        }
    }
}

/// "; did you mean `x`?" for the candidate nearest to a misspelt name, or nothing if none is near.
pub(crate) fn suggestion<'a>(name: &str, candidates: impl IntoIterator<Item = &'a str>) -> String {
    let name = name.to_lowercase();
    candidates
        .into_iter()
        .map(|candidate| (strsim::damerau_levenshtein(&name, &candidate.to_lowercase()), candidate))
        .filter(|(distance, _)| *distance <= 1 + name.chars().count() / 3)
        .min()
        .map(|(_, nearest)| format!("; did you mean `{nearest}`?"))
        .unwrap_or_default()
}
