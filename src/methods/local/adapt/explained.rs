//! What each feature explains, and whether one explains too much.

use dgp_math::Hyperparameters;
use dgp_math::internal::{Blend, InstructionSet, Solver};
use dgp_tabular::{Inputs, Table, gives_away, root_mean_square};

use super::rehearsal::Recipe;
use super::study::{Study, each, picked};
use crate::Result;
use crate::features::Encoder;
use crate::model::{Cautions, Concern, giveaway_in_words};

const EXPERT_ROWS: usize = 512;
const PROBES: usize = 384;
/// Only the features that span the most length scales are put to the expert.
const MOST_PROBED: usize = 64;

/// Some of the study's rows, from which one feature after another is taken away.
pub(super) struct Probes<'a> {
    encoder: &'a Encoder,
    /// The numbers of those rows, and of those of a random expert that stands in for the model's.
    pub(super) rows: Vec<usize>,
    pub(super) of_expert: Vec<usize>,
    pub(super) table: Table,
    /// For each feature, its squared spread in length scales.
    reaches: Vec<f64>,
}

impl<'a> Probes<'a> {
    pub(super) fn new(study: &'a Study, inputs: &Inputs, theta: &Hyperparameters) -> Self {
        let (encoder, count) = (&study.encoder, study.rows.table.rows.min(EXPERT_ROWS + PROBES));
        let (x, mut reaches) =
            (inputs.points(&study.rows.table.select(0..count)), vec![0.0; encoder.features.len()]);
        for (dim, (input, scale)) in inputs.list.iter().zip(theta.length_scales()).enumerate() {
            let spread = root_mean_square(x.iter().skip(dim).step_by(inputs.list.len()).copied());
            input
                .column()
                .into_iter()
                .for_each(|column| reaches[encoder.sources(column)[0]] += (spread / scale).powi(2));
        }
        let rows = count.saturating_sub(PROBES)..count;
        let table = study.rows.table.select(rows.clone());
        Self {
            encoder,
            rows: rows.collect(),
            of_expert: (0..count.min(EXPERT_ROWS)).collect(),
            table,
            reaches,
        }
    }

    /// The rows without the feature, and whether the expert is worth asking about them.
    pub(super) fn without(&self, feature: usize) -> (Table, bool) {
        let mut blank = self.table.clone();
        for column in (0..blank.width).filter(|&column| self.encoder.sources(column).contains(&feature)) {
            blank.cells.iter_mut().skip(column).step_by(self.table.width).for_each(|cell| *cell = f64::NAN);
        }
        (blank, self.is_probed(feature))
    }

    pub(super) fn is_probed(&self, feature: usize) -> bool {
        let is_ahead = |other: &usize| (self.reaches[*other], *other) > (self.reaches[feature], feature);
        (0..self.reaches.len()).filter(is_ahead).count() < MOST_PROBED
    }

    /// The positions of the rows that have the feature.
    pub(super) fn with(&self, feature: usize) -> impl Iterator<Item = usize> {
        (0..self.table.rows).filter(move |&row| !self.table.row(row)[feature].is_nan())
    }
}

/// For each feature, the mean square by which predictions move when it is missing. `error` is the model's own on
/// held-out rows.
pub(super) fn explained(recipe: &Recipe, theta: &Hyperparameters, error: f64) -> Result<Vec<f64>> {
    let Recipe { study, targets, design, .. } = recipe;
    let (probes, set) = (Probes::new(study, &design.inputs, theta), InstructionSet::best());
    let some = |rows: &[usize]| design.expert(&study.rows.select(rows), &picked(&targets.targets, rows));
    let expert = Solver::new(set, &some(&probes.of_expert)?, theta)?.solved();
    let local = |table: &Table| -> Result<Vec<f64>> {
        let found =
            expert.predict(set, theta, &Blend::MEANS_ONLY, &design.inputs.points(table), table.rows)?;
        Ok(found.into_iter().map(|found| found.mean).collect())
    };
    let known = local(&probes.table)?;
    // Detail that only the model's many experts see belongs to the features with short length scales.
    let own_error =
        root_mean_square(some(&probes.rows)?.y().iter().zip(&known).map(|(left, known)| left - known));
    let detail = (own_error * own_error - 1.5 * error * error).max(0.0);
    let of_feature = |feature: usize| {
        let (blank, is_probed) = probes.without(feature);
        let without = if is_probed { local(&blank)? } else { known.clone() };
        let moved = |row: usize| {
            without[row] - known[row] + design.global_part.at(blank.row(row))
                - design.global_part.at(probes.table.row(row))
        };
        Ok(root_mean_square(probes.with(feature).map(moved)).powi(2)
            + detail * probes.reaches[feature].min(1.0))
    };
    each(probes.reaches.len(), of_feature).into_iter().collect()
}

pub(super) fn warn_of_giveaway(cautions: &Cautions, encoder: &Encoder, feature: Option<usize>) {
    if let Some(feature) = feature {
        cautions.warn(Concern::Giveaway, giveaway_in_words(encoder, feature));
    }
}

/// The feature that, among several, says nearly all about the target by itself, as one made from it would.
pub(super) fn giveaway(study: &Study, explained: &[f64]) -> Option<usize> {
    let feature = (0..explained.len()).max_by(|&a, &b| explained[a].total_cmp(&explained[b]))?;
    (explained.len() > 1 && gives_away(feature, &study.columns.terms, &study.rows.table, &study.rows.targets))
        .then_some(feature)
}
