//! What the paper's methods and their baselines have in common: experts that are random subsets of the rows.

use std::collections::BTreeMap;

use datafusion::logical_expr::{ident, lit};
use dgp_math::internal::working_bytes;
use dgp_math::{Hyperparameters, Kernel, Rule};

use crate::dataflow::{Call, Flow, Runner};
use crate::model::{ExpertFiles, ExpertWriter, StoredMethod};
use crate::predict::{Scorer, Stages};
use crate::storage::Location;
use crate::train::Prior;
use crate::train::{Fit, Fitter, Objective, Run, Stage, StoredExperts, TrainOptions, Trained, Tree};
use crate::{Error, Result};

pub(super) const EXPERT_ROWS: u64 = 512;
/// In nats a row.
const TOLERANCE: f64 = 1e-5;

/// How many experts there are, and how many rows each has on average.
#[derive(Clone, Copy)]
pub(super) struct Layout {
    pub(super) experts: u64,
    pub(super) expert_rows: u64,
}

fn experts_asked(options: &TrainOptions, rows: u64) -> Result<Option<u64>> {
    match options.experts {
        Some(experts) if experts > rows => Err(Error::input(format!(
            "--experts {experts} is more than the table's {rows} rows; ask for fewer"
        ))),
        experts => Ok(experts),
    }
}

/// The size of one subset of the rows, as the options give it.
pub(super) fn subset_rows(options: &TrainOptions, rows: u64, usual: u64) -> Result<u64> {
    let by_count = experts_asked(options, rows)?.map(|experts| rows / experts);
    Ok(options.expert_rows.or(by_count).unwrap_or(usual).min(rows))
}

/// The memory for `threads` experts at once.
pub(super) fn expert_bytes(rows: u64, threads: usize) -> f64 {
    working_bytes(rows, threads, true)
}

impl Layout {
    /// Each row in one expert.
    pub(super) fn of_all_rows(options: &TrainOptions, rows: u64) -> Result<Self> {
        let by_size = options.expert_rows.map(|size| rows.div_ceil(size));
        let asked = experts_asked(options, rows)?.or(by_size).or(options.tree_leaves());
        let experts = asked.unwrap_or(rows.div_ceil(EXPERT_ROWS)).min(rows);
        options.check_tree(experts)?;
        Ok(Self { experts, expert_rows: rows.div_ceil(experts) })
    }

    /// `bytes` is the memory for experts of some rows on some threads.
    pub(super) fn within_memory(
        self,
        options: &TrainOptions,
        runner: &Runner,
        bytes: fn(u64, usize) -> f64,
    ) -> Result<Self> {
        let needed = bytes(self.expert_rows, runner.engine.threads().min(self.experts as usize));
        let limit = runner.engine.memory_limit() as f64;
        if needed > limit {
            return Err(Error::input(format!(
                "an expert of {} rows is too large: `{}` would need {:.1} GB of memory, and the limit is {:.1} GB; \
                 use the default method, smaller experts (--expert-rows), or raise --memory-limit",
                self.expert_rows,
                options.method,
                needed / 1e9,
                limit / 1e9
            )));
        }
        Ok(self)
    }

    /// Assigns the rows with keys from `lowest_key` to experts, and writes those.
    pub(super) async fn pack(self, run: &Run<'_>, folder: &Location, lowest_key: i64) -> Result<ExpertFiles> {
        let Run { runner, rows, .. } = *run;
        let assigned = (rows.scan(runner).await?.filter(ident("key").gt_eq(lit(lowest_key)))?).select(&[
            ("expert_id", ident("key") % lit(self.experts as i64)),
            ("point", ident("point")),
            ("y", ident("y")),
        ])?;
        let call = Call::gp("expert", "gp_pack", vec![ident("point"), ident("y")]);
        let mut writer =
            ExpertWriter::new(runner, folder, self.experts as usize, rows.packed_bytes(self.expert_rows), 1);
        writer.write(assigned, call, Ok).await?;
        writer.finish().await
    }

