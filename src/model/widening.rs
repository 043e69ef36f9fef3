//! How an adapted model's error bars depend on the row, beyond what its experts say.

use dgp_math::internal::Combined;
use dgp_tabular::{Doubt, Scatter, Table, Term, mean, quantile};
use serde::{Deserialize, Serialize};

use crate::features::{Absence, Encoder};

/// Of the curves in the model of the errors' size.
pub(crate) const SCATTER_PIECES: usize = 8;
/// What a feature explains counts as this many held-out rows that lack it.
const PRIOR_ROWS: usize = 10;

/// A prediction in the GP's units, before calibration.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Belief {
    pub(crate) prediction: Combined,
    /// How large such a row's errors were, against others of the same variance.
    pub(crate) size: f64,
    /// More variance, for what no held-out row was like.
    pub(crate) unmeasured: f64,
}

impl From<Combined> for Belief {
    fn from(prediction: Combined) -> Self {
        Self { prediction, size: 1.0, unmeasured: 0.0 }
    }
}

/// One held-out row, in the GP's units.
#[derive(Clone)]
pub(crate) struct Residual {
    pub(crate) target: f64,
    pub(crate) belief: Belief,
    /// The same prediction, with the variances that scoring gives when it is asked for the latent function.
    pub(crate) for_latent: Option<Combined>,
    /// The means of any latent functions after the first.
    pub(crate) further: Vec<f64>,
    /// For some rows, what the mean becomes as each feature in turn is shuffled, equally often.
    pub(crate) shuffled: Vec<f64>,
}

impl Residual {
    pub(crate) fn new(target: f64, prediction: Combined, for_latent: Option<Combined>) -> Self {
        Self { target, belief: prediction.into(), for_latent, further: Vec::new(), shuffled: Vec::new() }
    }

    pub(crate) fn error(&self) -> f64 {
        self.target - self.belief.prediction.mean
    }

    /// With the `known` variance that scoring adds to every row.
    pub(crate) fn with_known(mut self, known: f64) -> Self {
        [&mut self.belief.prediction]
            .into_iter()
            .chain(&mut self.for_latent)
            .for_each(|own| own.noise_variance += known);
        self
    }
}

pub(super) fn variance(prediction: &Combined) -> f64 {
    prediction.latent_variance + prediction.noise_variance
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Widening {
    /// For each feature, the mean square by which a prediction moves when it is missing.
    pub(crate) explained: Vec<f64>,
    /// What is added for that before calibration, where training rows lacked the feature too.
    when_missing: Vec<f64>,
    /// Of a row's values, and then of [`signs`].
    scatter: Option<Scatter>,
    /// All but one in two hundred held-out rows had a smaller variance.
    pub(super) familiar_variance: f64,
    /// Whether no training target was negative.
    pub(super) never_negative: bool,
}

/// What a prediction itself says about the size of its error.
fn signs(prediction: &Combined) -> [f64; 3] {
    let log = |variance: f64| variance.max(1e-300).ln();
    [prediction.mean, log(variance(prediction)), log(prediction.noise_variance)]
}

/// By how much the errors of the held-out rows that lack each feature exceed those of the others, in the units of
/// their variances. That may be less than the feature explains, since its absence can tell something too.
fn when_missing(explained: &[f64], rows: &[Residual], values: &Table) -> Vec<f64> {
    let absent = |values: &[f64]| values[..explained.len()].iter().filter(|value| value.is_nan()).count();
    let rows = || rows.iter().zip(values.each_row());
    let fewest = values.each_row().map(absent).min();
    let score = |row: &Residual| row.error().powi(2) / variance(&row.belief.prediction);
    let fullest = rows().filter(|(_, values)| Some(absent(values)) == fewest);
    let factor = mean(fullest.map(|(row, _)| score(row)).chain([1.0]));
    let of_feature = |(feature, &explained): (usize, &f64)| {
        let excess = rows().filter(|(_, values)| values[feature].is_nan()).map(|(row, values)| {
            (row.error().powi(2) - factor * variance(&row.belief.prediction)) / absent(values) as f64
        });
        mean(excess.chain([explained; PRIOR_ROWS])).max(0.0) / factor
    };
    explained.iter().enumerate().map(of_feature).collect()
}

impl Widening {
    /// Learns from held-out `rows` with these `values`, and widens each as a model that had not seen it would.
    /// `terms` are on the values, and rows with the same one of `units` belong together.
    pub(crate) fn measure(
        encoder: &Encoder,
        explained: Vec<f64>,
        rows: &mut [Residual],
        (values, units): (&Table, &[usize]),
        mut terms: Vec<Term>,
    ) -> Self {
        let never_negative = encoder.target.seen().minimum() >= 0.0;
        let when_missing = when_missing(&explained, rows, values);
        let mut widening =
            Self { explained, when_missing, scatter: None, familiar_variance: 0.0, never_negative };
        let mut table = Table::new(values.width + 3);
        for (row, values) in rows.iter_mut().zip(values.each_row()) {
            let [added, _] = widening.for_absences(encoder, values, Doubt::default());
            row.belief.prediction.latent_variance += added;
            row.for_latent.iter_mut().for_each(|prediction| prediction.latent_variance += added);
            table.push(values.iter().copied().chain(signs(&row.belief.prediction)));
        }
        let mut variances: Vec<f64> = rows.iter().map(|row| variance(&row.belief.prediction)).collect();
        let scores: Vec<f64> =
            rows.iter().zip(&variances).map(|(row, variance)| row.error() / variance.sqrt()).collect();
        terms.extend(
            (values.width..table.width).map(|sign| Term::curve(sign, &table.sorted(sign), SCATTER_PIECES)),
        );
        if let Some((scatter, sizes)) = Scatter::fit(&terms, &table, &scores, units) {
            rows.iter_mut().zip(sizes).for_each(|(row, size)| row.belief.size = size);
            widening.scatter = Some(scatter);
        }
        variances.sort_by(f64::total_cmp);
        widening.familiar_variance = if variances.is_empty() { 0.0 } else { quantile(&variances, 0.995) };
        widening
    }

    /// The variance from features that are absent as some training rows' were, and that from all that is new.
    fn for_absences(&self, encoder: &Encoder, values: &[f64], mut doubt: Doubt) -> [f64; 2] {
        let (mut familiar, mut new) = (0.0, doubt.overshoot);
        for (feature, (&value, explained)) in values.iter().zip(&self.explained).enumerate() {
            match encoder.absence(feature, value) {
                Some(Absence::Familiar) => familiar += self.when_missing[feature],
                Some(Absence::New) => new += explained,
                Some(Absence::Unknown) => doubt.new_levels += explained.sqrt(),
                None => {}
            }
        }
        // Features that say the same do not add up to more than the target's own variance.
        let most = |parts: &[f64]| parts.iter().copied().fold(1.0, f64::max);
        [familiar.min(most(&self.when_missing)), (new + doubt.new_levels.powi(2)).min(most(&self.explained))]
    }

    /// `prediction` includes the global part, whose `doubt` this is.
    pub(super) fn belief(
        &self,
        encoder: &Encoder,
        values: &[f64],
        mut prediction: Combined,
        doubt: Doubt,
    ) -> Belief {
        let [familiar, unmeasured] = self.for_absences(encoder, values, doubt);
        prediction.latent_variance += familiar;
        let size = |scatter: &Scatter| scatter.size(&[values, &signs(&prediction)].concat());
        Belief { prediction, size: self.scatter.as_ref().map_or(1.0, size), unmeasured }
    }
}
