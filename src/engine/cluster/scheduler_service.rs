//! Ballista's scheduler API, as dgp's drivers and executors use it.

use std::sync::Arc;

use ballista_core::extension::SessionConfigHelperExt;
use ballista_core::serde::protobuf::scheduler_grpc_server::SchedulerGrpc;
use ballista_core::serde::protobuf::{self as wire, execute_query_params::Query, task_status};
use ballista_scheduler::cluster::ClusterState;
use datafusion::execution::{SessionState, SessionStateBuilder, TaskContext};
use datafusion::prelude::SessionContext;
use futures::StreamExt;
use futures::future::BoxFuture;
use futures::stream::BoxStream;
use tokio::sync::mpsc;
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::{Request, Response, Status};

use super::calls::{Reply, refuse, serve};
use super::codec::PlanCodec;
use super::network::Network;
use super::protocol;
use super::scheduler::Scheduler;
use super::settings::BySettings;
use super::slots::Standing;
use crate::error::Fault;

type Updates = BoxStream<'static, Result<wire::GetJobStatusResult, Status>>;

pub(super) struct SchedulerService {
    pub(super) scheduler: Arc<Scheduler>,
    pub(super) network: Network,
    pub(super) codec: Arc<PlanCodec>,
    pub(super) template: SessionState,
    pub(super) sessions: BySettings<(Arc<TaskContext>, Arc<SessionContext>)>,
}

impl SchedulerService {
    /// What decodes a job's plan, and a session for Ballista, which copies it but reads only its settings.
    fn session_with(&self, settings: &[wire::KeyValuePair]) -> (Arc<TaskContext>, Arc<SessionContext>) {
        let config = self.template.config().clone().update_from_key_value_pair(settings);
        let config = config.with_round_robin_repartition(false);
        let context = TaskContext::from(&self.template).with_session_config(config.clone());
        let bare =
            SessionStateBuilder::new().with_config(config).with_runtime_env(context.runtime_env()).build();
        (Arc::new(context), Arc::new(SessionContext::new_with_state(bare)))
    }

    /// Submits a job. When the stream of its updates closes, the job is cancelled and its files are deleted.
    async fn execute_query_push(&self, request: Request<wire::ExecuteQueryParams>) -> Reply<Updates> {
        protocol::check_version(request.metadata())?;
        if let Some(executor) = protocol::header::<String>(request.metadata(), protocol::SUSPECT) {
            self.scheduler.slots.suspend(&executor, Standing::Suspect).await;
        }
        let wire::ExecuteQueryParams { query: Some(Query::PhysicalPlan(plan)), settings, .. } =
            request.into_inner()
        else {
            return Err(Status::invalid_argument("a job must be a physical plan"));
        };
        let (context, session) = self.sessions.get(&settings, || self.session_with(&settings));
        let plan = self.codec.decode(&plan, &context);
        let plan = plan.map_err(|error| Status::invalid_argument(error.find_root().message()))?;

        let (driver, updates) = mpsc::unbounded_channel();
        // A task of its own, so that a driver that leaves at any moment leaves no job behind.
        tokio::spawn(Arc::clone(&self.scheduler).supervise(session, plan, driver));
        let updates = UnboundedReceiverStream::new(updates)
            .map(|status| Ok(wire::GetJobStatusResult { status: Some(status), flight_proxy: None }));
        Ok(Response::new(updates.boxed()))
    }

    /// Also says how large the cluster is, for which Ballista has no call.
    async fn get_job_status(
        &self,
        request: Request<wire::GetJobStatusParams>,
    ) -> Reply<wire::GetJobStatusResult> {
        protocol::check_version(request.metadata())?;
        let mut reply = self.scheduler.ballista.get_job_status(request).await?;
        protocol::set_header(
            reply.metadata_mut(),
            protocol::SLOTS,
            self.scheduler.slots.census().await.slots,
        );
        Ok(reply)
    }

