//! The small tables that describe models.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, BooleanArray, Float64Array, Float64Builder, Int64Array, MapBuilder, RecordBatch, StringArray,
    StringBuilder, TimestampMicrosecondArray,
};

use super::dependencies::Info;
use super::execution::Execution;
use super::{Effects, Session};
use crate::features::{Encoding, Feature, Task};
use crate::model::{Manifest, Metrics, Model, Selector, Series, Specification};
use crate::{Error, Result};
use dgp_series::Scores;
use dgp_tabular::Input;

impl Info {
    pub(super) async fn rows(self, execution: &mut Execution<'_>, reference: &str) -> Result<RecordBatch> {
        match self {
            Self::Model => model_info(&execution.model(reference).await?),
            Self::Features => feature_info(&execution.model(reference).await?.manifest),
            Self::Training => training_info(&execution.model(reference).await?.manifest),
            Self::Metrics => stored_metrics(&execution.model(reference).await?),
            Self::Backtests => backtest_info(&execution.model(reference).await?),
            Self::Versions => {
                let ((store, state), mut versions) =
                    (execution.existing(Selector::split(reference).0).await?, Vec::new());
                for entry in &state.versions {
                    versions.push(store.open(&state, Selector::Number(entry.version)).await?);
                }
                summaries(&versions).of_tasks().finish()
            }
        }
    }
}

impl Execution<'_> {
    /// Each model's current version, or its latest if none is current.
    pub(super) async fn show_models(&mut self) -> Result<RecordBatch> {
        let mut models = Vec::new();
        for (store, state) in self.session.warehouse.models().await? {
            if store.own_folders().iter().all(|folder| self.session.access.check_folder(folder).is_ok()) {
                match store.open(&state, state.current().map_or(Selector::Latest, Selector::Number)).await {
                    Ok(model) => models.push(model),
                    Err(error) => log::warn!("{error}"),
                }
            }
        }
        summaries(&models).of_tasks().finish()
    }
}

/// A table with a row for each item, built a column at a time.
struct Table<'a, T> {
    items: &'a [T],
    columns: Vec<(&'static str, ArrayRef, bool)>,
}

impl<'a, T> Table<'a, T> {
    fn new(items: &'a [T]) -> Self {
        Self { items, columns: Vec::new() }
    }

    fn column(mut self, name: &'static str, values: ArrayRef) -> Self {
        self.columns.push((name, values, true));
        self
    }

    fn text<V: Into<Option<String>>>(self, name: &'static str, value: impl Fn(&T) -> V) -> Self {
        let values: StringArray = self.items.iter().map(|item| value(item).into()).collect();
        self.column(name, Arc::new(values))
    }

    fn count<V: Into<Option<u64>>>(self, name: &'static str, value: impl Fn(&T) -> V) -> Self {
        let values: Int64Array = self.items.iter().map(|item| Some(value(item).into()? as i64)).collect();
        self.column(name, Arc::new(values))
    }

    fn number<V: Into<Option<f64>>>(self, name: &'static str, value: impl Fn(&T) -> V) -> Self {
        let values: Float64Array = self.items.iter().map(|item| value(item).into()).collect();
        self.column(name, Arc::new(values))
    }

    fn flag(self, name: &'static str, value: impl Fn(&T) -> bool) -> Self {
        let values: BooleanArray = self.items.iter().map(|item| Some(value(item))).collect();
        self.column(name, Arc::new(values))
    }

    fn metrics(self, of: impl Fn(&T) -> Option<&Metrics>) -> Self {
        self.number("rmse", |item| Some(of(item)?.rmse))
            .number("mae", |item| Some(of(item)?.mae))
            .number("r2", |item| of(item)?.r2)
            .number("nlpd", |item| Some(of(item)?.nlpd))
            .number("coverage", |item| Some(of(item)?.coverage))
    }

