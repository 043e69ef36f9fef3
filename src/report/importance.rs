//! The features' importance on the report's data, for a model that has none stored.

use super::accuracy::Trial;
use crate::Result;
use crate::features::{Encoder, Shuffles};
use crate::model::Importance;
use crate::predict::Prober;

/// For each feature, in the model's order.
pub(super) async fn measure(prober: &Prober, encoder: &Encoder, trial: &Trial) -> Result<Option<Vec<f64>>> {
    let features = encoder.features.len();
    let tries = Shuffles::affordable(features, encoder.dimensions().len());
    let shuffles = Shuffles::new(encoder, &trial.values, &trial.values, tries, 0);
    let mut asked = trial.values.select(shuffles.rows.iter().copied());
    for feature in 0..features {
        shuffles.of(feature).each_row().for_each(|row| asked.push(row.iter().copied()));
    }
    let (answers, mut importance) = (prober.ask(&asked, false).await?, Importance::new(encoder));
    for (number, row) in shuffles.rows.iter().map(|&row| &trial.sample[row]).enumerate() {
        let own = Vec::from_iter(answers[number..].iter().step_by(shuffles.rows.len()));
        importance.add(row.actual, &own[0], &own[1..], |answer| {
            answer.means.iter().map(|mean| mean * row.exposure).collect()
        });
    }
    Ok(importance.finish())
}
