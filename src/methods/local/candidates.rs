//! Makes each training row a candidate for the experts of the cells nearest to it.

use std::sync::Arc;

use datafusion::arrow::array::{AsArray, Float64Array, Int64Array, UInt32Array};
use datafusion::arrow::compute::take_arrays;
use datafusion::arrow::datatypes::{DataType, Int64Type, SchemaRef};
use datafusion::logical_expr::{ident, lit};
use dgp_math::internal::{Router, mix};
use serde::{Deserialize, Serialize};

use super::scoring::load_router;
use crate::Result;
use crate::dataflow::{Call, Port, Step, schema_of};
use crate::model::Blob;
use crate::storage::Location;
use crate::train::Sample;

/// The aggregate that makes an expert of a cell's candidates.
pub(super) fn pack(capacity: u64, held_below: i64) -> Call {
    let columns = ["point", "y", "distance", "key"].map(ident);
    Call::gp(
        "expert",
        "gp_pack_nearest",
        columns.into_iter().chain([lit(capacity as i64), lit(held_below)]).collect(),
    )
}

#[derive(Serialize, Deserialize)]
pub(super) struct FindCandidates {
    pub(super) folder: Location,
    pub(super) router: Blob,
    pub(super) cells_a_row: usize,
    /// Whether a row's nearest cell must keep it.
    pub(super) keep_own: bool,
    /// Whether a random few candidates count as the nearest, however far they are.
    pub(super) sample_distant: bool,
}

/// Where distant rows are sampled, one candidate in this many is.
const DISTANT_SPACING: i64 = 11;

/// Whether the rows lie in so few dimensions that an expert should give some of its room to a thin
/// sample from farther out. There, near rows screen each other, and only the far ones bridge a gap.
pub(super) fn wants_distant_rows(router: &Router, sample: &Sample) -> bool {
    // In d dimensions, four times as many centres lie within 4^(1/d) times the distance.
    let growth = |rank: usize| {
        let near = router.nearest(sample.point(rank), 12);
        Some(near.get(11)?.squared_distance / near[2].squared_distance)
    };
    let rows = sample.len().min(1000);
    2 * (0..rows).filter_map(growth).filter(|squared| *squared > 4f64.powf(2.0 / 2.5)).count() > rows
}

impl Step for FindCandidates {
    const NAME: &str = "FindCandidates";

    fn schema(&self, _: &SchemaRef) -> SchemaRef {
        use DataType::*;
        schema_of([
            ("key", Int64),
            ("point", Binary),
            ("y", Float64),
            ("expert_id", Int64),
            ("distance", Float64),
        ])
    }

    async fn run(&self, port: &mut Port) -> Result<()> {
        let router = load_router(&port.runtime, &self.folder, &self.router).await?;
        let at_once = 8192 / self.cells_a_row;
        while let Some(batch) = port.next().await? {
            let (keys, points) =
                (batch["key"].as_primitive::<Int64Type>(), batch["point"].as_binary::<i32>());
            for start in (0..batch.num_rows()).step_by(at_once) {
                let (mut rows, mut cells, mut distances) = (Vec::new(), Vec::new(), Vec::new());
                for row in start..batch.num_rows().min(start + at_once) {
                    for (rank, near) in router.nearest(points.value(row), self.cells_a_row).iter().enumerate()
                    {
                        rows.push(row as u32);
                        cells.push(near.cell as i64);
                        let is_sampled = self.sample_distant
                            && mix(keys.value(row), near.cell as i64) % DISTANT_SPACING == 0;
                        distances.push(match rank {
                            0 if self.keep_own => -1.0,
                            _ if is_sampled => 0.0,
                            _ => near.squared_distance,
                        });
                    }
                }
                let mut columns = take_arrays(batch.columns(), &UInt32Array::from(rows), None)?;
                columns.extend([
                    Arc::new(Int64Array::from(cells)) as _,
                    Arc::new(Float64Array::from(distances)) as _,
                ]);
                port.emit(columns).await?;
            }
        }
        Ok(())
    }
}
