//! The executor process. One port takes tasks from the scheduler and serves their output over Flight.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use arrow_flight::flight_service_server::FlightServiceServer;
use ballista_core::serde::protobuf::executor_grpc_server::{ExecutorGrpc, ExecutorGrpcServer};
use ballista_core::serde::protobuf::scheduler_grpc_client::SchedulerGrpcClient;
use ballista_core::serde::protobuf::{self as wire, executor_resource::Resource, executor_status};
use ballista_executor::flight_service::BallistaFlightService;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::execution::runtime_env::RuntimeEnv;
use prometheus::{IntGauge, Registry};
use tonic::transport::Channel;
use tonic::{Code, Request, Response, Status};

use super::calls::{Reply, refuse, serve};
use super::codec::PlanCodec;
use super::monitor::{self, Monitored, outcome_counters, registered};
use super::network::{Listen, MAX_MESSAGE_BYTES, Network, SchedulerUrl};
use super::peers::Peers;
use super::task_runner::{Capacity, TaskRunner};
use super::tasks::Tasks;
use super::{protocol, server_config, stop_signal};
use crate::engine::{EngineOptions, Extensions, scratch, session};
use crate::error::{Error, Result};
use crate::storage::{Location, SharedDisk};
use futures::future::BoxFuture;

const HEARTBEAT: Duration = Duration::from_secs(1);
/// The wait for a scheduler that has never answered. One that has is waited for without end.
const FIRST_WAIT: Duration = Duration::from_secs(60);
/// The most job ids in one heartbeat, whose headers must stay small.
const LISTED_JOBS: usize = 256;
const STOP_WAIT: Duration = Duration::from_secs(3);

/// Serves as an executor of `options.scheduler` until Ctrl-C or SIGTERM.
///
/// Others reach it at `external_host`. Its files go in a folder of its own below `work_dir`.
pub(crate) async fn run_executor(
    listen: Listen,
    external_host: Option<String>,
    work_dir: Option<PathBuf>,
    options: EngineOptions,
    extensions: Extensions,
) -> Result<()> {
    let stop = stop_signal()?;
    let no_scheduler = || Error::input("an executor needs --scheduler df://HOST:PORT");
    let url = SchedulerUrl::parse(options.scheduler.as_deref().ok_or_else(no_scheduler)?)?;
    let (threads, memory_limit) = (options.thread_count()?, options.memory_bytes()?);
    let wait = protocol::configured_wait()?.unwrap_or(FIRST_WAIT);
    let network = Network::new(options.tls.as_ref())?;
    let scheduler = network.scheduler(&url)?;
    let (mut server, incoming, address) = network.listen(&listen)?;
    let registration =
        registration(advertised_host(external_host, &listen, address)?, address.port(), threads);

    let (parent, disk) = (work_dir.unwrap_or_else(std::env::temp_dir), RuntimeEnv::default());
    scratch::prune_private(&disk, &parent).await;
    let folder = Location::local(&parent)?.join(&scratch::unique_name());
    let _lease = scratch::claim(&disk, &folder).map_err(|error| error.context("--work-dir"))?;
    let work_dir = PathBuf::from(folder.to_string());

    let runtime = session::runtime(memory_limit, threads).with_temp_file_path(&work_dir).build_arc()?;
    runtime
        .register_object_store(ObjectStoreUrl::local_filesystem().as_ref(), Arc::new(SharedDisk::default()));
    let (registry, outcomes) = (Registry::new(), ["succeeded", "failed", "cancelled"]);
    let runner = TaskRunner {
        executor_id: registration.id.clone(),
        address: format!("{}:{}", registration.host(), registration.port),
        template: session::state(server_config(), runtime, &extensions, memory_limit)?,
        codec: PlanCodec::new(&extensions),
        peers: Arc::new(Peers::new(&network)),
        work_dir,
        outcomes: outcome_counters(
            &registry,
            "dgp_executor_tasks_total",
            "Tasks that ended here.",
            &outcomes,
        ),
        contexts: Default::default(),
        capacity: Capacity::new(threads),
    };
    let tasks = Tasks::new(runner, scheduler.clone());
    let gauge = |name, help| registered(&registry, IntGauge::new(name, help));
    let vitals = Arc::new(Vitals {
        tasks: Arc::clone(&tasks),
        is_registered: AtomicBool::new(false),
        tasks_held: gauge("dgp_executor_tasks_running", "Tasks that are running here."),
        memory: gauge(
            "dgp_executor_reserved_bytes",
            "Memory that sorts, shuffles and aggregates have reserved.",
        ),
        registry,
    });
    monitor::serve(address.ip(), listen.metrics_port, Arc::clone(&vitals) as _).await?;
    let control =
        ExecutorGrpcServer::new(Control(Arc::clone(&tasks))).max_decoding_message_size(MAX_MESSAGE_BYTES);
    let flight = FlightServiceServer::new(BallistaFlightService::new(folder.to_string()));
    let membership = Membership { scheduler, url, advice: network.advice(), registration };

    log::info!("executor listening on {address}");
    let outcome = tokio::select! {
        served = server.add_service(control).add_service(flight).serve_with_incoming(incoming) => {
            served.map_err(|error| Error::failed(format!("the executor stopped: {error}")))
        }
        error = membership.keep(&vitals, wait) => Err(error),
        () = stop => Ok(()),
    };
    tokio::time::timeout(STOP_WAIT, membership.leave()).await.ok();
    tokio::time::timeout(STOP_WAIT, tasks.stop()).await.ok();
    outcome.and(folder.remove_all(&disk).await)
}

