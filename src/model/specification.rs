//! Everything that a model's predictions depend on, apart from the files that it names.
//!
//! ```text
//! prediction = transform⁻¹( global part(x) + experts(x) )
//! ```

use std::collections::BTreeMap;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{
    Belief, Blob, Calibration, ExpertFiles, GlobalPart, Likelihood, Link, Metrics, Readout, Residual, Series,
    StoredKernel, Widening,
};
use crate::features::{Classes, Encoder, Power};
use crate::{Error, Result};
use dgp_math::internal::Combined;
use dgp_tabular::Table;

const SMEAR_MARGIN: f64 = 0.995;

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
    /// Given for a model of series, where it takes the place of the transform, the kernel and the calibration.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) series: Option<Series>,
    /// Given for classes and counts, where it takes the place of the global part and the calibration.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) link: Option<Link>,
}

impl Specification {
    /// Only an adapted model has one.
    pub(crate) fn widening(&self) -> Option<&Widening> {
        self.calibration.as_ref()?.widening.as_ref()
    }

    /// For each feature, the mean square by which predictions move without it, if that was measured.
    pub(crate) fn explained(&self) -> Option<&[f64]> {
        self.link
            .as_ref()
            .map(|link| &link.explained[..])
            .or(self.widening().map(|widening| &widening.explained[..]))
    }

    /// The classes, if each has a column of a prediction.
    pub(crate) fn listed_classes(&self) -> Option<&Classes> {
        self.encoder.observation.classes().filter(|classes| !classes.as_number)
    }

    /// The columns of a prediction, by what their names end with.
    pub(crate) fn suffixes(&self) -> Vec<String> {
        let Some(classes) = self.listed_classes() else {
            return ["", "_std", "_lower", "_upper"].map(String::from).into();
        };
        let each = classes.labels.iter().map(|label| format!("_probability_{label}"));
        ["", "_probability"].map(String::from).into_iter().chain(each).collect()
    }

    /// Completes the experts' predictions for some rows. Only an adapted model asks for their `values`.
    pub(crate) fn beliefs(
        &self,
        values: impl FnOnce() -> Result<Table>,
        predictions: &[Combined],
    ) -> Result<Vec<Belief>> {
        // A new row has the usual error of measurement.
        let known = self.encoder.observation.known_variance;
        let predictions =
            predictions.iter().map(|own| Combined { noise_variance: own.noise_variance + known, ..*own });
        let Some(widening) = self.widening() else {
            return Ok(predictions.map(Belief::from).collect());
        };
        // Experts with a strong signal mend the global part's errors. Calibration measures that, unless errors are known.
        let [signal, noise] = [self.kernel.signal_std, self.kernel.noise_std].map(|std| std * std);
        let mended = if known > 0.0 { ((signal - noise) / (signal + noise)).max(0.0) } else { 0.0 };
        let belief = |(values, mut prediction): (&[f64], Combined)| {
            let doubt = self.global_part.add_to(&mut prediction, &self.encoder, values);
            let mut belief = widening.belief(&self.encoder, values, prediction, doubt);
            belief.prediction.latent_variance -= mended * doubt.familiar;
            belief.prediction.noise_variance += mended * doubt.familiar;
            belief
        };
        Ok(values()?.each_row().zip(predictions).map(belief).collect())
    }

    /// Under a power, a row's mean depends on the spread of its errors. That is taken as its own, scaled from one
    /// shape, unless the same spread for all predicts the held-out `rows` better, as where many targets are zero.
    pub(crate) fn choose_smear(&mut self, rows: &[Residual]) {
        let transform = &self.encoder.target.transform;
        let Some(own) = self.calibration.as_ref().filter(|_| transform.power() != Power::None) else {
            return;
        };
        let even = own.clone().with_even_smear(rows);
        let error = |calibration| {
            Metrics::of_numbers(rows, &Readout::new(transform, Some(calibration), 0.5, false)).rmse
        };
        if error(&even) < SMEAR_MARGIN * error(own) {
            self.calibration = Some(even);
        }
    }

    /// How to state predictions with intervals of `level`, for new rows or for the `latent` function.
    pub(crate) fn readout(&self, level: f64, latent: bool) -> Readout<'_> {
        Readout::new(&self.encoder.target.transform, self.calibration.as_ref(), level, latent)
    }
}

/// What a method has made. Only that method knows the meaning of its constants, and of its files but the sample.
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
