//! What dgp adds to Ballista's messages: a few headers, and errors that arrive as they were raised.

use std::str::FromStr;
use std::time::Duration;

use tonic::metadata::MetadataMap;
use tonic::{Request, Status};

use crate::error::{Error, ErrorKind, Result};

/// On a heartbeat: the most tasks that the executor held since its last one.
pub(super) const BUSY: &str = "dgp-busy";
/// On a heartbeat's reply: an id that changes when the scheduler restarts.
pub(super) const SCHEDULER_RUN: &str = "dgp-scheduler-run";
/// On a job status: the task slots of all executors.
pub(super) const SLOTS: &str = "dgp-slots";
const VERSION: &str = "dgp-version";

const WAIT_VARIABLE: &str = "DGP_CLUSTER_WAIT";
const MIXED_ATTEMPTS: &str = "a task that was run twice gave different output";
const ERROR_MARK: char = '\u{1e}';

/// A request to the scheduler, stamped with this program's version.
pub(super) fn request<T>(message: T) -> Request<T> {
    let mut request = Request::new(message);
    set_header(request.metadata_mut(), VERSION, env!("CARGO_PKG_VERSION"));
    request
}

/// Operators and functions travel by name, so another version could give a wrong answer without failing.
pub(super) fn check_version(headers: &MetadataMap) -> Result<(), Status> {
    let ours = env!("CARGO_PKG_VERSION");
    match header::<String>(headers, VERSION) {
        Some(theirs) if theirs == ours => Ok(()),
        _ => Err(Status::failed_precondition(format!(
            "the scheduler runs dgp {ours}; use that version everywhere"
        ))),
    }
}

pub(super) fn header<T: FromStr>(headers: &MetadataMap, name: &str) -> Option<T> {
    headers.get(name)?.to_str().ok()?.parse().ok()
}

pub(super) fn set_header(headers: &mut MetadataMap, name: &'static str, value: impl ToString) {
    if let Ok(value) = value.to_string().parse() {
        headers.insert(name, value);
    }
}

/// How long to wait for a missing scheduler or executor, if the user has said.
pub(super) fn configured_wait() -> Result<Option<Duration>> {
    let parse = |text: String| {
        let seconds =
            text.parse().map_err(|_| Error::input(format!("{WAIT_VARIABLE} must be a number of seconds")))?;
        Ok(Duration::from_secs(seconds))
    };
    std::env::var(WAIT_VARIABLE).ok().map(parse).transpose()
}

/// Why a call failed: the server's own words, or else the deepest cause in the transport.
pub(super) fn reason(status: &Status) -> String {
    let causes = std::iter::successors(std::error::Error::source(status), |error| error.source());
    causes.last().map_or_else(|| status.message().to_owned(), |cause| cause.to_string())
}

/// The error for an operator that finds the outputs of two attempts at one task mixed in its input.
/// The driver answers it by running the whole job again.
pub(crate) fn mixed_attempts() -> Error {
    Error::failed(MIXED_ATTEMPTS)
}

pub(super) fn is_mixed_attempts(error: &Error) -> bool {
    error.to_string().ends_with(MIXED_ATTEMPTS)
}

/// Marks a task's error so that it can be picked out of whatever the scheduler wraps it in.
pub(super) fn encode_error(error: &Error) -> String {
    format!("{ERROR_MARK}{:?}{ERROR_MARK}{error}{ERROR_MARK}", error.kind())
}

pub(super) fn decode_error(text: &str) -> Option<Error> {
    use ErrorKind::*;
    let (name, rest) = text.split_once(ERROR_MARK)?.1.split_once(ERROR_MARK)?;
    let kind =
        [Input, Syntax, NotFound, Denied, Assertion].into_iter().find(|kind| format!("{kind:?}") == name);
    Some(Error::new(kind.unwrap_or(Failed), rest.rsplit_once(ERROR_MARK)?.0))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_error_survives_the_schedulers_wrapping() {
        let sent = Error::not_found("no \"such\"\nfile");
        let received =
            decode_error(&format!("Job failed due to stage 2 failed: {}\n", encode_error(&sent))).unwrap();
        assert_eq!((received.kind(), received.to_string()), (sent.kind(), sent.to_string()));
        assert!(decode_error("Stage 2 has failed 4 times").is_none());
    }

    #[test]
    fn another_version_is_refused() {
        let mut request = request(());
        assert!(check_version(request.metadata()).is_ok());
        set_header(request.metadata_mut(), VERSION, "0.0.1");
        assert!(check_version(request.metadata()).is_err());
    }
}
