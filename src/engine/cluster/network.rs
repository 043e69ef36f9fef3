//! Addresses, listeners and connections, with mutual TLS on all of them or on none.

use std::fmt;
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use ballista_core::extension::EndpointOverrideFn;
use ballista_core::serde::protobuf::CancelTasksParams;
use ballista_core::serde::protobuf::executor_grpc_client::ExecutorGrpcClient;
use ballista_core::serde::protobuf::scheduler_grpc_client::SchedulerGrpcClient;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity, Server, ServerTlsConfig};
use url::Url;

use crate::engine::TlsFiles;
use crate::error::{Error, Result};
use crate::storage::background;

/// One message can carry a plan for each of an executor's slots.
pub(super) const MAX_MESSAGE_BYTES: usize = i32::MAX as usize;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const REPLY_TIMEOUT: Duration = Duration::from_secs(20);
/// Pings find a peer that vanished without closing its connection.
const PING_INTERVAL: Duration = Duration::from_secs(5);
const PING_TIMEOUT: Duration = Duration::from_secs(15);
const MOST_STREAMS: u32 = 1 << 16;
/// How far a download runs ahead of its reader.
const STREAM_WINDOW_BYTES: u32 = 1 << 20;
/// The most that HTTP/2 allows, so that downloads which wait for their readers never hold up the others.
const CONNECTION_WINDOW_BYTES: u32 = i32::MAX as u32;

/// Where a scheduler or executor listens.
#[derive(Clone, Debug)]
pub(crate) struct Listen {
    pub(crate) host: String,
    /// Zero picks a free one.
    pub(crate) port: u16,
    /// Allows an address beyond loopback without TLS.
    pub(crate) insecure: bool,
    pub(crate) metrics_port: Option<u16>,
}

impl Listen {
    pub(crate) const SCHEDULER_PORT: u16 = 50050;

    fn address(&self, has_tls: bool) -> Result<SocketAddr> {
        let host = &self.host;
        let resolved = (host.trim_matches(['[', ']']), self.port).to_socket_addrs().ok();
        let address = resolved
            .and_then(|addresses| addresses.min_by_key(SocketAddr::is_ipv6))
            .ok_or_else(|| Error::input(format!("--host {host} is not an address or a known host name")))?;
        if !address.ip().is_loopback() && !has_tls && !self.insecure {
            return Err(Error::input(format!(
                "whoever reaches {host} could read and write all that the executors can; \
                 give --tls-cert, --tls-key and --tls-ca, or --insecure on a network that you trust"
            )));
        }
        Ok(address)
    }
}

/// A scheduler's `df://HOST:PORT`.
#[derive(Clone, Debug)]
pub(super) struct SchedulerUrl {
    authority: String,
}

impl SchedulerUrl {
    pub(super) fn parse(text: &str) -> Result<Self> {
        let full = if text.contains("://") { text.to_owned() } else { format!("df://{text}") };
        let authority = Url::parse(&full)
            .ok()
            .filter(|url| url.scheme() == "df" && !full.contains(['@', '?']) && url.path().len() <= 1)
            .and_then(|url| {
                Some(format!("{}:{}", url.host_str()?, url.port().unwrap_or(Listen::SCHEDULER_PORT)))
            });
        authority
            .map(|authority| Self { authority })
            .ok_or_else(|| Error::input("--scheduler must be df://HOST:PORT, such as df://localhost:50050"))
    }
}

impl fmt::Display for SchedulerUrl {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "df://{}", self.authority)
    }
}

/// How this process listens and connects. It holds a private key, so it has no `Debug`.
#[derive(Clone)]
pub(super) struct Network {
    tls: Option<(Identity, Certificate)>,
}

impl Network {
    pub(super) fn new(files: Option<&TlsFiles>) -> Result<Self> {
        let Some(files) = files else {
            return Ok(Self { tls: None });
        };
        let certificate = read_pem("--tls-cert", &files.cert, "CERTIFICATE")?;
        let key = read_pem("--tls-key", &files.key, "PRIVATE KEY")?;
        let authority = read_pem("--tls-ca", &files.ca, "CERTIFICATE")?;
        let network =
            Self { tls: Some((Identity::from_pem(certificate, key), Certificate::from_pem(authority))) };
        network.server()?;
        Ok(network)
    }

    /// Opens the port, and returns a server that has yet to get its services.
    pub(super) fn listen(&self, listen: &Listen) -> Result<(Server, TcpIncoming, SocketAddr)> {
        let address = listen.address(self.tls.is_some())?;
        let incoming = TcpIncoming::bind(address).map_err(|error| {
            Error::failed(format!("cannot listen on {address}: {error}; choose another --port or --host"))
        })?;
        let address = incoming.local_addr()?;
        if !address.ip().is_loopback() && self.tls.is_none() {
            log::warn!("{address} is open to anyone who can reach it (--insecure)");
        }
        // Without this, each small reply waits 40 ms for a delayed acknowledgement.
        Ok((self.server()?, incoming.with_nodelay(Some(true)), address))
    }

