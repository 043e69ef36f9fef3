//! Cross-validates a small table on the driver. Each fold is scored as new rows are, by a global part and experts
//! that lack it, and where rows are few, by hyperparameters that were fitted without it.

use std::sync::Arc;

use dgp_math::internal::Neighbourhood;
use dgp_math::{Expert, Hyperparameters};
use dgp_tabular::Additive;

use super::audition::has_ample_rows;
use super::shuffled::Shuffled;
use super::study::{Design, Study, Transformed, Values, each};
use crate::Result;
use crate::features::{packed_points, with_notes};
use crate::methods::local::candidates::distance;
use crate::methods::local::solving::HeldOut;
use crate::methods::local::training::Layout;
use crate::methods::local::tune::{dividing, tree, without_copies};
use crate::model::{Residual, Role};
use crate::train::{Fitter, HeldExperts, Prior, Run, Sample, Stage, rows_schema};
use datafusion::arrow::array::{ArrayRef, Float64Array, Int64Array, RecordBatch};

const FOLDS: usize = 10;
/// With several experts each fold costs more, so the folds are fewer, and end once this many rows are predicted.
const FOLDS_OF_EXPERTS: usize = 6;
const ENOUGH_ROWS: usize = 2200;

/// How the model was made from the study.
pub(super) struct Recipe {
    pub(super) study: Arc<Study>,
    pub(super) targets: Arc<Transformed>,
    pub(super) role: Role,
    pub(super) design: Design,
    /// What the global part was fitted to, if not the targets.
    pub(super) partial: Option<Vec<f64>>,
}

struct Fold {
    held: Vec<usize>,
    rest: Vec<usize>,
    design: Design,
    /// All the rows, as the design without the fold makes them.
    all: Expert,
}

/// `all` the study's rows, as a sample whose points have `dims` inputs.
pub(super) fn in_order(all: &Expert, keys: &[i64], dims: usize) -> Result<Sample> {
    let notes = Vec::from_iter(all.noise().iter().map(|noise| [noise.weight, noise.known]));
    let (keys, y): (ArrayRef, _) =
        (Arc::new(Int64Array::from(keys.to_vec())), Float64Array::from(all.y().to_vec()));
    let columns = vec![keys, packed_points(&with_notes(all.x().to_vec(), &notes), all.rows())?, Arc::new(y)];
    Ok(Sample::new(RecordBatch::try_new(rows_schema(), columns)?, dims))
}

/// Each cell's expert, in parts, on the `rest` of `all` the rows, which have these `keys`.
pub(super) fn cell_experts(
    all: &Expert,
    keys: &[i64],
    rest: &[usize],
    layout: &Layout,
) -> Result<Vec<Vec<Expert>>> {
    let Layout { router, cells_a_row, sample_distant, size, .. } = layout;
    let mut cells: Vec<_> = (0..router.cells()).map(|_| Neighbourhood::default()).collect();
    // With the fold's share of the rows gone, these reach as far as the model's experts do.
    let capacity = (size.capacity as usize * rest.len()).div_ceil(all.rows()).max(1);
    cells.iter_mut().for_each(|cell| cell.configure(capacity, 0));
    let mut point = Vec::new();
    for &row in rest {
        point.clear();
        all.write_point(row, &mut point);
        for (rank, near) in router.nearest(&point, *cells_a_row).into_iter().enumerate() {
            let distance = distance(router, (keys[row], &point), near.cell, rank == 0, *sample_distant);
            cells[near.cell].consider(&point, all.y()[row], distance, keys[row])?;
        }
    }
    let with_noise = |part: Expert| {
        if all.noise().is_empty() || part.rows() == 0 { Ok(part) } else { Ok(part.weighed()?) }
    };
    cells
        .into_iter()
        .map(|mut cell| Expert::read_all(&cell.pack())?.into_iter().map(with_noise).collect())
        .collect()
}

/// The first folds of the `rows`, until `enough` rows are held out, each as those rows and the rest.
pub(super) fn splits(
    run: &Run<'_>,
    rows: &Values,
    fits_one: bool,
    enough: usize,
) -> Vec<(Vec<usize>, Vec<usize>)> {
    let count = if fits_one { FOLDS } else { FOLDS_OF_EXPERTS }.min(rows.unit_count());
    let (mut splits, mut held) = (Vec::new(), 0);
    // Few groups measure less than their rows suggest, so all of them are needed.
    while splits.len() < count && (held < enough || run.options.group.is_some()) {
        splits.push(rows.split(splits.len(), count));
        held += splits[splits.len() - 1].0.len();
    }
    splits
}

