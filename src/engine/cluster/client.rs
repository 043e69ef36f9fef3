//! The driver's side of a cluster: submitting a job, and seeing it through the cluster's faults.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use ballista_core::extension::SessionConfigHelperExt;
use ballista_core::serde::protobuf::execute_query_params::Query;
use ballista_core::serde::protobuf::scheduler_grpc_client::SchedulerGrpcClient;
use ballista_core::serde::protobuf::{
    ExecuteQueryParams, GetJobStatusParams, GetJobStatusResult, PartitionLocation, job_status,
};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use futures::{StreamExt, TryStreamExt};
use tonic::transport::Channel;
use tonic::{Code, Status, Streaming};

use super::codec::PlanCodec;
use super::network::{Network, SchedulerUrl};
use super::peers::Peers;
use super::results::Restartable;
use super::{fetch, lock, portable, protocol, results, server_config};
use crate::engine::{Extensions, TlsFiles};
use crate::error::{Error, Fault, Result};

/// The wait for a cluster that has never answered, which is likely a mistake.
const FIRST_WAIT: Duration = Duration::from_secs(10);
/// The wait for a cluster that has worked, which is likely restarting.
const RECOVERY_WAIT: Duration = Duration::from_secs(120);
/// How long a count of the slots is trusted.
const SLOTS_LIFETIME: Duration = Duration::from_millis(250);
const RETRY_PAUSE: Duration = Duration::from_millis(250);
const WATCH_INTERVAL: Duration = Duration::from_secs(2);
const MAX_ATTEMPTS: usize = 6;

/// Why one attempt at a job gave no result.
enum Setback {
    Failed(Error),
    /// The cluster cannot run this plan, but this process can.
    Unsuitable(String),
}

impl From<Error> for Setback {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

pub(in crate::engine) struct Client {
    url: SchedulerUrl,
    scheduler: SchedulerGrpcClient<Channel>,
    network: Network,
    peers: Arc<Peers>,
    codec: PlanCodec,
    wait: Option<Duration>,
    /// The slots that the cluster last had, and when.
    last_slots: Mutex<Option<(usize, Instant)>>,
    /// The executor whose output could not be read, until the scheduler is told.
    suspect: Arc<Mutex<Option<String>>>,
    /// What a scheduler takes for granted.
    usual_settings: HashMap<String, Option<String>>,
}

impl Client {
    pub(in crate::engine) fn new(url: &str, tls: Option<&TlsFiles>, extensions: &Extensions) -> Result<Self> {
        let (url, network) = (SchedulerUrl::parse(url)?, Network::new(tls)?);
        Ok(Self {
            scheduler: network.scheduler(&url)?,
            peers: Arc::new(Peers::new(&network)),
            codec: PlanCodec::new(extensions),
            wait: protocol::configured_wait()?,
            last_slots: Mutex::default(),
            suspect: Arc::default(),
            usual_settings: server_config()
                .options()
                .entries()
                .into_iter()
                .map(|entry| (entry.key, entry.value))
                .collect(),
            url,
            network,
        })
    }

    /// As [`Self::slots`], but a run of short jobs does not ask for each.
    pub(in crate::engine) async fn recent_slots(&self) -> Result<usize> {
        let recent = lock(&self.last_slots).filter(|(_, seen)| seen.elapsed() < SLOTS_LIFETIME);
        match recent {
            Some((slots, _)) => Ok(slots),
            None => self.slots().await,
        }
    }

    /// The cluster's task slots. While there is no scheduler or no executor, says so and waits for a time.
    async fn slots(&self) -> Result<usize> {
        let url = &self.url;
        let has_worked = lock(&self.last_slots).is_some();
        let wait = self.wait.unwrap_or(if has_worked { RECOVERY_WAIT } else { FIRST_WAIT });
        let (start, mut announced) = (Instant::now(), None);
        loop {
            let reply =
                self.scheduler.clone().get_job_status(protocol::request(GetJobStatusParams::default())).await;
            let slots = reply.map(|reply| protocol::header(reply.metadata(), protocol::SLOTS));
            let (problem, advice) = match &slots {
                Ok(Some(0)) => (
                    format!("the scheduler at {url} has no executors"),
                    format!("start one with `dgp executor --scheduler {url}`"),
                ),
                Ok(Some(slots)) => {
                    *lock(&self.last_slots) = Some((*slots, Instant::now()));
                    return Ok(*slots);
                }
                Ok(None) => {
                    return Err(Error::input(format!("the server at {url} is not a `dgp scheduler`")));
                }
                Err(status) if status.code() == Code::Unimplemented => {
                    return Err(Error::input(format!("the server at {url} is not a `dgp scheduler`")));
                }
                Err(status) if status.code() == Code::FailedPrecondition => {
                    return Err(Error::input(status.message()));
                }
                Err(status) => (
                    format!("cannot reach a scheduler at {url} ({})", protocol::reason(status)),
                    self.network.advice().to_owned(),
                ),
            };
            if start.elapsed() >= wait {
                return Err(Error::failed(format!("{problem}; {advice}")));
            }
            if announced.replace(slots.is_ok()) != Some(slots.is_ok()) {
                log::warn!("{problem}; waiting up to {} s", wait.as_secs());
            }
            tokio::time::sleep(RETRY_PAUSE).await;
        }
    }