    /// The first heartbeat that the scheduler gets from an executor registers it.
    async fn heart_beat_from_executor(
        &self,
        request: Request<wire::HeartBeatParams>,
    ) -> Reply<wire::HeartBeatResult> {
        protocol::check_version(request.metadata())?;
        let Scheduler { ballista, slots, jobs, .. } = self.scheduler.as_ref();
        let executor_id = request.get_ref().executor_id.clone();
        if let Some(executor) = &request.get_ref().metadata
            && slots.get_executor_metadata(&executor_id).await.is_err()
        {
            // Ballista only opens a socket to a new executor, which a certificate for another name would pass.
            self.network.call_back(executor.host(), executor.grpc_port).await.map_err(Status::aborted)?;
            let metadata = Some(executor.clone());
            ballista.register_executor(Request::new(wire::RegisterExecutorParams { metadata })).await?;
        }
        let busy = protocol::header(request.metadata(), protocol::BUSY).unwrap_or(u32::MAX);
        let held: String = protocol::header(request.metadata(), protocol::JOBS).unwrap_or_default();
        let mut reply = ballista.heart_beat_from_executor(request).await?;
        if slots.reconcile(&executor_id, busy).await.unwrap_or(false) {
            // Any report, even an empty one, makes Ballista offer its waiting tasks again.
            let nothing = wire::UpdateTaskStatusParams { executor_id, task_status: vec![] };
            SchedulerGrpc::update_task_status(ballista, Request::new(nothing)).await?;
        }
        let ended: Vec<_> = held.split(',').filter(|job| !jobs.knows(job)).collect();
        protocol::set_header(reply.metadata_mut(), protocol::ENDED_JOBS, ended.join(","));
        Ok(reply)
    }

    async fn update_task_status(
        &self,
        request: Request<wire::UpdateTaskStatusParams>,
    ) -> Reply<wire::UpdateTaskStatusResult> {
        // A repeat will be ignored, so a broken connection must not stop this halfway.
        let taking = tokio::spawn(take_reports(Arc::clone(&self.scheduler), request.into_inner()));
        taking.await.map_err(|panic| Status::internal(panic.to_string()))?
    }

    async fn executor_stopped(
        &self,
        request: Request<wire::ExecutorStoppedParams>,
    ) -> Reply<wire::ExecutorStoppedResult> {
        self.scheduler.ballista.executor_stopped(request).await
    }
}

impl SchedulerGrpc for SchedulerService {
    type ExecuteQueryPushStream = Updates;

    serve! {
        SchedulerService;
        execute_query_push(wire::ExecuteQueryParams) -> Updates;
        get_job_status(wire::GetJobStatusParams) -> wire::GetJobStatusResult;
        heart_beat_from_executor(wire::HeartBeatParams) -> wire::HeartBeatResult;
        update_task_status(wire::UpdateTaskStatusParams) -> wire::UpdateTaskStatusResult;
        executor_stopped(wire::ExecutorStoppedParams) -> wire::ExecutorStoppedResult;
    }

    refuse! {
        "a dgp scheduler takes jobs from dgp only";
        poll_work(wire::PollWorkParams) -> wire::PollWorkResult;
        register_executor(wire::RegisterExecutorParams) -> wire::RegisterExecutorResult;
        create_update_session(wire::CreateUpdateSessionParams) -> wire::CreateUpdateSessionResult;
        remove_session(wire::RemoveSessionParams) -> wire::RemoveSessionResult;
        execute_query(wire::ExecuteQueryParams) -> wire::ExecuteQueryResult;
        get_job_metrics(wire::GetJobMetricsParams) -> wire::GetJobMetricsResult;
        cancel_job(wire::CancelJobParams) -> wire::CancelJobResult;
        clean_job_data(wire::CleanJobDataParams) -> wire::CleanJobDataResult;
    }
}

/// Passes the reports that count on to Ballista.
async fn take_reports(
    scheduler: Arc<Scheduler>,
    mut reports: wire::UpdateTaskStatusParams,
) -> Reply<wire::UpdateTaskStatusResult> {
    for mut report in std::mem::take(&mut reports.task_status) {
        let Some(launch) = scheduler.jobs.accept(&mut report) else { continue };
        let error = match &report.status {
            Some(task_status::Status::Failed(failure)) => protocol::decode_error(&failure.error),
            _ => None,
        };
        scheduler
            .metrics
            .tasks
            .with_label_values(&[if error.is_some() { "failed" } else { "succeeded" }])
            .inc();
        if let Some(error) = error {
            let (job, stage, task, executor) = (&report.job_id, launch.stage, launch.task, launch.executor);
            log::warn!("task {task} of job {job}, stage {stage}, failed on executor {executor}: {error}");
            if error.fault() == Some(&Fault::Disk) {
                scheduler.slots.suspend(&reports.executor_id, Standing::Failing).await;
                scheduler.jobs.warn(job, format!("a task was run again, as {error}"));
            }
        }
        reports.task_status.push(report);
    }
    SchedulerGrpc::update_task_status(&scheduler.ballista, Request::new(reports)).await
}
