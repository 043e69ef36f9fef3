//! All that comes before the experts: which rows are held out and studied, the choice, and the global part.

use std::sync::Arc;

use datafusion::logical_expr::{ident, lit};
use dgp_math::{Expert, Hyperparameters};

use super::choose::{choose, transformed};
use super::left_out::{Outliers, can_refit, outliers, refit_beside_experts};
use super::passes::{HoldOutGroups, Response, fit_to_all};
use super::rehearsal::Recipe;
use super::study::{Design, Study, Values};
use crate::features::{Power, Profile, Transform};
use crate::files::{counted, quoted};
use crate::methods::local::training::held_rows;
use crate::model::{Choice, Concern, Role};
use crate::train::{Fitter, Rows, Run, Sample, is_small, most_studied, spelt_number};
use crate::{Error, Result};

/// Fewer rows or groups than this cannot tell candidates apart.
pub(super) const FEWEST_UNITS: usize = 4;
/// Groups are held out until they have this share of the rows.
const HELD_BY_GROUPS: f64 = 0.15;
/// If more of the targets than this are equal, the others are rare events, and no mistakes.
const MOSTLY_ONE_VALUE: f64 = 0.5;

/// Which rows are held out. A small table has none, and is cross-validated.
pub(super) struct Split {
    /// The rows with keys by which whole groups are held out, if they needed those.
    regrouped: Option<Rows>,
    pub(super) held_below: i64,
    /// Those of the held-out rows that are predicted.
    pub(super) held: Option<Values>,
    sample: Sample,
}

impl Split {
    pub(super) async fn new(run: &Run<'_>) -> Result<Self> {
        let (Run { runner, rows, .. }, width) = (*run, run.profile.encoder.width());
        let sample = rows.sample(runner, most_studied(width)).await?;
        let mut groups =
            if run.options.group.is_some() { sample.values().sorted(rows.dims - 1) } else { Vec::new() };
        if let Some(name) = run.options.group.as_ref().filter(|_| groups.first() == groups.last()) {
            return Err(Error::input(format!(
                "the group {} has one value in all or nearly all rows, so none can be held out; choose another column",
                quoted(name)
            )));
        }
        if is_small(rows.count, width) {
            return Ok(Self { regrouped: None, held_below: 0, held: None, sample });
        }
        let predicted_below = rows.span(held_rows(rows.count) as f64);
        let mut split = Self { regrouped: None, held_below: predicted_below, held: None, sample };
        if let Some(&greatest) = groups.last() {
            let sampled = groups.len() as f64;
            groups.retain(|group| *group < greatest);
            let last_group = groups[((HELD_BY_GROUPS * sampled) as usize).min(groups.len() - 1)];
            let share = groups.partition_point(|group| *group <= last_group) as f64 / sampled;
            split.held_below = (share * i64::MAX as f64) as i64;
            let step = HoldOutGroups { last_group, held_below: split.held_below };
            let regrouped = rows.rewrite(runner, step, rows.count, [rows.dims, 0]).await?;
            split.sample = regrouped.sample(runner, most_studied(width)).await?;
            split.regrouped = Some(regrouped);
        }
        let held = split
            .rows(run)
            .collect(runner, ident("key").lt(lit(predicted_below.min(split.held_below))))
            .await?;
        Ok(Self { held: Some(Values::new(&held, &run.profile.encoder, |_| true)), ..split })
    }

    /// The rows to study, and whether the table has no others but those that are held out.
    pub(super) fn studied(&self, run: &Run<'_>) -> (Values, bool) {
        let values = Values::new(&self.sample, &run.profile.encoder, |key| key >= self.held_below);
        let is_whole_table =
            values.table.rows < self.sample.len() || self.sample.len() as u64 == run.rows.count;
        (values, is_whole_table)
    }

    pub(super) fn rows<'a>(&'a self, run: &Run<'a>) -> &'a Rows {
        self.regrouped.as_ref().unwrap_or(run.rows)
    }
}

pub(super) struct Prepared {
    pub(super) recipe: Recipe,
    pub(super) choice: Choice,
    /// Rough hyperparameters, if candidates were tried.
    pub(super) guess: Option<Hyperparameters>,
    /// The sorted keys of rows that are left out as wrong.
    pub(super) wrong: Vec<i64>,
}

/// What a warm start keeps, as far as the options and these rows allow.
fn kept(run: &Run<'_>) -> Choice {
    let kept = run.kept.unwrap_or_default();
    let mut transform = run.options.transform.unwrap_or(kept.transform);
    if transform != Power::None && run.profile.encoder.target.seen().minimum() < 0.0 {
        log::warn!("the target now has negative values, so the transform `{}` is not kept", transform.name());
        transform = Power::None;
    }
    Choice { transform, ..kept }
}