    /// What only that task has.
    fn metrics_of(self, task: Task, of: impl Fn(&T) -> Option<&Metrics>) -> Self {
        match task {
            Task::Regression => self,
            Task::Classification => self
                .number("accuracy", |item| Some(of(item)?.classes.as_ref()?.accuracy))
                .number("log_loss", |item| Some(of(item)?.classes.as_ref()?.log_loss))
                .number("roc_auc", |item| of(item)?.classes.as_ref()?.roc_auc)
                .number("brier_score", |item| Some(of(item)?.classes.as_ref()?.brier_score)),
            Task::Count => self.number("poisson_deviance", |item| Some(of(item)?.poisson_deviances?[0])),
        }
    }

    /// What only backtests give.
    fn beside_last_season(self, of: impl Fn(&T) -> Option<&Scores>) -> Self {
        self.number("mase", |item| of(item)?.mase)
            .number("last_season_mase", |item| of(item)?.last_season_mase)
            .number("last_season_rmse", |item| Some(of(item)?.last_season_rmse))
            .number("last_season_mae", |item| Some(of(item)?.last_season_mae))
    }

    fn finish(self) -> Result<RecordBatch> {
        Ok(RecordBatch::try_from_iter_with_nullable(self.columns)?)
    }
}

impl Table<'_, Model> {
    fn of_tasks(self) -> Self {
        let named =
            self.text("task", |model| model.specification().encoder.observation.task().name().to_string());
        Task::ALL
            .into_iter()
            .fold(named, |table, task| table.metrics_of(task, |model| model.manifest.metrics.as_ref()))
    }
}

fn summaries(models: &[Model]) -> Table<'_, Model> {
    let created = TimestampMicrosecondArray::from_iter_values(
        models.iter().map(|model| model.manifest.created.timestamp() * 1_000_000),
    );
    Table::new(models)
        .text("model", |model| model.name.clone())
        .count("version", |model| model.version)
        .flag("is_current", |model| model.is_current)
        .column("created", Arc::new(created.with_timezone("UTC")))
        .text("target", |model| model.specification().encoder.target.name.clone())
        .text("method", |model| model.specification().method.name.clone())
        .text("kernel", |model| model.specification().kernel.name.clone())
        .count("rows", |model| model.manifest.rows)
        .metrics(|model| model.manifest.metrics.as_ref())
}

/// As JSON, this row is also a file of hyperparameters.
fn model_info(model: &Model) -> Result<RecordBatch> {
    let Specification { encoder, kernel, method, series, .. } = model.specification();
    let series = series.as_ref();
    let (own, mut scales) =
        (kernel.in_own_units(encoder), MapBuilder::new(None, StringBuilder::new(), Float64Builder::new()));
    for (name, scale) in &own.length_scales {
        scales.keys().append_value(name);
        scales.values().append_value(*scale);
    }
    scales.append(true)?;
    summaries(std::slice::from_ref(model))
        .count("skipped_rows", |model| model.manifest.skipped_rows)
        .count("features", |_| encoder.features.len() as u64)
        .count("experts", |_| method.experts.count as u64)
        .count("expert_rows", |_| method.expert_rows)
        .text("tree", |_| method.tree.iter().map(usize::to_string).collect::<Vec<_>>().join(","))
        .flag("converged", |model| model.manifest.converged)
        .count("evaluations", |model| model.manifest.history.len() as u64)
        .number("target_mean", |_| {
            model.specification().listed_classes().is_none().then(|| encoder.target.seen().mean())
        })
        .number("signal_std", |_| own.signal_std)
        .number("noise_std", |_| own.noise_std)
        .column("length_scales", Arc::new(scales.finish()))
        .count("format_version", |model| model.manifest.format_version)
        .text("location", |model| model.folder.to_string())
        .text("transform", |model| {
            model
                .manifest
                .choice
                .map_or(encoder.target.transform.power(), |choice| choice.transform)
                .name()
                .to_string()
        })
        .text("global_part", |model| model.manifest.choice.unwrap_or_default().global_part.name().to_string())
        .flag("warped", |model| model.manifest.choice.unwrap_or_default().warped)
        .text("group", |model| Some(model.manifest.options["group"][0].as_str()?.to_string()))
        .number("interval_score", |model| model.manifest.metrics.as_ref()?.interval_score)
        .text("time", |_| Some(series?.time.name.clone()))
        .text("series", |_| {
            Some(series?.keys.iter().map(|key| key.name.as_str()).collect::<Vec<_>>().join(", "))
        })
        .count("series_count", |_| Some(series?.count))
        .text("step", |_| Some(series?.shared.calendar.step_in_words()))
        .text("seasons", |_| Some(series?.seasons()))
        .count("horizon", |_| Some(series?.shared.horizon as u64))
        .number("line_weight", |_| Some(series?.shared.line_share()))
        .beside_last_season(|model| model.specification().series.as_ref()?.backtests.first())
        .of_tasks()
        .count("classes", |_| Some(encoder.observation.classes()?.labels.len() as u64))
        .text("exposure", |_| encoder.observation.exposure.clone())
        .text("weight", |_| encoder.observation.weight.clone())
        .text("noise", |_| encoder.observation.noise.clone())
        .finish()
}

