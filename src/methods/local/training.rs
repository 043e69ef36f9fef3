//! Tunes the kernel, places the cells, packs their experts, and predicts the rows that were held out.

use datafusion::logical_expr::{ident, lit};
use dgp_math::internal::{Combined, LARGE_ROWS, MOST_PARTS, Router};
use dgp_math::{Expert, Hyperparameters, Posterior};

use dgp_tabular::resampled;

use super::candidates::{self, FindCells, ListCandidates};
use super::scoring::{Constants, ROUTER, RouterFile};
use super::solving::{HeldOut, Modes, SolveExperts};
use super::tune::{Tuning, tune};
use crate::Result;
use crate::dataflow::{BatchFiles, Flow};
use crate::model::{Blob, ExpertWriter, Residual, StoredMethod};
use crate::train::{Fitter, Run, Sample, TrainOptions, Trained, packed};

pub(super) const MOST_EXPERT_ROWS: u64 = LARGE_ROWS as u64;
pub(super) const EXPERT_ROWS: u64 = 1024;
/// Laplace's method factorises an expert several times for each class.
const LAPLACE_ROWS: u64 = 512;
/// An expert holds this many times its own cell's rows. The overlap removes the seams.
const OVERLAP: u64 = 4;
/// For how many of its nearest cells a row is a candidate.
const CELLS_A_ROW: usize = 12;
/// The numbers that the driver's sample may hold; with the next constant it bounds the driver's memory.
const SAMPLE_NUMBERS: u64 = 1 << 23;
/// Past this many bytes of candidates the experts are made in several jobs, down to one copy of the table a job.
const JOB_BYTES: usize = 32 << 20;
const MOST_CELLS: u64 = 1 << 18;

/// The most rows in an expert.
pub(super) fn capacity(options: &TrainOptions, rows: u64, usual: u64) -> Result<u64> {
    let by_count = options.experts.map(|experts| (OVERLAP * rows.div_ceil(experts)).min(rows));
    let capacity = options.expert_rows.or(by_count).unwrap_or(usual);
    options.check_expert_rows(capacity, MOST_EXPERT_ROWS)?;
    Ok(capacity)
}

/// How many experts there are to be, and of how many rows.
#[derive(Clone, Copy)]
pub(super) struct Size {
    pub(super) capacity: u64,
    cells: u64,
    pub(super) fits_one: bool,
    /// The rows on which the cells are placed.
    pub(super) sampled: u64,
}

impl Size {
    pub(super) fn new(run: &Run<'_>, rows: u64, dims: usize) -> Result<Self> {
        let (options, is_laplace) = (run.options, run.likelihood.family().is_some() && rows > EXPERT_ROWS);
        let capacity = capacity(options, rows, if is_laplace { LAPLACE_ROWS } else { EXPERT_ROWS })?;
        let fits_one = rows <= capacity && options.experts.is_none_or(|experts| experts == 1);
        let most_sampled = SAMPLE_NUMBERS / ((dims + run.rows.notes) as u64).max(8);
        let cells = options.experts.unwrap_or((OVERLAP * rows).div_ceil(capacity));
        let cells = if fits_one { 1 } else { cells.min(MOST_CELLS).min(most_sampled / 4) };
        Ok(Self { capacity, cells, fits_one, sampled: (32 * cells).max(16_384).min(most_sampled) })
    }
}

