//! Connections to executors, kept open between shuffles and jobs.

use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use async_trait::async_trait;
use ballista_core::client::BallistaClient;
use ballista_core::client_pool::{BallistaClientPool, PooledClient};
use ballista_core::error::Result;
use ballista_core::extension::BallistaConfigGrpcEndpoint;
use ballista_core::utils::GrpcClientConfig;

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
        self.evict_idle().await;
        lock(&self.clients).insert(address, (client.clone(), Instant::now()));
        Ok(client)
    }
}

impl fmt::Debug for Peers {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("Peers")
    }
}

#[async_trait]
impl BallistaClientPool for Peers {
    async fn acquire(
        &self,
        host: &str,
        port: u16,
        _config: &GrpcClientConfig,
        _endpoint: Option<Arc<BallistaConfigGrpcEndpoint>>,
    ) -> Result<PooledClient> {
        Ok(PooledClient::new(self.connect(host, port).await?, Box::new(drop)))
    }

    async fn evict_idle(&self) {
        lock(&self.clients).retain(|_, (_, used)| used.elapsed() < IDLE_TIMEOUT);
    }
}
