//! Sends each row to the experts that score it.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, Float64Array, Int64Array, RecordBatch, UInt32Array};
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::{DataType, Int64Type, SchemaRef};
use serde::{Deserialize, Serialize};

use super::reading::SPOOL_ROWS;
use super::tally;
use crate::Result;
use crate::dataflow::{Placement, Port, Step, schema_of};

const BATCH_ROWS: usize = 8192;

/// One row on its way to one destination.
struct Route {
    row: u32,
    destination: usize,
    weight: f64,
    /// The start of the row's tally on its first route, and 0 on the others.
    opening: i64,
}

/// Where the rows of one batch of points go.
#[derive(Default)]
pub(crate) struct Routes(Vec<Route>);

impl Routes {
    pub(crate) fn schema() -> SchemaRef {
        use DataType::*;
        schema_of([
            (Placement::KEY, Int64),
            ("destination", Int64),
            ("row_id", Int64),
            ("point", Binary),
            ("weight", Float64),
            ("opening", Int64),
        ])
    }

    /// Sends a row to some experts, each with a weight and each a destination of its own.
    pub(crate) fn add_experts(&mut self, row: usize, experts: &[(usize, f64)]) {
        self.add(row, experts.iter().copied(), tally::opening(experts.iter().map(|(expert, _)| *expert)));
    }

    fn add(&mut self, row: usize, destinations: impl Iterator<Item = (usize, f64)>, mut opening: i64) {
        self.0.extend(destinations.map(|(destination, weight)| Route {
            row: row as u32,
            destination,
            weight,
            opening: std::mem::take(&mut opening),
        }));
    }

    /// Gives a copy of a point for each route. `partition_key` is that of a destination.
    pub(crate) async fn emit(
        self,
        port: &mut Port,
        points: &RecordBatch,
        partition_key: impl Fn(usize) -> i64,
    ) -> Result<()> {
        port.hold(size_of_val(self.0.as_slice()));
        for routes in self.0.chunks(BATCH_ROWS) {
            let rows = UInt32Array::from_iter_values(routes.iter().map(|route| route.row));
            let columns: Vec<ArrayRef> = vec![
                Arc::new(Int64Array::from_iter_values(
                    routes.iter().map(|route| partition_key(route.destination)),
                )),
                Arc::new(Int64Array::from_iter_values(routes.iter().map(|route| route.destination as i64))),
                take(&points["row_id"], &rows, None)?,
                take(&points["point"], &rows, None)?,
                Arc::new(Float64Array::from_iter_values(routes.iter().map(|route| route.weight))),
                Arc::new(Int64Array::from_iter_values(routes.iter().map(|route| route.opening))),
            ];
            port.emit(columns).await?;
        }
        Ok(())
    }
}

/// Sends each row to all the experts. A destination is the row's block with one slice of them.
#[derive(Serialize, Deserialize)]
pub(crate) struct RouteRows {
    pub(super) experts: usize,
    pub(super) slices: usize,
    pub(super) block_rows: usize,
    pub(super) placement: Placement,
}

impl Step for RouteRows {
    const NAME: &str = "RouteRows";

    fn schema(&self, _: &SchemaRef) -> SchemaRef {
        Routes::schema()
    }

    fn describe(&self) -> String {
        format!("to all {} experts, in {} slices", self.experts, self.slices)
    }

    async fn run(&self, port: &mut Port) -> Result<()> {
        let opening = tally::opening(0..self.experts);
        while let Some(points) = port.next().await? {
            let mut routes = Routes::default();
            for (row, &id) in points["row_id"].as_primitive::<Int64Type>().values().iter().enumerate() {
                let block = (id % SPOOL_ROWS) as usize / self.block_rows;
                routes.add(row, (0..self.slices).map(|slice| (block * self.slices + slice, 1.0)), opening);
            }
            routes.emit(port, &points, |destination| self.placement.key(destination)).await?;
        }
        Ok(())
    }
}
