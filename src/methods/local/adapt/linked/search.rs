//! Tunes the kernel of classes or counts on patches of neighbours, and chooses among a few candidates by folds.

use std::sync::Arc;

use dgp_math::internal::Family;
use dgp_math::{Expert, Hyperparameters, Kernel};
use dgp_tabular::{Generalised, HeldRow, Input, neighbourhoods};

use super::super::study::{FOLDS, each};
use super::problem::{Lone, Problem, with_relative_weights};
use crate::Result;
use crate::methods::local::tune::{tree, usual_scale};
use crate::model::{Calibrated, Choice, Role};
use crate::train::{Fit, Fitter, HeldExperts, Prior, Run, Stage, spacing, usual_start};

const PATCH_ROWS: usize = 256;
/// Pairs of a patch and a latent function: for a candidate, and for the last fit.
pub(super) const PROBLEMS: [usize; 2] = [20, 48];
/// A class tunes the kernel on a patch if it has this share of the rows there.
const TELLING_SHARE: f64 = 0.04;
const BLOCK_ROWS: usize = 640;
/// Candidates are judged on at most this many rows times functions, but on no fewer rows than the next.
const MOST_JUDGED: usize = 10_000;
const FEWEST_JUDGED: usize = 2500;
/// In nats, what a search's next step must promise over all its patches.
const TOLERANCE: f64 = 1.0;
const MOST_QUICK_STEPS: u64 = 12;
/// In nats over the judged rows, what a candidate must gain on the best so far.
const MARGIN: f64 = 1.0;

/// A candidate, and how it did.
#[derive(Clone)]
pub(super) struct Tried {
    pub(super) choice: Choice,
    pub(super) inputs: Vec<Input>,
    pub(super) theta: Hyperparameters,
    /// The log loss of the judged rows, in all.
    loss: f64,
}

pub(super) struct Search<'a, 'b> {
    run: &'a Run<'a>,
    fitter: &'a mut Fitter<'b>,
    problem: Arc<Problem>,
    /// The global parts of the whole study, and then without each fold.
    all: Arc<[Generalised]>,
    without_fold: Arc<[Vec<Generalised>]>,
    /// The rows on which every candidate is judged.
    judged: Arc<[usize]>,
}

/// Up to `most` of the sets, from all over.
fn spread(sets: Vec<Vec<usize>>, most: usize) -> Vec<Vec<usize>> {
    let count = most.clamp(1, sets.len());
    (0..count).map(|at| sets[(2 * at + 1) * sets.len() / (2 * count)].clone()).collect()
}

/// About `most` experts of one latent function each, from `all` the rows, whose points have prior means.
pub(super) fn patches(all: &Expert, theta: &Hyperparameters, most: usize) -> Result<Vec<Expert>> {
    let dims = theta.length_scales().len();
    let (functions, scales) = (all.dims() - dims - 1, theta.length_scales());
    let size = if all.rows() <= 2 * PATCH_ROWS { 2 * PATCH_ROWS } else { PATCH_ROWS };
    let sets =
        spread(neighbourhoods(all.with_inputs(dims).x(), scales, (0..all.rows()).collect(), size), most);
    if functions == 1 {
        return Ok(sets.iter().map(|rows| all.subset(rows)).collect());
    }
    let mut patches = Vec::new();
    for (number, rows) in sets.iter().enumerate() {
        let (patch, mut counts) = (all.subset(rows), vec![0usize; functions]);
        patch.y().iter().for_each(|&class| counts[class as usize] += 1);
        let least = (TELLING_SHARE * rows.len() as f64).min(counts.iter().copied().max().unwrap_or(0) as f64);
        let classes = Vec::from_iter((0..functions).filter(|&class| counts[class] as f64 >= least));
        for &class in classes.iter().cycle().skip(number).take(classes.len().min(most.div_ceil(sets.len()))) {
            let x = patch
                .x()
                .chunks(all.dims())
                .flat_map(|point| point[..=dims].iter().chain([&point[dims + 1 + class]]));
            let y = patch.y().iter().map(|&y| Family::outcome(y, class, functions));
            patches.push(Expert::new(dims + 2, x.copied().collect(), y.collect())?);
        }
    }
    Ok(patches)
}

