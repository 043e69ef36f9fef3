//! Tries one candidate on the study, at a small part of the cost of training it. No row is predicted by a global
//! part, hyperparameters or an expert that has seen it.

use std::sync::Arc;

use dgp_math::{Expert, Hyperparameters, Kernel, Posterior, Prediction};
use dgp_tabular::{Input, mean, neighbourhoods, quantile, resampled, root_mean_square, run_means};

use super::blocks::{Blocks, PATCH_ROWS, find_blocks, fit};
use super::study::{Design, FOLDS, Study, Transformed, Values, each, picked};
use crate::Result;
use crate::features::{Power, Transform};
use crate::model::{Choice, Role};
use crate::train::{Fitter, Run};

/// With this many rows to a hyperparameter, fitting those flatters no row.
const AMPLE_ROWS: usize = 50;
const SMEAR_NODES: usize = 16;

pub(super) fn has_ample_rows(rows: usize, dims: usize) -> bool {
    rows >= AMPLE_ROWS * (dims + 2)
}

/// A candidate, and how it did.
#[derive(Clone)]
pub(super) struct Tried {
    pub(super) choice: Choice,
    pub(super) inputs: Vec<Input>,
    /// Those that predicted the even folds, and the odd ones.
    pub(super) thetas: [Hyperparameters; 2],
    /// About the logarithm of its errors' size in the target's units.
    pub(super) loss: f64,
}

/// The rows on which every candidate is tried.
pub(super) struct Audition {
    study: Arc<Study>,
    /// Their numbers in the study.
    rows: Vec<usize>,
    values: Values,
    /// Neighbourhoods, by position in `rows`.
    blocks: Vec<Vec<usize>>,
    kernel: Kernel,
}

impl Audition {
    /// Finds the neighbourhoods by a rough fit of the plain model, and gives starts: first, for that.
    pub(super) async fn new(
        run: &Run<'_>,
        fitter: &mut Fitter<'_>,
        study: &Arc<Study>,
        targets: &Transformed,
    ) -> Result<(Arc<Self>, Vec<Tried>)> {
        let choice = Choice { transform: targets.transform.power(), ..Choice::default() };
        let inputs = study.inputs(choice, &targets.summary);
        let all = Design::new(&inputs, Role::None, &targets.summary).expert(&study.rows, &targets.calm)?;
        let kernel = run.options.kernel.unwrap_or(Kernel::Matern32);
        let Values { table, units, .. } = &study.rows;
        let left =
            |row: usize| targets.calm[row] - targets.without_fold[units[row] % FOLDS].at(table.row(row));
        let Blocks { sets, plain_start, mapped_start } =
            find_blocks(run, fitter, all, (0..table.rows).map(left).collect(), kernel).await?;
        let (mut rows, mut blocks) = (Vec::new(), Vec::new());
        for set in sets {
            blocks.push(Vec::from_iter(rows.len()..rows.len() + set.len()));
            rows.extend(set);
        }
        let values = study.rows.select(&rows);
        let audition = Self { study: Arc::clone(study), rows, values, blocks, kernel };
        let untried = |(global_part, theta): (Role, Hyperparameters)| Tried {
            choice: Choice { global_part, ..choice },
            inputs: inputs.clone(),
            thetas: [theta.clone(), theta],
            loss: f64::INFINITY,
        };
        let starts =
            [(Role::None, plain_start)].into_iter().chain(mapped_start.map(|theta| (Role::Whole, theta)));
        Ok((Arc::new(audition), starts.map(untried).collect()))
    }

    fn fold(&self, position: usize) -> usize {
        self.study.rows.units[self.rows[position]] % FOLDS
    }

