//! What can go wrong in the numerics.

use std::fmt;

/// A typed failure, so that a line search can back off where a query must stop.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Error {
    /// The covariance matrix did not factorise, even with the largest jitter.
    NotPositiveDefinite,
    /// An argument is malformed or out of range.
    Invalid(String),
}

impl Error {
    pub(crate) fn invalid(message: impl Into<String>) -> Self {
        Self::Invalid(message.into())
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::NotPositiveDefinite => f.write_str(
                "an expert's covariance matrix does not factorise, even with jitter; raise the noise",
            ),
            Self::Invalid(message) => f.write_str(message),
        }
    }
}

impl std::error::Error for Error {}
