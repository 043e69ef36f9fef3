//! Two uses of the study's leave-one-out errors: finding wrong rows, and fitting the global part beside the experts.

use dgp_math::{Expert, Hyperparameters};
use dgp_tabular::{fences, neighbourhoods, quantile};

use super::study::{Design, Study, Transformed};
use crate::Result;
use crate::methods::local::tune::LeftOut;

const REFITS: usize = 3;
/// With fewer rows to a column, what the experts take out is mostly noise.
const REFIT_ROWS: usize = 20;
/// How many times as large as any other a wrong row's standardised error is.
const GAP: f64 = 3.0;
/// No row is suspected unless its score is this many times that which a tenth of them exceed.
const SUSPECT: f64 = 6.0;
/// In the target's deviations. A smaller error spoils too little to lose a row for.
const LEAST_WRONG: f64 = 0.5;
const FEWEST_ROWS: usize = 50;
/// More outliers than one row in this many, or than the next, are kept.
const RARITY: usize = 300;
const MOST_WRONG: usize = 12;
const MOST_ROUNDS: usize = 4;

/// For each of `rows`, its error and that error's variance. Both are zero for the other rows.
pub(super) fn left_out(all: &Expert, rows: Vec<usize>, theta: &Hyperparameters) -> Result<Vec<(f64, f64)>> {
    let sets =
        neighbourhoods(all.x(), theta.length_scales(), rows, if all.rows() <= 2048 { 1024 } else { 512 });
    let patches = Vec::from_iter(sets.iter().map(|set| all.subset(set)));
    let mut errors = vec![(0.0, 0.0); all.rows()];
    for (&row, &found) in sets.iter().flatten().zip(LeftOut::new(&patches, theta)?.0.iter().flatten()) {
        errors[row] = found;
    }
    Ok(errors)
}

/// Rows whose targets are far from what all the others predict.
pub(super) enum Outliers {
    /// So few that they are taken for mistakes.
    Wrong(Vec<usize>),
    /// So many that they may be a part of how the target varies.
    Kept(Vec<usize>),
}

/// The rows whose targets are far from what all the others predict, as a typing error is. Such a row misleads
/// its neighbours, so it is judged against their errors without it. At a jump in the function those stay large.
pub(super) fn outliers(all: &Expert, theta: &Hyperparameters) -> Result<Outliers> {
    let (mut rest, mut suspects, mut proven) = (Vec::from_iter(0..all.rows()), Vec::<(usize, f64)>::new(), 0);
    for _ in 0..if all.rows() < FEWEST_ROWS { 0 } else { MOST_ROUNDS } {
        let errors = left_out(all, rest.clone(), theta)?;
        let score = |row: usize| errors[row].0.abs() / errors[row].1.sqrt();
        let mut scores: Vec<f64> = rest.iter().map(|&row| score(row)).collect();
        let worst = scores.iter().copied().fold(0.0, f64::max);
        scores.extend(suspects.iter().map(|(_, score)| score));
        scores.sort_unstable_by(f64::total_cmp);
        let fence = fences(&scores, GAP)[1];
        if suspects.iter().all(|(_, score)| *score > fence) {
            proven = suspects.len();
        }
        let (limit, known) = ((0.6 * worst).max(SUSPECT * quantile(&scores, 0.9)), suspects.len());
        let found = rest.extract_if(.., |row| score(*row) > limit && errors[*row].0.abs() > LEAST_WRONG);
        suspects.extend(found.map(|row| (row, score(row))));
        if suspects.len() == known {
            break;
        }
    }
    if proven > 3 + all.rows() / RARITY || proven > MOST_WRONG {
        return Ok(Outliers::Kept(suspects[..proven].iter().map(|(row, _)| *row).collect()));
    }
    // The neighbours that a wrong row misled are cleared when each is put back alone.
    let mut wrong = Vec::new();
    for &(row, _) in &suspects[..proven] {
        if left_out(all, [&rest[..], &[row]].concat(), theta)?[row].0.abs() > LEAST_WRONG {
            wrong.push(row);
        }
    }
    Ok(Outliers::Wrong(wrong))
}

pub(super) fn can_refit(study: &Study) -> bool {
    study.rows.table.rows >= REFIT_ROWS * study.rows.table.width.max(5)
}

/// Refits the design's global part to what the experts leave, which brings it near the two's joint posterior.
/// Returns the targets of the last fit.
pub(super) fn refit_beside_experts(
    study: &Study,
    targets: &Transformed,
    design: &mut Design,
    theta: &Hyperparameters,
) -> Result<Vec<f64>> {
    let (rows, mut partial) = (Vec::from_iter(0..study.rows.table.rows), Vec::new());
    for _ in 0..REFITS {
        let all = design.expert(&study.rows, &targets.targets)?;
        let errors = left_out(&all, rows.clone(), theta)?;
        // The calm target, less what the experts predict without the row.
        partial = rows.iter().map(|&row| targets.calm[row] - (all.y()[row] - errors[row].0)).collect();
        design.refit(study, &rows, &partial);
    }
    Ok(partial)
}
