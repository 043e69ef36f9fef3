//! Finds the kernel and hyperparameters of `local`, at a cost that does not grow with the table.
//!
//! Random experts give rough length scales. Those say which rows are neighbours, and patches of
//! neighbours, which are what the model's experts look like, then refine them.

mod kernels;
mod left_out;
mod patches;
mod short_scales;
mod steady;

use dgp_math::{Expert, Hyperparameters, Kernel};
pub(super) use kernels::usual_scale;
pub(super) use left_out::LeftOut;
pub(super) use patches::dividing;
use patches::same_neighbours;
pub(super) use short_scales::COARSE;
pub(super) use steady::without_copies;

use crate::Result;
use crate::train::{Fit, Fitter, HeldExperts, Objective, Prior, Run, Sample, Stage, Tree};

const RANDOM_EXPERTS: usize = 24;
const RANDOM_ROWS: usize = 256;
/// A loss of likelihood, in nats a row, that is less than another draw of patches would change it by.
const NEGLIGIBLE: f64 = 5e-3;
/// The most times in a row that patches are drawn again because the length scales have moved.
const MOST_ROUNDS: usize = 8;
/// In nats a row, which over all the patches is about one nat.
const TOLERANCE: f64 = 1e-4;

/// What is known before tuning.
pub(super) struct Tuning {
    pub(super) held_below: i64,
    pub(super) fits_one: bool,
    /// None for a plain model.
    pub(super) adapted: Option<Head>,
}

/// An adapted model's head start.
pub(super) struct Head {
    /// Rough hyperparameters, if candidates were tried.
    pub(super) guess: Option<Hyperparameters>,
    /// Whether the sample is a small table, all of whose rows are to be fitted.
    pub(super) is_small: bool,
}

/// A gain in nats a row that is well under what fitting so many hyperparameters to noise would gain.
pub(super) fn within_chance(experts: &[Expert]) -> f64 {
    let dims = experts.first().map_or(0, Expert::dims);
    (0.5 + dims as f64 / 12.0) / experts.iter().map(Expert::rows).sum::<usize>().max(500) as f64
}

/// The levels of the tree by which likelihoods are summed.
pub(super) fn tree<'a>(run: &Run<'a>) -> &'a [usize] {
    match &run.options.tree {
        Tree::Levels(levels) => levels.as_slice(),
        _ => &[],
    }
}

pub(super) async fn tune(
    run: &Run<'_>,
    fitter: &mut Fitter<'_>,
    sample: &Sample,
    tuning: Tuning,
) -> Result<Fit> {
    let (Tuning { held_below, fits_one, adapted }, most_iterations) = (tuning, run.iterations());
    let usable = (0..sample.len()).take_while(|&rank| sample.key(rank) >= held_below).count();
    let prior = if adapted.is_some() { Prior::Pooled } else { Prior::Weak };
    let (guess, is_small) = adapted.map_or((None, false), |head| (head.guess, head.is_small));
    let mut tuner = Tuner {
        run,
        fitter,
        sample,
        usable,
        held_below,
        fits_one,
        is_small,
        prior,
        most_iterations,
        rounds: 0,
    };
    let kernels = run.kernels(true);
    let mut theta = run.start_with(if kernels.len() > 1 { Kernel::Matern32 } else { kernels[0] })?;

    let cold = run.start.is_none() && most_iterations > 0;
    if let Some(guess) = guess {
        theta = guess;
    } else if cold {
        tuner.fitter.progress.phase(10, "fitting a sample");
        let random = tuner.random_experts(RANDOM_EXPERTS, RANDOM_ROWS)?;
        theta = tuner.fit("sample", &random, &theta, 2e-3, true).await?.theta;
    }
    let mut patches = tuner.patches(&theta).await?;
    if cold {
        tuner.fitter.progress.phase(20, "refining on neighbours");
        theta = tuner.settle(&mut patches, theta, !fits_one).await?;
        if let Some(shorter) = tuner.try_short_scales(&patches, &theta).await? {
            patches = tuner.patches(&shorter).await?;
            theta = tuner.settle(&mut patches, shorter, false).await?;
        }
    }
    if kernels.len() > 1 && most_iterations > 0 {
        tuner.fitter.progress.phase(30, "choosing the kernel");
        theta = tuner.choose_kernel(&patches, &theta, &kernels).await?;
        patches = tuner.patches(&theta).await?;
    }
    tuner.fitter.progress.phase(45, "refining on neighbours");
    if fits_one && patches.len() > 1 {
        patches = vec![without_copies(sample.expert(0..usable)?)];
    }
    let mut fit = tuner.refine(&patches, &theta, false).await?;
    if prior == Prior::Pooled && most_iterations > 0 {
        fit = tuner.steady(&mut patches, fit).await?;
    }
    if fit.theta.kernel() == Kernel::Matern12 && !fits_one && most_iterations > 0 {
        return tuner.lengthen(&patches, fit).await;
    }
    Ok(fit)
}

struct Tuner<'a, 'b> {
    run: &'a Run<'a>,
    fitter: &'a mut Fitter<'b>,
    sample: &'a Sample,
    /// How many of the sample's first rows are not held out.
    usable: usize,
    held_below: i64,
    fits_one: bool,
    is_small: bool,
    prior: Prior,
    most_iterations: u64,
    /// How many times the hyperparameters have been refined on patches.
    rounds: usize,
}

impl<'a> Tuner<'a, '_> {
    fn stage<'s>(&self, name: &'s str, objective: &'s dyn Objective, tolerance: f64) -> Stage<'s>
    where
        'a: 's,
    {
        Stage {
            name,
            objective,
            tree: tree(self.run),
            iterations: self.most_iterations,
            tolerance,
            prior: self.prior,
        }
    }

    async fn fit(
        &mut self,
        name: &str,
        experts: &[Expert],
        start: &Hyperparameters,
        tolerance: f64,
        probe: bool,
    ) -> Result<Fit> {
        let objective = HeldExperts::new(self.run.likelihood, experts)?;
        let least = if self.prior == Prior::Pooled { within_chance(experts) } else { 0.0 };
        let stage = self.stage(name, &objective, tolerance.max(least));
        let start = if probe { self.fitter.probe(stage, start.clone()).await? } else { start.clone() };
        self.fitter.fit(stage, &start).await
    }

    async fn refine(&mut self, patches: &[Expert], start: &Hyperparameters, probe: bool) -> Result<Fit> {
        self.rounds += 1;
        self.fit(&format!("refine {}", self.rounds), patches, start, TOLERANCE, probe).await
    }

    /// Refines on `patches`, and draws them again, until the length scales agree with those that drew them.
    async fn settle(
        &mut self,
        patches: &mut Vec<Expert>,
        mut theta: Hyperparameters,
        probe: bool,
    ) -> Result<Hyperparameters> {
        for round in 0..MOST_ROUNDS {
            let refined = self.refine(patches, &theta, probe && round == 0).await?;
            // On a plateau the scales creep on from round to round, and the likelihood with them.
            let settled = patches.len() == 1
                // A small table's patches hold all its rows, however they are drawn.
                || self.is_small && (round > 0 || refined.gain < 4.0 * NEGLIGIBLE)
                || refined.gain < 0.5 * NEGLIGIBLE && same_neighbours(patches, &theta, &refined.theta);
            theta = refined.theta;
            if settled {
                break;
            }
            *patches = self.patches(&theta).await?;
        }
        Ok(theta)
    }
}
