//! Finds two inputs that matter together on a short scale, as a map's coordinates do.

use crate::table::{Table, mean};

/// The two of `columns` in whose plane neighbouring rows have the most alike `errors`, and that correlation.
pub fn likest_plane(points: &Table, columns: &[usize], errors: &[f64]) -> Option<([usize; 2], f64)> {
    let (centre, rows) = (mean(errors.iter().copied()), points.rows);
    let variance = mean(errors.iter().map(|error| (error - centre).powi(2)));
    let by =
        |column: usize| move |a: &usize, b: &usize| points.row(*a)[column].total_cmp(&points.row(*b)[column]);
    let mut planes = Vec::new();
    for (at, &across) in columns.iter().enumerate().filter(|_| variance > 0.0) {
        let mut sorted = Vec::from_iter(0..rows);
        sorted.sort_by(by(across));
        for &along in &columns[at + 1..] {
            // In a strip of this many rows, the next row lies about as far across as along.
            let (mut walk, strip) = (sorted.clone(), (3 * rows).isqrt());
            walk.chunks_mut(strip).for_each(|strip| strip.sort_by(by(along)));
            let products =
                walk.windows(2).map(|pair| (errors[pair[0]] - centre) * (errors[pair[1]] - centre));
            planes.push(([across, along], mean(products) / variance));
        }
    }
    planes.into_iter().max_by(|a, b| a.1.total_cmp(&b.1))
}