/// The best hyperparameters for the `patches`, in at most so many `steps`.
pub(super) async fn fit(
    run: &Run<'_>,
    fitter: &mut Fitter<'_>,
    name: &str,
    patches: &[Expert],
    start: &Hyperparameters,
    steps: u64,
) -> Result<Fit> {
    let objective = HeldExperts::new(run.likelihood, patches)?;
    let tolerance = TOLERANCE / patches.iter().map(Expert::rows).sum::<usize>().max(500) as f64;
    let stage = Stage {
        name,
        objective: &objective,
        tree: tree(run),
        iterations: run.iterations().min(steps),
        tolerance,
        prior: Prior::Pooled,
    };
    // Classes have no noise. At 1 its prior has nothing to pull on.
    let is_noiseless = run.likelihood.family() == Some(Family::Bernoulli);
    let with_noise = |theta: &Hyperparameters, noise: f64| {
        let noise = if is_noiseless { noise } else { theta.noise_std() };
        Hyperparameters::new(theta.kernel(), theta.length_scales().to_vec(), theta.signal_std(), noise)
    };
    let fit = fitter.fit(stage, &with_noise(start, 1.0)?).await?;
    Ok(Fit { theta: with_noise(&fit.theta, 0.0)?, ..fit })
}

impl<'a, 'b> Search<'a, 'b> {
    pub(super) async fn new(
        run: &'a Run<'a>,
        fitter: &'a mut Fitter<'b>,
        problem: &Arc<Problem>,
        all: &[Generalised],
    ) -> Result<Self> {
        let (own, all): (_, Arc<[_]>) = (Arc::clone(problem), all.into());
        let start = Arc::clone(&all);
        let fit = move || {
            let rests = Vec::from_iter((0..FOLDS).map(|fold| own.study.rows.split(fold, FOLDS).1));
            Ok(own.fit(&rests, Some(&start)))
        };
        let without_fold = run.runner.compute(fit).await?.into();
        Ok(Self { run, fitter, problem: Arc::clone(problem), all, without_fold, judged: [].into() })
    }

    /// The study, with prior means that have not seen their rows. Those that have would hide what is left to fit.
    async fn unseen(&self, inputs: &[Input], role: Role) -> Result<Expert> {
        let (problem, without_fold) = (Arc::clone(&self.problem), Arc::clone(&self.without_fold));
        let design = self.problem.design(inputs, role, &self.all);
        let encode = move || {
            let (rows, seen) = (&problem.study.rows, design.expert(&problem.study.rows)?);
            let parts =
                Vec::from_iter(without_fold.iter().map(|fits| problem.design(&[], role, fits).global_parts));
            let mut x = seen.x().to_vec();
            for (row, point) in x.chunks_mut(seen.dims()).enumerate().filter(|_| role != Role::None) {
                point[design.dims()..].copy_from_slice(
                    &parts[rows.units[row] % FOLDS].notes(rows.table.row(row), rows.notes[row]),
                );
            }
            Ok(Expert::new(seen.dims(), x, seen.y().to_vec())?)
        };
        self.run.runner.compute(encode).await
    }

    /// The log loss of the judged rows, each predicted by its block without its fold.
    async fn loss(&self, all: Expert, inputs: &[Input], role: Role, theta: &Hyperparameters) -> Result<f64> {
        let (problem, judged, theta) = (Arc::clone(&self.problem), self.judged.to_vec(), theta.clone());
        let designs = Vec::from_iter(self.without_fold.iter().map(|fits| problem.design(inputs, role, fits)));
        let judge = move || {
            let (rows, scales) = (&problem.study.rows, theta.length_scales());
            let blocks = neighbourhoods(all.with_inputs(scales.len()).x(), scales, judged, BLOCK_ROWS);
            let predict = |task: usize| -> Result<Vec<HeldRow>> {
                let (block, fold) = (&blocks[task / FOLDS], task % FOLDS);
                let (held, rest): (Vec<usize>, Vec<usize>) =
                    block.iter().partition(|&&row| rows.units[row] % FOLDS == fold);
                let (held, expert) = (
                    rows.select(&held),
                    Lone::new(problem.family, &designs[fold], &rows.select(&rest), &theta)?,
                );
                Ok(designs[fold].held_rows(&held, expert.predict(&held.table)?))
            };
            let held = with_relative_weights(
                each(blocks.len() * FOLDS, predict).into_iter().collect::<Result<Vec<_>>>()?.concat(),
            );
            let calibrated =
                Calibrated::measure(&problem.study.encoder.observation, rows.table.rows as u64, &held);
            let losses = held
                .iter()
                .map(|row| row.weight * calibrated.expected(&row.latent, row.exposure).loss(row.y));
            Ok(losses.sum())
        };
        self.run.runner.compute(judge).await
    }