fn advertised_host(external_host: Option<String>, listen: &Listen, address: SocketAddr) -> Result<String> {
    let host = match external_host {
        Some(host) => host,
        None if address.ip().is_unspecified() => sysinfo::System::host_name().unwrap_or_default(),
        None => listen.host.clone(),
    };
    let host = if matches!(host.parse(), Ok(IpAddr::V6(_))) { format!("[{host}]") } else { host };
    url::Host::parse(&host)
        .map_err(|_| Error::input(format!("--external-host must be a host name or address, not `{host}`")))?;
    Ok(host)
}

fn registration(host: String, port: u16, slots: usize) -> wire::ExecutorRegistration {
    let slots = wire::ExecutorResource { resource: Some(Resource::Vcores(slots as u32)) };
    wire::ExecutorRegistration {
        id: uuid::Uuid::new_v4().to_string(),
        host: Some(host),
        port: port.into(),
        grpc_port: port.into(),
        specification: Some(wire::ExecutorSpecification { resources: vec![slots] }),
        os_info: Some(Default::default()),
        ballista_protocol_version: ballista_core::BALLISTA_PROTOCOL_VERSION,
    }
}

/// What probes and Prometheus see.
struct Vitals {
    tasks: Arc<Tasks>,
    is_registered: AtomicBool,
    registry: Registry,
    tasks_held: IntGauge,
    memory: IntGauge,
}

impl Monitored for Vitals {
    fn check_health(&self) -> BoxFuture<'_, Result<(), &'static str>> {
        Box::pin(async {
            let folder = self.tasks.runner.work_dir.clone();
            let write = move || std::io::Write::write_all(&mut tempfile::tempfile_in(folder)?, &[0; 4096]);
            let written = tokio::task::spawn_blocking(write).await;
            written.ok().and_then(Result::ok).ok_or("the work directory cannot be written")
        })
    }

    fn check_readiness(&self) -> BoxFuture<'_, Result<(), &'static str>> {
        Box::pin(async {
            self.check_health().await?;
            self.is_registered.load(Ordering::Relaxed).then_some(()).ok_or("not registered with a scheduler")
        })
    }

    fn metrics(&self) -> BoxFuture<'_, &Registry> {
        Box::pin(async {
            self.tasks_held.set(self.tasks.held() as i64);
            self.memory.set(self.tasks.runner.template.runtime_env().memory_pool.reserved() as i64);
            &self.registry
        })
    }
}

/// The executor's place in the cluster.
struct Membership {
    scheduler: SchedulerGrpcClient<Channel>,
    url: SchedulerUrl,
    advice: &'static str,
    registration: wire::ExecutorRegistration,
}

impl Membership {
    /// Sends heartbeats, which also register with a scheduler that does not know this executor.
    /// Returns only if none succeeds within `wait` of the start.
    async fn keep(&self, vitals: &Vitals, wait: Duration) -> Error {
        let (start, url) = (Instant::now(), &self.url);
        let (mut has_joined, mut was_connected) = (false, None);
        loop {
            let reply = self.heartbeat(&vitals.tasks).await;
            vitals.is_registered.store(reply.is_ok(), Ordering::Relaxed);
            let has_changed = was_connected.replace(reply.is_ok()) != Some(reply.is_ok());
            match reply {
                Ok(()) => {
                    has_joined = true;
                    if has_changed {
                        log::info!("registered with the scheduler at {url}");
                    }
                }
                Err(problem) if !has_joined && start.elapsed() >= wait => return problem,
                Err(problem) if has_changed => log::warn!("{problem}; trying again"),
                Err(_) => {}
            }
            tokio::time::sleep(if has_joined { HEARTBEAT } else { HEARTBEAT / 5 }).await;
        }
    }

