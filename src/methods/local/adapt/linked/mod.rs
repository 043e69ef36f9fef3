//! Trains a model of classes or counts: a global part for each latent function, experts that start from it by
//! Laplace's method, and a calibration of both on rows that neither saw.

mod folds;
mod problem;
mod search;

use std::sync::Arc;

use dgp_math::internal::Family;
use dgp_math::{Hyperparameters, Kernel};
use dgp_tabular::{Latent, Table};

use self::folds::{Recipe, cross_validate};
use self::problem::{Design, Lone, Problem, with_relative_weights};
use self::search::Search;
use super::explained::{Probes, giveaway, warn_of_giveaway};
use super::passes::{MakePoints, Noted};
use super::prepare::{FEWEST_UNITS, Split};
use super::rehearsal::in_order;
use super::shuffled::Shuffled;
use super::study::each;
use crate::Result;
use crate::features::Profile;
use crate::methods::local::solving::Modes;
use crate::methods::local::training::{Held, Size, place};
use crate::model::{Calibrated, Choice, Link};
use crate::train::{Adaptation, Adapted, Fit, Fitter, Run, Trained, spacing, usual_start};

/// The rows of `run` hold values.
pub(in crate::methods::local) async fn train(
    run: &Run<'_>,
    fitter: &mut Fitter<'_>,
    family: Family,
) -> Result<Trained> {
    let split = Split::new(run).await?;
    let is_textbook = run.options.hyperparameters.is_some()
        && run.options.max_iterations == 0
        && run.profile.encoder.observation.means.len() == 2
        && split.held.is_none()
        && Size::new(run, run.rows.count, run.rows.dims)?.fits_one;
    let (recipe, choice, fit) = prepare(run, fitter, &split, family, is_textbook).await?;
    let (recipe, value_rows) = (Arc::new(recipe), split.rows(run));
    let (design, study) =
        (recipe.problem.design(&recipe.inputs, recipe.role, &recipe.fits), &recipe.problem.study);
    let (profile, dims, functions) =
        (adapted_profile(run, &design), design.dims(), recipe.problem.functions());

    let make_points = MakePoints {
        dims: value_rows.dims,
        noted: Noted::of(&profile.encoder),
        inputs: design.inputs.clone(),
        targets: design.targets(),
        wrong: Vec::new(),
        seed: split.held.is_none().then_some(run.options.seed),
    };
    let rows = value_rows.rewrite(run.runner, make_points, value_rows.count, [dims, 1 + functions]).await?;
    let run = &Run { profile: &profile, rows: &rows, ..*run };
    let mut size = Size::new(run, rows.count, dims)?;
    size.fits_one &= split.held.is_none();
    let sample = match &split.held {
        Some(_) => rows.sample(run.runner, size.sampled).await?,
        None => in_order(&design.expert(&study.rows)?, &study.rows.keys, dims)?,
    };
    let held = split.held.clone().unwrap_or_else(|| study.rows.select(&[]));
    let shuffled = Shuffled::new(study, (&design.inputs, &fit.theta), &held.table, [0, 1]);
    let queries = shuffled.queries(&design.expert(&held)?.with_inputs(dims), &design.inputs)?;
    let trial = Held { below: split.held_below, queries, rows: held.table.rows };
    let modes = Some(Modes { family, functions, keeps_sites: is_textbook });
    let placed = place(run, fitter, size, &sample, &fit.theta, trial, modes).await?;
    let held = with_relative_weights(match &split.held {
        Some(held) => design.shuffled_rows(held, &shuffled, placed.residuals),
        None => {
            fitter.progress.phase(80, "calibrating");
            cross_validate(run, fitter, &recipe, placed.layout).await?
        }
    });

    let count = rows.count;
    let measure = move || {
        let (study, explained) = (&recipe.problem.study, explained(&recipe, &design)?);
        let calibration = if is_textbook {
            Calibrated::Not
        } else {
            Calibrated::measure(&study.encoder.observation, count, &held)
        };
        let giveaway = giveaway(study, &explained);
        Ok((Adaptation::Link(Link::new(design.global_parts, explained, &held, calibration), held), giveaway))
    };
    let (adaptation, giveaway) = run.runner.compute(measure).await?;
    warn_of_giveaway(run.cautions, &profile.encoder, giveaway);
    Ok(Trained {
        method: placed.method,
        fit,
        held_out: None,
        adapted: Some(Adapted { profile, choice, adaptation }),
    })
}