    async fn try_out(&mut self, choice: Choice, kernel: Kernel, like: &Tried) -> Result<Tried> {
        let inputs = self.problem.inputs(choice, &self.all);
        let (all, usual) =
            (self.unseen(&inputs, choice.global_part).await?, 1.5 * (inputs.len() as f64).sqrt());
        // After a change of the global part's role, no scale may be so long that no gradient leads back.
        let is_same_role = choice.global_part == like.choice.global_part;
        let scale = |input| {
            let known = like
                .inputs
                .iter()
                .position(|known| known.is_like(input))
                .map_or(usual, |at| like.theta.length_scales()[at]);
            known.min(if is_same_role { f64::INFINITY } else { 2.0 * usual }) * usual_scale(kernel)
                / usual_scale(like.theta.kernel())
        };
        let signal = like.theta.signal_std().max(if is_same_role { 0.0 } else { 1.0 });
        let start =
            Hyperparameters::new(kernel, inputs.iter().map(scale).collect(), signal, like.theta.noise_std())?;
        let name = format!("try {}", [vec![kernel.name()], choice.in_words()].concat().join(", "));
        let some = patches(&all, &start, PROBLEMS[0])?;
        let theta = fit(self.run, self.fitter, &name, &some, &start, MOST_QUICK_STEPS).await?.theta;
        if self.judged.is_empty() {
            let (most, scales) =
                ((MOST_JUDGED / self.problem.functions()).max(FEWEST_JUDGED), theta.length_scales());
            let blocks = neighbourhoods(
                all.with_inputs(scales.len()).x(),
                scales,
                (0..all.rows()).collect(),
                BLOCK_ROWS,
            );
            self.judged = spread(blocks, most.div_ceil(BLOCK_ROWS)).concat().into();
        }
        let loss = self.loss(all, &inputs, choice.global_part, &theta).await?;
        log::debug!("{name} has a loss of {loss:.1}");
        Ok(Tried { choice, inputs, theta, loss })
    }

    /// Changes one thing at a time.
    pub(super) async fn choose(&mut self) -> Result<Tried> {
        let (richest, given) =
            (Choice { warped: true, global_part: Role::Whole, ..Choice::default() }, self.run.options.kernel);
        let inputs = self.problem.inputs(richest, &self.all);
        let can_warp = inputs != self.problem.inputs(Choice { warped: false, ..richest }, &self.all);
        let (richest, all) =
            (Choice { warped: can_warp, ..richest }, self.unseen(&inputs, Role::Whole).await?);
        let mut theta =
            usual_start(given.unwrap_or(Kernel::Matern32), &spacing(&all.with_inputs(inputs.len())).0, 1.0)?;
        if all.rows() > 2 * PATCH_ROWS {
            // Its length scales say which rows are neighbours.
            let some = patches(&all, &theta, PROBLEMS[0])?;
            theta = fit(self.run, self.fitter, "sample", &some, &theta, MOST_QUICK_STEPS / 2).await?.theta;
        }
        let start = Tried { choice: richest, inputs, theta, loss: f64::INFINITY };
        let mut best = self.try_out(richest, start.theta.kernel(), &start).await?;
        self.challenge(&mut best, |choice| choice.global_part = Role::None, None).await?;
        self.challenge(&mut best, |choice| choice.global_part = Role::Half, None).await?;
        if can_warp {
            self.challenge(&mut best, |choice| choice.warped = false, None).await?;
        }
        for kernel in [Kernel::Matern12, Kernel::SquaredExponential] {
            if given.is_none() && best.theta.kernel() == Kernel::Matern32 {
                self.challenge(&mut best, |_| (), Some(kernel)).await?;
            }
        }
        Ok(best)
    }

    async fn challenge(
        &mut self,
        best: &mut Tried,
        change: impl FnOnce(&mut Choice),
        kernel: Option<Kernel>,
    ) -> Result<()> {
        let mut choice = best.choice;
        change(&mut choice);
        let tried = self.try_out(choice, kernel.unwrap_or(best.theta.kernel()), best).await?;
        if tried.loss + MARGIN < best.loss {
            *best = tried;
        }
        Ok(())
    }

    /// The last fit, on more patches, with the rows that it was made on.
    pub(super) async fn refine(
        &mut self,
        inputs: &[Input],
        role: Role,
        start: &Hyperparameters,
    ) -> Result<(Fit, Expert)> {
        let all = self.unseen(inputs, role).await?;
        Ok((
            fit(self.run, self.fitter, "refine", &patches(&all, start, PROBLEMS[1])?, start, u64::MAX)
                .await?,
            all,
        ))
    }
}
