//! Sends each row to its nearest experts, and blends what they say.

use std::sync::Arc;

use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::logical_expr::{ident, lit};
use dgp_math::Rule;
use dgp_math::internal::{Blend, Nearest, Router, Routing};
use serde::{Deserialize, Serialize};

use crate::Result;
use crate::dataflow::{Call, Flow, Placement, Port, Step};
use crate::model::{Blob, ExpertFiles, Memo, StoredMethod};
use crate::predict::{Routes, Scorer, Stages};
use crate::storage::Location;

/// The file that holds the cells' centres.
pub(super) const ROUTER: &str = "router";
/// Once a partition has this many experts, it takes runs of neighbouring ones, and so opens few of the files.
const RUNS_A_PARTITION: usize = 4096;

/// As the model stores them.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Constants {
    pub(super) routing: Routing,
    pub(super) blend: Blend,
}

impl Constants {
    pub(super) fn of(method: &StoredMethod) -> Result<Self> {
        let constants: Self = method.constants()?;
        constants.routing.check().map_err(|error| method.unusable(error))?;
        Ok(constants)
    }

    /// In few dimensions near rows screen each other, and landmarks tell more. In many, near rows do.
    pub(super) fn new(few_dimensions: bool) -> Self {
        let without_landmarks =
            Blend { rows: Nearest { count: 28, whole: 20 }, landmarks: Nearest::NONE, ..Blend::PLAIN };
        Self { routing: Routing::NEW, blend: if few_dimensions { Blend::PLAIN } else { without_landmarks } }
    }

    /// For this many latent functions. Their sites' residuals say nothing of a local scale, which so stays 1.
    pub(super) fn of_laplace(self, functions: usize) -> Self {
        Self {
            blend: Blend { kriging_fraction: 0.0, prior_rows: 1e30, further: functions - 1, ..self.blend },
            ..self
        }
    }
}

/// The aggregate that sums the terms of each `expert` for its `block`.
pub(super) fn aggregate(scorer: &Scorer, blend: &Blend) -> Result<Call> {
    let arguments =
        vec![ident("expert"), ident("block"), scorer.packed_kernel()?, lit(serde_json::to_string(blend)?)];
    Ok(Call::gp("sums", if scorer.latent { "gp_predict_latent" } else { "gp_predict" }, arguments))
}

pub(super) fn score(scorer: &Scorer, Constants { routing, blend }: Constants, points: Flow) -> Result<Flow> {
    let stages = Stages::new(scorer, aggregate(scorer, &blend)?, Rule::Local);
    let (router, experts) = (RouterFile::of(scorer)?, scorer.method.experts.clone());
    // A cell that has no rows knows the prior.
    Stages { empty_experts_score: true, ..stages }
        .routed(points, experts.count, |placement| RouteRowsNearby { router, experts, routing, placement })
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct RouterFile {
    pub(super) folder: Location,
    pub(super) file: Blob,
}

impl RouterFile {
    pub(super) fn of(scorer: &Scorer) -> Result<Self> {
        Ok(Self { folder: scorer.folder.clone(), file: scorer.method.file(ROUTER)?.clone() })
    }

    pub(super) async fn load(&self, runtime: &RuntimeEnv) -> Result<Arc<Router>> {
        static ROUTERS: Memo<Router> = Memo::new();
        let read = async { Ok(Router::from_bytes(&self.file.read(runtime, &self.folder).await?)?) };
        ROUTERS.get(&self.folder, &self.file, read).await
    }
}

#[derive(Serialize, Deserialize)]
pub(super) struct RouteRowsNearby {
    router: RouterFile,
    experts: ExpertFiles,
    routing: Routing,
    placement: Placement,
}

impl Step for RouteRowsNearby {
    const NAME: &str = "RouteRowsNearby";

    fn schema(&self, _: &SchemaRef) -> SchemaRef {
        Routes::schema()
    }

    fn describe(&self) -> String {
        format!(
            "to the nearest {} of {} experts",
            self.routing.neighbours.min(self.experts.count),
            self.experts.count
        )
    }

    async fn run(&self, port: &mut Port) -> Result<()> {
        let router = self.router.load(&port.runtime).await?;
        let run = (self.experts.count / (RUNS_A_PARTITION * self.placement.partitions()))
            .clamp(1, self.experts.per_file.max(1));
        while let Some(points) = port.next().await? {
            let mut routes = Routes::default();
            for (row, point) in points["point"].as_binary::<i32>().iter().flatten().enumerate() {
                routes.add_experts(row, &self.routing.weigh(&router, point));
            }
            routes.emit(port, &points, |expert| self.placement.key(expert / run)).await?;
        }
        Ok(())
    }
}
