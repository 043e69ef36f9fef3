//! Exact GPs on the few rows nearest to each query, one query a lane, in units of the prior variance.
//!
//! Variances would jump as one row takes the place of another. So the farthest rows count for less: a row
//! with taper t is seen as t y + √(1 − t²) ε, with independent noise ε, and t is zero where the row drops out.

use std::ops::Range;

use pulp::Simd;

use crate::Hyperparameters;
use crate::blend::Blend;
use crate::covariance::correlations;
use crate::simd::{Buffer, MOST_LANES, lanes_mut};
use crate::solved::SolvedExpert;

pub(crate) const MOST_ROWS: usize = 40;
/// Vectors from one row of the matrix to the next: room for whole tiles, and odd for the cache's sake.
const STRIDE: usize = MOST_ROWS + 1;
/// Keeps the matrices positive definite where the noise is zero.
const LEAST_NUGGET: f64 = 1e-10;
/// Correlations that differ by this much of themselves count as equal.
const TIED: f64 = 1e-11;

#[derive(Clone, Copy)]
pub(crate) enum Tier {
    Rows,
    Landmarks,
}

/// Where one tier's points are in the small GP.
struct Places<V> {
    range: Range<usize>,
    whole: usize,
    /// The correlations at which the taper is 0, and from which it is 1.
    edges: [V; 2],
}

pub(crate) struct SmallGps<'a, S: Simd> {
    simd: S,
    expert: &'a SolvedExpert,
    theta: &'a Hyperparameters,
    blend: &'a Blend,
    rows: usize,
    /// The local scale where no row is near.
    mean_surprise: f64,
    /// For each input, that of each row.
    x: &'a mut [S::f64s],
    /// The rows' covariances, and then the query's with them, as a lower triangle.
    matrix: &'a mut [S::f64s],
    correlations: [S::f64s; MOST_ROWS],
    surprises: [S::f64s; MOST_ROWS],
    nuggets: [S::f64s; MOST_ROWS],
    tiers: [Places<S::f64s>; 2],
}

/// Lane `lane` of `vector`.
#[inline(always)]
fn at<V: bytemuck::Pod>(vector: &mut V, lane: usize) -> &mut f64 {
    &mut lanes_mut(std::slice::from_mut(vector))[lane]
}

impl<'a, S: Simd> SmallGps<'a, S> {
    #[inline(always)]
    pub(crate) fn new(
        simd: S,
        memory: &'a mut Buffer,
        expert: &'a SolvedExpert,
        theta: &'a Hyperparameters,
        blend: &'a Blend,
    ) -> Self {
        let (zero, landmarks) =
            (simd.splat_f64s(0.0), if blend.landmarks.count > 0 { expert.landmarks.len() } else { 0 });
        let ordinary = blend.rows.count.min(expert.rows() - landmarks);
        let rows = ordinary + blend.landmarks.count.min(landmarks);
        let places = |range, whole| Places { range, whole, edges: [zero; 2] };
        let dims = theta.length_scales().len();
        let (x, matrix) = memory.take::<S>((dims + STRIDE) * STRIDE).split_at_mut(dims * STRIDE);
        x.fill(zero);
        let surprise = expert.surprises.iter().sum::<f64>() + blend.prior_rows;
        let nugget = (expert.nugget / theta.signal_variance()).max(LEAST_NUGGET);
        Self {
            simd,
            expert,
            theta,
            blend,
            rows,
            nuggets: [simd.splat_f64s(nugget); MOST_ROWS],
            mean_surprise: surprise / (expert.rows() as f64 + blend.prior_rows),
            x,
            matrix,
            correlations: [zero; MOST_ROWS],
            surprises: [zero; MOST_ROWS],
            tiers: [places(0..ordinary, blend.rows.whole), places(ordinary..rows, blend.landmarks.whole)],
        }
    }

