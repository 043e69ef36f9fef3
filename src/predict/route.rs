//! Sends each row to the experts that score it.

use std::sync::Arc;

use datafusion::arrow::array::{AsArray, Float64Array, Int64Array, UInt32Array};
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::{DataType, Int64Type, SchemaRef};
use datafusion::execution::runtime_env::RuntimeEnv;
use dgp_math::internal::Router;
use serde::{Deserialize, Serialize};

use super::{Scorer, tally};
use crate::Result;
use crate::dataflow::{Lanes, Port, Step, schema_of};
use crate::model::{Blob, Memo, Method};
use crate::storage::Location;

/// How many local experts score a row.
const NEIGHBOURS: usize = 4;

pub(crate) async fn load_router(runtime: &RuntimeEnv, folder: &Location, blob: &Blob) -> Result<Arc<Router>> {
    static ROUTERS: Memo<Router> = Memo::new();
    ROUTERS.get(folder, blob, async { Ok(Router::from_bytes(&blob.read(runtime, folder).await?)?) }).await
}

/// One row on its way to one unit.
struct Routed {
    row: u32,
    unit: usize,
    weight: f64,
    /// The start of the row's tally on its first copy, and 0 on the others.
    opening: i64,
}

/// Copies each row once for each unit of work that needs it. For `local` a unit is one of the row's
/// nearest experts. Otherwise it is the row's block with one slice of all the experts.
#[derive(Serialize, Deserialize)]
pub(crate) struct RouteRows {
    pub(super) scorer: Scorer,
    pub(super) slices: usize,
    pub(super) lanes: Lanes,
}

impl Step for RouteRows {
    const NAME: &str = "RouteRows";

    fn schema(&self, _: &SchemaRef) -> SchemaRef {
        use DataType::*;
        schema_of([
            ("lane", Int64),
            ("unit", Int64),
            ("row_id", Int64),
            ("point", Binary),
            ("weight", Float64),
            ("opening", Int64),
        ])
    }

    fn describe(&self) -> String {
        match (self.scorer.parts.method, self.scorer.parts.experts.count) {
            (Method::Local, count) => format!("to the nearest {} of {count} experts", NEIGHBOURS.min(count)),
            (_, count) => format!("to all {count} experts, in {} slices", self.slices),
        }
    }

    async fn run(&self, port: &mut Port) -> Result<()> {
        let Scorer { folder, parts, .. } = &self.scorer;
        let router = match parts.shared.first().filter(|_| parts.method == Method::Local) {
            Some(blob) => Some(load_router(&port.runtime, folder, blob).await?),
            None => None,
        };
        // In a large model a lane takes runs of neighbouring experts, and so opens few of the files.
        let run = (parts.experts.count / (4096 * self.lanes.count())).clamp(1, parts.experts.per_file.max(1));
        let of_all_experts = tally::opening(0..parts.experts.count);
        while let Some(batch) = port.next().await? {
            let ids = batch.column(0).as_primitive::<Int64Type>();
            let mut copies = Vec::new();
            for (row, point) in batch.column(1).as_binary::<i32>().iter().flatten().enumerate() {
                let (first, to) =
                    (copies.len(), |(unit, weight)| Routed { row: row as u32, unit, weight, opening: 0 });
                let opening = match &router {
                    Some(router) => {
                        copies.extend(router.weigh(point, NEIGHBOURS).into_iter().map(to));
                        tally::opening(copies[first..].iter().map(|copy| copy.unit))
                    }
                    None => {
                        let block = (ids.value(row) as u64 & super::spool::POSITION) as usize
                            / self.scorer.block_rows();
                        copies.extend((0..self.slices).map(|slice| to((block * self.slices + slice, 1.0))));
                        of_all_experts
                    }
                };
                copies[first].opening = opening;
            }
            for copies in copies.chunks(8192) {
                let rows = UInt32Array::from_iter_values(copies.iter().map(|copy| copy.row));
                let lane = |unit: usize| self.lanes.token(if router.is_some() { unit / run } else { unit });
                port.emit(vec![
                    Arc::new(Int64Array::from_iter_values(copies.iter().map(|copy| lane(copy.unit)))),
                    Arc::new(Int64Array::from_iter_values(copies.iter().map(|copy| copy.unit as i64))),
                    take(ids, &rows, None)?,
                    take(batch.column(1), &rows, None)?,
                    Arc::new(Float64Array::from_iter_values(copies.iter().map(|copy| copy.weight))),
                    Arc::new(Int64Array::from_iter_values(copies.iter().map(|copy| copy.opening))),
                ])
                .await?;
            }
        }
        Ok(())
    }
}
