//! How scored rows compare with their targets: one by one, and summed into metrics.

use std::f64::consts::TAU;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::functions::core::expr_fn::nullif;
use datafusion::functions::math::expr_fn::{abs, exp, ln, sqrt};
use datafusion::functions_aggregate::expr_fn::{avg, count, max, min, var_pop};
use datafusion::functions_nested::expr_fn::array_element;
use datafusion::logical_expr::{Expr, ExprFunctionExt, LogicalPlanBuilder, cast, ident, lit, when};

use super::outputs::Output;
use crate::Result;
use crate::dataflow::{gp_aggregate, gp_scalar};
use crate::features::Task;
use crate::model::Specification;

/// Compares by the intervals of `level`, or for classes by the likeliest ones, which hold that much between them.
#[derive(Clone, Copy)]
pub(super) struct Comparison<'a> {
    pub(super) specification: &'a Specification,
    pub(super) level: f64,
}

fn actual() -> Expr {
    Output::Actual.column()
}

fn error() -> Expr {
    actual() - Output::predicted("")
}

pub(super) fn fraction(condition: Expr) -> Expr {
    avg(cast(condition, DataType::Float64))
}

/// Each with the term whose mean it is, or the root of that.
fn baseline_metrics(task: Task, is_series: bool) -> Vec<(&'static str, &'static str)> {
    let of_task: &[_] = match task {
        Task::Regression if is_series => &[("mase", "_own_scaled"), ("baseline_mase", "_scaled")],
        Task::Regression => &[],
        Task::Classification => &[
            ("baseline_accuracy", "_right"),
            ("baseline_log_loss", "_loss"),
            ("baseline_brier_score", "_square"),
        ],
        Task::Count => &[("baseline_poisson_deviance", "_loss")],
    };
    [&[("baseline_rmse", "_square"), ("baseline_mae", "_size")], of_task].concat()
}

/// The metrics of a fold after its `rows`, which must be known before there is a model.
pub(crate) fn validation_columns(task: Task, is_series: bool) -> Vec<&'static str> {
    let of_task: &[_] = match task {
        Task::Regression => &[],
        Task::Classification => &["accuracy", "log_loss", "roc_auc", "brier_score"],
        Task::Count => &["poisson_deviance"],
    };
    let own = ["rmse", "mae", "r2", "nlpd", "coverage", "interval_score"].iter().chain(of_task).copied();
    own.chain(baseline_metrics(task, is_series).into_iter().map(|(name, _)| name)).collect()
}

impl Comparison<'_> {
    fn lists_classes(self) -> bool {
        self.specification.listed_classes().is_some()
    }

    /// For a class, that of its indicator.
    pub(super) fn z_score(self) -> Expr {
        if self.lists_classes() {
            sqrt(exp(Output::judged("_loss")) - lit(1.0))
        } else {
            error() / Output::predicted("_std")
        }
    }

    pub(super) fn is_covered(self) -> Expr {
        if self.lists_classes() {
            return Output::judged("_p_value").gt_eq(lit(1.0 - self.level));
        }
        actual().between(Output::predicted("_lower"), Output::predicted("_upper"))
    }

    /// The interval's width, and a price for each miss that makes honest ends the best.
    fn interval_score(self) -> Expr {
        let [lower, upper] = ["_lower", "_upper"].map(Output::predicted);
        let width = upper.clone() - lower.clone();
        // Between the ends, the distances to them add up to the width. Outside, twice the miss is over.
        let twice_the_miss = abs(actual() - lower) + abs(upper - actual()) - width.clone();
        width + twice_the_miss / lit(1.0 - self.level)
    }

    /// The target's negative log density, or log probability.
    fn loss(self) -> Expr {
        if self.specification.link.is_some() {
            return Output::judged("_loss");
        }
        ln(Output::predicted("_std")) + lit(0.5) * (self.z_score() * self.z_score() + lit(TAU.ln()))
    }

    /// The one row of `evaluate`, and if asked the trivial baseline's metrics after it.
    pub(super) fn metrics(self, rows: LogicalPlanBuilder, with_baseline: bool) -> Result<LogicalPlanBuilder> {
        let mut sums = vec![
            count(actual()).alias("rows"),
            avg(self.loss()).alias("nlpd"),
            fraction(self.is_covered()).alias("coverage"),
        ];
        let task = self.specification.encoder.observation.task();
        let mut of_task = Vec::new();
        if task == Task::Classification {
            let ranked =
                gp_aggregate("gp_auc").call(vec![Output::judged("_packed"), cast(actual(), DataType::Int64)]);
            sums.extend([
                avg(Output::judged("_right")).alias("accuracy"),
                avg(Output::judged("_brier")).alias("brier_score"),
                ranked.filter(actual().is_not_null()).build()?.alias("ranked"),
            ]);
            let area = array_element(gp_scalar("gp_totals", vec![ident("ranked")]), lit(1i64));
            let area = when(ident("ranked").is_not_null(), area).end()?.alias("roc_auc");
            of_task = vec![ident("accuracy"), ident("nlpd").alias("log_loss"), area, ident("brier_score")];
        } else if task == Task::Count {
            sums.push(avg(Output::judged("_deviance")).alias("poisson_deviance"));
            of_task = vec![ident("poisson_deviance")];
        }
        if with_baseline {
            for (name, term) in baseline_metrics(task, self.specification.series.is_some()) {
                sums.push(avg(Output::trivial(term)).alias(name));
                of_task.push(if name == "baseline_rmse" {
                    sqrt(ident(name)).alias(name)
                } else {
                    ident(name)
                });
            }
        }
        let [squared_error, r2, interval_score] = if self.lists_classes() {
            sums.push(avg(lit(1.0) - exp(-self.loss())).alias("mae"));
            [ident("brier_score"), lit(ScalarValue::Float64(None)), lit(ScalarValue::Float64(None))]
        } else {
            sums.extend([
                avg(error() * error()).alias("squared_error"),
                avg(abs(error())).alias("mae"),
                var_pop(actual()).alias("variance"),
                max(actual()).alias("largest"),
                min(actual()).alias("smallest"),
                avg(self.interval_score()).alias("mean_score"),
            ]);
            let r2 = lit(1.0) - ident("squared_error") / nullif(ident("variance"), lit(0.0));
            [
                ident("squared_error"),
                when(ident("largest").gt(ident("smallest")), r2).end()?,
                ident("mean_score"),
            ]
        };
        let (rmse, interval_score) =
            (sqrt(squared_error).alias("rmse"), interval_score.alias("interval_score"));
        let columns = [
            ident("rows"),
            rmse,
            ident("mae"),
            r2.alias("r2"),
            ident("nlpd"),
            ident("coverage"),
            interval_score,
        ];
        Ok(rows.aggregate(Vec::<Expr>::new(), sums)?.project(columns.into_iter().chain(of_task))?)
    }
}
