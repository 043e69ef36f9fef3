//! The paper's methods and its baselines, whose experts are random shares of the rows.

use datafusion::arrow::array::AsArray;
use datafusion::logical_expr::{ident, lit};
use dgp_math::internal::working_bytes;
use dgp_math::{Expert, Hyperparameters, Kernel};

use super::fit::{Fit, Fitter, Stage};
use super::objective::{Objective, SparseObjective, packed};
use super::options::Tree;
use super::rows::Rows;
use super::{Run, TrainOptions, Trained};
use crate::dataflow::{Call, Runner};
use crate::model::{Blob, ExpertFiles, ExpertReader, Method, Parts};
use crate::storage::Location;
use crate::{Error, Result};

const EXPERT_ROWS: u64 = 512;
const SUBSET_ROWS: u64 = 2048;
/// FITC reads the rows in chunks of this many.
const CHUNK_ROWS: u64 = 1024;
const TOLERANCE: f64 = 1e-5;

/// How many experts there are, and how many rows each has on average.
#[derive(Clone, Copy)]
pub(super) struct Layout {
    pub(super) experts: u64,
    expert_rows: u64,
}

impl Layout {
    /// Refuses, before anything large is made, what cannot work.
    pub(super) fn new(options: &TrainOptions, rows: u64, runner: &Runner) -> Result<Self> {
        if let Some(experts) = options.experts.filter(|&experts| experts > rows) {
            return Err(Error::input(format!(
                "--experts {experts} is more than the table's {rows} rows; ask for fewer"
            )));
        }
        let size = |usual: u64| {
            options.expert_rows.or(options.experts.map(|experts| rows / experts)).unwrap_or(usual).min(rows)
        };
        let layout = match options.method {
            Method::Exact => Self { experts: 1, expert_rows: rows },
            Method::Sod => Self { experts: 1, expert_rows: size(SUBSET_ROWS) },
            Method::Fitc => Self { experts: rows.div_ceil(CHUNK_ROWS), expert_rows: size(EXPERT_ROWS) },
            _ => {
                let by_size = options.expert_rows.map(|size| rows.div_ceil(size));
                let experts = options
                    .experts
                    .or(by_size)
                    .or(options.tree_leaves())
                    .unwrap_or(rows.div_ceil(EXPERT_ROWS))
                    .min(rows);
                options.check_tree(experts)?;
                Self { experts, expert_rows: rows.div_ceil(experts) }
            }
        };
        options.check_expert_rows(layout.expert_rows)?;
        let (threads, limit) =
            (runner.engine.threads().min(layout.experts as usize), runner.engine.memory_limit() as f64);
        let needed = match options.method {
            Method::Fitc => 64.0 * (threads + 1) as f64 * (layout.expert_rows as f64).powi(2),
            Method::Grbcm => working_bytes(2 * layout.expert_rows, threads, true),
            _ => working_bytes(layout.expert_rows, threads, true),
        };
        if needed > limit {
            return Err(Error::input(format!(
                "an expert of {} rows is too large: `{}` would need {:.1} GB of memory, and the limit is {:.1} GB; \
                 use the default method, smaller experts (--expert-rows), or raise --memory-limit",
                layout.expert_rows,
                options.method,
                needed / 1e9,
                limit / 1e9
            )));
        }
        Ok(layout)
    }
}

