//! From points to predictions: route, meet the experts, sum up the tree, combine at the root.

use datafusion::functions_aggregate::sum::sum_udaf;
use datafusion::logical_expr::{ident, lit};
use dgp_math::Rule;
use dgp_math::internal::LARGE_ROWS;

use super::reading::turn_of_segment;
use super::{Attach, CheckTallies, Flatten, Layout, MeetExperts, RouteRows, Scorer};
use crate::Result;
use crate::dataflow::{Call, Flow, Placement, Step};

/// Where every expert scores every row, a row is copied to this many slices of the experts at most.
const MOST_SLICES: usize = 32;
/// The rows are spread over the partitions in runs of this many, to be routed.
const RUN_ROWS: i64 = 256;

/// How a method sums what its experts say.
pub(crate) struct Stages<'a> {
    pub(crate) scorer: &'a Scorer<'a>,
    /// Named `sums`. It may read `expert_id`, `expert`, `block` and the columns of `files`.
    pub(crate) aggregate: Call,
    /// Those of the method's files that the aggregate takes, each in a column of its name.
    pub(crate) files: &'a [&'a str],
    /// Gives the root's formula.
    pub(crate) rule: Rule,
    /// Whether an expert without rows scores all the same, and does not just abstain.
    pub(crate) empty_experts_score: bool,
}

impl<'a> Stages<'a> {
    pub(crate) fn new(scorer: &'a Scorer<'a>, aggregate: Call, rule: Rule) -> Self {
        Self { scorer, aggregate, files: &[], rule, empty_experts_score: false }
    }

    /// Enough rows for the factorisation to be a small part of an expert's work on them.
    fn block_rows(&self) -> usize {
        if self.scorer.method.expert_rows > LARGE_ROWS as u64 { 1 << 16 } else { 1 << 13 }
    }

    /// Every expert scores every row.
    pub(crate) fn by_all_experts(self, points: Flow) -> Result<Flow> {
        let (experts, block_rows) = (self.scorer.method.experts.count, self.block_rows());
        let slices = points.partitions().min(experts).min(MOST_SLICES);
        self.routed(points, slices, |placement| RouteRows { experts, slices, block_rows, placement })
    }

    /// The experts are cut into `slices`, and a row's destination, modulo that number, is the slice that it meets.
    pub(crate) fn routed<S: Step>(
        self,
        points: Flow,
        slices: usize,
        route: impl FnOnce(Placement) -> S,
    ) -> Result<Flow> {
        let (block_rows, Self { scorer, aggregate: mut sums, files, rule, empty_experts_score }) =
            (self.block_rows(), self);
        // Each partition factorises the matrices in the files again.
        let partitions = points.partitions() * if files.is_empty() { scorer.sorts_a_thread } else { 1 };
        let meet = MeetExperts {
            folder: scorer.folder.clone(),
            experts: scorer.method.experts.clone(),
            tree: scorer.method.tree.clone(),
            slices,
            block_rows,
            empty_experts_score,
        };
        let mut keys = meet.keys();
        let mut flow = (deal_runs(points, scorer.layout)?.step(route(Placement::new(partitions)?))?)
            .shuffle_into(&[Placement::KEY], partitions)?
            .select(&["destination", "row_id", "point", "weight", "opening"].map(|name| (name, ident(name))))?
            .sort(MeetExperts::INPUT_ORDER)?
            .step(meet)?;
        if !files.is_empty() {
            let files = files
                .iter()
                .map(|&name| Ok((name, scorer.method.file(name)?)))
                .collect::<Result<Vec<_>>>()?;
            flow = flow.step(Attach::new(scorer.folder, &files).keeping_order(&keys))?;
        }
        // A block's sums are large, so the tree's levels stream within a partition. Only rows are shuffled.
        while !keys.is_empty() {
            let openings = Call::gp("openings", "gp_sum", vec![flow.result("openings")]);
            let marks = Call::new("marks", sum_udaf(), vec![flow.result("marks")]);
            flow = flow.group_locally(&keys, &[sums, openings, marks])?;
            sums = Call::gp("sums", "gp_sum", vec![flow.result("sums")]);
            keys.pop();
        }
        let blocks = ["sums", "openings", "marks"].map(|name| (name, flow.result(name)));
        let sums =
            sum_by_row(flow.select(&blocks)?.step(Flatten {})?, scorer.layout)?.step(CheckTallies {})?;
        let flow = scorer.combine(sums, rule)?;
        if matches!(scorer.layout, Layout::Spread(_)) { Ok(flow) } else { flow.merge("row_id") }
    }
}

/// Spreads the points over the partitions, to be routed.
pub(super) fn deal_runs(points: Flow, layout: Layout) -> Result<Flow> {
    let run = ident("row_id") / lit(RUN_ROWS);
    let dealt = points
        .select(&[("row_id", ident("row_id")), ("point", ident("point")), ("run", run)])?
        .shuffle(&["run"])?;
    match layout {
        Layout::Spread(gather) => dealt.step(gather.clone()),
        _ => Ok(dealt),
    }
}

/// Gives each partition whole rows, in the order of their ids. Spread out, it leaves each segment's rows in the task
/// that will rejoin them.
pub(super) fn by_row(rows: Flow, layout: Layout) -> Result<Flow> {
    let Layout::Spread(_) = layout else { return rows.shuffle(&["row_id"])?.sort(&["row_id"]) };
    let schema = rows.schema();
    let mut columns: Vec<_> =
        schema.fields().iter().map(|field| (field.name().as_str(), ident(field.name()))).collect();
    columns.push((Placement::KEY, Placement::new(rows.partitions())?.key_of(turn_of_segment())));
    rows.select(&columns)?.shuffle(&[Placement::KEY])?.sort(&["row_id"])
}

/// The root of the tree.
fn sum_by_row(terms: Flow, layout: Layout) -> Result<Flow> {
    // Without the shuffle's key among the groups', Ballista would shuffle again.
    let keys: &[_] =
        if matches!(layout, Layout::Spread(_)) { &["row_id", Placement::KEY] } else { &["row_id"] };
    let calls = [
        Call::gp("sums", "gp_sum", vec![ident("sums")]),
        Call::new("tally", sum_udaf(), vec![ident("tally")]),
    ];
    by_row(terms, layout)?.group_sorted(keys, &calls)
}
