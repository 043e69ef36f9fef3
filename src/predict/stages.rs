//! From points to predictions: route, meet the experts, sum up the tree, combine at the root.

use datafusion::arrow::datatypes::{DataType, SchemaRef};
use datafusion::functions_aggregate::sum::sum_udaf;
use datafusion::logical_expr::{ident, lit};
use dgp_math::internal::LARGE_ROWS;
use serde::{Deserialize, Serialize};

use super::{Attach, CheckTallies, Flatten, MeetExperts, RouteRows};
use crate::Result;
use crate::dataflow::{Call, Flow, Lanes, bytes_literal, gp_scalar, schema_of};
use crate::model::{Method, Parts};
use crate::storage::Location;

/// Where every expert scores every row, a row is copied to this many slices of the experts at most.
const MOST_SLICES: usize = 32;

/// The rows that scoring takes.
pub(crate) fn points_schema() -> SchemaRef {
    schema_of([("row_id", DataType::Int64), ("point", DataType::Binary)])
}

/// A model's files, and how to use them.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Scorer {
    pub(crate) folder: Location,
    pub(crate) parts: Parts,
    /// Leave the held-out rows out of the experts, in order to predict them.
    pub(crate) without_held: bool,
}

impl Scorer {
    /// Enough rows for the factorisation to be a small part of an expert's work on them.
    pub(super) fn block_rows(&self) -> usize {
        if self.parts.expert_rows > LARGE_ROWS as u64 { 1 << 16 } else { 1 << 13 }
    }

    /// Turns `(row_id, point)` into `(row_id, prediction)`, as one partition in the order of the ids.
    pub(crate) fn score(&self, points: Flow, lanes_a_partition: usize) -> Result<Flow> {
        let (partitions, method) = (points.partitions(), self.parts.method);
        // These two factorise their shared matrices again in each lane.
        let has_shared = matches!(method, Method::Fitc | Method::Grbcm);
        let lane_count = partitions * if has_shared { 1 } else { lanes_a_partition };
        let (lanes, slices) =
            (Lanes::new(lane_count)?, partitions.min(self.parts.experts.count).min(MOST_SLICES));
        let kernel = bytes_literal(self.parts.hyperparameters.checked()?.to_bytes());
        let rule = lit(method.rule().name());

        let meet = MeetExperts { scorer: self.clone(), slices };
        let mut keys = meet.keys();
        let mut flow = (points.select(&[
            ("row_id", ident("row_id")),
            ("point", ident("point")),
            ("run", ident("row_id") / lit(256i64)),
        ])?)
        .shuffle(&["run"])?
        .step(RouteRows { scorer: self.clone(), slices, lanes })?
        .shuffle_into(&["lane"], lane_count)?
        .sort(&["unit"])?
        .step(meet)?;
        let attach = |names: &[&str]| Attach::new(&self.folder, names, &self.parts.shared);
        let [expert_id, expert, block] = ["expert_id", "expert", "block"].map(ident);
        let mut sums = match method {
            Method::Grbcm => {
                flow = flow.step(attach(&["shared"]).keeping_order(&keys))?;
                Call::gp("sums", "gp_grbcm", vec![expert_id, expert, ident("shared"), block, kernel.clone()])
            }
            Method::Fitc => {
                flow = flow.step(attach(&["statistics", "inducing"]).keeping_order(&keys))?;
                Call::gp(
                    "sums",
                    "gp_fitc_predict",
                    vec![block, ident("statistics"), ident("inducing"), kernel.clone()],
                )
            }
            _ => Call::gp("sums", "gp_predict", vec![expert, block, kernel.clone(), rule.clone()]),
        };
        // A block's sums are large, so the tree's levels stream within a partition. Only rows are shuffled.
        while !keys.is_empty() {
            let openings = Call::gp("openings", "gp_sum", vec![flow.result("openings")]);
            let marks = Call::new("marks", sum_udaf(), vec![flow.result("marks")]);
            flow = flow.group_locally(&keys, &[sums, openings, marks])?;
            sums = Call::gp("sums", "gp_sum", vec![flow.result("sums")]);
            keys.pop();
        }
        let blocks = ["sums", "openings", "marks"].map(|name| (name, flow.result(name)));
        let by_row = [
            Call::gp("sums", "gp_sum", vec![ident("sums")]),
            Call::new("tally", sum_udaf(), vec![ident("tally")]),
        ];
        (flow.select(&blocks)?.step(Flatten {})?.shuffle(&["row_id"])?.sort(&["row_id"])?)
            .group_sorted(&["row_id"], &by_row)?
            .step(CheckTallies {})?
            .select(&[
                ("row_id", ident("row_id")),
                ("prediction", gp_scalar("gp_combine", vec![ident("sums"), kernel, rule])),
            ])?
            .merge("row_id")
    }
}