    fn server(&self) -> Result<Server> {
        let server = Server::builder()
            .http2_keepalive_interval(Some(PING_INTERVAL))
            .http2_keepalive_timeout(Some(PING_TIMEOUT))
            // Every task of a peer shares one connection, and a cancelled job resets all its downloads at once.
            .max_concurrent_streams(MOST_STREAMS)
            .http2_max_pending_accept_reset_streams(Some(MOST_STREAMS as usize));
        let Some((identity, authority)) = self.tls.clone() else {
            return Ok(server);
        };
        server.tls_config(ServerTlsConfig::new().identity(identity).client_ca_root(authority)).map_err(
            |error| {
                let cause = std::error::Error::source(&error).unwrap_or(&error);
                Error::input(format!("--tls-cert, --tls-key and --tls-ca do not fit together: {cause}"))
            },
        )
    }

    fn endpoint(&self, authority: &str) -> Result<Endpoint, tonic::transport::Error> {
        let scheme = if self.tls.is_some() { "https" } else { "http" };
        let endpoint = Endpoint::from_shared(format!("{scheme}://{authority}"))?
            .tcp_nodelay(true)
            .connect_timeout(CONNECT_TIMEOUT)
            .timeout(REPLY_TIMEOUT)
            .http2_keep_alive_interval(PING_INTERVAL)
            .keep_alive_timeout(PING_TIMEOUT)
            .initial_stream_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES);
        let Some((identity, trusted)) = self.tls.clone() else {
            return Ok(endpoint);
        };
        let host = endpoint.uri().host().unwrap_or_default().trim_matches(['[', ']']).to_owned();
        endpoint
            .tls_config(ClientTlsConfig::new().identity(identity).ca_certificate(trusted).domain_name(host))
    }

    /// Gives the connections that Ballista opens the same settings as ours.
    pub(super) fn endpoint_override(&self) -> EndpointOverrideFn {
        let network = self.clone();
        Arc::new(move |stock: Endpoint| {
            Ok(network.endpoint(stock.uri().authority().map_or("", |authority| authority.as_str()))?)
        })
    }

    /// A client that connects when first used, and again whenever the connection is lost.
    pub(super) fn scheduler(&self, url: &SchedulerUrl) -> Result<SchedulerGrpcClient<Channel>> {
        let endpoint = self
            .endpoint(&url.authority)
            .map_err(|error| Error::input(format!("--scheduler {url}: {error}")))?;
        let _runtime = background().enter();
        Ok(SchedulerGrpcClient::new(endpoint.connect_lazy()).max_decoding_message_size(MAX_MESSAGE_BYTES))
    }

    /// Makes a harmless call to an executor, and says why if that fails.
    pub(super) async fn call_back(&self, host: &str, port: u32) -> Result<(), String> {
        let endpoint = self.endpoint(&format!("{host}:{port}")).map_err(|error| error.to_string())?;
        let reply =
            ExecutorGrpcClient::new(endpoint.connect_lazy()).cancel_tasks(CancelTasksParams::default()).await;
        reply.map(drop).map_err(|status| super::protocol::reason(&status))
    }

    /// What to check when a scheduler does not answer.
    pub(super) fn advice(&self) -> &'static str {
        match self.tls {
            Some(_) => {
                "check that `dgp scheduler` runs there with TLS, and that --tls-ca signed both certificates"
            }
            None => {
                "start one with `dgp scheduler`, or give --tls-cert, --tls-key and --tls-ca if it needs them"
            }
        }
    }
}

fn read_pem(option: &str, path: &Path, label: &str) -> Result<String> {
    let problem = |what: String| Error::input(format!("{option} {}: {what}", path.display()));
    let text = std::fs::read_to_string(path).map_err(|error| problem(error.to_string()))?;
    if !text.contains(&format!("{label}-----")) {
        return Err(problem(format!("the file holds no {} in PEM format", label.to_lowercase())));
    }
    Ok(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn leaving_loopback_takes_tls_or_consent() {
        let listen =
            |host: &str, insecure| Listen { host: host.into(), port: 1, insecure, metrics_port: None };
        assert!(listen("127.0.0.1", false).address(false).is_ok());
        assert!(listen("[::1]", false).address(false).is_ok());
        assert!(listen("0.0.0.0", false).address(false).is_err());
        assert!(listen("::", false).address(false).is_err());
        assert!(listen("0.0.0.0", false).address(true).is_ok());
        assert!(listen("0.0.0.0", true).address(false).is_ok());
    }

    #[test]
    fn scheduler_urls_are_completed_or_refused() {
        for (text, url) in [("df://a:1/", "df://a:1"), ("a", "df://a:50050"), ("[::1]:7", "df://[::1]:7")] {
            assert_eq!(SchedulerUrl::parse(text).unwrap().to_string(), url);
        }
        for text in ["", "http://a:1", "df://a:port", "df://user:secret@a:1", "df://a:1/path"] {
            assert!(SchedulerUrl::parse(text).is_err(), "{text}");
        }
    }
}