fn stored_metrics(model: &Model) -> Result<RecordBatch> {
    if model.specification().series.is_some() {
        return backtests(model, 0..1)?.finish();
    }
    let Some(metrics) = &model.manifest.metrics else {
        let (name, method) = (&model.name, &model.specification().method.name);
        return Err(Error::input(format!(
            "`{method}` holds no rows out, so `{name}` has no stored metrics; give evaluate a table"
        )));
    };
    Table::new(std::slice::from_ref(metrics))
        .count("rows", |metrics| metrics.rows)
        .metrics(|metrics| Some(metrics))
        .number("interval_score", |metrics| metrics.interval_score)
        .metrics_of(model.specification().encoder.observation.task(), |metrics| Some(metrics))
        .finish()
}

/// `bands` are among the model's scores, the first of which is of all leads.
fn backtests(model: &Model, bands: Range<usize>) -> Result<Table<'_, Scores>> {
    let refuse = |reason: &str| {
        Error::input(format!("`{}` has no backtests, as {reason}; give evaluate a table", model.name))
    };
    let all = &model
        .specification()
        .series
        .as_ref()
        .ok_or_else(|| refuse("it was trained without `time`"))?
        .backtests;
    if all.is_empty() {
        return Err(refuse("its series are too short"));
    }
    Ok(Table::new(&all[bands.start..bands.end.min(all.len())])
        .count("rows", |scores| scores.forecasts)
        .number("rmse", |scores| scores.rmse)
        .number("mae", |scores| scores.mae)
        .number("r2", |scores| scores.r2)
        .number("nlpd", |scores| scores.nlpd)
        .number("coverage", |scores| scores.coverage)
        .number("interval_score", |scores| scores.interval_score)
        .beside_last_season(|scores| Some(scores))
        .count("lead", |scores| scores.lead.round() as u64))
}

fn backtest_info(model: &Model) -> Result<RecordBatch> {
    backtests(model, 1..usize::MAX)?.finish()
}

fn training_info(manifest: &Manifest) -> Result<RecordBatch> {
    Table::new(&(1..).zip(&manifest.history).collect::<Vec<(u64, _)>>())
        .text("stage", |(_, step)| step.stage.clone())
        .count("evaluation", |(number, _)| *number)
        .count("rows", |(_, step)| step.rows)
        .number("log_likelihood", |(_, step)| step.log_likelihood)
        .number("gradient_norm", |(_, step)| step.gradient_norm)
        .number("seconds", |(_, step)| step.seconds)
        .finish()
}

struct FeatureRow<'a> {
    feature: &'a Feature,
    /// The shortest among the feature's inputs.
    length_scale: Option<f64>,
    /// How far predictions move without the feature. For a plain model, how many length scales its deviation spans.
    reach: f64,
    importance: Option<f64>,
    inputs: Vec<String>,
    is_warped: bool,
    /// Those of the global part, by their columns' names.
    terms: Vec<String>,
}