/// Trains a plain model.
pub(super) async fn train(run: &Run<'_>, fitter: &mut Fitter<'_>) -> Result<Trained> {
    let Run { runner, rows, profile, .. } = *run;
    let size = Size::new(run, rows.count, rows.dims)?;
    let held_below = if size.fits_one { 0 } else { rows.span(held_rows(rows.count) as f64) };
    let sample = rows.sample(runner, size.sampled).await?;
    let tuning = Tuning { held_below, fits_one: size.fits_one, adapted: None };
    let fit = tune(run, fitter, &sample, tuning).await?;
    let held = rows.collect(runner, ident("key").lt(lit(held_below))).await?;
    let mut held = held.expert(0..held.len())?;
    let trial = Held { below: held_below, queries: held.clone(), rows: held.rows() };
    let Placed { method, mut residuals, .. } =
        place(run, fitter, size, &sample, &fit.theta, trial, None).await?;
    if size.fits_one {
        held = sample.expert(0..sample.len())?;
        residuals = left_out_residuals(&held, &fit.theta)?;
    }
    let weights =
        Vec::from_iter((0..held.rows()).map(|row| held.noise().get(row).map_or(1.0, |noise| noise.weight)));
    let known = profile.encoder.observation.known_variance;
    let residuals =
        resampled(&weights).into_iter().map(|row| residuals[row].clone().with_known(known)).collect();
    Ok(Trained { method, fit, held_out: Some(residuals), adapted: None })
}

/// The rows whose keys are `below` this are left out of the experts while the `queries` are predicted.
pub(super) struct Held {
    pub(super) below: i64,
    /// So many of those `rows`, and then any shuffled copies of them.
    pub(super) queries: Expert,
    pub(super) rows: usize,
}

/// The stored experts.
pub(super) struct Placed {
    pub(super) method: StoredMethod,
    pub(super) layout: Layout,
    /// Of the queries, in their order.
    pub(super) residuals: Vec<Residual>,
}

/// What decides each expert's rows, and how they score.
pub(super) struct Layout {
    pub(super) size: Size,
    pub(super) router: Router,
    pub(super) constants: Constants,
    pub(super) cells_a_row: usize,
    pub(super) sample_distant: bool,
    pub(super) modes: Option<Modes>,
}

pub(super) async fn place(
    run: &Run<'_>,
    fitter: &Fitter<'_>,
    size: Size,
    sample: &Sample,
    theta: &Hyperparameters,
    held: Held,
    modes: Option<Modes>,
) -> Result<Placed> {
    let (Run { runner, options, rows, folder, .. }, Size { capacity, cells, fits_one, .. }) = (*run, size);
    fitter.progress.phase(60, "placing the experts");
    let (points, scales) = (sample.inputs()?, theta.length_scales().to_vec());
    let router =
        runner.compute(move || Ok(Router::fit(points.x(), points.rows(), &scales, cells as usize))).await?;
    warn_of_sampled_cells(&router, sample, rows.count, capacity);
    let files = run.write_files([(ROUTER, router.to_bytes())]).await?;
    let file = RouterFile { folder: folder.clone(), file: files[ROUTER].clone() };
    let (cells, sample_distant) = (router.cells(), candidates::wants_distant_rows(&router, sample));
    let constants = Constants::new(sample_distant);
    let constants = modes.map_or(constants, |modes| constants.of_laplace(modes.functions));
    let scratch = runner.scratch();
    let held_file = Blob::write(runner.runtime(), &scratch, "held.bin", packed(&held.queries)).await?;
    let solve = SolveExperts {
        constants,
        modes,
        kernel: theta.into(),
        router: file.clone(),
        held_out: (scratch, held_file),
        latent_rows: held.rows,
    };

    let cells_a_row = cells_a_row(rows.count, cells as u64, capacity);
    let find_cells = async || rows.scan(runner).await?.step(FindCells { router: file.clone(), cells_a_row });
    let jobs = (rows.packed_bytes(rows.count) * cells_a_row).div_ceil(JOB_BYTES).min(cells_a_row);
    let mut writer = ExpertWriter::new(runner, folder, cells, rows.packed_bytes(capacity), jobs);
    let (jobs, mut routed, mut remarks) = (writer.jobs(), None, Vec::new());
    if jobs.len() > 1 {
        routed = Some(BatchFiles::write(runner, find_cells().await?).await?);
        rows.remove(runner).await?;
    }
    fitter.progress.phase(65, "solving the experts and measuring the error bars");
    for some in jobs {
        fitter.progress.step(format!("experts {} to {} of {cells}", some.start + 1, some.end));
        let flow = match &routed {
            Some(routed) => routed.scan(runner).await?,
            None => find_cells().await?,
        };
        let found =
            flow.step(ListCandidates { router: file.clone(), cells: some, keep_own: true, sample_distant })?;
        // One expert is an exact GP, which scoring can afford to factorise.
        let solve = |flow: Flow| {
            let flow = if modes.is_none() { candidates::weighed(flow, rows)? } else { flow };
            if fits_one && modes.is_none() { Ok(flow) } else { flow.step(solve.clone()) }
        };
        remarks.extend(writer.write(found, candidates::pack(capacity, held.below), solve).await?);
    }
    let experts = writer.finish().await?;
    let trials = remarks.iter().map(|remark| Ok(serde_json::from_str(remark)?)).collect::<Result<_>>()?;
    let residuals =
        HeldOut::new(held.queries, &router, constants, modes, held.rows).residuals(trials, theta)?;
    let method = StoredMethod {
        name: options.method.into(),
        experts,
        expert_rows: capacity.min(rows.count),
        tree: vec![cells],
        files,
        constants: serde_json::to_value(constants)?,
    };
    Ok(Placed {
        method,
        layout: Layout { size, router, constants, cells_a_row, sample_distant, modes },
        residuals,
    })
}

