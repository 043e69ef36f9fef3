//! The small tables that describe models.

use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, BooleanArray, Float64Array, Float64Builder, Int64Array, MapBuilder, RecordBatch, StringArray,
    StringBuilder, TimestampMicrosecondArray,
};

use super::dependencies::Info;
use super::execution::Execution;
use super::{Effects, Session};
use crate::features::{Encoding, Feature};
use crate::model::{Manifest, Metrics, Model, Selector, Specification};
use crate::{Error, Result};

impl Info {
    pub(super) async fn rows(self, execution: &mut Execution<'_>, reference: &str) -> Result<RecordBatch> {
        match self {
            Self::Model => model_info(&execution.model(reference).await?),
            Self::Features => feature_info(&execution.model(reference).await?.manifest),
            Self::Training => training_info(&execution.model(reference).await?.manifest),
            Self::Metrics => stored_metrics(&execution.model(reference).await?),
            Self::Versions => {
                let ((store, state), mut versions) =
                    (execution.existing(Selector::split(reference).0).await?, Vec::new());
                for entry in &state.versions {
                    versions.push(store.open(&state, Selector::Number(entry.version)).await?);
                }
                summaries(&versions).finish()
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
        summaries(&models).finish()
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

    fn finish(self) -> Result<RecordBatch> {
        Ok(RecordBatch::try_from_iter_with_nullable(self.columns)?)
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
    let Specification { encoder, kernel, method, .. } = model.specification();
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
        .number("target_mean", |_| encoder.target.seen().mean())
        .number("signal_std", |_| own.signal_std)
        .number("noise_std", |_| own.noise_std)
        .column("length_scales", Arc::new(scales.finish()))
        .count("format_version", |model| model.manifest.format_version)
        .text("location", |model| model.folder.to_string())
        .finish()
}

fn stored_metrics(model: &Model) -> Result<RecordBatch> {
    let Some(metrics) = &model.manifest.metrics else {
        let (name, method) = (&model.name, &model.specification().method.name);
        return Err(Error::input(format!(
            "`{method}` holds no rows out, so `{name}` has no stored metrics; give evaluate a table"
        )));
    };
    Table::new(std::slice::from_ref(metrics))
        .count("rows", |metrics| metrics.rows)
        .metrics(|metrics| Some(metrics))
        .finish()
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
    /// How many length scales one standard deviation of the feature spans.
    reach: f64,
}

fn feature_info(manifest: &Manifest) -> Result<RecordBatch> {
    let (mut scales, mut rows) = (manifest.specification.kernel.length_scales.iter(), Vec::new());
    for feature in &manifest.specification.encoder.features {
        let inputs: Vec<_> = feature.dimensions().into_iter().zip(scales.by_ref()).collect();
        let squares = inputs
            .iter()
            .zip(feature.variances(manifest.rows))
            .map(|((_, scale), variance)| variance / (*scale * *scale));
        let values =
            inputs.iter().filter(|(input, _)| input.is_value).map(|(input, scale)| input.unit * *scale);
        rows.push(FeatureRow {
            feature,
            length_scale: values.reduce(f64::min),
            reach: squares.sum::<f64>().sqrt(),
        });
    }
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
        .number("relevance", |row| (total > 0.0).then(|| row.reach / total))
        .count("categories", |row| match row.feature.encoding {
            Encoding::Category { distinct, .. } => Some(distinct),
            _ => None,
        })
        .number("min", |row| Some(summary(row)?[0]))
        .number("mean", |row| Some(summary(row)?[1]))
        .number("max", |row| Some(summary(row)?[2]))
        .finish()
}

impl Session {
    /// One version's row of `model_versions`, read without the engine.
    pub(crate) async fn summary(&self, reference: &str) -> Result<RecordBatch> {
        let model = Execution::near(self, None, &mut Effects::default()).model(reference).await?;
        summaries(&[model]).finish()
    }
}