pub(super) async fn prepare(run: &Run<'_>, fitter: &mut Fitter<'_>, split: &Split) -> Result<Prepared> {
    let (Run { runner, profile, .. }, rows) = (*run, split.rows(run));
    let (values, is_whole_table) = split.studied(run);
    let (encoder, seen) = (profile.encoder.clone(), profile.encoder.target.seen());
    let learns = seen.minimum() < seen.maximum();
    let chooses = learns
        && run.iterations() > 0
        && run.kept.is_none()
        && values.unit_count() >= FEWEST_UNITS
        && encoder.width() > 0;
    let mut study = runner.compute(move || Ok(Study::new(encoder, values, learns))).await?;

    fitter.progress.phase(5, "choosing the model");
    let (mut choice, mut targets, guess, mut inputs) = if chooses {
        let (best, targets) = choose(run, fitter, &study, is_whole_table).await?;
        (best.choice, targets, Some(best.thetas[0].clone()), best.inputs)
    } else {
        let choice = kept(run);
        let targets = transformed(run, &study, choice.transform).await?;
        let inputs = study.inputs(choice, &targets.summary);
        (choice, targets, None, inputs)
    };
    choice.transform = targets.transform.power();
    let mut design = Design::new(&inputs, choice.global_part, &targets.summary);
    let theta = match (&guess, run.start) {
        (None, Some(_)) => {
            let profile = &adapted_profile(profile, &targets.transform, &design);
            Some(Run { profile, ..*run }.start_with(run.kernels(false)[0])?)
        }
        _ => guess.clone(),
    };

    let mut wrong = Vec::new();
    if let Some(theta) = theta.clone().filter(|_| study.rows.commonest_share() <= MOSTLY_ONE_VALUE) {
        wrong = wrong_keys(run, &study.rows, design.expert(&study.rows, &targets.targets)?, theta).await?;
    }
    if !wrong.is_empty() {
        let is_right = |row: &usize| wrong.binary_search(&study.rows.keys[*row]).is_err();
        let rest = study.rows.select(&Vec::from_iter((0..study.rows.table.rows).filter(is_right)));
        study = Study::new(study.encoder.clone(), rest, learns);
        targets = transformed(run, &study, choice.transform).await?;
        design = Design::new(&inputs, choice.global_part, &targets.summary);
    }
    let mut partial = None;
    if !is_whole_table && (choice.global_part != Role::None || study.columns.needs_effects()) && learns {
        fitter.progress.phase(9, "fitting the global part");
        let summary = fit_to_all(
            run,
            rows,
            split.held_below,
            Response::Number(targets.transform.clone(), study.trust),
            targets.summary.clone(),
        )
        .await?;
        inputs = study.inputs(choice, &summary);
        design = Design::new(&inputs, choice.global_part, &summary);
    } else if let Some(theta) =
        theta.filter(|_| choice.global_part == Role::Whole && learns && can_refit(&study))
    {
        let (own, own_targets) = (Arc::clone(&study), Arc::clone(&targets));
        let refit =
            move || Ok((Some(refit_beside_experts(&own, &own_targets, &mut design, &theta)?), design));
        (partial, design) = runner.compute(refit).await?;
    }
    let guess = guess.filter(|theta| theta.length_scales().len() == inputs.len());
    let recipe = Recipe { study, targets, role: choice.global_part, design, partial };
    Ok(Prepared { recipe, choice, guess, wrong })
}

/// `profile` as the experts of an adapted model see the table.
pub(super) fn adapted_profile(profile: &Profile, transform: &Transform, design: &Design) -> Profile {
    let mut adapted = profile.clone();
    adapted.encoder.target.transform = transform.clone();
    adapted.encoder.inputs = Some(design.inputs.clone());
    adapted
}

/// The sorted keys of those of `rows` that are to be left out. `all` holds them as the experts see them.
async fn wrong_keys(run: &Run<'_>, rows: &Values, all: Expert, theta: Hyperparameters) -> Result<Vec<i64>> {
    let target = &run.profile.encoder.target;
    let describe = |count: usize, example: usize| {
        format!(
            "{} whose {} is far from what all the other rows predict, such as {}",
            counted(count as u64, "row"),
            quoted(&target.name),
            spelt_number(target.seen().restore(rows.targets[example]))
        )
    };
    match run.runner.compute(move || outliers(&all, &theta)).await? {
        Outliers::Kept(found) => {
            let found = describe(found.len(), found[0]);
            let message = format!(
                "kept at least {found}, as they are too many to be typing errors; if they are wrong, filter them out"
            );
            run.cautions.warn(Concern::WildValues, message);
            Ok(Vec::new())
        }
        Outliers::Wrong(found) => {
            // Equal rows have one key, and go together.
            let is_wrong = |key: &i64| found.iter().any(|&row| rows.keys[row] == *key);
            let mut keys: Vec<i64> = rows.keys.iter().copied().filter(is_wrong).collect();
            keys.sort_unstable();
            if let Some(&example) = found.first() {
                let message = format!("left out {}; check for a typing error", describe(keys.len(), example));
                run.cautions.warn(Concern::WildValues, message);
            }
            Ok(keys)
        }
    }
}