pub(super) async fn train(run: &Run<'_>, fitter: &mut Fitter<'_>, layout: Layout) -> Result<Trained> {
    let Run { runner, options, rows, folder, .. } = *run;
    fitter.progress.phase(10, "packing the experts");
    let objective = match options.method {
        Method::Fitc => {
            let (folder, sample) = (runner.scratch(), rows.sample(runner, layout.expert_rows).await?);
            let inducing = sample.expert(0..sample.len())?;
            let inducing_file =
                Blob::write(runner.runtime(), &folder, "inducing.bin", packed(&inducing)).await?;
            let chunks = pack(runner, rows, &folder, Layout { expert_rows: CHUNK_ROWS, ..layout }, 0).await?;
            Objective::Sparse(Box::new(SparseObjective { folder, chunks, inducing, inducing_file }))
        }
        method => {
            let mut lowest_key = 0;
            if method == Method::Sod {
                let subset = rows.sample(runner, layout.expert_rows).await?;
                lowest_key = subset.key(subset.len() - 1);
            }
            let files = pack(runner, rows, folder, layout, lowest_key).await?;
            Objective::stored(runner, folder, files, rows.packed_bytes(layout.experts * layout.expert_rows))
                .await?
        }
    };

    fitter.progress.phase(20, "fitting");
    // One or two rows say nothing about the hyperparameters.
    let iterations = if rows.count > 2 { options.max_iterations } else { 0 };
    let flat = [layout.experts as usize];
    let stage = Stage {
        name: "fit",
        objective: &objective,
        tree: &flat,
        iterations,
        tolerance: TOLERANCE,
        with_prior: false,
    };
    let tree = match &options.tree {
        Tree::Flat => flat.to_vec(),
        Tree::Levels(levels) => levels.clone(),
        Tree::Auto => fastest_tree(runner, &objective, flat[0], &run.start_with(run.kernels()[0])?).await?,
    };
    let fit = fit_each_kernel(run, fitter, Stage { tree: &tree, ..stage }).await?;

    let write = async |name: &str, bytes| Blob::write(runner.runtime(), folder, name, bytes).await;
    let (experts, shared) = match objective {
        Objective::Sparse(sparse) => {
            let statistics =
                write("statistics.bin", sparse.statistics(runner, &tree, &fit.theta).await?.to_bytes())
                    .await?;
            (
                ExpertFiles::none(runner, folder).await?,
                vec![statistics, write("inducing.bin", packed(&sparse.inducing)).await?],
            )
        }
        Objective::Stored { files, .. } if options.method == Method::Grbcm => {
            let first = ExpertReader::open(runner.engine.runtime().clone(), folder, &files)
                .await?
                .next(&mut (0..1))
                .await?;
            let shared =
                first.and_then(|first| Some(first.column(1).as_binary::<i64>().iter().next()??.to_vec()));
            (files, vec![write("shared.bin", shared.unwrap_or_else(|| packed(&Expert::default()))).await?])
        }
        Objective::Stored { files, .. } => (files, Vec::new()),
        Objective::Held(_) => unreachable!("these experts are stored"),
    };
    let parts = Parts {
        method: options.method,
        hyperparameters: (&fit.theta).into(),
        experts,
        expert_rows: layout.expert_rows,
        tree,
        shared,
    };
    Ok(Trained { parts, fit, calibration: None, metrics: None })
}

/// Assigns the rows with keys from `lowest_key` to experts, and writes those.
async fn pack(
    runner: &Runner,
    rows: &Rows,
    folder: &Location,
    layout: Layout,
    lowest_key: i64,
) -> Result<ExpertFiles> {
    let assigned = (rows.scan(runner).await?.filter(ident("key").gt_eq(lit(lowest_key)))?).select(&[
        ("expert_id", ident("key") % lit(layout.experts as i64)),
        ("point", ident("point")),
        ("y", ident("y")),
    ])?;
    let call = Call::gp("expert", "gp_pack", vec![ident("point"), ident("y")]);
    ExpertFiles::write(
        runner,
        folder,
        assigned,
        call,
        layout.experts as usize,
        rows.packed_bytes(layout.expert_rows),
    )
    .await
}

/// The likeliest fit among the kernels that are allowed.
async fn fit_each_kernel(run: &Run<'_>, fitter: &mut Fitter<'_>, stage: Stage<'_>) -> Result<Fit> {
    let mut best = fit_kernel(run, fitter, stage, run.kernels()[0]).await?;
    for &kernel in &run.kernels()[1..] {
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
    objective: &Objective,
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