/// Cells that their own rows fill, as in the very largest tables, have little room for others.
fn cells_a_row(rows: u64, cells: u64, capacity: u64) -> usize {
    let room = (capacity * cells) as f64 / rows as f64;
    ((CELLS_A_ROW as f64 * room / OVERLAP as f64).ceil() as usize).clamp(2, CELLS_A_ROW)
}

fn warn_of_sampled_cells(router: &Router, sample: &Sample, rows: u64, capacity: u64) {
    let (looked_at, most) = (sample.len().min(16_384), capacity * MOST_PARTS as u64);
    let mut counts = vec![0u64; router.cells()];
    (0..looked_at).for_each(|rank| counts[router.nearest(sample.point(rank), 1)[0].cell] += 1);
    // A few sampled rows in one cell can be chance, however many rows each stands for.
    if counts.into_iter().any(|count| count >= 16 && count * rows > most * looked_at as u64) {
        log::warn!(
            "over {most} rows have nearly the same inputs, so the model keeps a random sample of those"
        );
    }
}

/// A tenth of the rows, or more of a small table. More would tell little more.
pub(super) fn held_rows(rows: u64) -> u64 {
    (rows / 10).clamp((rows / 5).min(500), 10_000)
}

/// A table that fits one expert needs to hold nothing out.
fn left_out_residuals(expert: &Expert, theta: &Hyperparameters) -> Result<Vec<Residual>> {
    let noise = theta.noise_std().powi(2);
    let errors = Posterior::leave_one_out(expert, theta)?;
    // The expert scales its variance by its mean squared score, so the residuals must be scaled alike.
    let scale = (errors.iter().map(|(error, variance)| error * error / variance).sum::<f64>() + 1.0)
        / (errors.len() + 1) as f64;
    let residual = |(row, (error, variance)): (usize, (f64, f64))| {
        let (target, own) =
            (expert.y()[row], expert.noise().get(row).map_or(noise, |own| own.variance(noise)));
        let latent = (variance - own).max(0.0);
        let unexplained = latent / theta.signal_std().powi(2);
        let prediction = Combined {
            mean: target - error,
            latent_variance: scale * latent,
            noise_variance: scale * noise,
            unexplained,
        };
        Residual::new(target, prediction, Some(prediction))
    };
    Ok(errors.into_iter().enumerate().map(residual).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn candidates_dwindle_as_cells_fill_with_their_own_rows() {
        let at_the_cap = |rows_a_cell: u64| cells_a_row(rows_a_cell * MOST_CELLS, MOST_CELLS, EXPERT_ROWS);
        assert_eq!([1, 256, 512, 1024, 100_000].map(at_the_cap), [CELLS_A_ROW, CELLS_A_ROW, 6, 3, 2]);
    }
}
