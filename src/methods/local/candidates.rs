//! Makes each training row a candidate for the experts of the cells nearest to it.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{AsArray, Float64Array, Int64Array, ListArray, UInt32Array};
use datafusion::arrow::compute::take_arrays;
use datafusion::arrow::datatypes::{DataType, Int64Type, SchemaRef, UInt32Type};
use datafusion::logical_expr::{ident, lit};
use dgp_math::internal::{Router, mix};
use serde::{Deserialize, Serialize};

use super::scoring::RouterFile;
use crate::Result;
use crate::dataflow::{Call, Flow, Port, Step, gp_scalar, schema_of};
use crate::train::{Rows, Sample};

/// The aggregate that makes an expert of a cell's candidates.
pub(super) fn pack(capacity: u64, held_below: i64) -> Call {
    let columns = ["point", "y", "distance", "key"].map(ident);
    Call::gp(
        "expert",
        "gp_pack_nearest",
        columns.into_iter().chain([lit(capacity as i64), lit(held_below)]).collect(),
    )
}

/// Gives packed experts their rows' own noise, if the `rows` have any.
pub(super) fn weighed(experts: Flow, rows: &Rows) -> Result<Flow> {
    if rows.notes == 0 {
        return Ok(experts);
    }
    experts.select(&[
        ("expert_id", ident("expert_id")),
        ("expert", gp_scalar("gp_weigh", vec![ident("expert")])),
    ])
}

/// Adds to `(key, point, y)` the numbers of the row's nearest `cells`, nearest first.
#[derive(Serialize, Deserialize)]
pub(super) struct FindCells {
    pub(super) router: RouterFile,
    pub(super) cells_a_row: usize,
}

/// Copies each row once for each of its cells that is among `cells`.
#[derive(Serialize, Deserialize)]
pub(super) struct ListCandidates {
    pub(super) router: RouterFile,
    pub(super) cells: Range<usize>,
    /// Whether a row's nearest cell must keep it.
    pub(super) keep_own: bool,
    /// Whether a random few candidates count as the nearest, however far they are.
    pub(super) sample_distant: bool,
}

const ROW: [&str; 3] = ["key", "point", "y"];
const BATCH_ROWS: usize = 8192;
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

/// How far a row counts as lying from a cell, which keeps the nearest.
pub(super) fn distance(
    router: &Router,
    (key, point): (i64, &[u8]),
    cell: usize,
    is_own: bool,
    sample_distant: bool,
) -> f64 {
    match is_own {
        true => -1.0,
        _ if sample_distant && mix(key, cell as i64) % DISTANT_SPACING == 0 => 0.0,
        _ => router.squared_distance(point, cell),
    }
}

fn schema_with(added: impl IntoIterator<Item = (&'static str, DataType)>) -> SchemaRef {
    schema_of(ROW.into_iter().zip([DataType::Int64, DataType::Binary, DataType::Float64]).chain(added))
}

impl Step for FindCells {
    const NAME: &str = "FindCells";

    fn schema(&self, _: &SchemaRef) -> SchemaRef {
        schema_with([("cells", DataType::new_list(DataType::UInt32, true))])
    }

    async fn run(&self, port: &mut Port) -> Result<()> {
        let router = self.router.load(&port.runtime).await?;
        while let Some(batch) = port.next().await? {
            let cells = |point| {
                router.nearest(point, self.cells_a_row).into_iter().map(|near| Some(near.cell as u32))
            };
            let cells = ListArray::from_iter_primitive::<UInt32Type, _, _>(
                batch["point"].as_binary::<i32>().iter().map(|point| point.map(cells)),
            );
            let mut columns = ROW.map(|name| Arc::clone(&batch[name])).to_vec();
            columns.push(Arc::new(cells));
            port.emit(columns).await?;
        }
        Ok(())
    }
}

impl Step for ListCandidates {
    const NAME: &str = "ListCandidates";

    fn schema(&self, _: &SchemaRef) -> SchemaRef {
        schema_with([("expert_id", DataType::Int64), ("distance", DataType::Float64)])
    }

    async fn run(&self, port: &mut Port) -> Result<()> {
        let router = self.router.load(&port.runtime).await?;
        while let Some(batch) = port.next().await? {
            let (keys, points) =
                (batch["key"].as_primitive::<Int64Type>(), batch["point"].as_binary::<i32>());
            let lists = batch["cells"].as_list::<i32>();
            let all = lists.values().as_primitive::<UInt32Type>().values();
            let mut candidates = Vec::new();
            for (row, ends) in lists.offsets().windows(2).enumerate() {
                let cells = all[ends[0] as usize..ends[1] as usize].iter().map(|&cell| cell as usize);
                for (rank, cell) in cells.enumerate().filter(|(_, cell)| self.cells.contains(cell)) {
                    let is_own = rank == 0 && self.keep_own;
                    let distance = distance(
                        &router,
                        (keys.value(row), points.value(row)),
                        cell,
                        is_own,
                        self.sample_distant,
                    );
                    candidates.push((row as u32, cell as i64, distance));
                }
            }
            for some in candidates.chunks(BATCH_ROWS) {
                let rows = UInt32Array::from_iter_values(some.iter().map(|(row, ..)| *row));
                let mut columns = take_arrays(&ROW.map(|name| Arc::clone(&batch[name])), &rows, None)?;
                columns.push(Arc::new(Int64Array::from_iter_values(some.iter().map(|(_, cell, _)| *cell))));
                columns.push(Arc::new(Float64Array::from_iter_values(
                    some.iter().map(|(.., distance)| *distance),
                )));
                port.emit(columns).await?;
            }
        }
        Ok(())
    }
}