fn adapted_profile(run: &Run<'_>, design: &Design) -> Profile {
    let mut profile = run.profile.clone();
    profile.encoder.inputs = Some(design.inputs.clone());
    profile
}

/// All that comes before the experts.
async fn prepare(
    run: &Run<'_>,
    fitter: &mut Fitter<'_>,
    split: &Split,
    family: Family,
    is_textbook: bool,
) -> Result<(Recipe, Choice, Fit)> {
    let ((values, is_whole_table), encoder) = (split.studied(run), run.profile.encoder.clone());
    let is_plain = run.options.hyperparameters.is_some() || run.iterations() == 0 && run.kept.is_none();
    let learns = !is_plain && encoder.width() > 0;
    let chooses = learns && run.kept.is_none() && values.unit_count() >= FEWEST_UNITS;
    fitter.progress.phase(5, "fitting the global part");
    let study = move || {
        let problem = Problem::new(encoder, values, family, learns, is_textbook);
        let fits = problem.fit(&[(0..problem.study.rows.table.rows).collect()], None).swap_remove(0);
        Ok((Arc::new(problem), fits))
    };
    let (problem, mut fits) = run.runner.compute(study).await?;
    fitter.progress.phase(10, "choosing the model");
    let mut search = Search::new(run, fitter, &problem, &fits).await?;
    let (choice, inputs, start) = if chooses {
        let best = search.choose().await?;
        (best.choice, best.inputs, best.theta)
    } else {
        let choice = run.kept.unwrap_or_default();
        let inputs = problem.inputs(choice, &fits);
        let start = given_start(run, &problem, &problem.design(&inputs, choice.global_part, &fits))?;
        (choice, inputs, start)
    };
    let (fit, tuned_on) = search.refine(&inputs, choice.global_part, &start).await?;
    if !is_whole_table {
        fitter.progress.phase(50, "fitting the global part to all the rows");
        problem.fit_to_all(run, split.rows(run), split.held_below, &mut fits).await?;
    }
    Ok((
        Recipe { problem, fits, inputs, role: choice.global_part, theta: fit.theta.clone(), tuned_on },
        choice,
        fit,
    ))
}

fn given_start(run: &Run<'_>, problem: &Problem, design: &Design) -> Result<Hyperparameters> {
    match run.start {
        Some(given) => given.standardise(run.kernels(false)[0], &adapted_profile(run, design)),
        None => {
            let points = design.expert(&problem.study.rows)?.with_inputs(design.dims());
            usual_start(run.options.kernel.unwrap_or(Kernel::Matern32), &spacing(&points).0, 1.0)
        }
    }
}

/// For each feature, the mean square by which a latent value moves when it is missing. Each counts by its curvature,
/// since it matters little how far out a class is that has no chance.
fn explained(Recipe { problem, theta, .. }: &Recipe, design: &Design) -> Result<Vec<f64>> {
    let probes = Probes::new(&problem.study, &design.inputs, theta);
    let expert = Lone::new(problem.family, design, &problem.study.rows.select(&probes.of_expert), theta)?;
    let known = expert.predict(&probes.table)?;
    let latents = |table: &Table, said: &[(_, Vec<f64>)]| -> Vec<Latent> {
        table
            .each_row()
            .zip(said)
            .map(|(values, (first, further))| design.global_parts.latent(values, first, further))
            .collect()
    };
    let with = latents(&probes.table, &known);
    let of_feature = |feature: usize| {
        let (blank, is_probed) = probes.without(feature);
        let without = latents(&blank, &if is_probed { expert.predict(&blank)? } else { known.clone() });
        let (mut squares, mut total) = (0.0, 1e-300);
        for (old, new) in probes.with(feature).flat_map(|row| with[row].joint.iter().zip(&without[row].joint))
        {
            let weight = if problem.family == Family::Bernoulli {
                problem.family.site(0.0, *old).curvature
            } else {
                1.0
            };
            (squares, total) = (squares + weight * (new - old).powi(2), total + weight);
        }
        Ok(squares / total)
    };
    each(problem.study.encoder.features.len(), of_feature).into_iter().collect()
}
