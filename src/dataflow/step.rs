//! An operator that turns each partition of its input into a partition of output.

use std::any::Any;
use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use datafusion::arrow::array::{ArrayRef, LargeStringArray, RecordBatch};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::{DataFusionError, Result as PlanResult};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{Distribution, EquivalenceProperties, OrderingRequirements, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::metrics::{
    BaselineMetrics, ExecutionPlanMetricsSet, Gauge, MetricBuilder, MetricsSet, Time,
};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, InputDistributionRequirements,
    Partitioning, PlanProperties,
};
use datafusion_proto::physical_plan::{PhysicalExtensionCodec, PhysicalProtoConverterExtension};
use futures::channel::mpsc;
use futures::future::BoxFuture;
use futures::stream::{self, BoxStream};
use futures::{FutureExt, SinkExt, StreamExt, TryStreamExt};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::schemas::ascending;
use crate::{Error, Result};

/// A streaming operator. Its fields travel to the executors as JSON.
pub(crate) trait Step: Serialize + DeserializeOwned + Send + Sync + 'static {
    const NAME: &str;
    /// The columns by which each partition of the input must be sorted.
    const INPUT_ORDER: &[&str] = &[];

    fn schema(&self, input: &SchemaRef) -> SchemaRef;

    /// Whether the whole input must pass through one task.
    fn is_one_task(&self) -> bool {
        false
    }

    /// The columns by which each partition of the output is sorted.
    fn output_order(&self) -> Vec<String> {
        Vec::new()
    }

    /// What `EXPLAIN` says beside the name.
    fn describe(&self) -> String {
        String::new()
    }

    fn run(&self, port: &mut Port) -> impl Future<Output = Result<()>> + Send;
}

/// A running step's input and output.
pub(crate) struct Port {
    input: BoxStream<'static, PlanResult<RecordBatch>>,
    output: mpsc::Sender<PlanResult<RecordBatch>>,
    schema: SchemaRef,
    pub(crate) runtime: Arc<RuntimeEnv>,
    reservation: MemoryReservation,
    peak_bytes: Gauge,
}

impl Port {
    /// Says how many bytes the step now keeps, so that the operators that can spill make room.
    pub(crate) fn hold(&mut self, bytes: usize) {
        self.reservation.resize(bytes);
        self.peak_bytes.set_max(bytes);
    }

    /// The same for a step that can let them go, which it must if this is false.
    pub(crate) fn try_hold(&mut self, bytes: usize) -> bool {
        self.peak_bytes.set_max(bytes);
        self.reservation.try_resize(bytes).is_ok()
    }

    pub(crate) async fn next(&mut self) -> Result<Option<RecordBatch>> {
        Ok(self.input.try_next().await?)
    }

    /// The rest of the input.
    pub(super) fn rows(&mut self) -> &mut BoxStream<'static, PlanResult<RecordBatch>> {
        &mut self.input
    }

    pub(crate) async fn emit(&mut self, columns: Vec<ArrayRef>) -> Result<()> {
        let batch = RecordBatch::try_new(Arc::clone(&self.schema), columns)?;
        self.output.send(Ok(batch)).await.map_err(|_| Error::failed("the query was dropped"))?;
        // The work between batches is long, so let cancellation and other queries run.
        tokio::task::yield_now().await;
        Ok(())
    }

    /// Sends a small result to the driver, from a step whose schema is `findings_schema`.
    pub(crate) async fn report(&mut self, finding: &(impl Serialize + Sync)) -> Result<()> {
        self.emit(vec![Arc::new(LargeStringArray::from(vec![serde_json::to_string(finding)?]))]).await
    }
}

/// [`Step`] as an object.
trait AnyStep: Any + Send + Sync {
    fn name(&self) -> &'static str;
    fn is_one_task(&self) -> bool;
    fn input_order(&self) -> &'static [&'static str];
    fn layout(&self, input: &SchemaRef) -> (SchemaRef, Vec<String>);
    fn details(&self) -> String;
    fn to_json(&self) -> Result<String>;
    fn start<'a>(&'a self, port: &'a mut Port) -> BoxFuture<'a, Result<()>>;
}

impl<S: Step> AnyStep for S {
    fn name(&self) -> &'static str {
        S::NAME
    }

    fn is_one_task(&self) -> bool {
        Step::is_one_task(self)
    }

    fn input_order(&self) -> &'static [&'static str] {
        S::INPUT_ORDER
    }

    fn layout(&self, input: &SchemaRef) -> (SchemaRef, Vec<String>) {
        (self.schema(input), self.output_order())
    }

    fn details(&self) -> String {
        self.describe()
    }

    fn to_json(&self) -> Result<String> {
        Ok(serde_json::to_string(self)?)
    }

    fn start<'a>(&'a self, port: &'a mut Port) -> BoxFuture<'a, Result<()>> {
        self.run(port).boxed()
    }
}