    /// Packs the experts into the model, and maximises the sum of their likelihoods.
    pub(super) async fn train(
        self,
        run: &Run<'_>,
        fitter: &mut Fitter<'_>,
        lowest_key: i64,
    ) -> Result<Trained> {
        fitter.progress.phase(10, "packing the experts");
        let experts = self.pack(run, run.folder, lowest_key).await?;
        let bytes = run.rows.packed_bytes(self.experts * self.expert_rows);
        let objective =
            StoredExperts::new(run.runner, run.likelihood, run.folder, experts.clone(), bytes).await?;
        self.fit(run, fitter, &objective, experts).await
    }

    /// Chooses the tree and maximises `objective`, for a model that stores `experts`.
    pub(super) async fn fit(
        self,
        run: &Run<'_>,
        fitter: &mut Fitter<'_>,
        objective: &dyn Objective,
        experts: ExpertFiles,
    ) -> Result<Trained> {
        fitter.progress.phase(20, "fitting");
        let tree = match &run.options.tree {
            Tree::Flat => vec![self.experts as usize],
            Tree::Levels(levels) => levels.clone(),
            Tree::Auto => {
                fastest_tree(
                    run.runner,
                    objective,
                    self.experts as usize,
                    &run.start_with(run.kernels(false)[0])?,
                )
                .await?
            }
        };
        let stage = Stage {
            name: "fit",
            objective,
            tree: &tree,
            iterations: run.iterations(),
            tolerance: TOLERANCE,
            prior: Prior::None,
        };
        let fit = fit_each_kernel(run, fitter, stage).await?;
        let method = StoredMethod {
            name: run.options.method.into(),
            experts,
            expert_rows: self.expert_rows,
            tree,
            files: BTreeMap::new(),
            constants: serde_json::Value::Null,
        };
        Ok(Trained { method, fit, held_out: None, adapted: None })
    }
}

/// Every expert scores every row, and they are combined by `rule` unless the caller chose another.
pub(super) fn score(scorer: &Scorer, points: Flow, rule: Rule) -> Result<Flow> {
    let rule = scorer.combine.unwrap_or(rule);
    let arguments = vec![ident("expert"), ident("block"), scorer.packed_kernel()?, lit(rule.name())];
    Stages::new(scorer, Call::gp("sums", "gp_predict", arguments), rule).by_all_experts(points)
}

/// The likeliest fit among the kernels that are allowed.
async fn fit_each_kernel(run: &Run<'_>, fitter: &mut Fitter<'_>, stage: Stage<'_>) -> Result<Fit> {
    let mut best = fit_kernel(run, fitter, stage, run.kernels(false)[0]).await?;
    for &kernel in &run.kernels(false)[1..] {
        let fit = fit_kernel(run, fitter, Stage { name: &format!("fit {}", kernel.name()), ..stage }, kernel)
            .await?;
        if fit.cost < best.cost {
            best = fit;
        }
    }
    Ok(best)
}

async fn fit_kernel(run: &Run<'_>, fitter: &mut Fitter<'_>, stage: Stage<'_>, kernel: Kernel) -> Result<Fit> {
    let mut start = run.start_with(kernel)?;
    if run.start.is_none() {
        start = fitter.probe(stage, start).await?;
    }
    fitter.fit(stage, &start).await
}

/// Times one gradient on trees of one, two and three levels. All give the same sums.
async fn fastest_tree(
    runner: &Runner,
    objective: &dyn Objective,
    experts: usize,
    theta: &Hyperparameters,
) -> Result<Vec<usize>> {
    let mut fastest = (std::time::Duration::MAX, vec![experts]);
    // The first query also warms the caches, so the flat tree is timed twice.
    for levels in [1, 2, 3, 1].into_iter().filter(|&levels| experts >> levels > 1) {
        let tree = vec![
            (1..).find(|fan_out: &usize| fan_out.pow(levels) >= experts).unwrap_or(experts);
            levels as usize
        ];
        let start = std::time::Instant::now();
        objective.evaluate(runner, &tree, theta).await?;
        fastest = fastest.min((start.elapsed(), tree));
    }
    Ok(fastest.1)
}
