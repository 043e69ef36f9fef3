//! What a careful reader should hear before any figure: what training warned of, and what the data shows.

use dgp_tabular::{Columns, WILD_GAP, fences, gives_away};

use super::accuracy::{Accuracy, Trial};
use super::subject::Subject;
use super::words::{Unit, counted, number, percent};
use crate::features::{Encoding, Task};
use crate::files::quoted;
use crate::model::{Caution, Concern, PoorStretch, explains_nothing, gains_nothing, giveaway_in_words};
use crate::train::spelt_number;

/// Coverage is checked along so many of the most important features.
const CHECKED_FEATURES: usize = 6;

/// The gravest first.
pub(super) fn raise(subject: &Subject, accuracy: Option<&Accuracy>) -> Vec<Caution> {
    let (manifest, mut flags) = (&subject.model.manifest, subject.model.manifest.cautions.clone());
    let mut add = |concern: Concern, found: Vec<String>| {
        // Training may have said so already.
        if concern > Concern::Giveaway || flags.iter().all(|flag| flag.concern != concern) {
            flags.extend(found.into_iter().map(|message| Caution { concern, message }));
        }
    };
    if let Some((accuracy, trial)) = accuracy.and_then(|accuracy| Some((accuracy, accuracy.trial.as_ref()?)))
    {
        add(Concern::NoGain, Vec::from_iter(no_gain(subject, accuracy, trial)));
        add(Concern::Giveaway, Vec::from_iter(giveaway(subject, trial)));
        add(Concern::WildValues, wild_values(subject, trial));
        add(Concern::Coverage, Vec::from_iter(poor_coverage(subject, trial)));
        add(Concern::Other, trial.warnings.clone());
    } else if let Some(metrics) =
        manifest.metrics.as_ref().filter(|_| manifest.specification.series.is_none())
    {
        add(Concern::NoGain, Vec::from_iter(metrics.uselessness(&subject.target().name)));
        let stretch =
            metrics.poor_stretch.map(|found| in_words("held-out rows", "the prediction", found, Unit::Plain));
        add(Concern::Coverage, Vec::from_iter(stretch));
    }
    flags.sort_by_key(|flag| flag.concern);
    flags
}

fn no_gain(
    subject: &Subject,
    Accuracy { rows, model, baseline, .. }: &Accuracy,
    trial: &Trial,
) -> Option<String> {
    let (trivial, metric, (ours, theirs), nats) = match subject.observation().task() {
        Task::Regression => ("mean", "RMSE", model.rmse.zip(baseline.rmse)?, None),
        Task::Classification => {
            ("overall shares", "log loss", model.log_loss.zip(baseline.log_loss)?, Some(1.0))
        }
        Task::Count => {
            ("overall rate", "deviance", model.poisson_deviance.zip(baseline.poisson_deviance)?, Some(0.5))
        }
    };
    let is_useless = match nats {
        Some(nats) => gains_nothing(*rows, nats * (theirs - ours)),
        None => explains_nothing(*rows, 1.0 - (ours / theirs).powi(2)),
    };
    is_useless.then(|| {
        format!(
            "on {} the model is no better than predicting the {trivial} of {}: its {metric} is {}, against {}",
            trial.name,
            quoted(&subject.target().name),
            number(ours),
            number(theirs)
        )
    })
}

/// Only an adapted model is checked for one in training.
fn giveaway(subject: &Subject, trial: &Trial) -> Option<String> {
    let encoder = &subject.model.specification().encoder;
    let feature = subject
        .ranked()
        .next()
        .filter(|_| subject.model.manifest.choice.is_none() && encoder.features.len() > 1)?;
    let targets = Vec::from_iter(trial.sample.iter().map(|row| row.actual));
    let terms = Columns::new(&trial.values, encoder.value_columns()).terms;
    gives_away(feature, &terms, &trial.values, &targets).then(|| giveaway_in_words(encoder, feature))
}

/// Those of the data that lie far from its others, and outside all that training saw.
fn wild_values(subject: &Subject, trial: &Trial) -> Vec<String> {
    let numbers = subject.encodings().iter().enumerate().filter_map(|(at, feature)| {
        let Encoding::Number(scale) = &feature.encoding else { return None };
        Some((
            &feature.name,
            scale,
            Vec::from_iter(trial.values.sorted(at).into_iter().map(|value| scale.restore(value))),
        ))
    });
    let mut targets = Vec::from_iter(trial.sample.iter().map(|row| row.actual));
    targets.sort_by(f64::total_cmp);
    let target = (&subject.target().name, subject.target().seen(), targets);
    let columns =
        (subject.observation().task() == Task::Regression).then_some(target).into_iter().chain(numbers);
    let found = columns.filter_map(|(name, scale, sorted)| {
        let [low, high] = fences(&sorted, WILD_GAP);
        let wild = sorted.into_iter().filter(|value| !(low..=high).contains(value));
        let example = wild.max_by(|a, b| a.abs().total_cmp(&b.abs()))?;
        // A plain model took its wild values as they were.
        (subject.model.manifest.choice.is_none() || !(scale.minimum()..=scale.maximum()).contains(&example)).then(|| {
            format!(
                "column {} of {} has values far from all the others, such as {}; they may sway these figures",
                quoted(name),
                trial.name,
                spelt_number(example)
            )
        })
    });
    found.collect()
}

/// The worst fifth of the rows, by the prediction or else by one of the top features.
fn poor_coverage(subject: &Subject, trial: &Trial) -> Option<String> {
    let along = |numbers: Vec<f64>| {
        PoorStretch::find(numbers.into_iter().zip(trial.sample.iter().map(|row| row.is_covered)).collect())
    };
    let source = format!("rows of {}", trial.name);
    if let Some(found) = along(trial.sample.iter().map(|row| row.predicted).collect()) {
        return Some(in_words(&source, "the prediction", found, Unit::Plain));
    }
    let by_feature = subject.ranked().take(CHECKED_FEATURES).filter_map(|at| {
        let feature = &subject.encodings()[at];
        let (scale, is_time) = (feature.scale()?, matches!(feature.encoding, Encoding::Time(_)));
        let own = |value: f64| scale.restore(value) / if is_time { 1e9 } else { 1.0 };
        let found = along(trial.values.column(at).map(own).collect())?;
        Some((feature, found, if is_time { Unit::of_time(found.low, found.high) } else { Unit::Plain }))
    });
    let (feature, found, unit) = by_feature.min_by(|a, b| a.1.coverage.total_cmp(&b.1.coverage))?;
    Some(in_words(&source, &quoted(&feature.name), found, unit))
}

fn in_words(
    source: &str,
    number: &str,
    PoorStretch { low, high, rows, coverage }: PoorStretch,
    unit: Unit,
) -> String {
    let show = |end: f64| unit.show(end, if high > low { high - low } else { high });
    format!(
        "where {number} is from {} to {}, the 95% intervals held only {} of the {source} ({} checked); do not rely on them there",
        show(low),
        show(high),
        percent(coverage),
        counted(rows, "row")
    )
}
