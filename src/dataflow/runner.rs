//! Runs flows on the engine, and brings their small results to the driver.

use datafusion::arrow::array::{AsArray, RecordBatch};
use datafusion::arrow::compute::concat_batches;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::prelude::SessionConfig;
use dgp_math::internal::with_threads;
use futures::TryStreamExt;
use serde::de::DeserializeOwned;

use super::Flow;
use crate::Result;
use crate::engine::Engine;
use crate::storage::{Location, blocking};

/// An engine, with the settings and the scratch folder of one statement.
pub(crate) struct Runner {
    pub(crate) engine: Engine,
    config: SessionConfig,
    scratch: Location,
}

impl Runner {
    pub(crate) fn new(engine: Engine, config: SessionConfig, scratch: Location) -> Self {
        Self { engine, config: Self::keeping_layout(config), scratch }
    }

    /// Ballista plans each stage's shuffles again. With these settings it finds ours sufficient.
    pub(crate) fn keeping_layout(config: SessionConfig) -> SessionConfig {
        config
            .with_round_robin_repartition(false)
            .set_usize("datafusion.optimizer.subset_repartition_threshold", 1)
    }

    pub(crate) fn runtime(&self) -> &RuntimeEnv {
        self.engine.runtime()
    }

    /// Does numerical work on the driver, within the engine's threads.
    pub(crate) async fn compute<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let threads = self.engine.threads();
        blocking(move || with_threads(threads, work)).await
    }

    /// A new folder in the statement's scratch space.
    pub(crate) fn scratch(&self) -> Location {
        self.scratch.join(&uuid::Uuid::new_v4().simple().to_string())
    }

    /// Starts a flow on as many partitions as the engine has now.
    pub(crate) async fn deal(&self, rows: &RecordBatch) -> Result<Flow> {
        self.deal_into(rows, self.engine.partitions().await?).await
    }

    /// Starts a flow on `parts` partitions. Its shuffles make as many as the engine has.
    pub(crate) async fn deal_into(&self, rows: &RecordBatch, parts: usize) -> Result<Flow> {
        Flow::from_rows(rows, parts, self.engine.partitions().await?)
    }

    /// All of a flow's rows. The caller makes sure that they are few.
    pub(crate) async fn collect(&self, flow: Flow) -> Result<RecordBatch> {
        let (schema, config) = (flow.schema(), self.config.clone().with_target_partitions(flow.partitions()));
        let batches: Vec<_> = self.engine.execute(flow.into_plan(), &config).await?.try_collect().await?;
        Ok(concat_batches(&schema, &batches)?)
    }

    /// What the flow's last step reported, in no particular order.
    pub(crate) async fn findings<T: DeserializeOwned>(&self, flow: Flow) -> Result<Vec<T>> {
        let rows = self.collect(flow).await?;
        rows["finding"]
            .as_string::<i64>()
            .iter()
            .flatten()
            .map(|json| Ok(serde_json::from_str(json)?))
            .collect()
    }
}