    /// The length scales of `like`. After a change of the global part's role, none so long that no gradient leads back.
    fn start(
        &self,
        (like, half): (&Tried, usize),
        choice: Choice,
        inputs: &[Input],
        spread: f64,
    ) -> Result<Hyperparameters> {
        let (usual, is_same_role) =
            (1.5 * (inputs.len() as f64).sqrt(), like.choice.global_part == choice.global_part);
        let theta = &like.thetas[half];
        let scale = |input| {
            let known = like.inputs.iter().position(|known| known.is_like(input));
            known.map_or(usual, |at| {
                theta.length_scales()[at].min(if is_same_role { f64::INFINITY } else { usual })
            })
        };
        let (signal, noise) = match is_same_role {
            true => (theta.signal_std(), theta.noise_std()),
            false => (0.7 * spread, (0.7 * spread).min(theta.noise_std())),
        };
        Ok(Hyperparameters::new(self.kernel, inputs.iter().map(scale).collect(), signal, noise)?)
    }

    /// Tries `choice`, starting from the hyperparameters of `like`. The global part is fitted to any `partial` targets.
    pub(super) async fn try_out(
        self: &Arc<Self>,
        run: &Run<'_>,
        fitter: &mut Fitter<'_>,
        targets: &Arc<Transformed>,
        choice: Choice,
        like: &Tried,
        partial: Option<Vec<f64>>,
    ) -> Result<Tried> {
        let (this, own) = (Arc::clone(self), Arc::clone(targets));
        let again = if partial.is_some() { ", refitted" } else { "" };
        let encode = move || {
            let (inputs, all) = (this.study.inputs(choice, &own.summary), picked(&own.targets, &this.rows));
            let by_fold = each(FOLDS, |fold| {
                let mut design = Design::new(&inputs, choice.global_part, &own.without_fold[fold]);
                if let Some(partial) = &partial {
                    design.refit(&this.study, &this.study.rows.split(fold, FOLDS).1, partial);
                }
                design.expert(&this.values, &all)
            });
            Ok((inputs, by_fold.into_iter().collect::<Result<Vec<_>>>()?))
        };
        let (inputs, by_fold) = run.runner.compute(encode).await?;
        let spread =
            root_mean_square((0..self.rows.len()).map(|at| by_fold[self.fold(at)].y()[at])).max(1e-3);
        let idle = idle(self.kernel, inputs.len(), spread)?;
        let mut thetas = [idle.clone(), idle];
        // The odd folds tune the hyperparameters that predict the even ones, and the reverse.
        for half in (0..2).filter(|_| choice.global_part != Role::Alone) {
            thetas[half] = if half == 1 && has_ample_rows(self.rows.len() / 2, inputs.len()) {
                thetas[0].clone()
            } else {
                let start = self.start((like, half), choice, &inputs, spread)?;
                let patches = self.patches(&by_fold[half], targets, half, &start)?;
                let name =
                    format!("try {}{again} {half}", [vec!["plain"], choice.in_words()].concat().join(", "));
                // The spacing by which shorter scales are probed is that of the plain inputs.
                let probe = like.loss.is_infinite() && inputs == like.inputs;
                fit(run, fitter, &name, patches, start, probe).await?.theta
            };
        }
        let (this, own, fitted) = (Arc::clone(self), Arc::clone(targets), thetas.clone());
        let loss = run.runner.compute(move || this.loss(&own, &by_fold, &fitted)).await?;
        log::debug!("{choice:?} has a loss of {loss:.4}");
        Ok(Tried { choice, inputs, thetas, loss })
    }

    /// Of the rows that are not in one `half` of the folds, with outliers cut back.
    fn patches(
        &self,
        all: &Expert,
        targets: &Transformed,
        half: usize,
        theta: &Hyperparameters,
    ) -> Result<Vec<Expert>> {
        let calm =
            self.rows.iter().zip(all.y()).map(|(&row, left)| left + targets.calm[row] - targets.targets[row]);
        let all = all.with_targets(calm.collect())?;
        let others = |block: &Vec<usize>| {
            let rows = block.iter().copied().filter(|&at| self.fold(at) % 2 != half).collect();
            neighbourhoods(all.x(), theta.length_scales(), rows, PATCH_ROWS + PATCH_ROWS / 8)
        };
        let mut sets: Vec<_> = self.blocks.iter().flat_map(others).collect();
        if sets.is_empty() {
            sets.push(self.blocks[0].iter().copied().take(PATCH_ROWS).collect());
        }
        Ok(sets.iter().map(|rows| all.subset(rows)).collect())
    }

