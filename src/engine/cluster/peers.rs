//! Connections to executors, kept open between shuffles and jobs.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use ballista_core::client::BallistaClient;
use ballista_core::error::Result;
use ballista_core::extension::BallistaConfigGrpcEndpoint;

use super::lock;
use super::network::{MAX_MESSAGE_BYTES, Network};
use crate::storage::background;

const IDLE_TIMEOUT: Duration = Duration::from_secs(600);

/// One connection to each executor, which all fetches share and which reconnects by itself.
pub(super) struct Peers {
    /// By host and port, with the time of last use.
    clients: Mutex<HashMap<(String, u16), (BallistaClient, Instant)>>,
    endpoint: Arc<BallistaConfigGrpcEndpoint>,
}

impl Peers {
    pub(super) fn new(network: &Network) -> Self {
        let endpoint = Arc::new(BallistaConfigGrpcEndpoint::new(network.endpoint_override()));
        Self { clients: Mutex::default(), endpoint }
    }

    pub(super) async fn connect(&self, host: &str, port: u16) -> Result<BallistaClient> {
        let address = (host.to_owned(), port);
        if let Some((client, used)) = lock(&self.clients).get_mut(&address) {
            *used = Instant::now();
            return Ok(client.clone());
        }
        // The endpoint decides on TLS and window sizes, and callers retry.
        let (host, endpoint, attempts) = (host.to_owned(), Some(Arc::clone(&self.endpoint)), 1);
        let connecting = async move {
            BallistaClient::try_new(&host, port, MAX_MESSAGE_BYTES, false, endpoint, attempts, 0, 0, 0).await
        };
        // A connection lives on the runtime that opened it, and a task's runtime is busy or gone.
        let client = background().spawn(connecting).await??;
        let mut clients = lock(&self.clients);
        clients.retain(|_, (_, used)| used.elapsed() < IDLE_TIMEOUT);
        clients.insert(address, (client.clone(), Instant::now()));
        Ok(client)
    }
}
