//! Sends each row to its nearest experts, and blends what they say.

use std::sync::Arc;

use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::logical_expr::{ident, lit};
use dgp_math::Rule;
use dgp_math::internal::{Blend, Router, Routing};
use serde::{Deserialize, Serialize};

use crate::Result;
use crate::dataflow::{Call, Flow, Placement, Port, Step};
use crate::model::{Blob, ExpertFiles, Memo};
use crate::predict::{Routes, Scorer, Stages};
use crate::storage::Location;

/// The file that holds the cells' centres.
pub(super) const ROUTER: &str = "router";
/// Once a partition has this many experts, it takes runs of neighbouring ones, and so opens few of the files.
const RUNS_A_PARTITION: usize = 4096;

/// As the model stores them.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Constants {
    routing: Routing,
    blend: Blend,
}

impl Constants {
    pub(super) const NEW: Self = Self { routing: Routing::NEW, blend: Blend::PLAIN };
}

pub(super) fn score(scorer: &Scorer, points: Flow, without_held: bool) -> Result<Flow> {
    let Scorer { folder, method, .. } = *scorer;
    let Constants { routing, blend } = method.constants()?;
    routing.check().map_err(|error| method.unusable(error))?;
    let arguments =
        vec![ident("expert"), ident("block"), scorer.packed_kernel()?, lit(serde_json::to_string(&blend)?)];
    let stages = Stages::new(scorer, Call::gp("sums", "gp_predict", arguments), Rule::Local);
    let (router, experts) = (method.file(ROUTER)?.clone(), method.experts.clone());
    // A cell that has no rows knows the prior.
    Stages { empty_experts_score: true, without_held, ..stages }.routed(points, experts.count, |placement| {
        RouteRowsNearby { folder: folder.clone(), router, experts, routing, placement }
    })
}

pub(super) async fn load_router(runtime: &RuntimeEnv, folder: &Location, blob: &Blob) -> Result<Arc<Router>> {
    static ROUTERS: Memo<Router> = Memo::new();
    ROUTERS.get(folder, blob, async { Ok(Router::from_bytes(&blob.read(runtime, folder).await?)?) }).await
}

#[derive(Serialize, Deserialize)]
pub(super) struct RouteRowsNearby {
    folder: Location,
    router: Blob,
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
        let router = load_router(&port.runtime, &self.folder, &self.router).await?;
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
