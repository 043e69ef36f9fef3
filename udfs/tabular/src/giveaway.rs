//! Whether one column says nearly all about the target, as one made from it would.

use crate::backfit::Backfit;
use crate::table::{Table, mean, root_mean_square};
use crate::term::Term;

/// The share of the variance of the targets' ranks past which a column gives them away.
const GIVES_AWAY: f64 = 0.99;
const FEWEST_ROWS: usize = 30;
const MOST_ROWS: usize = 2048;

/// Of rows in a random order, whose columns have these `terms`.
pub fn gives_away(column: usize, terms: &[Term], table: &Table, targets: &[f64]) -> bool {
    let rows = table.rows.min(MOST_ROWS);
    if rows < FEWEST_ROWS {
        return false;
    }
    let mut sorted = targets[..rows].to_vec();
    sorted.sort_unstable_by(f64::total_cmp);
    let rank = |target: &f64| sorted.partition_point(|other| other < target) as f64;
    let ranks = Vec::from_iter(targets[..rows].iter().map(rank));
    let terms = Vec::from_iter(terms.iter().filter(|term| term.column == column).cloned());
    let (seen, unseen) = (0..rows * 3 / 4, rows * 3 / 4..rows);
    let fit = Backfit::new(&terms, &table.select(seen.clone())).fit(&ranks[seen]);
    let centre = mean(ranks.iter().copied());
    let left = root_mean_square(unseen.clone().map(|row| ranks[row] - fit.at(table.row(row))));
    let all = root_mean_square(unseen.map(|row| ranks[row] - centre));
    left * left < (1.0 - GIVES_AWAY) * all * all
}
