//! Finds wild targets, such as a code for no value, before they can spoil a series' scale.

/// Fewer rows do not tell what is usual.
const FEWEST_ROWS: usize = 12;
/// How many times the range of the usual targets a wild one lies outside it.
const GAP: f64 = 3.0;
/// A longer run is a change of level.
const LONGEST_RUN: usize = 2;
/// By what share of its period a spike's return may be early or late, as that of a holiday on a weekday is.
const SLACK: f64 = 0.02;
const SAMPLED_ROWS: usize = 4096;

/// The rows whose targets are wild. A spike that comes back after one of `periods` is a season, and stays.
pub(crate) fn wild_rows(positions: &[i64], targets: &[f64], periods: &[f64]) -> Vec<usize> {
    if targets.len() < FEWEST_ROWS {
        return Vec::new();
    }
    let mut sorted = Vec::from_iter(targets.iter().copied().step_by(targets.len().div_ceil(SAMPLED_ROWS)));
    sorted.sort_unstable_by(f64::total_cmp);
    let outer = (sorted.len() / 30).max(1);
    let (low, high) = (sorted[outer], sorted[sorted.len() - 1 - outer]);
    // Where most rows are alike, as zeros often are, the others are the events to forecast.
    if sorted[sorted.len() / 4] == sorted[sorted.len() / 2] && sorted[sorted.len() / 4] == 0.0 || low == high
    {
        return Vec::new();
    }
    let excess = |row: usize| (low - targets[row]).max(targets[row] - high) / (high - low);
    let far = Vec::from_iter((0..targets.len()).filter(|&row| excess(row) > GAP));
    let recurs = |row: usize| {
        let is_like = |other: usize| excess(other) > 1.0 && (targets[other] > high) == (targets[row] > high);
        periods.iter().flat_map(|period| [-period, *period]).any(|shift| {
            let [from, to] = [-1.0, 1.0].map(|side| {
                positions.partition_point(|at| {
                    ((at - positions[row]) as f64) < shift + side * (0.5 + SLACK * shift.abs())
                })
            });
            // A code for no value is the same each time, and may come back by chance.
            (from..to).any(|other| is_like(other) && (targets[other] != targets[row] || targets[row] == 0.0))
        })
    };
    let runs = far.chunk_by(|a, b| a + 1 == *b);
    let is_brief =
        |run: &&[usize]| run.len() <= LONGEST_RUN || run.iter().all(|&row| targets[row] == targets[run[0]]);
    runs.filter(is_brief).flatten().copied().filter(|&row| !recurs(row)).collect()
}
