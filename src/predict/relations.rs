//! The relations built on scoring: `predict`, `evaluate`, `anomalies` and `drift`.

use std::collections::HashSet;
use std::sync::Arc;

use clap::ValueEnum;
use datafusion::arrow::datatypes::DataType;
use datafusion::functions::core::expr_fn::nullif;
use datafusion::functions::math::expr_fn::{abs, ln, sqrt};
use datafusion::functions_aggregate::expr_fn::{avg, count, max, min, var_pop};
use datafusion::logical_expr::{Expr, Extension, LogicalPlan, LogicalPlanBuilder, cast, ident, lit, when};

use super::node::{Request, Score};
use super::spool::{ADDED, Finish};
use crate::features::find_column;
use crate::files::parse_switch;
use crate::model::{Interval, Method, Model};
use crate::{Error, Result};

/// Without held-out rows to compare with, a row is uncertain if this much of the prior variance is left.
const FAMILIAR_BELOW: f64 = 0.9;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Relation {
    Predict,
    Evaluate,
    Anomalies,
    Drift,
}

/// The named arguments of a relation.
#[derive(Clone, Debug, Default)]
pub(crate) struct ScoreOptions {
    level: Option<f64>,
    combine: Option<Method>,
    latent: bool,
    prefix: Option<String>,
    /// If not given, the session's setting.
    pub(crate) strict: Option<bool>,
}

impl ScoreOptions {
    /// `name` is one of [`Relation::options`].
    pub(crate) fn set(&mut self, name: &str, value: &str) -> Result<()> {
        let invalid = |expected: &str| Error::input(format!("{name} must be {expected}, not `{value}`"));
        match name {
            "level" => {
                let level = value.parse().ok().filter(|level| 0.0 < *level && *level < 1.0);
                self.level = Some(level.ok_or_else(|| invalid("between 0 and 1, such as 0.95"))?);
            }
            "combine" => {
                let method = Method::from_str(value, true).ok().filter(|method| is_committee(*method));
                self.combine = Some(method.ok_or_else(|| invalid("poe, gpoe, bcm or rbcm"))?);
            }
            "latent" => self.latent = value.to_lowercase().parse().map_err(|_| invalid("true or false"))?,
            "strict" => self.strict = Some(parse_switch(value).map_err(|_| invalid("true or false"))?),
            _ => self.prefix = Some(value.to_string()),
        }
        Ok(())
    }
}

fn is_committee(method: Method) -> bool {
    matches!(method, Method::Poe | Method::Gpoe | Method::Bcm | Method::Rbcm)
}

