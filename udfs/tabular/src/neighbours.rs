//! Divides rows into sets of neighbours, with nothing left to chance.

use crate::directions::dot;

const POWER_STEPS: usize = 4;

/// Sets of at most `most` of `rows`, all of about one size, made by cutting across the longest axis again and again.
/// `x` has a point for every row, and distances are in units of `length_scales`.
pub fn neighbourhoods(x: &[f64], length_scales: &[f64], rows: Vec<usize>, most: usize) -> Vec<Vec<usize>> {
    let (sets, dims) = (rows.len().div_ceil(most), length_scales.len());
    if sets <= 1 || dims == 0 {
        return rows.chunks(rows.len().div_ceil(sets.max(1)).max(1)).map(Vec::from).collect();
    }
    let mut centre = vec![0.0; dims];
    for &row in &rows {
        centre.iter_mut().zip(&x[row * dims..]).for_each(|(sum, x)| *sum += x / rows.len() as f64);
    }
    let offset = |&row: &usize| {
        x[row * dims..]
            .iter()
            .zip(&centre)
            .zip(length_scales)
            .map(|((x, centre), scale)| (x - centre) / scale)
    };
    let offsets: Vec<f64> = rows.iter().flat_map(offset).collect();
    // Unequal entries, so that no symmetry of the rows makes two of them tie.
    let mut axis: Vec<f64> = (0..dims).map(|dim| 2.0 + libm::sin(dim as f64)).collect();
    for _ in 0..POWER_STEPS {
        let mut next = vec![0.0; dims];
        for offset in offsets.chunks_exact(dims) {
            let along = dot(offset, &axis);
            next.iter_mut().zip(offset).for_each(|(sum, offset)| *sum += along * offset);
        }
        let length = dot(&next, &next).sqrt() + 1e-300;
        axis = next.into_iter().map(|entry| entry / length).collect();
    }
    let mut placed: Vec<(f64, usize)> =
        offsets.chunks_exact(dims).map(|offset| dot(offset, &axis)).zip(rows).collect();
    drop(offsets);
    placed.sort_by(|a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)));
    let halves: [_; 2] = placed.split_at(placed.len() * (sets / 2) / sets).into();
    let divide = |half: &[(f64, usize)]| {
        neighbourhoods(x, length_scales, half.iter().map(|(_, row)| *row).collect(), most)
    };
    halves.into_iter().flat_map(divide).collect()
}
