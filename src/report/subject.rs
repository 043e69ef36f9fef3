//! The version that the report is about, and what it records of its training.

use datafusion::arrow::json::ArrayWriter;
use dgp_tabular::Verdict;
use futures::TryStreamExt;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::features::{Feature, Observation, Target};
use crate::model::{Model, ModelStore, Selector};
use crate::{Error, Result, Session};

/// The rows of a query that gives few, with a field for each column that is wanted.
pub(super) async fn rows_of<T: DeserializeOwned>(
    session: &Session,
    sql: &'static str,
    parameters: &[(&str, &str)],
) -> Result<Vec<T>> {
    let (mut rows, mut json) = (session.stream(sql, parameters).await?, ArrayWriter::new(Vec::new()));
    while let Some(batch) = rows.try_next().await? {
        json.write(&batch)?;
    }
    json.finish()?;
    Ok(serde_json::from_slice(&json.into_inner())?)
}

pub(super) async fn row_of<T: DeserializeOwned>(
    session: &Session,
    sql: &'static str,
    parameters: &[(&str, &str)],
) -> Result<T> {
    rows_of(session, sql, parameters).await?.pop().ok_or_else(|| Error::failed(format!("no row from {sql}")))
}

/// The row of `model_info`.
#[derive(Deserialize)]
pub(super) struct Summary {
    version: u64,
    pub(super) kernel: String,
    pub(super) rows: u64,
    pub(super) skipped_rows: u64,
    pub(super) experts: u64,
    pub(super) expert_rows: u64,
    pub(super) converged: bool,
    pub(super) noise_std: f64,
}

/// A row of `feature_info`. Times are in seconds.
#[derive(Deserialize)]
pub(super) struct FeatureInfo {
    pub(super) feature: String,
    pub(super) null_count: u64,
    pub(super) importance: Option<f64>,
    pub(super) categories: Option<u64>,
    pub(super) min: Option<f64>,
    pub(super) max: Option<f64>,
    pub(super) encoding: String,
}

/// A row of `training_info`.
#[derive(Deserialize)]
pub(super) struct Step {
    pub(super) stage: String,
    pub(super) evaluation: u64,
    pub(super) rows: u64,
    pub(super) log_likelihood: Option<f64>,
    pub(super) seconds: f64,
}

pub(super) struct Subject {
    pub(super) store: ModelStore,
    /// Its manifest has what no relation shows: the input files, the categories and the calibration.
    pub(super) model: Model,
    pub(super) summary: Summary,
    /// The most important first.
    pub(super) features: Vec<FeatureInfo>,
    pub(super) steps: Vec<Step>,
}

impl Subject {
    /// Every query after the first names the version by number, so a promotion meanwhile changes nothing.
    pub(super) async fn read(session: &Session, reference: &str) -> Result<Self> {
        let summary: Summary = row_of(
            session,
            "SELECT * EXCLUDE (length_scales) FROM model_info($model)",
            &[("model", reference)],
        )
        .await?;
        let warehouse = &session.warehouse;
        let (store, state) = warehouse.find(warehouse.store(Selector::split(reference).0)?).await?;
        let model = store.open(&state, Selector::Number(summary.version)).await?;
        let pinned = model.reference();
        let pinned = [("model", pinned.as_str())];
        let features = "SELECT * FROM feature_info($model) ORDER BY importance DESC NULLS LAST, feature";
        let features = rows_of(session, features, &pinned).await?;
        let steps =
            rows_of(session, "SELECT * FROM training_info($model) ORDER BY evaluation", &pinned).await?;
        Ok(Self { store, model, summary, features, steps })
    }

    pub(super) fn target(&self) -> &Target {
        &self.model.specification().encoder.target
    }

    pub(super) fn observation(&self) -> &Observation {
        &self.model.specification().encoder.observation
    }

    /// Which of the model's means the effects show. Of classes it is the second of two, or else the commonest.
    pub(super) fn shown_output(&self) -> usize {
        let shares = &self.observation().means;
        if shares.len() == 2 { 1 } else { Verdict::likeliest(shares) }
    }

    pub(super) fn shown_class(&self) -> Option<&str> {
        Some(&self.observation().classes()?.labels[self.shown_output()])
    }

    /// The features' numbers, the most important first.
    pub(super) fn ranked(&self) -> impl Iterator<Item = usize> {
        self.features
            .iter()
            .filter_map(|info| self.encodings().iter().position(|feature| feature.name == info.feature))
    }

    /// Takes an `importance` for each feature, in the model's order.
    pub(super) fn rank_by(&mut self, importance: &[f64]) {
        let measured = Vec::from_iter(self.ranked().map(|at| importance[at]));
        self.features.iter_mut().zip(measured).for_each(|(info, measured)| info.importance = Some(measured));
        self.features.sort_by(|a, b| b.importance.unwrap_or(0.0).total_cmp(&a.importance.unwrap_or(0.0)));
    }

    /// The features' encodings, in the model's own order.
    pub(super) fn encodings(&self) -> &[Feature] {
        &self.model.specification().encoder.features
    }
}