impl Recipe {
    /// The study's rows as the experts get them, in an order that the seed has no part in.
    pub(super) fn in_order(&self, dims: usize) -> Result<Sample> {
        in_order(&self.design.expert(&self.study.rows, &self.targets.targets)?, &self.study.rows.keys, dims)
    }

    fn fold(&self, (held, rest): (Vec<usize>, Vec<usize>)) -> Result<Fold> {
        let Self { study, targets, role, design, partial } = self;
        let summary = match *role != Role::None || design.inputs.has_summary() {
            true => study.additive(&rest, &targets.calm, &targets.targets),
            false => Additive::default(),
        };
        let mut design = Design::new(&design.inputs.list, *role, &summary);
        if let Some(partial) = partial {
            design.refit(study, &rest, partial);
        }
        Ok(Fold { held, rest, all: design.expert(&study.rows, &targets.targets)?, design })
    }

    fn score(
        &self,
        fold: &Fold,
        theta: &Hyperparameters,
        layout: &Layout,
        [number, folds]: [usize; 2],
    ) -> Result<Vec<Residual>> {
        let (experts, is_solved) =
            (cell_experts(&fold.all, &self.study.rows.keys, &fold.rest, layout)?, !layout.size.fits_one);
        let (values, Design { inputs, global_part }) =
            (self.study.rows.table.select(fold.held.iter().copied()), &fold.design);
        let shuffled = Shuffled::new(&self.study, (inputs, theta), &values, [number, folds]);
        let queries = shuffled.queries(&fold.all.subset(&fold.held), inputs)?;
        let latent_rows = if number == 0 || !is_solved { values.rows } else { 0 };
        let held_out = HeldOut::new(queries, &layout.router, layout.constants, None, latent_rows);
        let solve = |cell: usize| held_out.solve(cell, &experts[cell], theta, None);
        let trials = if is_solved { each(experts.len(), solve) } else { vec![solve(0)] };
        let mut residuals = held_out.residuals(trials.into_iter().collect::<Result<_>>()?, theta)?;
        shuffled.fold_into(&mut residuals, global_part);
        // One expert is not solved, and scores with its full variance.
        for residual in residuals.iter_mut().filter(|_| !is_solved) {
            residual.belief.prediction = residual.for_latent.unwrap_or(residual.belief.prediction);
        }
        global_part.add_to_held(&mut residuals, &self.study.encoder, &values);
        Ok(residuals)
    }
}

/// Some of the study's rows by their numbers, and how each was predicted.
pub(super) async fn rehearse(
    run: &Run<'_>,
    fitter: &mut Fitter<'_>,
    recipe: &Arc<Recipe>,
    theta: &Hyperparameters,
    layout: Layout,
) -> Result<(Vec<usize>, Vec<Residual>)> {
    let (rows, fits_one) = (&recipe.study.rows, layout.size.fits_one);
    let splits = splits(run, rows, fits_one, ENOUGH_ROWS);
    let held = splits.iter().flat_map(|(held, _)| held).copied().collect();
    let own = Arc::clone(recipe);
    let folds = move || {
        each(splits.len(), |fold| own.fold(splits[fold].clone())).into_iter().collect::<Result<Vec<_>>>()
    };
    let folds = run.runner.compute(folds).await?;

    let mut thetas = vec![theta.clone(); folds.len()];
    let is_flattered =
        recipe.role != Role::Alone && !has_ample_rows(rows.table.rows, theta.length_scales().len());
    for (number, fold) in folds.iter().enumerate().filter(|_| is_flattered && run.iterations() > 0) {
        let patches = dividing(&fold.all.subset(&fold.rest), theta).into_iter().map(without_copies);
        let objective = HeldExperts::new(run.likelihood, &Vec::from_iter(patches))?;
        let name = format!("fold {}", number + 1);
        let stage = Stage {
            name: &name,
            objective: &objective,
            tree: tree(run),
            iterations: run.iterations(),
            tolerance: 1e-3,
            prior: Prior::Pooled,
        };
        if !fold.rest.is_empty() {
            thetas[number] = fitter.fit(stage, theta).await?.theta;
        }
    }
    let own = Arc::clone(recipe);
    let score = move || {
        let score = |fold: usize| own.score(&folds[fold], &thetas[fold], &layout, [fold, folds.len()]);
        let all = if fits_one { each(folds.len(), score) } else { (0..folds.len()).map(score).collect() };
        Ok(all.into_iter().collect::<Result<Vec<_>>>()?.into_iter().flatten().collect())
    };
    Ok((held, run.runner.compute(score).await?))
}
