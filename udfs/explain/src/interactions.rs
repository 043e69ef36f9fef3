//! What features do together, as a sum of Gaussian bumps. A bump is a product of one factor a feature, so its mean over
//! the real rows, for every subset of the features, can be worked out once.

use std::ops::Range;

use dgp_math::internal::map_on_threads;
use dgp_math::{Error, Expert, Hyperparameters, Kernel, likelihood};
use dgp_tabular::{Inputs, Table, root_mean_square};
use faer::linalg::matmul::matmul;
use faer::linalg::solvers::{Llt, Solve};
use faer::{Accum, Mat, MatMut, MatRef, Par, Side};
use serde::{Deserialize, Serialize};

use crate::games::shapley_values;
use crate::hybrids::Hybrids;

/// A row costs two to the power of the features, times the bumps.
pub(crate) const MOST_FEATURES: usize = 10;
const MOST_TERMS: usize = 1 << 19;
/// The widths are tuned on this many outputs, in so many steps.
const TUNED_OUTPUTS: usize = 3;
const TUNING_STEPS: usize = 30;
/// Of the logarithms of the widths and of the signal.
const LOG_RANGE: [f64; 2] = [-3.0, 6.0];
const LEAST_LOG_NOISE: f64 = -4.0;
/// As a share of the rows. It keeps the weights of wide bumps from cancelling all their digits.
const RIDGE: f64 = 1e-9;
const LANES: usize = 8;

#[derive(Serialize, Deserialize)]
pub(crate) struct Interactions {
    /// Each feature, with its run of the inputs.
    features: Vec<(usize, Range<usize>)>,
    inputs: Inputs,
    widths: Vec<f64>,
    /// For each input, each bump's centre. Their number is a multiple of [`LANES`].
    centres: Vec<Vec<f64>>,
    /// For each output, each bump's height.
    pub(crate) heights: Vec<Vec<f64>>,
    /// For each subset of the features and each bump, the mean product of the other features' factors.
    #[serde(skip)]
    pub(crate) absent: Vec<f64>,
}

/// The bumps at some rows, ready to be fitted to any outputs.
pub(crate) struct Basis {
    /// A column a row.
    values: Mat<f64>,
    fitted: usize,
    normal: Llt<f64>,
}

impl Basis {
    /// The heights that fit `output` at the first rows, and what they give at all.
    pub(crate) fn fit(&self, output: &[f64]) -> (Vec<f64>, Vec<f64>) {
        let output = MatRef::from_column_major_slice(&output[..self.fitted], self.fitted, 1);
        let heights = self.normal.solve(product(self.values.subcols(0, self.fitted), output));
        let found = product(self.values.transpose(), heights.as_ref());
        (heights.col_as_slice(0).to_vec(), found.col_as_slice(0).to_vec())
    }
}

/// On one thread, so that the result is the same whatever their number.
fn product(left: MatRef<f64>, right: MatRef<f64>) -> Mat<f64> {
    let mut result = Mat::zeros(left.nrows(), right.ncols());
    matmul(&mut result, Accum::Replace, left, right, 1.0, Par::Seq);
    result
}

/// The products of `factors` over each subset of them, one subset after another. Each factor has `length` numbers.
fn subset_products(factors: &[Vec<f64>], length: usize) -> Vec<f64> {
    let mut products = Vec::with_capacity(length << factors.len());
    products.resize(length, 1.0);
    for factor in factors {
        let without = products.len();
        products.extend_from_within(..);
        for subset in products[without..].chunks_exact_mut(length) {
            subset.iter_mut().zip(factor).for_each(|(product, factor)| *product *= factor);
        }
    }
    products
}

/// The hyperparameters of a GP of the `outputs` at the points `x`, by Rprop, which needs no line search.
fn tune(x: &[f64], dims: usize, outputs: &[&[f64]]) -> Result<Hyperparameters, Error> {
    let unit = root_mean_square(outputs.concat()).max(1e-12);
    let scaled = |output: &&[f64]| Expert::new(dims, x.to_vec(), output.iter().map(|y| y / unit).collect());
    let experts = outputs.iter().map(scaled).collect::<Result<Vec<_>, _>>()?;
    let mut logs = [vec![0.5 * (dims as f64).ln(); dims], vec![0.0, -1.0]].concat();
    let mut steps = vec![0.0f64; logs.len()];
    for _ in 0..TUNING_STEPS {
        let theta = Hyperparameters::from_logs(Kernel::SquaredExponential, &logs)?;
        let found = experts.iter().map(|expert| likelihood(expert, &theta)).collect::<Result<Vec<_>, _>>()?;
        for (at, (log, step)) in logs.iter_mut().zip(&mut steps).enumerate() {
            let slope: f64 = found.iter().map(|found| found.gradient[at]).sum();
            let size = match *step * slope {
                0.0 => 0.2,
                ..0.0 => 0.5 * step.abs(),
                _ => (1.2 * step.abs()).min(0.5),
            };
            *step = size.copysign(slope);
            *log = (*log + *step).clamp(if at > dims { LEAST_LOG_NOISE } else { LOG_RANGE[0] }, LOG_RANGE[1]);
        }
    }
    Hyperparameters::from_logs(Kernel::SquaredExponential, &logs)
}

