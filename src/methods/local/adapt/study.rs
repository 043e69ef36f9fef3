//! The rows on which the driver makes its choices: a small table whole, or a sample of a large one.

use std::sync::Arc;

use dgp_math::Expert;
use dgp_math::internal::{RowNoise, map_on_threads};
use dgp_tabular::{Additive, Backfit, Columns, Input, Inputs, Table, Trust, mean, root_mean_square};

use crate::Result;
use crate::features::{Encoder, Power, Transform};
use crate::model::{Choice, GlobalPart, Role};
use crate::train::{Sample, UNIT_SHIFT};

/// Into which candidates are tried.
pub(super) const FOLDS: usize = 4;
/// For the global part, a target's error is cut back to this many times the usual. Otherwise one outlier could
/// set a rare level, or the far end of a curve.
const MOST_ERROR: f64 = 4.0;
/// With more rows, one outlier matters too little to be worth a second fit.
const MOST_CALMED_ROWS: usize = 8192;

/// Some rows as values.
#[derive(Clone)]
pub(super) struct Values {
    pub(super) table: Table,
    pub(super) keys: Vec<i64>,
    /// As the target's scale measures them.
    pub(super) targets: Vec<f64>,
    /// The rank of each row's group, or else of its key. Rows of one unit are held out together.
    pub(super) units: Vec<usize>,
    /// Each row's weight, and its known variance or exposure. Empty if the table has none of those.
    pub(super) notes: Vec<[f64; 2]>,
}

/// Each name's position among the distinct ones.
pub(super) fn ranks<T: Ord + Copy>(names: Vec<T>) -> Vec<usize> {
    let mut distinct = names.clone();
    distinct.sort_unstable();
    distinct.dedup();
    names.iter().map(|name| distinct.partition_point(|known| known < name)).collect()
}

impl Values {
    /// The sample's rows that `keep` picks by key. Its points have the encoder's values, any notes and then any group.
    pub(super) fn new(sample: &Sample, encoder: &Encoder, keep: impl Fn(i64) -> bool) -> Self {
        let (width, notes) = (encoder.width(), encoder.observation.note_count());
        let (all, mut table) = (sample.values(), Table::new(width));
        let kept: Vec<usize> = (0..sample.len()).filter(|&rank| keep(sample.key(rank))).collect();
        kept.iter().for_each(|&rank| table.push(all.row(rank)[..width].iter().copied()));
        let name = |&rank: &usize| {
            all.row(rank).get(width + notes).map_or(sample.key(rank) >> UNIT_SHIFT, |&group| group as i64)
        };
        Self {
            table,
            keys: kept.iter().map(|&rank| sample.key(rank)).collect(),
            targets: kept.iter().map(|&rank| sample.y(rank)).collect(),
            units: ranks(kept.iter().map(name).collect()),
            notes: kept
                .iter()
                .filter_map(|&rank| all.row(rank)[width..width + notes].try_into().ok())
                .collect(),
        }
    }

    /// Some of the rows, with their units ranked anew.
    pub(super) fn select(&self, rows: &[usize]) -> Self {
        Self {
            table: self.table.select(rows.iter().copied()),
            keys: rows.iter().map(|&row| self.keys[row]).collect(),
            targets: picked(&self.targets, rows),
            units: ranks(rows.iter().map(|&row| self.units[row]).collect()),
            notes: rows.iter().filter_map(|&row| self.notes.get(row).copied()).collect(),
        }
    }

    pub(super) fn weights(&self) -> Vec<f64> {
        (0..self.table.rows).map(|row| self.notes.get(row).map_or(1.0, |[weight, _]| *weight)).collect()
    }

    pub(super) fn unit_count(&self) -> usize {
        self.units.iter().max().map_or(0, |last| last + 1)
    }

    /// The share of the rows that have the commonest target.
    pub(super) fn commonest_share(&self) -> f64 {
        let mut sorted = self.targets.clone();
        sorted.sort_unstable_by(f64::total_cmp);
        sorted.chunk_by(|a, b| a == b).map(<[f64]>::len).max().unwrap_or(0) as f64
            / sorted.len().max(1) as f64
    }

    pub(super) fn transformed(&self, transform: &Transform) -> Vec<f64> {
        self.targets.iter().map(|&target| transform.apply_to_measured(target)).collect()
    }

    /// The rows in one of `folds`, and the others.
    pub(super) fn split(&self, fold: usize, folds: usize) -> (Vec<usize>, Vec<usize>) {
        (0..self.table.rows).partition(|&row| self.units[row] % folds == fold)
    }
}

pub(super) struct Study {
    pub(super) encoder: Encoder,
    pub(super) rows: Values,
    pub(super) columns: Columns,
    /// Whether anything is to be learned from the targets.
    learns: bool,
    /// How much a row of numbers counts in an additive fit, and that for each of these.
    pub(super) trust: Trust,
    pub(super) trusts: Vec<f64>,
}

