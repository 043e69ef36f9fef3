//! What scoring asks of a method: from points to the experts' combined predictions.

use std::fmt::Debug;

use datafusion::arrow::array::{AsArray, RecordBatch};
use datafusion::arrow::datatypes::{DataType, Float64Type, SchemaRef};
use datafusion::logical_expr::{Expr, ident, lit};
use dgp_math::Rule;
use dgp_math::internal::{Blend, Combined};

use super::GatherFindings;
use crate::Result;
use crate::dataflow::{Flow, bytes_literal, gp_scalar, schema_of};
use crate::model::{Model, Specification, StoredKernel, StoredMethod};
use crate::storage::Location;

pub(crate) trait Scoring: Debug + Sync {
    /// Whether the caller may choose among the paper's rules.
    fn takes_combine(&self) -> bool {
        false
    }

    /// Which of its files has some training rows, if its experts have none.
    fn rows_file(&self) -> Option<&'static str> {
        None
    }

    /// Turns `(row_id, point)` into `(row_id, prediction)`, with each partition in the order of the ids.
    fn score(&self, scorer: &Scorer, points: Flow) -> Result<Flow>;
}

/// How scoring is cut into tasks.
#[derive(Clone, Copy)]
pub(crate) enum Layout<'a> {
    /// As `Ordered`, for a few rows that stay in this process. A method may have a shorter way for those.
    Few,
    /// The rows come from one task and return to one, which keeps their order.
    Ordered,
    /// Every stage has several tasks.
    Spread(&'a GatherFindings),
}

/// A model's experts, and what is wanted of them.
#[derive(Clone, Copy)]
pub(crate) struct Scorer<'a> {
    pub(crate) folder: &'a Location,
    pub(crate) kernel: &'a StoredKernel,
    pub(crate) method: &'a StoredMethod,
    pub(crate) combine: Option<Rule>,
    /// Whether the variance must return to the prior's, in order to tell what is far from the data.
    pub(crate) tells_far: bool,
    pub(crate) latent: bool,
    /// How many latent functions the experts have after the first, as for more than two classes.
    pub(crate) further: usize,
    pub(crate) layout: Layout<'a>,
    pub(crate) sorts_a_thread: usize,
}

impl<'a> Scorer<'a> {
    /// For the model's usual predictions.
    pub(super) fn new(model: &'a Model, layout: Layout<'a>, sorts_a_thread: usize) -> Self {
        let Specification { kernel, method, link, .. } = model.specification();
        Self {
            folder: &model.folder,
            kernel,
            method,
            combine: None,
            tells_far: false,
            latent: false,
            further: link.as_ref().map_or(0, |link| link.global_parts.parts.len().saturating_sub(1)),
            layout,
            sorts_a_thread,
        }
    }

    /// Turns `(row_id, sums)` into `(row_id, prediction)`, with the `totals` if there are further latent functions.
    pub(crate) fn combine(&self, sums: Flow, rule: Rule) -> Result<Flow> {
        let prediction =
            gp_scalar("gp_combine", vec![ident("sums"), self.packed_kernel()?, lit(rule.name())]);
        let totals = (self.further > 0).then(|| ("totals", gp_scalar("gp_totals", vec![ident("sums")])));
        sums.select(&Vec::from_iter(
            [("row_id", ident("row_id")), ("prediction", prediction)].into_iter().chain(totals),
        ))
    }

    /// The argument `kernel` of the `gp_` functions.
    pub(crate) fn packed_kernel(&self) -> Result<Expr> {
        Ok(bytes_literal(self.kernel.checked()?.to_bytes()))
    }
}

/// The rows that scoring takes.
pub(crate) fn points_schema() -> SchemaRef {
    schema_of([("row_id", DataType::Int64), ("point", DataType::Binary)])
}

/// The predictions in the rows that scoring gives.
pub(crate) fn predictions(scored: &RecordBatch) -> Vec<Combined> {
    let [mean, variance, noise_variance, unexplained] = ["mean", "variance", "noise_variance", "unexplained"]
        .map(|name| scored["prediction"].as_struct()[name].as_primitive::<Float64Type>().values());
    (0..scored.num_rows())
        .map(|row| Combined {
            mean: mean[row],
            latent_variance: variance[row],
            noise_variance: noise_variance[row],
            unexplained: unexplained[row],
        })
        .collect()
}

/// For each of those rows, the means of the latent functions after the first, if there are any.
pub(crate) fn further_means(scored: &RecordBatch, kernel: &StoredKernel) -> Vec<Vec<f64>> {
    let lists = scored
        .column_by_name("totals")
        .into_iter()
        .flat_map(|totals| totals.as_list::<i32>().iter().flatten());
    lists
        .map(|totals| Blend::further_means(kernel.signal_std, totals.as_primitive::<Float64Type>().values()))
        .collect()
}
