//! Hyperparameters as a model stores them, and as people read and write them.

use std::collections::BTreeMap;

use dgp_math::{Hyperparameters, Kernel};
use serde::{Deserialize, Serialize};

use crate::error::suggestion;
use crate::features::{Encoder, Encoding, Profile};
use crate::{Error, Result};

/// In standardised units, one length scale an input.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct StoredKernel {
    pub(crate) name: String,
    pub(crate) length_scales: Vec<f64>,
    pub(crate) signal_std: f64,
    pub(crate) noise_std: f64,
}

impl From<&Hyperparameters> for StoredKernel {
    fn from(theta: &Hyperparameters) -> Self {
        Self {
            name: theta.kernel().name().to_string(),
            length_scales: theta.length_scales().to_vec(),
            signal_std: theta.signal_std(),
            noise_std: theta.noise_std(),
        }
    }
}

impl StoredKernel {
    pub(crate) fn checked(&self) -> Result<Hyperparameters> {
        Ok(Hyperparameters::new(
            self.name.parse()?,
            self.length_scales.clone(),
            self.signal_std,
            self.noise_std,
        )?)
    }

    pub(crate) fn in_own_units(&self, encoder: &Encoder) -> OwnUnits {
        let (scales, [signal_unit, noise_unit]) =
            (encoder.dimensions().into_iter().zip(&self.length_scales), encoder.kernel_units());
        OwnUnits {
            kernel: Some(self.name.clone()),
            length_scales: scales
                .map(|(dimension, scale)| (dimension.name, scale * dimension.unit))
                .collect(),
            signal_std: self.signal_std * signal_unit,
            noise_std: self.noise_std * noise_unit,
        }
    }
}

/// In the data's own units, with length scales by name: the content of a `--hyperparameters` file.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct OwnUnits {
    pub(crate) kernel: Option<String>,
    pub(crate) length_scales: BTreeMap<String, f64>,
    pub(crate) signal_std: f64,
    pub(crate) noise_std: f64,
}

impl OwnUnits {
    pub(crate) fn kernel(&self) -> Result<Option<Kernel>> {
        self.kernel
            .as_deref()
            .map(str::parse)
            .transpose()
            .map_err(|error: dgp_math::Error| Error::input(error.to_string()))
    }

    /// Refuses a name that is no input, and a numeric feature that has no length scale.
    pub(crate) fn check_names(&self, profile: &Profile) -> Result<()> {
        let dimensions = profile.encoder.dimensions();
        let features = profile.encoder.features.iter().map(|feature| feature.name.as_str());
        let inputs = dimensions.iter().map(|dimension| dimension.name.as_str()).chain(features);
        let known: Vec<&str> = inputs.chain(profile.left_out.iter().map(|(name, _)| name.as_str())).collect();
        let is_stray =
            |name: &&String| !known.contains(&name.as_str()) && !profile.encoder.could_adapt_to(name);
        if let Some(name) = self.length_scales.keys().find(is_stray) {
            return Err(Error::input(format!(
                "there is a length scale for `{name}`, which is no feature{}",
                suggestion(name, known)
            )));
        }
        let mut numeric = profile
            .encoder
            .features
            .iter()
            .filter(|feature| !matches!(feature.encoding, Encoding::Category { .. }));
        match numeric.find(|feature| !self.length_scales.contains_key(&feature.name)) {
            Some(feature) => Err(Error::input(format!(
                "there is no length scale for `{}`; add one, or use --exclude",
                feature.name
            ))),
            None => Ok(()),
        }
    }

    /// A category without a length scale of its own takes its column's; any other input takes 1.
    pub(crate) fn standardise(&self, kernel: Kernel, profile: &Profile) -> Result<Hyperparameters> {
        let scales = profile.encoder.dimensions().into_iter().map(|dimension| {
            let of_column = dimension
                .feature
                .filter(|_| dimension.is_value)
                .and_then(|feature| self.length_scales.get(&feature.name));
            self.length_scales.get(&dimension.name).or(of_column).map_or(1.0, |scale| scale / dimension.unit)
        });
        let [signal_unit, noise_unit] = profile.encoder.kernel_units();
        Hyperparameters::new(
            kernel,
            scales.collect(),
            self.signal_std / signal_unit,
            self.noise_std / noise_unit,
        )
        .map_err(|error| Error::input(error.to_string()))
    }
}