    /// Gives the query in `lane` its points. `ranked` has one more than count, unless the tier has no more.
    #[inline(always)]
    pub(crate) fn choose(&mut self, tier: Tier, lane: usize, ranked: &[u64], correlations: &[f64]) {
        let Places { range, whole, edges } = &mut self.tiers[tier as usize];
        for (place, &row) in range.clone().zip(ranked) {
            let row = row as usize;
            *at(&mut self.correlations[place], lane) = correlations[row];
            *at(&mut self.surprises[place], lane) = self.expert.surprises[row];
            if let Some(own) = self.expert.nuggets.get(row).filter(|_| !self.expert.by_distance) {
                *at(&mut self.nuggets[place], lane) = (own / self.theta.signal_variance()).max(LEAST_NUGGET);
            }
            let point = &self.expert.x[row * self.expert.dims..][..self.expert.dims];
            for (inputs, x) in self.x.as_chunks_mut::<STRIDE>().0.iter_mut().zip(point) {
                *at(&mut inputs[place], lane) = *x;
            }
        }
        let found = match ranked.get(range.len()) {
            Some(&next) => {
                [correlations[next as usize], correlations[ranked[whole.saturating_sub(1)] as usize]]
            }
            None => [0.0; 2],
        };
        *at(&mut edges[0], lane) = found[0];
        *at(&mut edges[1], lane) = found[1];
    }

    /// The fraction of the prior variance that is left, and the local scale.
    #[inline(always)]
    pub(crate) fn solve(&mut self) -> [S::f64s; 2] {
        let (simd, n, [tapers, blurs]) = (self.simd, self.rows, self.tapers());
        self.fill_matrix(&tapers, &blurs);
        self.factorise();
        let mut weights = [simd.splat_f64s(0.0); MOST_ROWS];
        weights[..n].copy_from_slice(&self.matrix[n * STRIDE..][..n]);
        // A far query has no weights; these starting values then give it the mean surprise, not 0/0.
        let (mut weighted, mut total) = (simd.splat_f64s(1e-30 * self.mean_surprise), simd.splat_f64s(1e-30));
        for i in (0..n).rev() {
            let weight = weights[i];
            for (earlier, &entry) in weights[..i].iter_mut().zip(&self.matrix[i * STRIDE..]) {
                *earlier = simd.negate_mul_add_e_f64s(entry, weight, *earlier);
            }
            let weight = simd.mul_f64s(weight, tapers[i]);
            let square = simd.mul_f64s(weight, weight);
            (weighted, total) =
                (simd.mul_add_e_f64s(square, self.surprises[i], weighted), simd.add_f64s(total, square));
        }
        let fraction = self.blend.kriging_fraction;
        let plain = simd.splat_f64s((1.0 - fraction) * self.mean_surprise);
        [
            self.matrix[n * STRIDE + n],
            simd.mul_add_e_f64s(simd.div_f64s(weighted, total), simd.splat_f64s(fraction), plain),
        ]
    }

    /// For each point, t and the variance of ε.
    #[inline(always)]
    fn tapers(&self) -> [[S::f64s; MOST_ROWS]; 2] {
        let (simd, zero, one) = (self.simd, self.simd.splat_f64s(0.0), self.simd.splat_f64s(1.0));
        let [mut tapers, mut blurs] = [self.correlations; 2];
        for Places { range, edges: [none, whole], .. } in &self.tiers {
            // About what the other points leave unknown of the farthest. Far more or less would make the taper a step.
            let gap = simd.sub_f64s(one, *none);
            for place in range.clone() {
                blurs[place] = simd.mul_add_e_f64s(gap, gap, self.nuggets[place]);
            }
            let none = simd.mul_add_e_f64s(*none, simd.splat_f64s(1.0 - TIED), simd.splat_f64s(-1e-100));
            let slope = simd.div_f64s(one, simd.sub_f64s(*whole, none));
            for taper in &mut tapers[range.clone()] {
                let lag = simd
                    .min_f64s(simd.max_f64s(simd.mul_f64s(simd.sub_f64s(*whole, *taper), slope), zero), one);
                *taper = simd.negate_mul_add_e_f64s(lag, lag, one);
            }
        }
        [tapers, blurs]
    }

