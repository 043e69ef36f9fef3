//! Adapts the model to the table: chooses the target's transform, the inputs and the global part, trains the experts
//! on what those leave, and measures error bars that depend on the row.

mod audition;
mod blocks;
mod choose;
mod explained;
mod left_out;
pub(super) mod linked;
mod passes;
mod prepare;
mod rehearsal;
mod shuffled;
mod study;

use std::sync::Arc;

use dgp_math::{Hyperparameters, Kernel};
use dgp_tabular::{resampled, root_mean_square};

use self::explained::{explained, giveaway, warn_of_giveaway};
use self::passes::{HoldOutGroups, MakePoints, Noted, PackValues, Targets};
use self::prepare::{Prepared, Split, adapted_profile, prepare};
use self::rehearsal::{Recipe, rehearse};
use self::shuffled::Shuffled;
use self::study::Values;
use super::training::{Held, Size, place};
use super::tune::{Head, Tuning, tree, tune};
use crate::Result;
use crate::dataflow::StepCodec;
use crate::model::{Residual, Role, SCATTER_PIECES, Widening};
use crate::train::{Adaptation, Adapted, Fit, Fitter, HeldExperts, Prior, Run, Sample, Stage, Trained};

pub(super) fn add_steps(codec: StepCodec) -> StepCodec {
    codec.with::<HoldOutGroups>().with::<PackValues>().with::<MakePoints>()
}

/// The rows of `run` hold values.
pub(super) async fn train(run: &Run<'_>, fitter: &mut Fitter<'_>) -> Result<Trained> {
    let split = Split::new(run).await?;
    let Prepared { recipe, choice, guess, wrong } = prepare(run, fitter, &split).await?;
    let (recipe, value_rows) = (Arc::new(recipe), split.rows(run));
    let (design, transform) = (&recipe.design, &recipe.targets.transform);
    let mut profile = adapted_profile(run.profile, transform, design);
    profile.rows -= wrong.len() as u64;
    profile.skipped_rows += wrong.len() as u64;

    let (count, dims) = (value_rows.count - wrong.len() as u64, design.inputs.list.len());
    let make_points = MakePoints {
        dims: value_rows.dims,
        inputs: design.inputs.clone(),
        targets: Targets::Left { transform: transform.clone(), global_part: design.global_part.clone() },
        noted: Noted::of(&profile.encoder),
        wrong,
        seed: split.held.is_none().then_some(run.options.seed),
    };
    let rows = value_rows
        .rewrite(run.runner, make_points, count, [dims, profile.encoder.observation.note_count()])
        .await?;
    let mut size = Size::new(&Run { profile: &profile, rows: &rows, ..*run }, count, dims)?;
    size.fits_one &= split.held.is_none();
    let sample = match split.held {
        Some(_) => rows.sample(run.runner, size.sampled).await?,
        None => recipe.in_order(dims)?,
    };
    let rows = rows.with_spacing_of(&sample)?;
    let run = &Run { profile: &profile, rows: &rows, ..*run };
    fitter.spacing.clone_from(&rows.spacing);
    let fit = if choice.global_part == Role::Alone {
        keep_idle(run, fitter, &sample).await?
    } else {
        let adapted = Some(Head { guess, is_small: split.held.is_none() });
        let tuning = Tuning { held_below: split.held_below, fits_one: size.fits_one, adapted };
        tune(run, fitter, &sample, tuning).await?
    };
    let held = split.held.clone().unwrap_or_else(|| recipe.study.rows.select(&[]));
    let shuffled = Shuffled::new(&recipe.study, (&design.inputs, &fit.theta), &held.table, [0, 1]);
    let queries = shuffled.queries(&design.expert(&held, &held.transformed(transform))?, &design.inputs)?;
    let trial = Held { below: split.held_below, queries, rows: held.table.rows };
    let placed = place(run, fitter, size, &sample, &fit.theta, trial, None).await?;
    let (held, residuals) = match split.held {
        Some(held) => {
            let mut residuals = placed.residuals;
            shuffled.fold_into(&mut residuals, &design.global_part);
            design.global_part.add_to_held(&mut residuals, &profile.encoder, &held.table);
            (held, residuals)
        }
        None => {
            fitter.progress.phase(80, "measuring the error bars");
            let (held, residuals) = rehearse(run, fitter, &recipe, &fit.theta, placed.layout).await?;
            (recipe.study.rows.select(&held), residuals)
        }
    };
    // From here on, a row is there as often as its weight says.
    let (counted, known) = (resampled(&held.weights()), profile.encoder.observation.known_variance);
    let held = held.select(&counted);
    let mut residuals = Vec::from_iter(counted.iter().map(|&row| residuals[row].clone().with_known(known)));
    let (own, theta, held_units) = (Arc::clone(&recipe), fit.theta.clone(), held.unit_count());
    let measure = move || {
        let (widening, giveaway) = widen(&own, &theta, &held, &mut residuals)?;
        Ok((widening, giveaway, residuals))
    };
    let (widening, giveaway, residuals) = run.runner.compute(measure).await?;
    warn_of_giveaway(run.cautions, &profile.encoder, giveaway);
    let adaptation = Adaptation::Number { global_part: design.global_part.clone(), widening, held_units };
    let adapted = Adapted { profile, choice, adaptation };
    Ok(Trained { method: placed.method, fit, held_out: Some(residuals), adapted: Some(adapted) })
}

/// The fit of experts that are to leave the prediction to the global part.
async fn keep_idle(run: &Run<'_>, fitter: &mut Fitter<'_>, sample: &Sample) -> Result<Fit> {
    let all = sample.expert(0..sample.len())?;
    let square = root_mean_square(all.y().iter().copied()).powi(2);
    let noise = (square - run.profile.encoder.observation.known_variance).max(0.01 * square).sqrt().max(1e-4);
    let theta = audition::idle(run.options.kernel.unwrap_or(Kernel::SquaredExponential), all.dims(), noise)?;
    let objective = HeldExperts::new(run.likelihood, &[all.subset(&Vec::from_iter(0..all.rows().min(256)))])?;
    let stage = Stage {
        name: "idle",
        objective: &objective,
        tree: tree(run),
        iterations: 0,
        tolerance: 0.0,
        prior: Prior::None,
    };
    Ok(Fit { converged: true, ..fitter.fit(stage, &theta).await? })
}

/// Also gives any feature that gives the target away.
fn widen(
    recipe: &Recipe,
    theta: &Hyperparameters,
    held: &Values,
    residuals: &mut [Residual],
) -> Result<(Widening, Option<usize>)> {
    let explained = explained(recipe, theta, root_mean_square(residuals.iter().map(Residual::error)))?;
    let (study, giveaway) = (&recipe.study, giveaway(&recipe.study, &explained));
    let terms = study.columns.coarse_terms(&held.table, SCATTER_PIECES);
    Ok((Widening::measure(&study.encoder, explained, residuals, (&held.table, &held.units), terms), giveaway))
}
