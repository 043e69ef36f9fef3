//! The relations built on scoring.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::DFSchemaRef;
use datafusion::functions::core::expr_fn::nullif;
use datafusion::functions::math::expr_fn::{abs, sqrt};
use datafusion::functions_aggregate::expr_fn::{avg, count, max, min, var_pop};
use datafusion::logical_expr::{Expr, Extension, LogicalPlan, LogicalPlanBuilder, cast, ident, lit, when};

use super::node::{Request, Score};
use super::outputs::{Output, Wanted};
use super::{ScoreOptions, Scoring};
use crate::features::find_column;
use crate::model::{Model, Specification};
use crate::{Error, Result};

/// A table function of a model and a table.
#[derive(Debug)]
pub(crate) struct Relation {
    pub(crate) name: &'static str,
    pub(crate) options: &'static [&'static str],
    /// Of the intervals, unless the caller gives one.
    level: f64,
    /// What scoring must add to each row.
    outputs: &'static [Output],
    /// Makes the relation's own columns of those.
    finish: fn(Scored) -> Result<LogicalPlanBuilder>,
}

pub(crate) const RELATIONS: &[Relation] = &[
    Relation {
        name: "predict",
        options: &["level", "combine", "latent", "prefix", "strict"],
        level: 0.95,
        outputs: &[Output::Prediction],
        finish: predict,
    },
    Relation {
        name: "evaluate",
        options: &["level", "combine", "strict"],
        level: 0.95,
        outputs: &[Output::Prediction, Output::Actual],
        finish: evaluate,
    },
    Relation {
        name: "anomalies",
        options: &["level", "combine", "prefix", "strict"],
        level: 0.99,
        outputs: &[Output::Prediction, Output::Actual],
        finish: anomalies,
    },
    // It is never strict: counting the rows that differ is what it is for.
    Relation {
        name: "drift",
        options: &[],
        level: 0.95,
        outputs: &[Output::Uncertain, Output::OutOfRange],
        finish: drift,
    },
];

fn predict(scored: Scored) -> Result<LogicalPlanBuilder> {
    let columns = scored.input_and_prediction();
    Ok(scored.rows.project(columns)?)
}

fn anomalies(scored: Scored) -> Result<LogicalPlanBuilder> {
    let names = scored.free_names(|mark| vec![format!("z_score{mark}"), format!("is_anomaly{mark}")]);
    let values = [error() / Output::predicted("_std"), !is_covered()];
    let added = values.into_iter().zip(names).map(|(value, name)| value.alias(name));
    let columns: Vec<_> = scored.input_and_prediction().into_iter().chain(added).collect();
    Ok(scored.rows.project(columns)?)
}

fn evaluate(scored: Scored) -> Result<LogicalPlanBuilder> {
    let actual = || Output::Actual.column();
    let sums = [
        count(actual()).alias("rows"),
        avg(error() * error()).alias("squared_error"),
        avg(abs(error())).alias("mae"),
        var_pop(actual()).alias("variance"),
        max(actual()).alias("largest"),
        min(actual()).alias("smallest"),
        avg(scored.specification.likelihood.log_loss(actual(), Output::predicted)).alias("nlpd"),
        fraction(is_covered()).alias("coverage"),
    ];
    let r2 = lit(1.0) - ident("squared_error") / nullif(ident("variance"), lit(0.0));
    let r2 = when(ident("largest").gt(ident("smallest")), r2).end()?.alias("r2");
    let rmse = sqrt(ident("squared_error")).alias("rmse");
    let columns = [ident("rows"), rmse, ident("mae"), r2, ident("nlpd"), ident("coverage")];
    Ok(scored.rows.aggregate(Vec::<Expr>::new(), sums)?.project(columns)?)
}

fn drift(scored: Scored) -> Result<LogicalPlanBuilder> {
    let (uncertain, out_of_range) = (|| Output::Uncertain.column(), || Output::OutOfRange.column());
    let columns = [
        count(uncertain()).alias("rows"),
        fraction(out_of_range().or(uncertain())).alias("outside"),
        fraction(out_of_range()).alias("out_of_range"),
        fraction(uncertain()).alias("uncertain"),
    ];
    Ok(scored.rows.aggregate(Vec::<Expr>::new(), columns)?)
}

