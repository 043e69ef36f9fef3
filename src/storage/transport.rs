//! The HTTP client under every object store: which failures are tried again, and where no request may go.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use http::StatusCode;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService,
    SpawnedReqwestConnector,
};
use object_store::{BackoffConfig, ClientOptions, RetryConfig};

use crate::error::Error;

pub(super) const RETRY_TIME: Duration = Duration::from_secs(45);
/// A store that has failed this many requests in a row is worth a warning.
const FAILURES_BEFORE_WARNING: usize = 5;
/// What the metadata services of Google, Azure and Amazon require of a request for a token.
const METADATA_HEADERS: [&str; 3] = ["metadata-flavor", "metadata", "x-aws-ec2-metadata-token-ttl-seconds"];

/// Rides out a store's bad minute. Only the time ends the attempts: random pauses can all be short.
pub(super) fn retries() -> RetryConfig {
    let backoff = BackoffConfig {
        init_backoff: Duration::from_millis(100),
        max_backoff: Duration::from_secs(3),
        base: 3.0,
    };
    RetryConfig { backoff, max_retries: 1000, retry_timeout: RETRY_TIME }
}

#[derive(Clone, Debug)]
pub(super) struct Connector {
    bucket: String,
    /// The answer to a request for a metadata service, unless the user has allowed those.
    metadata_refusal: Option<Error>,
    failures_in_a_row: Arc<AtomicUsize>,
}

impl Connector {
    pub(super) fn new(bucket: String, metadata_refusal: Option<Error>) -> Self {
        Self { bucket, metadata_refusal, failures_in_a_row: Arc::default() }
    }
}

impl HttpConnector for Connector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        let client = SpawnedReqwestConnector::new(super::background().clone()).connect(options)?;
        Ok(HttpClient::new(Service { client, connector: self.clone() }))
    }
}

#[derive(Debug)]
struct Service {
    client: HttpClient,
    connector: Connector,
}

#[async_trait]
impl HttpService for Service {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let Connector { bucket, metadata_refusal, failures_in_a_row } = &self.connector;
        if let Some(refusal) = metadata_refusal
            && METADATA_HEADERS.iter().any(|name| request.headers().contains_key(*name))
        {
            return Err(HttpError::new(HttpErrorKind::Unknown, refusal.clone()));
        }
        let reply = self.send(request).await;
        if reply.as_ref().is_ok_and(|reply| !reply.status().is_server_error()) {
            failures_in_a_row.store(0, Ordering::Relaxed);
        } else if failures_in_a_row.fetch_add(1, Ordering::Relaxed) + 1 == FAILURES_BEFORE_WARNING {
            let seconds = RETRY_TIME.as_secs();
            log::warn!(
                "the store of {bucket} is failing or out of reach; trying each request for {seconds} s"
            );
        }
        reply
    }
}

impl Service {
    /// Restates passing failures as ones that object_store tries again.
    async fn send(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        use HttpErrorKind::*;
        let reply = self.client.execute(request).await.map_err(|error| match error.kind() {
            // It would not repeat a write that may have landed. Ours can all be repeated: `Location::create`
            // recognises its own object.
            Timeout | Interrupted => HttpError::new(Request, error),
            _ => error,
        })?;
        if reply.status() != StatusCode::BAD_REQUEST {
            return Ok(reply);
        }
        let (mut head, body) = reply.into_parts();
        let body = body.bytes().await?;
        if String::from_utf8_lossy(&body).contains("<Code>RequestTimeout</Code>") {
            head.status = StatusCode::REQUEST_TIMEOUT;
        }
        Ok(HttpResponse::from_parts(head, body.into()))
    }
}
