//! Finds the neighbourhoods in which candidates are tried, by rough fits of the plain model.

use std::sync::Arc;

use dgp_math::{Expert, Hyperparameters, Kernel};
use dgp_tabular::{Table, likest_plane, mean, neighbourhoods, root_mean_square};

use super::audition::has_ample_rows;
use super::left_out::left_out;
use crate::Result;
use crate::methods::local::tune::{COARSE, tree, within_chance, without_copies};
use crate::train::{Fit, Fitter, HeldExperts, Prior, Run, Stage, spacing, usual_start};

const MOST_ROWS: usize = 4096;
/// Of the neighbourhoods in which rows are predicted: where those can hold all the rows, and otherwise.
const BLOCK_ROWS: [usize; 2] = [1024, 512];
pub(super) const PATCH_ROWS: usize = 256;
const TOLERANCE: f64 = 2e-3;
const MOST_ITERATIONS: u64 = 15;
/// Blocks are drawn again, at most so often, until a fit on them gains less than the next in nats a row.
const MOST_ROUNDS: usize = 4;
const SETTLED: f64 = 0.03;
/// A map is sought in this many rows, and among the pairs of this many inputs.
const MAPPED_ROWS: usize = 8192;
const MAPPED_INPUTS: usize = 16;
/// In standard errors, the correlation of neighbours' errors that makes a plane worth a try.
const SIGNIFICANT: f64 = 4.0;
/// The length scale that is tried for a map, in its coordinates' deviations.
const MAP_SCALE: f64 = 0.25;

/// A quick fit to `patches`.
pub(super) async fn fit(
    run: &Run<'_>,
    fitter: &mut Fitter<'_>,
    name: &str,
    patches: Vec<Expert>,
    start: Hyperparameters,
    probe: bool,
) -> Result<Fit> {
    let patches = Vec::from_iter(patches.into_iter().map(without_copies));
    let objective = HeldExperts::new(run.likelihood, &patches)?;
    let iterations = run.iterations().min(MOST_ITERATIONS);
    let stage = Stage {
        name,
        objective: &objective,
        tree: tree(run),
        iterations,
        tolerance: TOLERANCE.max(within_chance(&patches)),
        prior: Prior::Pooled,
    };
    let start = if probe { fitter.probe(stage, start).await? } else { start };
    fitter.fit(stage, &start).await
}

/// Neighbourhoods that hold all the rows, or some from all over the table.
fn draw_blocks(all: &Expert, theta: &Hyperparameters) -> Vec<Vec<usize>> {
    let is_sampled = all.rows() > MOST_ROWS;
    let block_rows = BLOCK_ROWS[usize::from(is_sampled)];
    let sets = neighbourhoods(all.x(), theta.length_scales(), (0..all.rows()).collect(), block_rows);
    let count = if is_sampled { (MOST_ROWS / sets[0].len()).clamp(1, sets.len()) } else { sets.len() };
    (0..count).map(|block| sets[(2 * block + 1) * sets.len() / (2 * count)].clone()).collect()
}

/// Where candidates are tried, and from what.
pub(super) struct Blocks {
    /// Rows' numbers.
    pub(super) sets: Vec<Vec<usize>>,
    pub(super) plain_start: Hyperparameters,
    /// For experts beside a global part, if those see a map best.
    pub(super) mapped_start: Option<Hyperparameters>,
}

/// `all` is the study as the plain model sees it, and `left` is what a global part leaves of its targets.
pub(super) async fn find_blocks(
    run: &Run<'_>,
    fitter: &mut Fitter<'_>,
    all: Expert,
    left: Vec<f64>,
    kernel: Kernel,
) -> Result<Blocks> {
    let all = Arc::new(all);
    fitter.spacing = spacing(&all).0;
    let random = Vec::from_iter(0..all.rows().min(MOST_ROWS / 2));
    let random =
        random.chunks(random.len().div_ceil(random.len().div_ceil(PATCH_ROWS))).map(|rows| all.subset(rows));
    let start = usual_start(kernel, &fitter.spacing, 1.0)?;
    let is_ample = has_ample_rows(all.rows().min(MOST_ROWS), all.dims());
    let mut theta = start.clone();
    if is_ample || all.rows() > BLOCK_ROWS[0] {
        theta = fit(run, fitter, "sample", random.collect(), theta, true).await?.theta;
    }
    let mut mapped_start = None;
    if is_ample && all.rows() > PATCH_ROWS {
        theta = settle(run, fitter, "neighbours", &all, theta).await?;
        (theta, mapped_start) = try_map(run, fitter, &all, left, theta).await?;
    }
    let sets = draw_blocks(&all, mapped_start.as_ref().unwrap_or(&theta));
    // Where rows are few, a start that has seen them all would flatter the plain model.
    Ok(Blocks { sets, plain_start: if is_ample { theta } else { start }, mapped_start })
}

