//! A solved expert's predictions. With k the covariances of a query with the expert's rows:
//!
//! ```text
//! mean = kᵀα over all the rows
//! ```
//!
//! The variance and the kriging weights are those of a small exact GP on the rows and the landmarks with the
//! largest k.

use std::cell::RefCell;

use pulp::{Simd, WithSimd};

use crate::blend::{Blend, Nearest};
use crate::covariance::{ScaledPoints, correlations, squared_distances};
use crate::large::LARGE_ROWS;
use crate::simd::{Buffer, InstructionSet, lanes, lanes_mut};
use crate::small_gp::{MOST_ROWS, SmallGps, Tier};
use crate::solved::SolvedExpert;
use crate::{Error, Hyperparameters, Prediction};

/// The rows are dealt into this many groups. The nth largest of their maxima is a floor under the nth largest k.
const GROUPS: usize = 64;
/// The low bits of a k give way to its row's number, so that one sort of integers ranks both.
const ROW_BITS: u64 = 0xfff;
const _: () = assert!(LARGE_ROWS as u64 <= ROW_BITS && MOST_ROWS < GROUPS);

/// Memory that a thread keeps from one expert to the next.
#[derive(Default)]
struct Scratch {
    points: ScaledPoints,
    queries: ScaledPoints,
    alpha: Buffer,
    correlations: Buffer,
    small: Buffer,
    ranked: Vec<u64>,
}

pub(crate) fn predict(
    set: InstructionSet,
    expert: &SolvedExpert,
    theta: &Hyperparameters,
    blend: &Blend,
    x: &[f64],
    rows: usize,
) -> Result<(Vec<Prediction>, Vec<f64>), Error> {
    thread_local! {
        static SCRATCH: RefCell<Scratch> = RefCell::default();
    }
    let is_sound = |nearest: Nearest| (nearest.count.min(1)..=nearest.count).contains(&nearest.whole);
    if blend.rows.count.saturating_add(blend.landmarks.count) > MOST_ROWS
        || !is_sound(blend.rows)
        || !is_sound(blend.landmarks)
    {
        return Err(Error::invalid(format!(
            "the nearest rows and landmarks are {MOST_ROWS} at most, and some of each must be whole"
        )));
    }
    Ok(SCRATCH.with_borrow_mut(|scratch| set.run(Predict { expert, theta, blend, x, rows, scratch })))
}

struct Predict<'a> {
    expert: &'a SolvedExpert,
    theta: &'a Hyperparameters,
    blend: &'a Blend,
    x: &'a [f64],
    rows: usize,
    scratch: &'a mut Scratch,
}

impl WithSimd for Predict<'_> {
    type Output = (Vec<Prediction>, Vec<f64>);

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Self::Output {
        let Self { expert, theta, blend, x, rows, scratch } = self;
        let Scratch { points, queries, ranked, .. } = scratch;
        let (width, length) = (S::F64_LANES, expert.rows().next_multiple_of(GROUPS) / S::F64_LANES);
        points.fill(simd, &expert.x, expert.rows(), theta);
        queries.fill(simd, x, rows, theta);
        let alphas = scratch.alpha.take::<S>(length * (1 + expert.further.len()));
        alphas.fill(simd.splat_f64s(0.0));
        for (at, alpha) in [&expert.alpha].into_iter().chain(&expert.further).enumerate() {
            lanes_mut(&mut alphas[at * length..])[..expert.rows()].copy_from_slice(alpha);
        }
        let ((alpha, further), mut further_means) = (alphas.split_at(length), Vec::new());
        // An odd stride keeps the queries' rows in different cache sets.
        let stride = length | 1;
        let all = scratch.correlations.take::<S>(width * stride);
        let mut small = SmallGps::new(simd, &mut scratch.small, expert, theta, blend);

        let mut predictions = Vec::with_capacity(rows);
        for q in 0..queries.panels {
            for p in 0..points.panels {
                let squared = squared_distances(simd, points.panel::<S>(p), queries.panel::<S>(q));
                let tile = correlations(simd, theta.kernel(), squared);
                for c in 0..width {
                    all[c * stride + p] = tile[c];
                }
            }
            let (first, count) = (predictions.len(), width.min(rows - q * width));
            for c in 0..count {
                let own = &mut all[c * stride..][..length];
                lanes_mut(own)[expert.rows()..].fill(0.0);
                for alpha in further.chunks_exact(length.max(1)) {
                    further_means.push(theta.signal_variance() * sum_and_maxima(simd, own, alpha).0);
                }
                let (k, mut mean) = (lanes_mut(own), 0.0);
                if blend.landmarks.count > 0 {
                    ranked.clear();
                    ranked.extend(expert.landmarks.iter().map(|&row| ranking(k[row], row)));
                    keep_first(ranked, blend.landmarks.count + 1);
                    small.choose(Tier::Landmarks, c, ranked, k);
                    for &row in &expert.landmarks {
                        mean += std::mem::take(&mut k[row]) * expert.alpha[row];
                    }
                }
                let (of_others, maxima) = sum_and_maxima(simd, own, alpha);
                predictions.push(Prediction::new(
                    theta,
                    theta.signal_variance() * (mean + of_others),
                    0.0,
                    1.0,
                ));
                rank(lanes(own), &maxima, blend.rows.count + 1, ranked);
                small.choose(Tier::Rows, c, ranked, lanes(own));
            }
            let [unexplained, scales] = small.solve();
            for (c, prediction) in predictions[first..].iter_mut().enumerate() {
                let explained = theta.signal_variance() * (1.0 - lanes(&[unexplained])[c]);
                *prediction = Prediction::new(theta, prediction.mean, explained, lanes(&[scales])[c]);
            }
        }
        (predictions, further_means)
    }
}