/// The study's targets under one transform, with their additive fits.
pub(super) struct Transformed {
    pub(super) transform: Transform,
    pub(super) targets: Vec<f64>,
    /// The same, with outliers cut back.
    pub(super) calm: Vec<f64>,
    pub(super) summary: Additive,
    /// The same fit without each of the [`FOLDS`].
    pub(super) without_fold: Vec<Additive>,
}

/// What a choice makes of the rows, before the experts see them.
#[derive(Clone)]
pub(super) struct Design {
    pub(super) inputs: Inputs,
    pub(super) global_part: GlobalPart,
}

impl Design {
    pub(super) fn new(list: &[Input], role: Role, summary: &Additive) -> Self {
        let global_part = match role {
            Role::None => GlobalPart::None,
            _ => GlobalPart::Additive(summary.clone().scaled(role.share())),
        };
        Self { inputs: Inputs::new(list.to_vec(), summary), global_part }
    }

    /// Fits the global part to the `partial` targets of some of the study's rows. The inputs stay as they are.
    pub(super) fn refit(&mut self, study: &Study, rows: &[usize], partial: &[f64]) {
        self.global_part = GlobalPart::Additive(study.additive(rows, partial, partial));
    }

    /// The rows' points, with what the global part leaves of their `targets`.
    pub(super) fn expert(&self, rows: &Values, targets: &[f64]) -> Result<Expert> {
        let (table, noise) =
            (&rows.table, rows.notes.iter().map(|&[weight, known]| RowNoise { weight, known }));
        let left = table.each_row().zip(targets).map(|(row, target)| target - self.global_part.at(row));
        Ok(Expert::new(self.inputs.list.len(), self.inputs.points(table), left.collect())?
            .with_noise(noise.collect())?)
    }
}

/// What `work` makes of each of `0..count`, on the driver's threads.
pub(super) fn each<T: Send>(count: usize, work: impl Fn(usize) -> T + Sync) -> Vec<T> {
    map_on_threads(count, 1, |run| run.map(&work).collect())
}

pub(super) fn picked(values: &[f64], rows: &[usize]) -> Vec<f64> {
    rows.iter().map(|&row| values[row]).collect()
}

impl Study {
    pub(super) fn new(encoder: Encoder, rows: Values, learns: bool) -> Arc<Self> {
        let trust = Trust::new(&rows.notes, &rows.transformed(&encoder.target.transform));
        let trusts =
            (0..rows.table.rows).map(|row| rows.notes.get(row).map_or(1.0, |note| trust.of(*note))).collect();
        Arc::new(Self {
            columns: Columns::new(&rows.table, encoder.value_columns()),
            encoder,
            rows,
            learns,
            trust,
            trusts,
        })
    }

    /// Of `calm` on some of the rows, raised by what calming took from their `targets`.
    pub(super) fn additive(&self, rows: &[usize], calm: &[f64], targets: &[f64]) -> Additive {
        let terms = if self.learns { &self.columns.terms[..] } else { &[] };
        let mut fit = Backfit::new(terms, &self.rows.table.select(rows.iter().copied()))
            .fit_weighted(&picked(calm, rows), &picked(&self.trusts, rows));
        fit.intercept += mean(rows.iter().map(|&row| self.trusts[row] * (targets[row] - calm[row])));
        fit
    }

    pub(super) fn transformed(&self, power: Power) -> Transformed {
        let rough = Transform::new(self.encoder.target.seen().clone(), power);
        let targets = self.rows.transformed(&rough);
        let weighted = || targets.iter().zip(&self.trusts);
        let square = root_mean_square(weighted().map(|(target, trust)| trust.sqrt() * target)).powi(2);
        let transform = rough.standardised(mean(weighted().map(|(target, trust)| trust * target)), square);
        let (targets, all) = (self.rows.transformed(&transform), Vec::from_iter(0..self.rows.table.rows));
        let fit = |calm: &[f64]| {
            each(FOLDS + 1, |fold| match fold {
                FOLDS => self.additive(&all, calm, &targets),
                _ => self.additive(&self.rows.split(fold, FOLDS).1, calm, &targets),
            })
        };
        let (mut calm, mut fits) = (targets.clone(), fit(&targets));
        if all.len() <= MOST_CALMED_ROWS {
            let unseen = |&row: &usize| fits[self.rows.units[row] % FOLDS].at(self.rows.table.row(row));
            let errors: Vec<f64> = all.iter().map(|row| targets[*row] - unseen(row)).collect();
            let cut = |most: f64| errors.iter().map(move |error| error.clamp(-most, most));
            let most =
                MOST_ERROR * root_mean_square(cut(MOST_ERROR * root_mean_square(errors.iter().copied())));
            if errors.iter().any(|error| error.abs() > 1.25 * most) {
                calm = targets
                    .iter()
                    .zip(&errors)
                    .zip(cut(most))
                    .map(|((target, error), cut)| target - error + cut)
                    .collect();
                fits = fit(&calm);
            }
        }
        Transformed { summary: fits.remove(FOLDS), without_fold: fits, transform, targets, calm }
    }

    pub(super) fn inputs(&self, choice: Choice, summary: &Additive) -> Vec<Input> {
        self.columns.inputs(&self.rows.table, summary, choice.warped, choice.global_part == Role::Whole)
    }
}