    /// Runs `plan` on the cluster if it can run there, and otherwise here.
    pub(super) async fn execute(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        context: Arc<TaskContext>,
    ) -> datafusion::error::Result<SendableRecordBatchStream> {
        let restartable = context.session_config().get_extension::<Restartable>().is_some();
        let once = || async {
            match self.run(&plan, &context, restartable).await {
                Err(Setback::Failed(error)) => Err(error),
                Err(Setback::Unsuitable(why)) => Ok(Err(why)),
                Ok(batches) => Ok(Ok(batches)),
            }
        };
        match if restartable { once().await } else { self.until_not_lost(once).await }? {
            Ok(batches) => Ok(batches),
            Err(why) => {
                let level = if portable::may_be_large(&plan, &self.codec) {
                    log::Level::Warn
                } else {
                    log::Level::Debug
                };
                log::log!(level, "this query runs here and not on the cluster: {why}");
                execute_stream(plan, context)
            }
        }
    }

    /// Does `work` again each time that the cluster loses its job.
    pub(in crate::engine) async fn until_not_lost<T, F: Future<Output = Result<T>>>(
        &self,
        work: impl Fn() -> F,
    ) -> Result<T> {
        let mut attempts = 1;
        loop {
            match work().await {
                Err(error) if error.is_lost() && attempts < MAX_ATTEMPTS => {
                    log::warn!("{error}; running the job again")
                }
                Err(error) if error.is_lost() => {
                    return Err(Error::failed(format!(
                        "the cluster lost the job {MAX_ATTEMPTS} times: {error}"
                    )));
                }
                outcome => return outcome,
            }
            attempts += 1;
            tokio::time::sleep(RETRY_PAUSE).await;
            self.slots().await?;
        }
    }

    async fn run(
        &self,
        plan: &Arc<dyn ExecutionPlan>,
        context: &TaskContext,
        restartable: bool,
    ) -> Result<SendableRecordBatchStream, Setback> {
        let mut settings = context.session_config().to_key_value_pairs();
        // Only DataFusion's own options are known to hold no secret.
        settings.retain(|setting| setting.key.starts_with("datafusion."));
        settings.retain(|setting| self.usual_settings.get(&setting.key) != Some(&setting.value));
        let query = Query::PhysicalPlan(portable::encode(plan, &self.codec).map_err(Setback::Unsuitable)?);
        let job = ExecuteQueryParams { query: Some(query), settings, ..Default::default() };

        self.recent_slots().await?;
        self.attempt(job, plan.schema(), restartable).await
    }

    /// The scheduler cancels the job and deletes its files when `updates` is dropped.
    async fn attempt(
        &self,
        job: ExecuteQueryParams,
        schema: SchemaRef,
        restartable: bool,
    ) -> Result<SendableRecordBatchStream, Setback> {
        let mut request = protocol::request(job);
        if let Some(executor) = lock(&self.suspect).take() {
            protocol::set_header(request.metadata_mut(), protocol::SUSPECT, executor);
        }
        let suspect = Arc::clone(&self.suspect);
        let note_suspect = move |error: &Error| {
            if let Some(Fault::Lost { suspect: executor }) = error.fault() {
                lock(&suspect).clone_from(executor);
            }
        };

        let mut updates =
            self.scheduler.clone().execute_query_push(request).await.map_err(setback)?.into_inner();
        let outcome = tokio::select! {
            outcome = outcome(&mut updates) => outcome,
            error = self.watch() => Err(error.into()),
        };
        if let Err(Setback::Failed(error)) = &outcome {
            note_suspect(error);
        }
        let Output { mut locations, warnings } = outcome?;
        locations.sort_by_key(|location| location.partition_id.as_ref().map(|id| id.partition_id));
        // An attempt that is lost later would give its warnings twice.
        let warn =
            futures::stream::once(async move { warnings.iter().for_each(|text| log::warn!("{text}")) });
        let batches = fetch::download(&self.peers, locations)
            .inspect_err(note_suspect)
            .chain(warn.filter_map(|()| std::future::ready(None)))
            .boxed();
        if restartable {
            Ok(results::pass_on(batches, schema, updates))
        } else {
            Ok(results::keep(batches, schema).await?)
        }
    }

    /// Returns once the cluster has been without executors for too long, as a job would wait for ever.
    async fn watch(&self) -> Error {
        loop {
            tokio::time::sleep(WATCH_INTERVAL).await;
            if let Err(error) = self.slots().await {
                return error;
            }
        }
    }
}

/// Where a job left its rows, and what its tasks warned of.
struct Output {
    locations: Vec<PartitionLocation>,
    warnings: Vec<String>,
}

async fn outcome(updates: &mut Streaming<GetJobStatusResult>) -> Result<Output, Setback> {
    let mut warnings = Vec::new();
    while let Some(update) = updates.message().await.map_err(setback)? {
        let update = update.status.unwrap_or_default();
        match update.status {
            Some(job_status::Status::Successful(job)) => {
                return Ok(Output { locations: job.partition_location, warnings });
            }
            Some(job_status::Status::Failed(job)) => {
                return Err(protocol::decode_error(&job.error)
                    .map_or(Setback::Unsuitable(job.error), Setback::Failed));
            }
            Some(_) => {}
            // Several tasks may find the same.
            None if warnings.contains(&update.job_name) => {}
            None => warnings.push(update.job_name),
        }
    }
    Err(Error::lost("the scheduler dropped the job").into())
}

fn setback(status: Status) -> Setback {
    match status.code() {
        Code::InvalidArgument => Setback::Unsuitable(status.message().to_owned()),
        Code::FailedPrecondition => Error::input(status.message()).into(),
        _ => Error::lost(format!("the connection to the scheduler broke ({})", protocol::reason(&status)))
            .into(),
    }
}
