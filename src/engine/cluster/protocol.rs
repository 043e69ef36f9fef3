//! What dgp adds to Ballista's messages: a few headers, and errors that arrive as they were raised.

use std::str::FromStr;
use std::time::Duration;

use ballista_core::serde::protobuf::{NamedCount, OperatorMetric, OperatorMetricsSet, operator_metric};
use tonic::metadata::MetadataMap;
use tonic::{Request, Status};

use crate::error::{Condition, Error, ErrorKind, Fault, Result, causes};

/// On a heartbeat: the most tasks that the executor held since its last one.
pub(super) const BUSY: &str = "dgp-busy";
/// On a heartbeat: the ids of the jobs that the executor has tasks or files of, between commas.
pub(super) const JOBS: &str = "dgp-jobs";
/// On a heartbeat's reply: those of [`JOBS`] that are over, or that an earlier scheduler began.
pub(super) const ENDED_JOBS: &str = "dgp-ended-jobs";
/// On a job: the id of an executor whose output the driver's last job could not read.
pub(super) const SUSPECT: &str = "dgp-suspect";
/// On a job status: the task slots of all executors.
pub(super) const SLOTS: &str = "dgp-slots";
const VERSION: &str = "dgp-version";

const WAIT_VARIABLE: &str = "DGP_CLUSTER_WAIT";
/// The release, and a number that rises with each change to these messages or to a step's fields.
const OUR_VERSION: &str = concat!(env!("CARGO_PKG_VERSION"), "+11");
const ERROR_START: &str = "<dgp ";

/// A request to the scheduler, stamped with this program's version.
pub(super) fn request<T>(message: T) -> Request<T> {
    let mut request = Request::new(message);
    set_header(request.metadata_mut(), VERSION, OUR_VERSION);
    request
}

/// Operators and functions travel by name, so another version could give a wrong answer without failing.
pub(super) fn check_version(headers: &MetadataMap) -> Result<(), Status> {
    match header::<String>(headers, VERSION) {
        Some(theirs) if theirs == OUR_VERSION => Ok(()),
        _ => Err(Status::failed_precondition(format!(
            "the scheduler runs dgp {OUR_VERSION}; use that version everywhere"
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
    causes(status).skip(1).last().map_or_else(|| status.message().to_owned(), |cause| cause.to_string())
}

/// An error as text that can be picked out of whatever the scheduler quotes or wraps it in.
pub(super) fn encode_error(error: &Error) -> String {
    let json = serde_json::json!([
        format!("{:?}", error.kind()),
        error.to_string(),
        error.fault(),
        error.condition()
    ])
    .to_string();
    format!("{ERROR_START}{}>", url::form_urlencoded::byte_serialize(json.as_bytes()).collect::<String>())
}

pub(super) fn decode_error(text: &str) -> Option<Error> {
    use ErrorKind::*;
    let escaped = text.split_once(ERROR_START)?.1.split_once('>')?.0;
    let (json, _) = url::form_urlencoded::parse(escaped.as_bytes()).next()?;
    let (name, message, fault, condition): (String, String, Option<Fault>, Option<Condition>) =
        serde_json::from_str(&json).ok()?;
    let kind =
        [Input, Syntax, NotFound, Denied, Assertion].into_iter().find(|kind| format!("{kind:?}") == name);
    Some(Error::new(kind.unwrap_or(Failed), message).with_fault(fault).with_condition(condition))
}

/// A task's warnings, as the names of counters: its report has no other place for text.
pub(super) fn encode_warnings(warnings: impl IntoIterator<Item = String>) -> Vec<OperatorMetricsSet> {
    let counter = |name| OperatorMetric {
        metric: Some(operator_metric::Metric::Count(NamedCount { name, ..Default::default() })),
        ..Default::default()
    };
    vec![OperatorMetricsSet { metrics: warnings.into_iter().map(counter).collect() }]
}

pub(super) fn decode_warnings(metrics: Vec<OperatorMetricsSet>) -> impl Iterator<Item = String> {
    metrics.into_iter().flat_map(|set| set.metrics).filter_map(|counter| match counter.metric? {
        operator_metric::Metric::Count(count) => Some(count.name),
        _ => None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_error_survives_the_schedulers_wrapping() {
        for sent in [
            Error::not_found("no \"such\"\nfile <a=b&c+d>"),
            Error::lost("gone"),
            Error::failed("/0").with_condition(Condition::DivideByZero),
        ] {
            let received =
                decode_error(&format!("Task 1 failed 4 times: {:?}\n", encode_error(&sent))).unwrap();
            assert_eq!(format!("{received:?}"), format!("{sent:?}"));
        }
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
