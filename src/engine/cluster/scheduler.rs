//! The scheduler process.

use std::sync::Arc;

use ballista_core::config::TaskSchedulingPolicy;
use ballista_core::serde::protobuf::scheduler_grpc_server::SchedulerGrpcServer;
use ballista_core::serde::{BallistaCodec, BallistaLogicalExtensionCodec};
use ballista_core::utils::default_session_builder;
use ballista_scheduler::cluster::BallistaCluster;
use ballista_scheduler::cluster::memory::InMemoryJobState;
use ballista_scheduler::config::{SchedulerConfig, TaskDistributionPolicy};
use ballista_scheduler::metrics::default_metrics_collector;
use ballista_scheduler::scheduler_server::SchedulerServer;
use datafusion::execution::object_store::ObjectStoreRegistry;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use object_store::ObjectStore;
use object_store::memory::InMemory;
use url::Url;

use super::codec::PlanCodec;
use super::network::{Listen, MAX_MESSAGE_BYTES, Network};
use super::scheduler_service::{Ballista, SchedulerService};
use super::slots::Slots;
use super::{server_config, stop_signal};
use crate::engine::{EngineOptions, Extensions, session};
use crate::error::{Error, Result};

/// Executors send a heartbeat each second.
const EXECUTOR_TIMEOUT_SECONDS: u64 = 10;

/// Serves as a cluster's scheduler until Ctrl-C or SIGTERM.
pub(crate) async fn run_scheduler(
    listen: Listen,
    options: EngineOptions,
    extensions: Extensions,
) -> Result<()> {
    let stop = stop_signal()?;
    let network = Network::new(options.tls.as_ref())?;
    let (mut server, incoming, address) = network.listen(&listen)?;

    let (slots, codec) = (Arc::new(Slots::default()), Arc::new(PlanCodec::new(&extensions)));
    let ballista = start_ballista(&network, Arc::clone(&slots), Arc::clone(&codec))
        .await
        .map_err(|error| Error::failed(format!("cannot start the scheduler: {error}")))?;
    let runtime = RuntimeEnvBuilder::new().with_object_store_registry(Arc::new(NoStores)).build_arc()?;
    let template = session::state(server_config(), runtime, &extensions)?;
    let service = SchedulerGrpcServer::new(SchedulerService {
        ballista,
        network,
        slots,
        codec,
        template,
        sessions: Default::default(),
    })
    .max_decoding_message_size(MAX_MESSAGE_BYTES);

    log::info!("scheduler listening on df://{address}");
    tokio::select! {
        served = server.add_service(service).serve_with_incoming(incoming) => {
            served.map_err(|error| Error::failed(format!("the scheduler stopped: {error}")))
        }
        () = stop => Ok(()),
    }
}

async fn start_ballista(
    network: &Network,
    slots: Arc<Slots>,
    codec: Arc<PlanCodec>,
) -> ballista_core::error::Result<Ballista> {
    let config = SchedulerConfig {
        scheduling_policy: TaskSchedulingPolicy::PushStaged,
        task_distribution: TaskDistributionPolicy::RoundRobin,
        executor_timeout_seconds: EXECUTOR_TIMEOUT_SECONDS,
        expire_dead_executor_interval_seconds: 1,
        // Zero is never: a job's output stays for as long as its driver is connected.
        finished_job_data_clean_up_interval_seconds: 0,
        finished_job_state_clean_up_interval_seconds: 30,
        grpc_client_max_message_size: MAX_MESSAGE_BYTES as u32,
        override_create_grpc_client_endpoint: Some(network.endpoint_override()),
        ..SchedulerConfig::default()
    };
    let run = config.scheduler_id.clone();
    let jobs = InMemoryJobState::new(&run, Arc::new(default_session_builder), Arc::new(server_config));
    // Each task carries `run` in place of an address to report to: executors know the address already.
    let mut ballista = SchedulerServer::new(
        run,
        BallistaCluster::new(slots, Arc::new(jobs)),
        BallistaCodec::new(Arc::new(BallistaLogicalExtensionCodec::default()), codec),
        Arc::new(config),
        default_metrics_collector()?,
    );
    ballista.init().await?;
    Ok(ballista)
}

/// Decoding a scan looks its store up, but a scheduler reads nothing, and so needs no credentials.
#[derive(Debug)]
struct NoStores;

impl ObjectStoreRegistry for NoStores {
    fn register_store(&self, _: &Url, _: Arc<dyn ObjectStore>) -> Option<Arc<dyn ObjectStore>> {
        None
    }

    fn get_store(&self, _: &Url) -> datafusion::error::Result<Arc<dyn ObjectStore>> {
        Ok(Arc::new(InMemory::new()))
    }
}
