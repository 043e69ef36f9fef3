//! Plans as bytes: DataFusion's operators, Ballista's shuffles and our own.

use std::sync::Arc;

use ballista_core::serde::BallistaPhysicalExtensionCodec;
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::ExecutionPlan;
use datafusion_proto::physical_plan::{
    AsExecutionPlan, ComposedPhysicalExtensionCodec, DefaultPhysicalProtoConverter, PhysicalExtensionCodec,
    PhysicalProtoConverterExtension,
};
use datafusion_proto::protobuf::PhysicalPlanNode;
use prost::Message;

use crate::engine::Extensions;

/// Passes on operators only. The composed codec would also tag each function, and a tagged function
/// is no longer looked up by its name.
#[derive(Debug)]
pub(super) struct PlanCodec {
    ours: Arc<dyn PhysicalExtensionCodec>,
    operators: ComposedPhysicalExtensionCodec,
}

impl PlanCodec {
    pub(super) fn new(extensions: &Extensions) -> Self {
        let ballista = Arc::new(BallistaPhysicalExtensionCodec::default());
        Self {
            ours: Arc::clone(&extensions.codec),
            operators: ComposedPhysicalExtensionCodec::new(vec![Arc::clone(&extensions.codec), ballista]),
        }
    }

    pub(super) fn is_ours(&self, node: &Arc<dyn ExecutionPlan>) -> bool {
        self.ours.try_encode(Arc::clone(node), &mut Vec::new(), &DefaultPhysicalProtoConverter {}).is_ok()
    }

    pub(super) fn encode(&self, plan: Arc<dyn ExecutionPlan>) -> Result<Vec<u8>> {
        Ok(PhysicalPlanNode::try_from_physical_plan(plan, self)?.encode_to_vec())
    }

    pub(super) fn decode(&self, bytes: &[u8], context: &TaskContext) -> Result<Arc<dyn ExecutionPlan>> {
        PhysicalPlanNode::try_decode(bytes)?.try_into_physical_plan(context, self)
    }
}

impl PhysicalExtensionCodec for PlanCodec {
    fn try_decode(
        &self,
        bytes: &[u8],
        inputs: &[Arc<dyn ExecutionPlan>],
        context: &TaskContext,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        self.operators.try_decode(bytes, inputs, context, converter)
    }

    fn try_encode(
        &self,
        node: Arc<dyn ExecutionPlan>,
        bytes: &mut Vec<u8>,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<()> {
        self.operators.try_encode(node, bytes, converter)
    }
}