/// Random rows lie too far apart to show a short scale, and blocks drawn by their fit would cut across it.
async fn settle(
    run: &Run<'_>,
    fitter: &mut Fitter<'_>,
    name: &str,
    all: &Expert,
    mut theta: Hyperparameters,
) -> Result<Hyperparameters> {
    for round in 1..=MOST_ROUNDS {
        let divide = |block| neighbourhoods(all.x(), theta.length_scales(), block, PATCH_ROWS);
        let sets: Vec<_> = draw_blocks(all, &theta).into_iter().flat_map(divide).collect();
        let patches = sets.iter().step_by(if sets.len() > 8 { 2 } else { 1 }).map(|rows| all.subset(rows));
        let name = format!("{name} {round}");
        let refined = fit(run, fitter, &name, patches.collect(), theta, false).await?;
        theta = refined.theta;
        if refined.gain < SETTLED {
            break;
        }
    }
    Ok(theta)
}

/// Two inputs may matter together on a short scale, as a map's coordinates do. From long scales that looks like noise,
/// and hardly a gradient says otherwise. It shows in the errors of rows that are neighbours in their plane.
/// Gives the best hyperparameters for the plain model, and any still better for what the global part has `left`.
async fn try_map(
    run: &Run<'_>,
    fitter: &mut Fitter<'_>,
    all: &Arc<Expert>,
    left: Vec<f64>,
    theta: Hyperparameters,
) -> Result<(Hyperparameters, Option<Hyperparameters>)> {
    let mut scales = theta.length_scales().to_vec();
    let mut fine = Vec::from_iter(
        (0..all.dims()).filter(|&dim| 0.0 < fitter.spacing[dim] && fitter.spacing[dim] < COARSE),
    );
    fine.sort_by(|&a, &b| scales[a].total_cmp(&scales[b]));
    fine.truncate(MAPPED_INPUTS);
    if fine.len() < 2 {
        return Ok((theta, None));
    }
    let rows = all.rows().min(MAPPED_ROWS);
    let errors_of = async |all: &Arc<Expert>, theta: &Hyperparameters| -> Result<Vec<f64>> {
        let (all, theta) = (Arc::clone(all), theta.clone());
        let found = run.runner.compute(move || left_out(&all, (0..rows).collect(), &theta)).await?;
        Ok(found[..rows].iter().map(|(error, _)| *error).collect())
    };
    let errors = errors_of(all, &theta).await?;
    let points = Table { rows, width: all.dims(), cells: all.x()[..rows * all.dims()].to_vec() };
    let plane = likest_plane(&points, &fine, &errors);
    let Some((plane, _)) = plane.filter(|(_, likeness)| likeness * (rows as f64).sqrt() > SIGNIFICANT) else {
        return Ok((theta, None));
    };
    plane.into_iter().for_each(|dim| scales[dim] = MAP_SCALE.min(0.5 * scales[dim]));
    let loss = |errors: &[f64]| {
        root_mean_square(errors.iter().copied()) * mean(errors.iter().map(|error| error.abs()))
    };

    let start = Hyperparameters::new(theta.kernel(), scales.clone(), theta.signal_std(), theta.noise_std())?;
    let plain = settle(run, fitter, "map", all, start).await?;
    // Experts that follow a map have few rows left for the other features, so they may need the global part.
    let part = 0.7 * root_mean_square(left.iter().copied()).max(1e-3);
    let left = Arc::new(all.with_targets(left)?);
    let start = Hyperparameters::new(theta.kernel(), scales, part, part)?;
    let beside = settle(run, fitter, "map beside the global part", &left, start).await?;

    let [without, alone] = [loss(&errors), loss(&errors_of(all, &plain).await?)];
    let is_best = loss(&errors_of(&left, &beside).await?) < without.min(alone);
    Ok((if alone < without { plain } else { theta }, is_best.then_some(beside)))
}
