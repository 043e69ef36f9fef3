//! Finds the kernel and hyperparameters of `local`, at a cost that does not grow with the table.
//!
//! Random experts give rough length scales. Those say which rows are neighbours, and blocks of
//! neighbours, which are what the model's experts look like, then refine them.

use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::Int64Type;
use datafusion::logical_expr::{ident, lit};
use dgp_math::internal::Router;
use dgp_math::{Expert, Hyperparameters, Kernel, Posterior};

use super::offer::{OfferRows, pack};
use crate::Result;
use crate::model::Blob;
use crate::train::fit::{Fit, Fitter, Stage};
use crate::train::objective::Objective;
use crate::train::options::Tree;
use crate::train::rows::Sample;
use crate::train::{Run, on_a_thread};

const RANDOM_EXPERTS: usize = 24;
const RANDOM_ROWS: usize = 256;
const BLOCKS: usize = 32;
const BLOCK_ROWS: usize = 384;
/// Random experts among the blocks, which keep the signal and the longest scales in view.
const RANDOM_BLOCKS: usize = 4;
/// A loss of likelihood, in nats a row, that is less than another draw of blocks would change it by.
const NEGLIGIBLE: f64 = 5e-3;

pub(super) async fn tune(
    run: &Run<'_>,
    fitter: &mut Fitter<'_>,
    sample: &Sample,
    held_below: i64,
    fits_one: bool,
) -> Result<Fit> {
    let tree = match &run.options.tree {
        Tree::Levels(levels) => levels.as_slice(),
        _ => &[],
    };
    let most_iterations = if run.rows.count > 2 { run.options.max_iterations } else { 0 };
    let usable = (0..sample.len()).take_while(|&rank| sample.key(rank) >= held_below).count();
    let mut tuner = Tuner { run, fitter, sample, usable, held_below, fits_one, tree, most_iterations };
    let kernels = run.kernels();
    let mut theta = run.start_with(if kernels.len() > 1 { Kernel::Matern32 } else { kernels[0] })?;

    if run.start.is_none() && most_iterations > 0 {
        tuner.fitter.progress.phase(10, "fitting a sample");
        let random = tuner.random_experts(RANDOM_EXPERTS, RANDOM_ROWS)?;
        theta = tuner.fit("sample", &random, &theta, 3e-3, true).await?.theta;
        tuner.fitter.progress.phase(20, "refining on neighbours");
        let blocks = tuner.blocks(&theta).await?;
        theta = tuner.fit("refine 1", &blocks, &theta, 2e-3, !fits_one).await?.theta;
    }
    let mut blocks = tuner.blocks(&theta).await?;
    if kernels.len() > 1 && most_iterations > 0 {
        tuner.fitter.progress.phase(30, "choosing the kernel");
        theta = tuner.choose_kernel(&blocks, &theta, &kernels).await?;
        blocks = tuner.blocks(&theta).await?;
    }
    tuner.fitter.progress.phase(45, "refining on neighbours");
    let fit = tuner.fit("refine 2", &blocks, &theta, 5e-4, false).await?;
    if fit.theta.kernel() == Kernel::Matern12 && !fits_one && most_iterations > 0 {
        return tuner.lengthen(&blocks, fit).await;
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
    tree: &'a [usize],
    most_iterations: u64,
}

impl<'a> Tuner<'a, '_> {
    fn stage<'s>(&self, name: &'s str, objective: &'s Objective, tolerance: f64) -> Stage<'s>
    where
        'a: 's,
    {
        Stage {
            name,
            objective,
            tree: self.tree,
            iterations: self.most_iterations,
            tolerance,
            with_prior: true,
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
        let objective = Objective::held(experts)?;
        let stage = self.stage(name, &objective, tolerance);
        let start = if probe { self.fitter.probe(stage, start.clone()).await? } else { start.clone() };
        self.fitter.fit(stage, &start).await
    }

    /// Under the roughest kernel, neighbours fix only the ratio of the signal's variance to the length
    /// scales. Scales that are too short pull every gap towards the mean, and long ones cost little, so
    /// this takes the longest that the likelihood hardly objects to.
    async fn lengthen(&mut self, blocks: &[Expert], fit: Fit) -> Result<Fit> {
        let objective = Objective::held(blocks)?;
        for factor in [4.0, 2.0] {
            let scales = fit.theta.length_scales().iter().map(|scale| scale * factor).collect();
            let theta = Hyperparameters::new(
                Kernel::Matern12,
                scales,
                fit.theta.signal_std() * f64::sqrt(factor),
                fit.theta.noise_std(),
            )?;
            let answer = self.fitter.evaluate(self.stage("lengthen", &objective, 0.0), &theta).await?;
            if answer.outcome.is_some_and(|(value, _)| -value / answer.rows < fit.cost + NEGLIGIBLE) {
                return Ok(Fit { theta, ..fit });
            }
        }
        Ok(fit)
    }

    fn random_experts(&self, most: usize, rows: usize) -> Result<Vec<Expert>> {
        let count = (self.usable / rows).clamp(1, most);
        (0..count).map(|expert| self.sample.expert((expert..self.usable).step_by(count).take(rows))).collect()
    }

    /// The nearest neighbours of some random rows, with a few random experts spread among them.
    async fn blocks(&self, theta: &Hyperparameters) -> Result<Vec<Expert>> {
        let Run { runner, rows, .. } = *self.run;
        if self.fits_one || self.usable <= BLOCK_ROWS {
            return Ok(vec![self.sample.expert(0..self.usable)?]);
        }
        let count = (rows.count as usize).div_ceil(BLOCK_ROWS).min(BLOCKS);
        let (seeds, folder) = (self.sample.expert(0..count)?, runner.scratch());
        let router = Router::fit(seeds.x(), count, theta.length_scales(), count);
        let router = Blob::write(runner.runtime(), &folder, "seeds.bin", router.to_bytes()).await?;
        // In a large table a row is near one seed at most.
        let offers = if rows.count > 100_000 { 1 } else { 3 };
        let flow = (rows.scan(runner).await?.filter(ident("key").gt_eq(lit(self.held_below)))?)
            .step(OfferRows { folder, router, offers, keep_own: false, scouts: false })?
            .group_by(&[("expert_id", ident("expert_id"))], &[pack(BLOCK_ROWS as u64, 0)])?;
        let found = runner.collect(flow).await?;
        let mut packed: Vec<_> = found
            .column(0)
            .as_primitive::<Int64Type>()
            .iter()
            .zip(found.column(1).as_binary::<i64>())
            .collect();
        packed.sort_unstable();
        let mut blocks = Vec::new();
        for bytes in packed.into_iter().filter_map(|(_, bytes)| bytes) {
            blocks.extend(Expert::read_all(bytes)?);
        }
        let random = (count * RANDOM_BLOCKS).div_ceil(BLOCKS);
        blocks.extend(self.random_experts(random, BLOCK_ROWS)?);
        Ok(blocks)
    }

    /// Fits each kernel briefly on a third of the blocks, and keeps the one that predicts best in all.
    async fn choose_kernel(
        &mut self,
        blocks: &[Expert],
        theta: &Hyperparameters,
        kernels: &[Kernel],
    ) -> Result<Hyperparameters> {
        let few: Vec<Expert> =
            blocks.iter().step_by(if blocks.len() > 12 { 3 } else { 1 }).cloned().collect();
        let mut best = (f64::INFINITY, theta.clone());
        // A smoother kernel may need noise where this one needs none, and from none no gradient leads there.
        let noise = theta.noise_std().max(0.3 * left_out_error(blocks, theta).await?);
        for &kernel in kernels {
            let factor = usual_scale(kernel) / usual_scale(theta.kernel());
            let scales = theta.length_scales().iter().map(|scale| scale * factor).collect();
            let start = Hyperparameters::new(kernel, scales, theta.signal_std(), noise)?;
            let fit = self.fit(&format!("kernel {}", kernel.name()), &few, &start, 5e-3, false).await?;
            // The likelihood judges the error bars too; the residuals judge the rows that were not fitted.
            let loss = fit.cost + left_out_error(blocks, &fit.theta).await?.ln();
            if loss < best.0 {
                best = (loss, fit.theta);
            }
        }
        Ok(best.1)
    }
}

/// A rougher kernel needs longer length scales to describe the same data.
fn usual_scale(kernel: Kernel) -> f64 {
    match kernel {
        Kernel::SquaredExponential => 0.4,
        Kernel::Matern52 => 0.65,
        Kernel::Matern12 => 3.0,
        _ => 1.0,
    }
}

/// The root mean squared leave-one-out error, as a geometric mean over the blocks.
async fn left_out_error(blocks: &[Expert], theta: &Hyperparameters) -> Result<f64> {
    let (blocks, theta) = (blocks.to_vec(), theta.clone());
    on_a_thread(move || {
        let (mut logs, mut rows) = (0.0, 0.0);
        for block in &blocks {
            let errors = Posterior::leave_one_out(block, &theta)?;
            let count = errors.len() as f64;
            logs += 0.5
                * count
                * (errors.iter().map(|(error, _)| error * error).sum::<f64>() / count + 1e-12).ln();
            rows += count;
        }
        Ok((logs / rows).exp())
    })
    .await
}
