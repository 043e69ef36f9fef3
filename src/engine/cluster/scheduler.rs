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
use datafusion_proto::protobuf::{LogicalPlanNode, PhysicalPlanNode};
use object_store::ObjectStore;
use object_store::memory::InMemory;
use prometheus::{Histogram, HistogramOpts, IntCounterVec, IntGauge, Registry};
use url::Url;

use super::codec::PlanCodec;
use super::jobs::Jobs;
use super::monitor::{self, Monitored, outcome_counters, registered};
use super::network::{Listen, MAX_MESSAGE_BYTES, Network};
use super::scheduler_service::SchedulerService;
use super::slots::Slots;
use super::{server_config, stop_signal};
use crate::engine::{EngineOptions, Extensions, session};
use crate::error::{Error, Result};
use futures::future::BoxFuture;

/// Executors send a heartbeat each second.
const EXECUTOR_TIMEOUT_SECONDS: u64 = 10;

type Ballista = SchedulerServer<LogicalPlanNode, PhysicalPlanNode>;

/// Ballista's scheduler, and what is kept beside it.
pub(super) struct Scheduler {
    pub(super) ballista: Ballista,
    pub(super) slots: Arc<Slots>,
    pub(super) jobs: Arc<Jobs>,
    pub(super) metrics: Metrics,
}

pub(super) struct Metrics {
    registry: Registry,
    pub(super) jobs: IntCounterVec,
    pub(super) jobs_running: IntGauge,
    pub(super) job_seconds: Histogram,
    pub(super) tasks: IntCounterVec,
    executors: IntGauge,
    suspended_executors: IntGauge,
    slots: IntGauge,
    busy_slots: IntGauge,
}

impl Metrics {
    fn new() -> Self {
        let registry = Registry::new();
        let gauge = |name, help| registered(&registry, IntGauge::new(name, help));
        let job_outcomes = ["succeeded", "failed", "lost", "cancelled", "refused"];
        let times = HistogramOpts::new("dgp_job_seconds", "How long jobs took.")
            .buckets(vec![0.01, 0.1, 1.0, 10.0, 100.0, 1000.0]);
        Self {
            jobs: outcome_counters(&registry, "dgp_jobs_total", "Jobs that ended.", &job_outcomes),
            jobs_running: gauge("dgp_jobs_running", "Jobs that are running or waiting for slots."),
            job_seconds: registered(&registry, Histogram::with_opts(times)),
            tasks: outcome_counters(
                &registry,
                "dgp_tasks_total",
                "Tasks that reported.",
                &["succeeded", "failed"],
            ),
            executors: gauge("dgp_executors", "Registered executors."),
            suspended_executors: gauge(
                "dgp_executors_suspended",
                "Executors that are passed over after a fault.",
            ),
            slots: gauge("dgp_task_slots", "Task slots of the executors that get work."),
            busy_slots: gauge("dgp_task_slots_busy", "Task slots in use."),
            registry,
        }
    }
}

impl Monitored for Scheduler {
    fn check_readiness(&self) -> BoxFuture<'_, Result<(), &'static str>> {
        Box::pin(async {
            (self.slots.census().await.slots > 0).then_some(()).ok_or("no executor is registered")
        })
    }

    fn metrics(&self) -> BoxFuture<'_, &Registry> {
        Box::pin(async {
            let (metrics, census) = (&self.metrics, self.slots.census().await);
            metrics.executors.set(census.executors as i64);
            metrics.suspended_executors.set(census.suspended as i64);
            metrics.slots.set(census.slots.into());
            metrics.busy_slots.set(census.busy_slots.into());
            &metrics.registry
        })
    }
}

/// Serves as a cluster's scheduler until Ctrl-C or SIGTERM.
pub(crate) async fn run_scheduler(
    listen: Listen,
    options: EngineOptions,
    extensions: Extensions,
) -> Result<()> {
    let stop = stop_signal()?;
    let network = Network::new(options.tls.as_ref())?;
    let (mut server, incoming, address) = network.listen(&listen)?;

    let jobs = Arc::new(Jobs::default());
    let (slots, codec) = (Arc::new(Slots::new(Arc::clone(&jobs))), Arc::new(PlanCodec::new(&extensions)));
    let ballista = start_ballista(&network, Arc::clone(&slots), Arc::clone(&codec))
        .await
        .map_err(|error| Error::failed(format!("cannot start the scheduler: {error}")))?;
    let runtime = RuntimeEnvBuilder::new().with_object_store_registry(Arc::new(NoStores)).build_arc()?;
    let template = session::state(server_config(), runtime, &extensions, usize::MAX)?;
    let scheduler = Arc::new(Scheduler { ballista, slots, jobs, metrics: Metrics::new() });
    monitor::serve(address.ip(), listen.metrics_port, Arc::clone(&scheduler) as _).await?;
    let service = SchedulerGrpcServer::new(SchedulerService {
        scheduler,
        network,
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
