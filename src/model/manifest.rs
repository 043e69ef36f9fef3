//! What a version records about itself.

use std::fmt;

use chrono::{DateTime, Utc};
use clap::ValueEnum;
use dgp_math::Rule;
use serde::{Deserialize, Serialize};

use super::{Blob, Calibration, ExpertFiles, Theta};
use crate::features::Profile;
use crate::files::SourceFile;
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

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Method {
    /// Overlapping experts on neighbouring rows, with calibrated error bars
    #[default]
    Local,
    /// Random experts, robust Bayesian committee machine
    Rbcm,
    /// Random experts, Bayesian committee machine
    Bcm,
    /// Random experts, generalised product
    Gpoe,
    /// Random experts, product
    Poe,
    /// Random experts that all share one more subset
    Grbcm,
    /// One GP on every row
    Exact,
    /// One GP on a random subset
    Sod,
    /// A sparse GP with inducing inputs
    Fitc,
}

impl Method {
    pub(crate) fn rule(self) -> Rule {
        match self {
            Self::Local => Rule::Local,
            Self::Rbcm => Rule::Rbcm,
            Self::Bcm | Self::Grbcm => Rule::Bcm,
            Self::Gpoe => Rule::Gpoe,
            Self::Poe | Self::Exact | Self::Sod | Self::Fitc => Rule::Poe,
        }
    }
}

impl fmt::Display for Method {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

/// The files that scoring reads, and how it walks them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Parts {
    pub(crate) method: Method,
    pub(crate) hyperparameters: Theta,
    pub(crate) experts: ExpertFiles,
    /// The most rows in an expert; for `fitc`, the inducing inputs.
    pub(crate) expert_rows: u64,
    /// Each level's fan-out, from the experts up.
    pub(crate) tree: Vec<usize>,
    /// `local`: the router. `grbcm`: the shared expert. `fitc`: the statistics and the inducing inputs.
    pub(crate) shared: Vec<Blob>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Metrics {
    pub(crate) rows: u64,
    pub(crate) rmse: f64,
    pub(crate) mae: f64,
    pub(crate) r2: Option<f64>,
    pub(crate) nlpd: f64,
    pub(crate) coverage: f64,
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
    pub(crate) profile: Profile,
    #[serde(flatten)]
    pub(crate) parts: Parts,
    pub(crate) calibration: Option<Calibration>,
    pub(crate) metrics: Option<Metrics>,
    pub(crate) converged: bool,
    pub(crate) history: Vec<Evaluation>,
}
