//! Errors as clients see them: a SQLSTATE and a message.

use datafusion::arrow::error::ArrowError;
use datafusion::error::DataFusionError;
use pgwire::error::{ErrorInfo, PgWireError};

use crate::error::Condition;
use crate::{Error, ErrorKind};

pub(super) type Answer<T> = Result<T, Failure>;

const HANG_UP: &str = "08006";
const PROTOCOL_VIOLATION: &str = "08P01";

#[derive(Clone, Debug)]
pub(super) struct Failure {
    pub(super) code: String,
    pub(super) message: String,
}

impl Failure {
    pub(super) fn new(code: &str, message: impl Into<String>) -> Self {
        Self { code: code.into(), message: message.into() }
    }

    pub(super) fn protocol(message: impl Into<String>) -> Self {
        Self::new(PROTOCOL_VIOLATION, message)
    }

    pub(super) fn syntax(message: impl Into<String>) -> Self {
        Self::new("42601", message)
    }

    pub(super) fn unsupported(message: impl Into<String>) -> Self {
        Self::new("0A000", message)
    }

    /// Whether the socket failed, so that nobody is left to tell.
    pub(super) fn is_hang_up(&self) -> bool {
        self.code == HANG_UP
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let code = match (error.condition(), error.kind()) {
            (Some(Condition::ReadOnly), _) => "25006",
            (Some(Condition::UnknownColumn), _) => "42703",
            (Some(Condition::UnknownFunction), _) => "42883",
            (Some(Condition::UnknownTable), _) => "42P01",
            (Some(Condition::UnknownModel), _) => "42704",
            (Some(Condition::ModelExists), _) => "42710",
            (Some(Condition::TableExists), _) => "42P07",
            (Some(Condition::OutOfMemory), _) => "53200",
            (Some(Condition::DivideByZero), _) => "22012",
            (Some(Condition::Overflow), _) => "22003",
            (Some(Condition::InvalidText), _) => "22P02",
            (Some(Condition::Unsupported), _) => "0A000",
            (Some(Condition::TooLong), _) => "54000",
            (_, ErrorKind::Syntax) => "42601",
            (_, ErrorKind::NotFound) => "58P01",
            (_, ErrorKind::Denied) => "42501",
            (_, ErrorKind::Assertion) => "P0004",
            (_, ErrorKind::Cancelled) => "57014",
            (_, ErrorKind::Input) => "22023",
            (_, ErrorKind::Failed) => "58000",
        };
        Self::new(code, error.to_string())
    }
}

impl From<DataFusionError> for Failure {
    fn from(error: DataFusionError) -> Self {
        Error::from(error).into()
    }
}

impl From<ArrowError> for Failure {
    fn from(error: ArrowError) -> Self {
        Error::from(error).into()
    }
}

impl From<PgWireError> for Failure {
    fn from(error: PgWireError) -> Self {
        let ErrorInfo { code, message, .. } = error.into();
        Self { code, message }
    }
}

/// Only sockets' errors come this way; those of files are already an [`Error`].
impl From<std::io::Error> for Failure {
    fn from(error: std::io::Error) -> Self {
        Self::new(HANG_UP, error.to_string())
    }
}

impl From<bytes::TryGetError> for Failure {
    fn from(_: bytes::TryGetError) -> Self {
        Self::protocol("a message ends too early")
    }
}
