//! The opt-in port for probes and for Prometheus. It serves counts only, so it has no TLS.

use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use http::{Response, StatusCode, header};
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use prometheus::core::Collector;
use prometheus::{IntCounterVec, Opts, Registry, TEXT_FORMAT, TextEncoder};
use tokio::net::TcpListener;

use crate::error::{Error, Result};
use futures::future::BoxFuture;

/// A client gets one answer, and this long to ask for it.
const CONNECTION_TIME: Duration = Duration::from_secs(10);
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

/// A server that can be watched.
pub(super) trait Monitored: Send + Sync + 'static {
    /// Fails if a restart might help.
    fn check_health(&self) -> BoxFuture<'_, Result<(), &'static str>> {
        Box::pin(async { Ok(()) })
    }

    /// Fails while it cannot take work.
    fn check_readiness(&self) -> BoxFuture<'_, Result<(), &'static str>>;

    /// Its metrics, brought up to date.
    fn metrics(&self) -> BoxFuture<'_, &Registry>;
}

/// Adds a new metric to `registry`.
pub(super) fn registered<M: Collector + Clone + 'static>(
    registry: &Registry,
    metric: prometheus::Result<M>,
) -> M {
    let added = metric.and_then(|metric| registry.register(Box::new(metric.clone())).map(|()| metric));
    added.expect("metrics have valid, distinct names")
}

/// A counter for each of `outcomes`. They start at zero, so that the first event shows as a rise.
pub(super) fn outcome_counters(
    registry: &Registry,
    name: &str,
    help: &str,
    outcomes: &[&str],
) -> IntCounterVec {
    let counters = registered(registry, IntCounterVec::new(Opts::new(name, help), &["outcome"]));
    outcomes.iter().for_each(|outcome| counters.with_label_values(&[outcome]).reset());
    counters
}

/// Opens `port`, if there is one, and answers on it until the process ends.
pub(super) async fn serve(host: IpAddr, port: Option<u16>, subject: Arc<dyn Monitored>) -> Result<()> {
    let Some(port) = port else { return Ok(()) };
    let listener = TcpListener::bind((host, port)).await.map_err(|error| {
        Error::failed(format!(
            "cannot listen on port {port} of {host}: {error}; choose another --metrics-port"
        ))
    })?;
    log::info!("health and metrics at http://{}", listener.local_addr()?);
    tokio::spawn(async move {
        loop {
            let Ok((socket, _)) = listener.accept().await else {
                tokio::time::sleep(ACCEPT_RETRY).await;
                continue;
            };
            let subject = Arc::clone(&subject);
            let service = hyper::service::service_fn(move |request| {
                let (subject, path) = (Arc::clone(&subject), request.uri().path().to_owned());
                async move { Ok::<_, Infallible>(answer(subject.as_ref(), &path).await) }
            });
            let connection =
                http1::Builder::new().keep_alive(false).serve_connection(TokioIo::new(socket), service);
            tokio::spawn(tokio::time::timeout(CONNECTION_TIME, connection));
        }
    });
    Ok(())
}

async fn answer(subject: &dyn Monitored, path: &str) -> Response<String> {
    let verdict = |check| match check {
        Ok(()) => (StatusCode::OK, "ok\n".to_owned()),
        Err(why) => (StatusCode::SERVICE_UNAVAILABLE, format!("{why}\n")),
    };
    let (status, text) = match path {
        "/healthz" => verdict(subject.check_health().await),
        "/readyz" => verdict(subject.check_readiness().await),
        "/metrics" => match TextEncoder::new().encode_to_string(&subject.metrics().await.gather()) {
            Ok(text) => (StatusCode::OK, text),
            Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, format!("{error}\n")),
        },
        _ => (StatusCode::NOT_FOUND, "try /healthz, /readyz or /metrics\n".to_owned()),
    };
    let mut response = Response::new(text);
    *response.status_mut() = status;
    response.headers_mut().insert(header::CONTENT_TYPE, header::HeaderValue::from_static(TEXT_FORMAT));
    response
}