/// Σ kα, and the largest k in each group.
#[inline(always)]
fn sum_and_maxima<S: Simd>(simd: S, k: &[S::f64s], alpha: &[S::f64s]) -> (f64, [f64; GROUPS]) {
    const CHAINS: usize = 4;
    let vectors = GROUPS / S::F64_LANES;
    let (mut sums, mut maxima) = ([simd.splat_f64s(0.0); CHAINS], [simd.splat_f64s(0.0); GROUPS]);
    for (k, alpha) in k.chunks_exact(vectors).zip(alpha.chunks_exact(vectors)) {
        for v in 0..vectors {
            sums[v % CHAINS] = simd.mul_add_e_f64s(k[v], alpha[v], sums[v % CHAINS]);
            maxima[v] = simd.max_f64s(maxima[v], k[v]);
        }
    }
    let sum = simd.add_f64s(simd.add_f64s(sums[0], sums[1]), simd.add_f64s(sums[2], sums[3]));
    (simd.reduce_sum_f64s(sum), lanes(&maxima).as_chunks::<GROUPS>().0[0])
}

/// Leaves the numbers of the `count` rows with the largest k, largest first. Of equal ones the earlier wins.
#[inline(always)]
fn rank(k: &[f64], maxima: &[f64; GROUPS], count: usize, ranked: &mut Vec<u64>) {
    // Rounded down to their high halves, twice as many fit a vector.
    let (mut halves, mut at_least) = ([0i32; GROUPS], [0i32; GROUPS]);
    for (half, maximum) in halves.iter_mut().zip(maxima) {
        *half = (maximum.to_bits() >> 32) as i32;
    }
    for other in halves {
        for group in 0..GROUPS {
            at_least[group] += i32::from(other >= halves[group]);
        }
    }
    // This start leaves out the padding, whose k is zero.
    let mut floor = 1;
    for group in 0..GROUPS {
        floor = floor.max(if at_least[group] >= count as i32 { halves[group] } else { 0 });
    }
    let floor = f64::from_bits((floor as u64) << 32);

    ranked.clear();
    for (chunk, values) in k.as_chunks::<GROUPS>().0.iter().enumerate() {
        let mut above = 0u64;
        for (group, value) in values.iter().enumerate() {
            above |= u64::from(*value >= floor) << group;
        }
        while above != 0 {
            let group = above.trailing_zeros() as usize;
            ranked.push(ranking(values[group], chunk * GROUPS + group));
            above &= above - 1;
        }
    }
    keep_first(ranked, count);
}

#[inline(always)]
fn ranking(k: f64, row: usize) -> u64 {
    !k.to_bits() & i64::MAX as u64 & !ROW_BITS | row as u64
}

/// Turns rankings into the numbers of the first `count` rows, in order.
#[inline(always)]
fn keep_first(ranked: &mut Vec<u64>, count: usize) {
    if ranked.len() > GROUPS {
        ranked.select_nth_unstable(count);
        ranked.truncate(count);
    }
    // The rankings differ, so each one's place is the number of smaller ones. Counting those needs no branch.
    let (mut places, mut all) = ([0u64; GROUPS], [i64::MAX; GROUPS]);
    for (one, ranking) in all.iter_mut().zip(ranked.iter()) {
        *one = *ranking as i64;
    }
    for other in &all[..ranked.len()] {
        for entry in 0..GROUPS {
            places[entry] += u64::from(*other < all[entry]);
        }
    }
    for entry in 0..ranked.len() {
        ranked[places[entry] as usize] = all[entry] as u64 & ROW_BITS;
    }
    ranked.truncate(count);
}