    /// Also drops the jobs that ended while this executor was out of touch.
    async fn heartbeat(&self, tasks: &Tasks) -> Result<()> {
        let mut request = protocol::request(wire::HeartBeatParams {
            executor_id: self.registration.id.clone(),
            status: Some(wire::ExecutorStatus {
                status: Some(executor_status::Status::Active(String::new())),
            }),
            metadata: Some(self.registration.clone()),
            metrics: Vec::new(),
        });
        protocol::set_header(request.metadata_mut(), protocol::BUSY, tasks.take_peak());
        let mut jobs = tasks.job_ids();
        jobs.truncate(LISTED_JOBS);
        protocol::set_header(request.metadata_mut(), protocol::JOBS, jobs.join(","));
        let reply = self
            .scheduler
            .clone()
            .heart_beat_from_executor(request)
            .await
            .map_err(|status| self.explain(&status))?;
        let ended: String = protocol::header(reply.metadata(), protocol::ENDED_JOBS)
            .ok_or_else(|| Error::input(format!("the server at {} is not a `dgp scheduler`", self.url)))?;
        ended.split(',').for_each(|job| tasks.remove_job(job));
        Ok(())
    }

    fn explain(&self, status: &Status) -> Error {
        let (url, host, port) = (&self.url, self.registration.host(), self.registration.port);
        if status.code() == Code::FailedPrecondition {
            Error::input(status.message())
        } else if status.code() == Code::Aborted {
            Error::failed(format!(
                "the scheduler at {url} cannot connect back to {host}:{port} ({}); check --host and --external-host, \
                 which a certificate must name",
                status.message()
            ))
        } else {
            Error::failed(format!(
                "cannot reach a scheduler at {url} ({}); {}",
                protocol::reason(status),
                self.advice
            ))
        }
    }

    /// Lets the scheduler move this executor's work at once, without waiting to miss it.
    async fn leave(&self) {
        let farewell = wire::ExecutorStoppedParams {
            executor_id: self.registration.id.clone(),
            reason: "stopped".to_owned(),
        };
        self.scheduler.clone().executor_stopped(farewell).await.ok();
    }
}

/// The scheduler's orders.
struct Control(Arc<Tasks>);

impl ExecutorGrpc for Control {
    serve! {
        Control;
        launch_multi_task(wire::LaunchMultiTaskParams) -> wire::LaunchMultiTaskResult;
        cancel_tasks(wire::CancelTasksParams) -> wire::CancelTasksResult;
        remove_job_data(wire::RemoveJobDataParams) -> wire::RemoveJobDataResult;
        stop_executor(wire::StopExecutorParams) -> wire::StopExecutorResult;
    }

    refuse! {
        "tasks are launched with LaunchMultiTask";
        launch_task(wire::LaunchTaskParams) -> wire::LaunchTaskResult;
    }
}

impl Control {
    async fn launch_multi_task(
        &self,
        request: Request<wire::LaunchMultiTaskParams>,
    ) -> Reply<wire::LaunchMultiTaskResult> {
        let launch = request.into_inner();
        // A job's id becomes a folder's name.
        let is_name = |id: &str| !id.is_empty() && id.chars().all(|c| c.is_ascii_alphanumeric());
        if !launch.multi_tasks.iter().all(|stage| is_name(&stage.job_id)) {
            return Err(Status::invalid_argument("a job's id must be letters and digits"));
        }
        launch.multi_tasks.into_iter().for_each(|stage| self.0.launch(stage));
        Ok(Response::new(Default::default()))
    }

    async fn cancel_tasks(
        &self,
        request: Request<wire::CancelTasksParams>,
    ) -> Reply<wire::CancelTasksResult> {
        request.get_ref().task_infos.iter().for_each(|task| self.0.cancel_job(&task.job_id));
        Ok(Response::new(wire::CancelTasksResult { cancelled: true }))
    }

    async fn remove_job_data(
        &self,
        request: Request<wire::RemoveJobDataParams>,
    ) -> Reply<wire::RemoveJobDataResult> {
        let wire::RemoveJobDataParams { job_id, remove_stage_ids } = request.into_inner();
        if remove_stage_ids.is_empty() {
            self.0.remove_job(&job_id);
        } else {
            self.0.remove_stages(&job_id, &remove_stage_ids).await;
        }
        Ok(Response::new(Default::default()))
    }

    /// The scheduler says this when heartbeats were late. The next one registers the executor again.
    async fn stop_executor(&self, _: Request<wire::StopExecutorParams>) -> Reply<wire::StopExecutorResult> {
        Ok(Response::new(Default::default()))
    }
}
