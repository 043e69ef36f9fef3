//! Errors as clients see them: a SQLSTATE and a message.

use datafusion::arrow::error::ArrowError;
use datafusion::error::DataFusionError;
use pgwire::error::{ErrorInfo, PgWireError};

use crate::sql::READ_ONLY;
use crate::{Error, ErrorKind};

pub(super) type Answer<T> = Result<T, Failure>;

const HANG_UP: &str = "08006";
const PROTOCOL_VIOLATION: &str = "08P01";

/// The causes that clients tell apart more finely than [`ErrorKind`] does, by how their messages start.
const CAUSES: [(&str, &str); 13] = [
    (READ_ONLY, "25006"),
    ("there is no column ", "42703"),
    ("there is no table function ", "42883"),
    ("Invalid function ", "42883"),
    ("there is no table ", "42P01"),
    ("there is no model ", "42704"),
    ("out of memory", "53200"),
    ("Divide by zero", "22012"),
    ("Arithmetic overflow", "22003"),
    ("Cast error", "22P02"),
    ("Parser error", "22P02"),
    ("Unsupported SQL", "0A000"),
    ("the SQL is longer than", "54000"),
];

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
        let message = error.to_string();
        let cause = CAUSES.iter().find(|(start, _)| message.starts_with(start));
        let code = match (cause, error.kind()) {
            (Some((_, code)), _) => code,
            (_, ErrorKind::Syntax) => "42601",
            (_, ErrorKind::NotFound) => "58P01",
            (_, ErrorKind::Denied) => "42501",
            (_, ErrorKind::Assertion) => "P0004",
            (_, ErrorKind::Cancelled) => "57014",
            _ if message.contains("` exists already") => "42710",
            _ if message.ends_with("' already exists") => "42P07",
            (_, ErrorKind::Input) => "22023",
            (_, ErrorKind::Failed) => "58000",
        };
        Self::new(code, message)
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
