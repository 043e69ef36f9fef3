//! What a version records about itself.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use super::{Caution, Choice, Metrics, Specification, format_1};
use crate::files::{SourceFile, counted};
use crate::storage::Location;
use crate::{Error, Result};

/// The format that this release writes, and the newest that it reads.
pub(crate) const FORMAT_VERSION: u64 = 2;

/// Refuses a newer format before anything else in the file is looked at.
pub(super) fn check_format(file: &Location, json: &[u8]) -> Result<()> {
    #[derive(Deserialize)]
    struct Header {
        format_version: u64,
    }
    match serde_json::from_slice(json) {
        Ok(Header { format_version }) if format_version > FORMAT_VERSION => Err(Error::input(format!(
            "{file} has model format {format_version}, and this dgp reads up to format {FORMAT_VERSION}; upgrade dgp"
        ))),
        _ => Ok(()),
    }
}

/// One evaluation of the likelihood. Its value is absent where an expert did not factorise.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Evaluation {
    pub(crate) stage: String,
    pub(crate) rows: u64,
    pub(crate) log_likelihood: Option<f64>,
    pub(crate) gradient_norm: Option<f64>,
    pub(crate) seconds: f64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Manifest {
    pub(crate) format_version: u64,
    pub(crate) created: DateTime<Utc>,
    /// The options as they were given.
    pub(crate) options: serde_json::Value,
    pub(crate) inputs: Vec<SourceFile>,
    pub(crate) rows: u64,
    /// Rows without a finite target, or with a wild one.
    pub(crate) skipped_rows: u64,
    /// Columns that are no features, each with the reason.
    pub(crate) left_out: Vec<(String, String)>,
    pub(crate) specification: Specification,
    /// None for a plain model.
    #[serde(default)]
    pub(crate) choice: Option<Choice>,
    pub(crate) metrics: Option<Metrics>,
    /// For each feature. None where it was not measured, as in format 1. That of a series' time is 0.
    #[serde(default)]
    pub(crate) importance: Option<Vec<f64>>,
    #[serde(default)]
    pub(crate) cautions: Vec<Caution>,
    pub(crate) converged: bool,
    pub(crate) history: Vec<Evaluation>,
}

impl Manifest {
    /// What was trained, for the log.
    pub(crate) fn in_words(&self) -> String {
        let Specification { method, kernel, series, .. } = &self.specification;
        let mut words = match series {
            Some(series) => series.in_words(),
            None => vec![
                method.name.clone(),
                format!("{} kernel", kernel.name),
                counted(method.experts.count as u64, "expert"),
            ],
        };
        let observation = &self.specification.encoder.observation;
        match observation.classes() {
            Some(classes) => words.insert(0, format!("{} classes", classes.labels.len())),
            None if observation.family().is_some() => words.insert(0, "counts".into()),
            None => {}
        }
        words.extend(self.choice.iter().flat_map(|choice| choice.in_words()).map(String::from));
        let scores = series.as_ref().and_then(|series| series.backtests.first());
        let scores = scores.and_then(|all| all.mase.zip(all.last_season_mase));
        let judged = scores.map(|(ours, theirs)| {
            format!("; MASE in backtests is {ours:.3}, and the last season's {theirs:.3}")
        });
        words.join(", ") + &judged.unwrap_or_default()
    }

    /// Reads a manifest of any format up to this release's.
    pub(super) fn parse(file: &Location, json: &[u8]) -> Result<Self> {
        let read = || {
            let mut manifest: serde_json::Value = serde_json::from_slice(json)?;
            if manifest["format_version"] == 1 {
                manifest = format_1::upgrade(manifest);
            }
            serde_json::from_value(manifest)
        };
        read().map_err(|error| {
            Error::input(format!(
                "{file} describes a model that this dgp does not know; upgrade dgp ({error})"
            ))
        })
    }
}
