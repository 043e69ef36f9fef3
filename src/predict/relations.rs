//! The relations built on scoring.

use std::sync::Arc;

use datafusion::common::DFSchemaRef;
use datafusion::functions_aggregate::expr_fn::count;
use datafusion::logical_expr::{Expr, Extension, LogicalPlan, LogicalPlanBuilder};

use super::evaluation::{Comparison, fraction};
use super::node::{Request, Score};
use super::outputs::{Output, Wanted};
use super::{ScoreOptions, Scoring};
use crate::features::find_column;
use crate::files::quoted;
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
        options: &["level", "combine", "latent", "prefix", "strict", "components"],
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
        options: &["level", "combine", "prefix", "strict", "p_value"],
        level: 0.99,
        outputs: &[Output::Prediction, Output::Actual],
        finish: anomalies,
    },
    Relation {
        name: "explain_predict",
        options: &["level", "combine", "prefix", "strict", "class"],
        level: 0.95,
        outputs: &[Output::Prediction, Output::Reasons],
        finish: explain_predict,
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

/// What `cross_validate` gives of one fold. SQL does not see it.
pub(crate) const VALIDATION: Relation = Relation {
    name: "cross_validate",
    options: &[],
    level: 0.95,
    outputs: &[Output::Prediction, Output::Actual, Output::Trivial],
    finish: |scored| scored.comparison.metrics(scored.rows, true),
};

fn explain_predict(scored: Scored) -> Result<LogicalPlanBuilder> {
    let features = &scored.specification.encoder.features;
    let names = scored.free_names(|mark| {
        let contributions = features.iter().map(|feature| format!("contribution{mark}_{}", feature.name));
        [format!("baseline{mark}")].into_iter().chain(contributions).collect()
    });
    let added = names.into_iter().enumerate().map(|(number, name)| Output::reason(number).alias(name));
    let columns: Vec<_> = scored.input_and_prediction().into_iter().chain(added).collect();
    Ok(scored.rows.project(columns)?)
}

/// The number of the class that the option `class` names.
fn class_number(model: &Model, class: &str) -> Result<usize> {
    let Some(classes) = model.specification().listed_classes() else {
        return Err(Error::input(format!(
            "`{}` gives no probability for each class, so leave `class` out",
            model.name
        )));
    };
    let labels = || classes.labels.iter().map(String::as_str);
    labels().position(|label| label == class).ok_or_else(|| {
        let known = Vec::from_iter(labels().take(20).map(quoted)).join(", ");
        Error::input(format!(
            "`{}` has no class {}; among its classes are {known}",
            model.name,
            quoted(class)
        ))
    })
}

fn predict(scored: Scored) -> Result<LogicalPlanBuilder> {
    let mut columns = scored.input_and_prediction();
    if let Some(series) = scored.specification.series.as_ref().filter(|_| scored.options.components) {
        let components = series.components();
        let names =
            scored.free_names(|mark| components.iter().map(|(name, _)| format!("{name}{mark}")).collect());
        columns
            .extend(components.iter().zip(names).map(|((own, _), name)| Output::component(own).alias(name)));
    }
    Ok(scored.rows.project(columns)?)
}

fn anomalies(scored: Scored) -> Result<LogicalPlanBuilder> {
    let names = scored.free_names(|mark| {
        let stems = ["z_score", "is_anomaly"].into_iter().chain(scored.options.p_value.then_some("p_value"));
        stems.map(|stem| format!("{stem}{mark}")).collect()
    });
    let values = [scored.comparison.z_score(), !scored.comparison.is_covered(), Output::PValue.column()];
    let added = values.into_iter().zip(names).map(|(value, name)| value.alias(name));
    let columns: Vec<_> = scored.input_and_prediction().into_iter().chain(added).collect();
    Ok(scored.rows.project(columns)?)
}

fn evaluate(scored: Scored) -> Result<LogicalPlanBuilder> {
    scored.comparison.metrics(scored.rows, false)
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

/// The names of a prediction's columns, unless the input has them.
pub(crate) fn prediction_columns(
    specification: &Specification,
    prefix: Option<&str>,
    mark: &str,
) -> Vec<String> {
    let stem =
        prefix.map_or_else(|| format!("predicted_{}", specification.encoder.target.name), String::from);
    specification.suffixes().iter().map(|suffix| format!("{stem}{mark}{suffix}")).collect()
}

/// The input's rows, each with the relation's outputs.
struct Scored<'a> {
    rows: LogicalPlanBuilder,
    input: DFSchemaRef,
    specification: &'a Specification,
    options: &'a ScoreOptions,
    comparison: Comparison<'a>,
}

impl Scored<'_> {
    fn input_and_prediction(&self) -> Vec<Expr> {
        let names = self
            .free_names(|mark| prediction_columns(self.specification, self.options.prefix.as_deref(), mark));
        let added = self.specification.suffixes().into_iter().zip(names);
        let own = self.input.columns().into_iter().map(Expr::Column);
        own.chain(added.map(|(suffix, name)| Output::predicted(&suffix).alias(name))).collect()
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

    /// `scoring` is that of the model's method, unless it is a model of series.
    pub(crate) fn plan(
        &self,
        model: &Model,
        scoring: Option<&'static dyn Scoring>,
        input: LogicalPlan,
        options: &ScoreOptions,
    ) -> Result<LogicalPlan> {
        let (specification, schema) = (model.specification(), Arc::clone(input.schema()));
        if options.combine.is_some() && !scoring.is_some_and(Scoring::takes_combine) {
            return Err(Error::input(format!(
                "combine applies to the paper's experts, but `{}` is a {} model",
                model.name, specification.method.name
            )));
        }
        if options.components && specification.series.is_none() {
            return Err(Error::input(format!(
                "components are those of a series, but `{}` was trained without `time`",
                model.name
            )));
        }
        if options.latent && specification.listed_classes().is_some() {
            return Err(Error::input(format!(
                "latent is for error bars, but `{}` gives the probabilities of classes; leave it out",
                model.name
            )));
        }
        let encoder = &specification.encoder;
        let exposure =
            encoder.observation.exposure.as_ref().filter(|_| self.outputs.contains(&Output::Prediction));
        let keys =
            specification.series.iter().flat_map(|series| &series.keys).map(|key| (&key.name, "a key"));
        let features = encoder.features.iter().map(|feature| (&feature.name, "a feature"));
        let columns = features
            .chain(keys)
            .chain(exposure.map(|name| (name, "the exposure")))
            .chain(self.reads_target().then_some((&encoder.target.name, "the target")))
            .map(|(name, role)| {
                let index =
                    find_column(schema.as_arrow(), name, &format!("{role} of the model `{}`", model.name))?;
                Ok(Expr::Column(schema.qualified_field(index).into()))
            });
        let columns = columns.collect::<Result<Vec<_>>>()?;

        let level = options.level.unwrap_or(self.level);
        let wanted = Wanted {
            outputs: self
                .outputs
                .iter()
                .copied()
                .chain((self.reads_target() && specification.link.is_some()).then_some(Output::Judged))
                .chain(options.p_value.then_some(Output::PValue))
                .chain(options.components.then_some(Output::Components))
                .collect(),
            level,
            latent: options.latent,
            class: options.class.as_deref().map(|class| class_number(model, class)).transpose()?,
            strict: options.strict == Some(true) && self.options.contains(&"strict"),
            is_evaluation: self.name == "evaluate",
        };
        let request = Request { model: model.clone(), scoring, combine: options.combine, wanted };
        let node = Arc::new(Score::new(Arc::new(request), columns, input)?);
        let rows = LogicalPlanBuilder::from(LogicalPlan::Extension(Extension { node }));
        Ok((self.finish)(Scored {
            rows,
            input: schema,
            specification,
            options,
            comparison: Comparison { specification, level },
        })?
        .build()?)
    }
}