impl Relation {
    pub(crate) fn options(self) -> &'static [&'static str] {
        match self {
            Self::Predict => &["level", "combine", "latent", "prefix", "strict"],
            Self::Anomalies => &["level", "combine", "prefix", "strict"],
            Self::Evaluate => &["level", "combine", "strict"],
            Self::Drift => &[],
        }
    }

    pub(crate) fn needs_target(self) -> bool {
        matches!(self, Self::Evaluate | Self::Anomalies)
    }

    pub(crate) fn plan(
        self,
        model: &Model,
        input: LogicalPlan,
        options: &ScoreOptions,
    ) -> Result<LogicalPlan> {
        let mut columns: Vec<Expr> = input.schema().columns().into_iter().map(Expr::Column).collect();
        let taken: HashSet<String> =
            input.schema().fields().iter().map(|field| field.name().clone()).collect();
        let scored = LogicalPlanBuilder::from(self.score(model, input, options)?);
        let [mean, std, lower, upper, actual, uncertain, out_of_range] = ADDED.map(|(name, _)| ident(name));
        let (error, covered) =
            (actual.clone() - mean.clone(), actual.clone().between(lower.clone(), upper.clone()));
        let z_score = error.clone() / std.clone();
        let share = |condition: Expr| avg(cast(condition, DataType::Float64));
        let plan = match self {
            Self::Predict | Self::Anomalies => {
                let stem = options
                    .prefix
                    .clone()
                    .unwrap_or_else(|| format!("predicted_{}", model.manifest.profile.encoder.target.name));
                let names = free_names(&taken, |mark| prediction_columns(&format!("{stem}{mark}")));
                columns.extend(
                    [mean, std, lower, upper].into_iter().zip(names).map(|(value, name)| value.alias(name)),
                );
                if self == Self::Anomalies {
                    let [z_name, flag_name] = free_names(&taken, |mark| {
                        ["z_score", "is_anomaly"].map(|name| format!("{name}{mark}"))
                    });
                    columns.extend([z_score.alias(z_name), (!covered).alias(flag_name)]);
                }
                scored.project(columns)?
            }
            Self::Evaluate => {
                let surprise =
                    ln(std) + lit(0.5) * (z_score.clone() * z_score + lit(std::f64::consts::TAU.ln()));
                let sums = [
                    count(actual.clone()).alias("rows"),
                    avg(error.clone() * error.clone()).alias("squared_error"),
                    avg(abs(error)).alias("mae"),
                    var_pop(actual.clone()).alias("variance"),
                    (max(actual.clone())).alias("largest"),
                    (min(actual)).alias("smallest"),
                    avg(surprise).alias("nlpd"),
                    share(covered).alias("coverage"),
                ];
                let r2 = lit(1.0) - ident("squared_error") / nullif(ident("variance"), lit(0.0));
                let r2 = when(ident("largest").gt(ident("smallest")), r2).end()?.alias("r2");
                let rmse = sqrt(ident("squared_error")).alias("rmse");
                scored.aggregate(Vec::<Expr>::new(), sums)?.project([
                    ident("rows"),
                    rmse,
                    ident("mae"),
                    r2,
                    ident("nlpd"),
                    ident("coverage"),
                ])?
            }
            Self::Drift => {
                let shares = [
                    count(mean).alias("rows"),
                    share(out_of_range.clone().or(uncertain.clone())).alias("outside"),
                    share(out_of_range).alias("out_of_range"),
                    share(uncertain).alias("uncertain"),
                ];
                scored.aggregate(Vec::<Expr>::new(), shares)?
            }
        };
        Ok(plan.build()?)
    }

    fn score(self, model: &Model, input: LogicalPlan, options: &ScoreOptions) -> Result<LogicalPlan> {
        let (manifest, schema) = (&model.manifest, input.schema());
        let method = match (manifest.parts.method, options.combine) {
            // The product's variance does not return to the prior, and so cannot tell what is far.
            (Method::Poe, None) if self == Self::Drift => Method::Rbcm,
            (own, None) => own,
            (own, Some(chosen)) if is_committee(own) || matches!(own, Method::Exact | Method::Sod) => chosen,
            (own, Some(_)) => {
                return Err(Error::input(format!(
                    "combine applies to the paper's experts, but `{}` is a {own} model",
                    model.name
                )));
            }
        };
        let encoder = &manifest.profile.encoder;
        let features = encoder.features.iter().map(|feature| (&feature.name, "a feature"));
        let columns = features
            .chain(self.needs_target().then_some((&encoder.target.name, "the target")))
            .map(|(name, role)| {
                let index =
                    find_column(schema.as_arrow(), name, &format!("{role} of the model `{}`", model.name))?;
                Ok(Expr::Column(schema.qualified_field(index).into()))
            });
        let columns = columns.collect::<Result<Vec<_>>>()?;

        let level = options.level.unwrap_or(if self == Self::Anomalies { 0.99 } else { 0.95 });
        let calibration = manifest.calibration.as_ref();
        let finish = Finish {
            with_noise: !options.latent,
            variance_factor: calibration.map_or(1.0, |measured| measured.variance_factor),
            // The residuals' quantiles describe observations, not the latent function.
            interval: calibration
                .filter(|_| !options.latent)
                .map_or_else(|| Interval::normal(level), |measured| measured.interval(level)),
            familiar_below: (self == Self::Drift)
                .then(|| calibration.map_or(FAMILIAR_BELOW, |measured| measured.familiar_below)),
            // Counting such rows is what `drift` is for.
            strict: options.strict == Some(true) && self != Self::Drift,
        };
        let score = Score::new(Arc::new(Request { model: model.clone(), method, finish }), columns, input)?;
        Ok(LogicalPlan::Extension(Extension { node: Arc::new(score) }))
    }
}

/// The names of the mean, the standard deviation and the interval's ends.
pub(crate) fn prediction_columns(stem: &str) -> [String; 4] {
    ["", "_std", "_lower", "_upper"].map(|end| format!("{stem}{end}"))
}

/// The names with no mark, or else with the first of `_2`, `_3`, … that frees all of them.
fn free_names<const N: usize>(taken: &HashSet<String>, names: impl Fn(&str) -> [String; N]) -> [String; N] {
    let (mut found, mut copy) = (names(""), 1);
    while found.iter().any(|name| taken.contains(name)) {
        copy += 1;
        found = names(&format!("_{copy}"));
    }
    if copy > 1 {
        log::info!("the input has such a column already, so the new one is `{}`", found[0]);
    }
    found
}
