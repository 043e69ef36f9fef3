//! Everything that a model's predictions depend on, apart from the files that it names.
//!
//! ```text
//! prediction = transform⁻¹( global part(x) + experts(x) )
//! ```

use std::collections::BTreeMap;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{Blob, Calibration, ExpertFiles, Likelihood, Readout, StoredKernel};
use crate::features::Encoder;
use crate::{Error, Result};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Specification {
    /// The target with its transform, and the features with their encodings.
    #[serde(flatten)]
    pub(crate) encoder: Encoder,
    pub(crate) likelihood: Likelihood,
    pub(crate) global_part: GlobalPart,
    pub(crate) kernel: StoredKernel,
    pub(crate) method: StoredMethod,
    pub(crate) calibration: Option<Calibration>,
}

impl Specification {
    /// How to state predictions with intervals of `level`, for new rows or for the `latent` function.
    pub(crate) fn readout(&self, level: f64, latent: bool) -> Readout<'_> {
        Readout::new(&self.encoder.target.transform, self.calibration.as_ref(), level, latent)
    }
}

/// What holds everywhere, and is not left to the experts.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum GlobalPart {
    None,
}

/// What a method has made. Only that method knows the meaning of its files and constants.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct StoredMethod {
    pub(crate) name: String,
    pub(crate) experts: ExpertFiles,
    /// The size of the largest matrix that scoring factorises.
    pub(crate) expert_rows: u64,
    /// Each level's fan-out, from the experts up.
    pub(crate) tree: Vec<usize>,
    pub(crate) files: BTreeMap<String, Blob>,
    pub(crate) constants: serde_json::Value,
}

impl StoredMethod {
    pub(crate) fn file(&self, name: &str) -> Result<&Blob> {
        self.files.get(name).ok_or_else(|| self.unusable(format!("it lists no file `{name}`")))
    }

    pub(crate) fn constants<T: DeserializeOwned>(&self) -> Result<T> {
        T::deserialize(&self.constants).map_err(|error| self.unusable(error))
    }

    pub(crate) fn unusable(&self, reason: impl std::fmt::Display) -> Error {
        Error::input(format!(
            "this dgp cannot use the `{}` model: {reason}; upgrade dgp, or train again",
            self.name
        ))
    }
}