fn feature_info(manifest: &Manifest) -> Result<RecordBatch> {
    let Specification { encoder, kernel, global_part, series, .. } = &manifest.specification;
    let explained = manifest.specification.explained();
    let linked = manifest
        .specification
        .link
        .iter()
        .flat_map(|link| &link.global_parts.parts)
        .max_by_key(|part| part.effects.len());
    let columns = || {
        global_part
            .columns()
            .chain(linked.iter().flat_map(|part| &part.effects).map(|effect| effect.term.column))
    };
    let (dimensions, mut rows) = (encoder.dimensions(), Vec::new());
    for (at, feature) in encoder.features.iter().enumerate() {
        let inputs = dimensions.iter().zip(&kernel.length_scales);
        let inputs: Vec<_> =
            inputs.filter(|(input, _)| input.feature.is_some_and(|own| own.name == feature.name)).collect();
        let squares = || {
            let variances = feature.variances(manifest.rows);
            inputs.iter().zip(variances).map(|((_, scale), variance)| variance / (*scale * *scale)).sum()
        };
        let values =
            inputs.iter().filter(|(input, _)| input.is_value).map(|(input, scale)| input.unit * *scale);
        let is_warped =
            |input: &Input| matches!(input, Input::Number { column, warp: Some(_), .. } if *column == at);
        let mut terms: Vec<usize> =
            columns().filter(|&column| encoder.sources(column).contains(&at)).collect();
        terms.dedup();
        rows.push(FeatureRow {
            feature,
            length_scale: values.reduce(f64::min),
            reach: explained.map_or_else(squares, |explained| explained[at]).sqrt(),
            importance: manifest.importance.as_ref().and_then(|all| all.get(at).copied()),
            inputs: inputs.iter().map(|(input, _)| input.name.clone()).collect(),
            is_warped: encoder.inputs.iter().flat_map(|inputs| &inputs.list).any(is_warped),
            terms: terms.into_iter().map(|column| encoder.value_name(column)).collect(),
        });
    }
    if let Some(Series { shared, .. }) = series {
        for ((row, input), scale) in rows[1..].iter_mut().zip(&shared.inputs).zip(shared.length_scales()) {
            let unit = if matches!(row.feature.encoding, Encoding::Time(_)) { 1e-9 } else { 1.0 };
            (row.length_scale, row.reach) =
                (Some(scale * input.scale.map_or(1.0, |[_, spread]| unit * spread)), scale.recip());
        }
    }
    let is_the_time =
        |row: &FeatureRow| series.as_ref().is_some_and(|series| series.time.name == row.feature.name);
    rows.sort_by(|a, b| b.reach.total_cmp(&a.reach));
    let total: f64 = rows.iter().map(|row| row.reach).sum();
    let summary = |row: &FeatureRow| match &row.feature.encoding {
        Encoding::Number(scale) => Some([scale.minimum(), scale.mean(), scale.maximum()]),
        Encoding::Time(scale) => {
            Some([scale.minimum(), scale.mean(), scale.maximum()].map(|nanoseconds| nanoseconds / 1e9))
        }
        Encoding::Category { .. } => None,
    };
    Table::new(&rows)
        .text("feature", |row| row.feature.name.clone())
        .text("encoding", |row| match row.feature.encoding {
            Encoding::Number(_) => "number".to_string(),
            Encoding::Time(_) => "time".to_string(),
            Encoding::Category { .. } => "category".to_string(),
        })
        .count("null_count", |row| row.feature.nulls)
        .number("length_scale", |row| row.length_scale)
        .number("relevance", |row| (total > 0.0 && !is_the_time(row)).then(|| row.reach / total))
        .count("categories", |row| match row.feature.encoding {
            Encoding::Category { distinct, .. } => Some(distinct),
            _ => None,
        })
        .number("min", |row| Some(summary(row)?[0]))
        .number("mean", |row| Some(summary(row)?[1]))
        .number("max", |row| Some(summary(row)?[2]))
        .flag("warped", |row| row.is_warped)
        .text("inputs", |row| row.inputs.join(", "))
        .text("global_terms", |row| row.terms.join(", "))
        .number("importance", |row| row.importance.filter(|_| !is_the_time(row)))
        .finish()
}

impl Session {
    /// One version's row of `model_versions`, read without the engine.
    pub(crate) async fn summary(&self, reference: &str) -> Result<RecordBatch> {
        let model = Execution::near(self, None, &mut Effects::default()).model(reference).await?;
        let (task, models) = (model.specification().encoder.observation.task(), [model]);
        summaries(&models).metrics_of(task, |model| model.manifest.metrics.as_ref()).finish()
    }
}