/// A step in a physical plan.
pub(crate) struct StepExec {
    step: Arc<dyn AnyStep>,
    input: Arc<dyn ExecutionPlan>,
    input_order: Option<OrderingRequirements>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl StepExec {
    pub(crate) fn plan(step: impl Step, input: Arc<dyn ExecutionPlan>) -> PlanResult<Arc<dyn ExecutionPlan>> {
        Self::over(Arc::new(step), input)
    }

    fn over(step: Arc<dyn AnyStep>, input: Arc<dyn ExecutionPlan>) -> PlanResult<Arc<dyn ExecutionPlan>> {
        let (schema, order) = step.layout(&input.schema());
        let ordering = ascending(&schema, &order)?;
        let properties = PlanProperties::new(
            EquivalenceProperties::new_with_orderings(schema, ordering),
            Partitioning::UnknownPartitioning(input.output_partitioning().partition_count()),
            EmissionType::Incremental,
            Boundedness::Bounded,
        );
        let input_order = ascending(&input.schema(), step.input_order())?.map(Into::into);
        Ok(Arc::new(Self {
            step,
            input,
            input_order,
            properties: Arc::new(properties),
            metrics: Default::default(),
        }))
    }

    /// The step and its input, if `plan` runs a step of this type.
    pub(crate) fn find<S: Step>(plan: &Arc<dyn ExecutionPlan>) -> Option<(&S, &Arc<dyn ExecutionPlan>)> {
        let exec = plan.downcast_ref::<Self>()?;
        Some(((exec.step.as_ref() as &dyn Any).downcast_ref()?, &exec.input))
    }
}

impl fmt::Debug for StepExec {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.step.name())
    }
}

impl DisplayAs for StepExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        match (format, self.step.details()) {
            (DisplayFormatType::TreeRender, details) => f.write_str(&details),
            (_, details) if details.is_empty() => f.write_str(self.step.name()),
            (_, details) => write!(f, "{}: {details}", self.step.name()),
        }
    }
}

impl ExecutionPlan for StepExec {
    fn name(&self) -> &str {
        self.step.name()
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn input_distribution_requirements(&self) -> InputDistributionRequirements {
        InputDistributionRequirements::new(vec![match self.step.is_one_task() {
            true => Distribution::SinglePartition,
            false => Distribution::UnspecifiedDistribution,
        }])
    }

    fn required_input_ordering(&self) -> Vec<Option<OrderingRequirements>> {
        vec![self.input_order.clone()]
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false]
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.input]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> PlanResult<TreeNodeRecursion>,
    ) -> PlanResult<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(
        self: Arc<Self>,
        children: Vec<Arc<dyn ExecutionPlan>>,
    ) -> PlanResult<Arc<dyn ExecutionPlan>> {
        Self::over(Arc::clone(&self.step), only(&children)?)
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> PlanResult<SendableRecordBatchStream> {
        let ((output, batches), step) = (mpsc::channel(0), Arc::clone(&self.step));
        let (baseline, in_input) = (BaselineMetrics::new(&self.metrics, partition), Time::new());
        let (mut input, input_clock) =
            (self.input.execute(partition, Arc::clone(&context))?, in_input.clone());
        let input = stream::poll_fn(move |waker| {
            let _timer = input_clock.timer();
            input.poll_next_unpin(waker)
        });
        let mut port = Port {
            input: input.boxed(),
            output,
            schema: self.schema(),
            runtime: context.runtime_env(),
            reservation: MemoryConsumer::new(format!("{}[{partition}]", step.name()))
                .register(context.memory_pool()),
            peak_bytes: MetricBuilder::new(&self.metrics).gauge("peak_mem_used", partition),
        };
        // The step is polled by whoever reads its output, so it needs no task of its own.
        let failure = async move { step.start(&mut port).await.err().map(|error| Err(error.into())) };
        let mut output =
            stream::select(batches, failure.into_stream().filter_map(std::future::ready)).boxed();
        let measured = stream::poll_fn(move |waker| {
            let (start, before) = (Instant::now(), in_input.value());
            let poll = output.poll_next_unpin(waker);
            let of_input = Duration::from_nanos((in_input.value() - before) as u64);
            baseline.elapsed_compute().add_duration(start.elapsed().saturating_sub(of_input));
            baseline.record_poll(poll)
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), measured)))
    }
}

fn only(inputs: &[Arc<dyn ExecutionPlan>]) -> PlanResult<Arc<dyn ExecutionPlan>> {
    match inputs {
        [input] => Ok(Arc::clone(input)),
        _ => Err(DataFusionError::Internal(format!("a step has one input, not {}", inputs.len()))),
    }
}

type Decode = fn(&str) -> serde_json::Result<Arc<dyn AnyStep>>;

/// Carries steps to the cluster: a name, a newline, then the step's JSON.
#[derive(Debug, Default)]
pub(crate) struct StepCodec(HashMap<&'static str, Decode>);

impl StepCodec {
    pub(crate) fn with<S: Step>(mut self) -> Self {
        self.0.insert(S::NAME, |json| Ok(Arc::new(serde_json::from_str::<S>(json)?)));
        self
    }
}

impl PhysicalExtensionCodec for StepCodec {
    fn try_decode(
        &self,
        bytes: &[u8],
        inputs: &[Arc<dyn ExecutionPlan>],
        _: &TaskContext,
        _: &dyn PhysicalProtoConverterExtension,
    ) -> PlanResult<Arc<dyn ExecutionPlan>> {
        let step = str::from_utf8(bytes).ok().and_then(|text| {
            let (name, json) = text.split_once('\n')?;
            self.0.get(name)?(json).ok()
        });
        let unknown =
            || Error::failed("the plan holds an unknown operator; run the same version of dgp on every node");
        StepExec::over(step.ok_or_else(unknown)?, only(inputs)?)
    }

    fn try_encode(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        bytes: &mut Vec<u8>,
        _: &dyn PhysicalProtoConverterExtension,
    ) -> PlanResult<()> {
        let Some(exec) = plan.downcast_ref::<StepExec>() else {
            return Err(DataFusionError::NotImplemented(format!(
                "{} cannot be sent to a cluster",
                plan.name()
            )));
        };
        bytes.extend(format!("{}\n{}", exec.step.name(), exec.step.to_json()?).into_bytes());
        Ok(())
    }
}
