//! Ballista's scheduler API, with each job tied to its driver's connection.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use ballista_core::JobId;
use ballista_core::extension::SessionConfigHelperExt;
use ballista_core::serde::protobuf::scheduler_grpc_server::SchedulerGrpc;
use ballista_core::serde::protobuf::{self as wire, execute_query_params::Query, job_status};
use ballista_scheduler::cluster::ClusterState;
use ballista_scheduler::scheduler_server::SchedulerServer;
use datafusion::execution::{SessionState, SessionStateBuilder, TaskContext};
use datafusion::prelude::SessionContext;
use datafusion_proto::protobuf::{LogicalPlanNode, PhysicalPlanNode};
use futures::future::BoxFuture;
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt};
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;
use tonic::{Request, Response, Status};

use super::codec::PlanCodec;
use super::network::Network;
use super::protocol;
use super::settings::BySettings;
use super::slots::Slots;

/// Ballista drops an update that does not fit, even the last. There is about one for each stage.
const UPDATE_BUFFER: usize = 4096;
const CANCEL_RETRY: Duration = Duration::from_millis(100);

pub(super) type Ballista = SchedulerServer<LogicalPlanNode, PhysicalPlanNode>;
type Reply<T> = Result<Response<T>, Status>;

pub(super) struct SchedulerService {
    pub(super) ballista: Ballista,
    pub(super) network: Network,
    pub(super) slots: Arc<Slots>,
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
}

/// Declares calls, in the form that `async_trait` gives them, whose body is `$answer`.
macro_rules! answer_with {
    ($answer:ident: $($call:ident($request:ident) -> $reply:ident;)*) => {$(
        fn $call<'a, 'b>(&'a self, request: Request<wire::$request>) -> BoxFuture<'b, Reply<wire::$reply>>
        where
            'a: 'b,
        {
            answer_with!(@$answer $call, self, request)
        }
    )*};
    (@ballista $call:ident, $service:expr, $request:expr) => {
        SchedulerGrpc::$call(&$service.ballista, $request)
    };
    (@refusal $call:ident, $service:expr, $request:expr) => {{
        drop($request);
        std::future::ready(Err(Status::unimplemented("a dgp scheduler takes jobs from dgp only"))).boxed()
    }};
}

#[async_trait]
impl SchedulerGrpc for SchedulerService {
    type ExecuteQueryPushStream = BoxStream<'static, Result<wire::GetJobStatusResult, Status>>;

    /// Submits a job. When the stream of its updates closes, the job is cancelled and its files are deleted.
    async fn execute_query_push(
        &self,
        request: Request<wire::ExecuteQueryParams>,
    ) -> Reply<Self::ExecuteQueryPushStream> {
        protocol::check_version(request.metadata())?;
        let wire::ExecuteQueryParams { query: Some(Query::PhysicalPlan(plan)), settings, .. } =
            request.into_inner()
        else {
            return Err(Status::invalid_argument("a job must be a physical plan"));
        };
        let (context, session) = self.sessions.get(&settings, || self.session_with(&settings));
        let plan = self.codec.decode(&plan, &context);
        let plan = plan.map_err(|error| Status::invalid_argument(error.find_root().message()))?;

        let (subscriber, updates) = mpsc::channel(UPDATE_BUFFER);
        let (ballista, closed) = (self.ballista.clone(), CancellationToken::new());
        let while_open = closed.clone().drop_guard();
        // A task of its own, so that a driver that leaves at any moment leaves no job behind.
        tokio::spawn(async move {
            match ballista.submit_physical_plan("", session, plan, Some(subscriber.clone())).await {
                Ok(job) => {
                    closed.cancelled().await;
                    discard(&ballista, job).await;
                }
                Err(error) => log::warn!("cannot queue a job: {error}"),
            }
        });
        let updates = stream::unfold((updates, while_open), |(mut updates, while_open)| async move {
            let update = wire::GetJobStatusResult { status: Some(updates.recv().await?), flight_proxy: None };
            Some((Ok(update), (updates, while_open)))
        });
        Ok(Response::new(updates.boxed()))
    }

    /// Also says how large the cluster is, for which Ballista has no call.
    async fn get_job_status(
        &self,
        request: Request<wire::GetJobStatusParams>,
    ) -> Reply<wire::GetJobStatusResult> {
        protocol::check_version(request.metadata())?;
        let mut reply = self.ballista.get_job_status(request).await?;
        protocol::set_header(reply.metadata_mut(), protocol::SLOTS, self.slots.total().await);
        Ok(reply)
    }

    /// The first heartbeat that the scheduler gets from an executor registers it.
    async fn heart_beat_from_executor(
        &self,
        request: Request<wire::HeartBeatParams>,
    ) -> Reply<wire::HeartBeatResult> {
        protocol::check_version(request.metadata())?;
        let executor_id = request.get_ref().executor_id.clone();
        // Ballista only opens a socket to a new executor, which a certificate for another name would pass.
        if let Some(executor) = &request.get_ref().metadata
            && self.slots.get_executor_metadata(&executor_id).await.is_err()
        {
            self.network.call_back(executor.host(), executor.grpc_port).await.map_err(Status::aborted)?;
        }
        let busy = protocol::header(request.metadata(), protocol::BUSY).unwrap_or(u32::MAX);
        let mut reply = self.ballista.heart_beat_from_executor(request).await?;
        if self.slots.reconcile(&executor_id, busy).await.unwrap_or(false) {
            // Any report, even an empty one, makes Ballista offer its waiting tasks again.
            self.update_task_status(Request::new(wire::UpdateTaskStatusParams {
                executor_id,
                task_status: vec![],
            }))
            .await?;
        }
        protocol::set_header(
            reply.metadata_mut(),
            protocol::SCHEDULER_RUN,
            &self.ballista.scheduler_endpoint,
        );
        Ok(reply)
    }

    answer_with! { ballista:
        update_task_status(UpdateTaskStatusParams) -> UpdateTaskStatusResult;
        executor_stopped(ExecutorStoppedParams) -> ExecutorStoppedResult;
    }

    answer_with! { refusal:
        poll_work(PollWorkParams) -> PollWorkResult;
        register_executor(RegisterExecutorParams) -> RegisterExecutorResult;
        create_update_session(CreateUpdateSessionParams) -> CreateUpdateSessionResult;
        remove_session(RemoveSessionParams) -> RemoveSessionResult;
        execute_query(ExecuteQueryParams) -> ExecuteQueryResult;
        get_job_metrics(GetJobMetricsParams) -> GetJobMetricsResult;
        cancel_job(CancelJobParams) -> CancelJobResult;
        clean_job_data(CleanJobDataParams) -> CleanJobDataResult;
    }
}

async fn discard(ballista: &Ballista, job: JobId) {
    let is_finished = async || match ballista.state.task_manager.get_job_status(&job).await {
        Ok(Some(wire::JobStatus { status, .. })) => {
            Some(matches!(status, Some(job_status::Status::Successful(_) | job_status::Status::Failed(_))))
        }
        _ => None,
    };
    let mut status = is_finished().await;
    if status.is_none() {
        // The job is long forgotten, or so new that it is not yet queued.
        tokio::time::sleep(10 * CANCEL_RETRY).await;
        status = is_finished().await;
    }
    if status == Some(false) {
        // Ballista ignores the cancellation of a job that it is still planning.
        while is_finished().await == Some(false) && ballista.cancel_job(job.clone()).await.is_ok() {
            tokio::time::sleep(CANCEL_RETRY).await;
        }
        log::info!("cancelled job {job}, whose driver stopped or left");
    }
    ballista.state.executor_manager.clean_up_job_data(job);
}