impl Interactions {
    /// Places the bumps on the last of the fitted hybrids, as wide as suits what is `left` of each output.
    pub(crate) fn place(
        features: Vec<(usize, Range<usize>)>,
        inputs: Inputs,
        &Hybrids { ref table, fitted, effort, .. }: &Hybrids,
        left: &[Vec<f64>],
    ) -> Result<(Self, Basis), Error> {
        let (x, dims) = (inputs.points(table), inputs.list.len());
        let tuned = fitted - effort.tuned_rows..fitted;
        let mut largest = Vec::from_iter(left.iter().map(|output| &output[tuned.clone()]));
        largest.sort_by_cached_key(|output| !root_mean_square(output.iter().copied()).to_bits());
        largest.truncate(TUNED_OUTPUTS);
        let theta = tune(&x[tuned.start * dims..fitted * dims], dims, &largest)?;

        let bumps = effort.bumps.min(MOST_TERMS >> features.len());
        let centres =
            (0..dims).map(|dim| (fitted - bumps..fitted).map(|row| x[row * dims + dim]).collect()).collect();
        let widths = theta.length_scales().to_vec();
        let placed = Self { features, inputs, widths, centres, heights: Vec::new(), absent: Vec::new() };
        let mut values = Mat::zeros(bumps, table.rows);
        for (row, point) in x.chunks(dims).enumerate() {
            values.col_as_slice_mut(row).copy_from_slice(&placed.factors(point, 0..dims));
        }
        // The GP's prior on the heights is the bumps at their own centres.
        let (seen, noise) = (values.subcols(0, fitted), (theta.noise_std() / theta.signal_std()).powi(2));
        let mut normal = product(seen, seen.transpose()) + noise * values.subcols(fitted - bumps, bumps);
        (0..bumps).for_each(|bump| normal[(bump, bump)] += RIDGE * fitted as f64);
        let normal = normal
            .llt(Side::Lower)
            .map_err(|_| Error::Invalid("the surrogate's matrix does not factorise".into()))?;
        Ok((placed, Basis { values, fitted, normal }))
    }

    fn bumps(&self) -> usize {
        self.centres[0].len()
    }

    /// Each bump's factor for some of a point's inputs.
    fn factors(&self, point: &[f64], dims: Range<usize>) -> Vec<f64> {
        let mut squares = vec![0.0; self.bumps()];
        for dim in dims {
            let (own, scale) = (point[dim], self.widths[dim].recip());
            for (square, centre) in squares.iter_mut().zip(&self.centres[dim]) {
                *square += ((own - centre) * scale).powi(2);
            }
        }
        squares.into_iter().map(bump).collect()
    }

    /// Works out [`Self::absent`].
    pub(crate) fn average_over(&mut self, real: &Table) {
        let (x, dims, half) = (self.inputs.points(real), self.widths.len(), self.features.len() / 2);
        let subsets = 1 << self.features.len();
        let of_bump = |number: usize| {
            let factor = |(_, own): &(usize, Range<usize>)| {
                let distance =
                    |point: &[f64], dim: usize| (point[dim] - self.centres[dim][number]) / self.widths[dim];
                let square = |point| own.clone().map(|dim| distance(point, dim).powi(2)).sum();
                Vec::from_iter(x.chunks(dims).map(square).map(bump))
            };
            let factors = Vec::from_iter(self.features.iter().map(factor));
            let [low, high] =
                [&factors[..half], &factors[half..]].map(|some| subset_products(some, real.rows));
            let [low, high] = [&low, &high]
                .map(|all| MatRef::from_column_major_slice(all, real.rows, all.len() / real.rows));
            let mut means = vec![0.0; subsets];
            let grid = MatMut::from_column_major_slice_mut(&mut means, low.ncols(), high.ncols());
            matmul(grid, Accum::Replace, low.transpose(), high, 1.0 / real.rows as f64, Par::Seq);
            means
        };
        let means = map_on_threads(self.bumps(), 1, |run| run.map(of_bump).collect());
        self.absent =
            (0..subsets).rev().flat_map(|others| means.iter().map(move |all| all[others])).collect();
    }

    /// Adds the Shapley values of one output at a `row` to those of its features.
    pub(crate) fn explain(&self, row: &Table, output: usize, contributions: &mut [f64]) {
        let (point, bumps, half) = (self.inputs.points(row), self.bumps(), self.features.len() / 2);
        let factors = Vec::from_iter(self.features.iter().map(|(_, own)| self.factors(&point, own.clone())));
        let [mut low, high] = [&factors[..half], &factors[half..]].map(|some| subset_products(some, bumps));
        for subset in low.chunks_exact_mut(bumps) {
            subset.iter_mut().zip(&self.heights[output]).for_each(|(product, height)| *product *= height);
        }
        let mut worths = vec![0.0; 1 << self.features.len()];
        pulp::Arch::new().dispatch(
            #[inline(always)]
            || {
                for (subset, (worth, absent)) in
                    worths.iter_mut().zip(self.absent.chunks_exact(bumps)).enumerate()
                {
                    let (high, low) =
                        (&high[(subset >> half) * bumps..], &low[subset % (1 << half) * bumps..]);
                    *worth = triple_product(absent, low, high);
                }
            },
        );
        for ((feature, _), value) in self.features.iter().zip(shapley_values(&worths)) {
            contributions[*feature] += value;
        }
    }
}

/// At a squared distance. The floor keeps products of these from being subnormal, which is slow.
fn bump(square: f64) -> f64 {
    (-0.5 * square).max(-60.0).exp()
}

/// In a fixed number of lanes, so that every instruction set rounds alike.
#[inline(always)]
fn triple_product(a: &[f64], b: &[f64], c: &[f64]) -> f64 {
    let [a, b, c] = [a.as_chunks::<LANES>().0, b.as_chunks().0, c.as_chunks().0];
    let mut sums = [0.0; LANES];
    for ((a, b), c) in a.iter().zip(b).zip(c) {
        for lane in 0..LANES {
            sums[lane] += a[lane] * b[lane] * c[lane];
        }
    }
    sums.iter().sum()
}