    fn loss(&self, targets: &Transformed, by_fold: &[Expert], thetas: &[Hyperparameters]) -> Result<f64> {
        let known = self.study.encoder.observation.known_variance;
        let predict = |task: usize| -> Result<Vec<Guess>> {
            let (block, fold) = (&self.blocks[task / FOLDS], task % FOLDS);
            let (held, rest): (Vec<usize>, Vec<usize>) = block.iter().partition(|&&at| self.fold(at) == fold);
            let (queries, theta) = (by_fold[fold].subset(&held), &thetas[fold % 2]);
            let found =
                Posterior::new(&by_fold[fold].subset(&rest), theta)?.predict(queries.x(), held.len())?;
            let guess = |((&at, left), found): ((&usize, &f64), Prediction)| Guess {
                target: targets.targets[self.rows[at]],
                error: left - found.mean,
                std: (found.variance + theta.noise_std().powi(2) + known).sqrt(),
                trust: self.study.trusts[self.rows[at]],
            };
            Ok(held.iter().zip(queries.y()).zip(found).map(guess).collect())
        };
        let guesses = each(self.blocks.len() * FOLDS, predict).into_iter().collect::<Result<Vec<_>>>()?;
        let guesses = guesses.concat();
        let counted = resampled(&Vec::from_iter(guesses.iter().map(|guess| guess.trust)));
        Ok(loss(&targets.transform, &Vec::from_iter(counted.into_iter().map(|row| guesses[row]))))
    }
}

/// Hyperparameters under which the experts add a constant, and still tell which rows are far from all others.
pub(super) fn idle(kernel: Kernel, dims: usize, noise: f64) -> Result<Hyperparameters> {
    let scale = if kernel == Kernel::Matern12 { 300.0 } else { 30.0 } * (dims as f64).sqrt();
    Ok(Hyperparameters::new(kernel, vec![scale; dims], noise, noise)?)
}

/// One row's prediction, in the GP's units.
#[derive(Clone, Copy)]
struct Guess {
    target: f64,
    error: f64,
    std: f64,
    trust: f64,
}

/// Mostly the squared error. The absolute one steadies it, and the interval score speaks for the error bars.
fn loss(transform: &Transform, guesses: &[Guess]) -> f64 {
    let mut scores: Vec<f64> = guesses.iter().map(|guess| guess.error / guess.std).collect();
    scores.sort_unstable_by(f64::total_cmp);
    let smear = match transform.power() {
        Power::None => vec![0.0],
        _ => run_means(guesses.iter().map(|guess| guess.error).collect(), SMEAR_NODES),
    };
    let (unit, ends) = (transform.seen().spread(), [0.025, 0.975].map(|share| quantile(&scores, share)));
    let judge = |&Guess { target, error, std, .. }: &Guess| {
        let (at, actual) =
            (|step: f64| transform.invert(target - error + step) / unit, transform.invert(target) / unit);
        let [lower, upper] = ends.map(|score| at(score * std));
        (
            actual - mean(smear.iter().map(|&step| at(step))),
            upper - lower + 40.0 * (lower - actual).max(actual - upper).max(0.0),
        )
    };
    let (errors, intervals): (Vec<f64>, Vec<f64>) = guesses.iter().map(judge).unzip();
    let log = |size: f64| (size + 1e-12).ln();
    0.65 * log(root_mean_square(errors.iter().copied()))
        + 0.2 * log(mean(errors.iter().map(|error| error.abs())))
        + 0.15 * log(mean(intervals))
}
