//! Cross-validates a small table of classes or counts on the driver, scoring each fold as new rows are scored.

use std::sync::Arc;

use dgp_math::{Expert, Hyperparameters};
use dgp_tabular::{Generalised, HeldRow, Input};

use super::super::audition::has_ample_rows;
use super::super::rehearsal::{cell_experts, splits};
use super::super::shuffled::Shuffled;
use super::super::study::each;
use super::problem::Problem;
use super::search::{PROBLEMS, fit, patches};
use crate::Result;
use crate::methods::local::solving::HeldOut;
use crate::methods::local::training::Layout;
use crate::model::Role;
use crate::train::{Fitter, Run};

/// The folds end once they have predicted this many rows times latent functions, but no fewer rows than the next.
const ENOUGH: usize = 3000;
const FEWEST_ROWS: usize = 2000;
/// Of the search that takes a fold's part out of the hyperparameters.
const STEPS: u64 = 3;

/// How the model was made from the study.
pub(super) struct Recipe {
    pub(super) problem: Arc<Problem>,
    pub(super) fits: Vec<Generalised>,
    pub(super) inputs: Vec<Input>,
    pub(super) role: Role,
    pub(super) theta: Hyperparameters,
    /// The study as those were fitted to it.
    pub(super) tuned_on: Expert,
}

pub(super) async fn cross_validate(
    run: &Run<'_>,
    fitter: &mut Fitter<'_>,
    recipe: &Arc<Recipe>,
    layout: Layout,
) -> Result<Vec<HeldRow>> {
    let (rows, own) = (&recipe.problem.study.rows, Arc::clone(recipe));
    let enough = (ENOUGH / recipe.problem.functions()).max(FEWEST_ROWS);
    let (held, rests): (Vec<_>, Vec<_>) = splits(run, rows, layout.size.fits_one, enough).into_iter().unzip();
    let encode = move || {
        let fold = |(fits, rest): (Vec<Generalised>, Vec<usize>)| {
            let design = own.problem.design(&own.inputs, own.role, &fits);
            Ok((design.expert(&own.problem.study.rows)?, design, rest))
        };
        own.problem.fit(&rests, Some(&own.fits)).into_iter().zip(rests).map(fold).collect::<Result<Vec<_>>>()
    };
    let folds = run.runner.compute(encode).await?;
    let mut thetas = vec![recipe.theta.clone(); folds.len()];
    if !has_ample_rows(rows.table.rows, recipe.inputs.len()) && run.iterations() > 0 {
        for (number, (.., rest)) in folds.iter().enumerate().filter(|(_, (.., rest))| !rest.is_empty()) {
            let some = patches(&recipe.tuned_on.subset(rest), &recipe.theta, PROBLEMS[1])?;
            thetas[number] =
                fit(run, fitter, &format!("fold {}", number + 1), &some, &recipe.theta, STEPS).await?.theta;
        }
    }
    let own = Arc::clone(recipe);
    let score = move || {
        let rows = &own.problem.study.rows;
        let score = |fold: usize| -> Result<Vec<HeldRow>> {
            let ((all, design, rest), theta) = (&folds[fold], &thetas[fold]);
            let experts = cell_experts(all, &rows.keys, rest, &layout)?;
            let values = rows.select(&held[fold]);
            let shuffled = Shuffled::new(
                &own.problem.study,
                (&design.inputs, theta),
                &values.table,
                [fold, folds.len()],
            );
            let queries =
                shuffled.queries(&all.subset(&held[fold]).with_inputs(design.dims()), &design.inputs)?;
            let held_out = HeldOut::new(queries, &layout.router, layout.constants, layout.modes, 0);
            let trials = each(experts.len(), |cell| held_out.solve(cell, &experts[cell], theta, None));
            let residuals = held_out.residuals(trials.into_iter().collect::<Result<_>>()?, theta)?;
            Ok(design.shuffled_rows(&values, &shuffled, residuals))
        };
        let all = if layout.size.fits_one {
            each(folds.len(), score)
        } else {
            (0..folds.len()).map(score).collect()
        };
        Ok(all.into_iter().collect::<Result<Vec<_>>>()?.concat())
    };
    run.runner.compute(score).await
}