fn error() -> Expr {
    Output::Actual.column() - Output::predicted("")
}

fn is_covered() -> Expr {
    Output::Actual.column().between(Output::predicted("_lower"), Output::predicted("_upper"))
}

fn fraction(condition: Expr) -> Expr {
    avg(cast(condition, DataType::Float64))
}

/// The names of a prediction's columns, unless the input has them.
pub(crate) fn prediction_columns(
    specification: &Specification,
    prefix: Option<&str>,
    mark: &str,
) -> Vec<String> {
    let stem =
        prefix.map_or_else(|| format!("predicted_{}", specification.encoder.target.name), String::from);
    specification.likelihood.suffixes().iter().map(|suffix| format!("{stem}{mark}{suffix}")).collect()
}

/// The input's rows, each with the relation's outputs.
struct Scored<'a> {
    rows: LogicalPlanBuilder,
    input: DFSchemaRef,
    specification: &'a Specification,
    options: &'a ScoreOptions,
}

impl Scored<'_> {
    fn input_and_prediction(&self) -> Vec<Expr> {
        let names = self
            .free_names(|mark| prediction_columns(self.specification, self.options.prefix.as_deref(), mark));
        let added = self.specification.likelihood.suffixes().iter().zip(names);
        let own = self.input.columns().into_iter().map(Expr::Column);
        own.chain(added.map(|(suffix, name)| Output::predicted(suffix).alias(name))).collect()
    }

    /// The names with no mark, or else with the first of `_2`, `_3`, … that frees all of them.
    fn free_names(&self, names: impl Fn(&str) -> Vec<String>) -> Vec<String> {
        let (mut found, mut copy) = (names(""), 1);
        while found.iter().any(|name| self.input.has_column_with_unqualified_name(name)) {
            copy += 1;
            found = names(&format!("_{copy}"));
        }
        if copy > 1 {
            log::info!("the input has such a column already, so the new one is `{}`", found[0]);
        }
        found
    }
}

impl Relation {
    pub(crate) fn reads_target(&self) -> bool {
        self.outputs.contains(&Output::Actual)
    }

    /// `scoring` is that of the model's method.
    pub(crate) fn plan(
        &self,
        model: &Model,
        scoring: &'static dyn Scoring,
        input: LogicalPlan,
        options: &ScoreOptions,
    ) -> Result<LogicalPlan> {
        let (specification, schema) = (model.specification(), Arc::clone(input.schema()));
        if options.combine.is_some() && !scoring.takes_combine() {
            return Err(Error::input(format!(
                "combine applies to the paper's experts, but `{}` is a {} model",
                model.name, specification.method.name
            )));
        }
        let encoder = &specification.encoder;
        let features = encoder.features.iter().map(|feature| (&feature.name, "a feature"));
        let columns = features
            .chain(self.reads_target().then_some((&encoder.target.name, "the target")))
            .map(|(name, role)| {
                let index =
                    find_column(schema.as_arrow(), name, &format!("{role} of the model `{}`", model.name))?;
                Ok(Expr::Column(schema.qualified_field(index).into()))
            });
        let columns = columns.collect::<Result<Vec<_>>>()?;

        let wanted = Wanted {
            outputs: self.outputs.to_vec(),
            level: options.level.unwrap_or(self.level),
            latent: options.latent,
            strict: options.strict == Some(true) && self.options.contains(&"strict"),
        };
        let request = Request { model: model.clone(), scoring, combine: options.combine, wanted };
        let node = Arc::new(Score::new(Arc::new(request), columns, input)?);
        let rows = LogicalPlanBuilder::from(LogicalPlan::Extension(Extension { node }));
        Ok((self.finish)(Scored { rows, input: schema, specification, options })?.build()?)
    }
}