    #[inline(always)]
    fn fill_matrix(&mut self, tapers: &[S::f64s; MOST_ROWS], blurs: &[S::f64s; MOST_ROWS]) {
        let (simd, width, n) = (self.simd, S::F64_LANES, self.rows);
        let one = simd.splat_f64s(1.0);
        let inputs = self.x.as_chunks_mut::<STRIDE>().0;
        for (values, scale) in inputs.iter_mut().zip(self.theta.length_scales()) {
            for value in &mut values[..n] {
                *value = simd.mul_f64s(*value, simd.splat_f64s(scale.recip()));
            }
        }
        for i in 0..n {
            for first in (0..i).step_by(width) {
                let mut squared = [simd.splat_f64s(0.0); MOST_LANES];
                for values in inputs.iter() {
                    let (own, others) = (values[i], &values[first..][..width]);
                    for c in 0..width {
                        let step = simd.sub_f64s(own, others[c]);
                        squared[c] = simd.mul_add_e_f64s(step, step, squared[c]);
                    }
                }
                let tile = correlations(simd, self.theta.kernel(), squared);
                let (out, others) =
                    (&mut self.matrix[i * STRIDE + first..][..width], &tapers[first..][..width]);
                for c in 0..width {
                    out[c] = simd.mul_f64s(tile[c], simd.mul_f64s(tapers[i], others[c]));
                }
            }
            let kept = simd.mul_f64s(tapers[i], tapers[i]);
            let lost = simd.mul_f64s(simd.sub_f64s(one, kept), blurs[i]);
            self.matrix[i * STRIDE + i] =
                simd.mul_add_e_f64s(kept, simd.add_f64s(one, self.nuggets[i]), lost);
            self.matrix[n * STRIDE + i] = simd.mul_f64s(tapers[i], self.correlations[i]);
        }
        self.matrix[n * STRIDE + n] = one;
    }

    /// Leaves L of LDLᵀ below the diagonal. The query's own entry ends as its variance.
    #[inline(always)]
    fn factorise(&mut self) {
        let (simd, n) = (self.simd, self.rows);
        // Each column is made of the earlier ones, so its entries are sums that stay in registers.
        let (mut pivots, mut scaled) = ([simd.splat_f64s(0.0); STRIDE], [simd.splat_f64s(0.0); STRIDE]);
        let rows = self.matrix.as_chunks_mut::<STRIDE>().0;
        for j in 0..n + 1 {
            let mut pivot = rows[j][j];
            for k in 0..j {
                scaled[k] = simd.mul_f64s(rows[j][k], pivots[k]);
                pivot = simd.negate_mul_add_e_f64s(scaled[k], rows[j][k], pivot);
            }
            rows[j][j] = pivot;
            pivots[j] =
                simd.max_f64s(pivot, simd.mul_f64s(self.nuggets[j.min(MOST_ROWS - 1)], simd.splat_f64s(0.5)));
            let inverse = simd.div_f64s(simd.splat_f64s(1.0), pivots[j]);
            let (fours, rest) = rows[j + 1..n + 1].as_chunks_mut::<4>();
            for four in fours {
                eliminate(simd, four, &scaled[..j], inverse);
            }
            for row in rest {
                eliminate(simd, std::array::from_mut(row), &scaled[..j], inverse);
            }
        }
    }
}

/// The next entry of L in each of `M` rows.
#[inline(always)]
fn eliminate<S: Simd, const M: usize>(
    simd: S,
    rows: &mut [[S::f64s; STRIDE]; M],
    scaled: &[S::f64s],
    inverse: S::f64s,
) {
    let (j, mut sums) = (scaled.len(), [inverse; M]);
    for (sum, row) in sums.iter_mut().zip(rows.iter()) {
        *sum = row[j];
    }
    for (k, &factor) in scaled.iter().enumerate() {
        for (sum, row) in sums.iter_mut().zip(rows.iter()) {
            *sum = simd.negate_mul_add_e_f64s(row[k], factor, *sum);
        }
    }
    for (sum, row) in sums.into_iter().zip(rows) {
        row[j] = simd.mul_f64s(sum, inverse);
    }
}
