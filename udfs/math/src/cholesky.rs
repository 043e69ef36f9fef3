//! K = LLᵀ and U = L⁻ᵀ for matrices of an expert's size, on one register kernel.
//!
//! A matrix is stored as panels of rows, one vector a column, so every operand streams from
//! contiguous memory and nothing is repacked. The factor, its inverse, K⁻¹ = UUᵀ and a prediction's
//! solves all come down to [`multiply`]. At these sizes a general library spends much of its time
//! packing and recursing; past `LARGE_ROWS` faer's cache blocking and threads win.

use std::ops::Range;

use pulp::Simd;

use crate::covariance::{ScaledPoints, tile};
use crate::simd::{Buffer, MOST_LANES, Tile, lanes, lanes_mut, prefetch};
use crate::{Error, Expert, Hyperparameters};

/// Panels worked on together, so that the other operand is read from memory once for all of them.
pub(crate) const BAND: usize = 6;
const LINES_AHEAD: usize = 8;

/// Runs `$body` on each run of up to three panels, with the run's length as the constant `$count`.
/// Three panels by one tile's columns is what the vector registers hold.
macro_rules! in_threes {
    ($panels:expr, |$first:ident, $count:ident| $body:expr) => {{
        let panels: std::ops::Range<usize> = $panels;
        for $first in panels.clone().step_by(3) {
            match panels.end - $first {
                1 => {
                    const $count: usize = 1;
                    $body
                }
                2 => {
                    const $count: usize = 2;
                    $body
                }
                _ => {
                    const $count: usize = 3;
                    $body
                }
            }
        }
    }};
}
pub(crate) use in_threes;

/// A Bᵀ over `columns`, where A is the first `M` panels of `a` and B the one panel `b`.
#[inline(always)]
pub(crate) fn multiply<S: Simd, const M: usize>(
    simd: S,
    a: &[S::f64s],
    stride: usize,
    b: &[S::f64s],
    columns: Range<usize>,
) -> [Tile<S>; M] {
    let (width, length) = (S::F64_LANES, columns.len());
    let b = lanes(&b[columns.clone()]);
    let mut streams = [&a[..0]; M];
    for (m, stream) in streams.iter_mut().enumerate() {
        *stream = &a[m * stride + columns.start..][..length];
    }
    let mut product = [[simd.splat_f64s(0.0); MOST_LANES]; M];
    for (k, scalars) in (0..length).zip(b.chunks_exact(width)) {
        // Narrower vectors take long enough over a line for the processor to fetch ahead by itself.
        if width == MOST_LANES {
            // Every caller goes on to B's next panel, which a large matrix has left in the outer cache.
            prefetch::<_, false>(b, (stride + k) * width);
            for stream in streams {
                prefetch::<_, true>(stream, k + LINES_AHEAD);
            }
            prefetch::<_, true>(b, (k + LINES_AHEAD) * width);
        }
        for c in 0..width {
            let scalar = simd.splat_f64s(scalars[c]);
            for m in 0..M {
                product[m][c] = simd.mul_add_e_f64s(streams[m][k], scalar, product[m][c]);
            }
        }
    }
    product
}

/// One tile of X ← X L⁻ᵀ for `M` panels of X, whose earlier tiles are solved and whose columns
/// before `from` are zero. `l` is panel `j` of L, which holds reciprocals on its diagonal.
#[inline(always)]
pub(crate) fn solve_tile<S: Simd, const M: usize>(
    simd: S,
    x: &mut [S::f64s],
    stride: usize,
    l: &[S::f64s],
    from: usize,
    j: usize,
) {
    let width = S::F64_LANES;
    let start = j * width;
    let known = multiply::<S, M>(simd, x, stride, l, from..start);
    let diagonal = &lanes(&l[start..])[..width * width];
    for (m, known) in known.iter().enumerate() {
        let out = &mut x[m * stride + start..][..width];
        let mut rest = *known;
        for c in 0..width {
            rest[c] = simd.sub_f64s(out[c], rest[c]);
        }
        for c in 0..width {
            let solved = simd.mul_f64s(rest[c], simd.splat_f64s(diagonal[c * width + c]));
            out[c] = solved;
            for later in 0..width {
                if later > c {
                    let entry = simd.splat_f64s(diagonal[c * width + later]);
                    rest[later] = simd.negate_mul_add_e_f64s(solved, entry, rest[later]);
                }
            }
        }
    }
}

/// Factorises the diagonal tile of panel `j`. A pivot at or under `floor` is rounding error.
#[inline(always)]
fn factor_diagonal<S: Simd>(simd: S, panel: &mut [S::f64s], j: usize, floor: f64) -> Option<()> {
    let width = S::F64_LANES;
    let start = j * width;
    let [known] = multiply::<S, 1>(simd, panel, 0, panel, 0..start);
    let tile = &mut panel[start..][..width];
    for c in 0..width {
        tile[c] = simd.sub_f64s(tile[c], known[c]);
    }
    for c in 0..width {
        let pivot = lanes(tile)[c * width + c];
        if pivot.is_nan() || pivot <= floor {
            return None;
        }
        let reciprocal = pivot.sqrt().recip();
        let column = simd.mul_f64s(tile[c], simd.splat_f64s(reciprocal));
        tile[c] = column;
        for later in c + 1..width {
            let entry = simd.splat_f64s(lanes(tile)[c * width + later]);
            tile[later] = simd.negate_mul_add_e_f64s(column, entry, tile[later]);
        }
        lanes_mut(tile)[c * width + c] = reciprocal;
    }
    Some(())
}

/// An expert's covariance matrix, factorised. Rows are padded to whole panels with the identity.
#[derive(Default)]
pub(crate) struct Factor {
    pub(crate) points: ScaledPoints,
    /// Vectors from one panel to the next.
    pub(crate) stride: usize,
    pub(crate) lower: Buffer,
    /// U = L⁻ᵀ, once inverted. A band's panels are valid from the band's first column.
    pub(crate) upper: Buffer,
    /// z = L⁻¹y.
    pub(crate) whitened: Vec<f64>,
    pub(crate) log_determinant: f64,
    /// α = K⁻¹y, once inverted.
    pub(crate) alpha: Buffer,
    /// The diagonal of K⁻¹, once inverted.
    pub(crate) precision: Buffer,
}

impl Factor {
    /// Factorises with growing jitter, keeping the kernel's slopes if asked. True if jitter was used.
    #[inline(always)]
    pub(crate) fn compute<S: Simd>(
        &mut self,
        simd: S,
        expert: &Expert,
        theta: &Hyperparameters,
        mut slopes: Option<&mut Buffer>,
    ) -> Result<bool, Error> {
        self.points.fill::<S>(expert.x(), expert.rows(), theta);
        // An odd stride keeps the panels' streams in different cache sets.
        self.stride = (self.points.panels * S::F64_LANES) | 1;
        // Here and throughout, vector code stays out of closures, which would lose the instruction set.
        for (failures, nugget) in theta.nuggets().into_iter().enumerate() {
            if self.attempt(simd, expert.rows(), theta, nugget, slopes.as_deref_mut()).is_some() {
                let mut z = std::mem::take(&mut self.whitened);
                z.clear();
                z.extend(expert.y());
                z.resize(self.points.panels * S::F64_LANES, 0.0);
                self.whiten(simd, &mut z);
                self.whitened = z;
                return Ok(failures > 0);
            }
        }
        Err(Error::NotPositiveDefinite)
    }

    #[inline(always)]
    fn attempt<S: Simd>(
        &mut self,
        simd: S,
        rows: usize,
        theta: &Hyperparameters,
        nugget: f64,
        slopes: Option<&mut Buffer>,
    ) -> Option<()> {
        let (width, panels, stride) = (S::F64_LANES, self.points.panels, self.stride);
        let lower = self.lower.take::<S>(panels * stride);
        let mut slopes = slopes.map(|buffer| buffer.take::<S>(panels * stride));
        let diagonal = theta.signal_variance() + nugget;
        for start in (0..panels).step_by(BAND) {
            let end = panels.min(start + BAND);
            for p in start..end {
                for j in 0..=p {
                    let at = p * stride + j * width;
                    let (own, other) = (self.points.panel::<S>(p), self.points.panel::<S>(j));
                    if let Some(slopes) = &mut slopes {
                        let (values, tile_slopes) = tile(simd, theta.kernel(), own, other);
                        lower[at..][..width].copy_from_slice(&values[..width]);
                        slopes[at..][..width].copy_from_slice(&tile_slopes[..width]);
                    } else {
                        lower[at..][..width]
                            .copy_from_slice(&tile(simd, theta.kernel(), own, other).0[..width]);
                    }
                }
                for c in 0..width {
                    lanes_mut(&mut lower[p * stride + p * width + c..])[c] = diagonal;
                }
            }
            for j in 0..end {
                let (done, below) = lower.split_at_mut((j + 1) * stride);
                let panel = &mut done[j * stride..];
                if j >= start {
                    factor_diagonal(simd, panel, j, 1e-13 * diagonal)?;
                }
                in_threes!(start.max(j + 1)..end, |first, M| {
                    solve_tile::<S, M>(simd, &mut below[(first - j - 1) * stride..], stride, panel, 0, j)
                });
            }
        }
        self.log_determinant = -2.0
            * (0..rows).map(|i| libm::log(lanes(&lower[i / width * stride + i..])[i % width])).sum::<f64>();
        Some(())
    }

    /// z ← L⁻¹z.
    #[inline(always)]
    pub(crate) fn whiten<S: Simd>(&self, simd: S, z: &mut [f64]) {
        let width = S::F64_LANES;
        for p in 0..self.points.panels {
            let (panel, start) = (&self.lower.vectors::<S>()[p * self.stride..], p * width);
            let known = [weighted_sum(simd, &panel[..start], &z[..start])];
            let diagonal = lanes(&panel[start..]);
            for c in 0..width {
                let within: f64 = (0..c).map(|k| diagonal[k * width + c] * z[start + k]).sum();
                z[start + c] = (z[start + c] - lanes(&known)[c] - within) * diagonal[c * width + c];
            }
        }
    }

    /// Computes U, α and the diagonal of K⁻¹.
    #[inline(always)]
    pub(crate) fn invert<S: Simd>(&mut self, simd: S) {
        let (width, panels, stride) = (S::F64_LANES, self.points.panels, self.stride);
        let (lower, upper) = (self.lower.vectors::<S>(), self.upper.take::<S>(panels * stride));
        let (alpha, precision) = (self.alpha.take::<S>(panels), self.precision.take::<S>(panels));
        for start in (0..panels).step_by(BAND) {
            let (end, columns) = (panels.min(start + BAND), start * width..panels * width);
            for p in start..end {
                upper[p * stride..][columns.clone()].fill(simd.splat_f64s(0.0));
                for c in 0..width {
                    lanes_mut(&mut upper[p * stride + p * width + c..])[c] = 1.0;
                }
            }
            for j in start..panels {
                in_threes!(start..end.min(j + 1), |first, M| {
                    solve_tile::<S, M>(
                        simd,
                        &mut upper[first * stride..],
                        stride,
                        &lower[j * stride..],
                        first * width,
                        j,
                    )
                });
            }
            for p in start..end {
                let row = &upper[p * stride..][columns.clone()];
                alpha[p] = weighted_sum(simd, row, &self.whitened[columns.clone()]);
                precision[p] = sum_of_squares(simd, row);
            }
        }
    }

    pub(crate) fn bytes(&self) -> usize {
        self.lower.bytes() + self.upper.bytes()
    }
}

/// Σ weights[k] · vectors[k], over a whole number of tiles.
#[inline(always)]
pub(crate) fn weighted_sum<S: Simd>(simd: S, vectors: &[S::f64s], weights: &[f64]) -> S::f64s {
    let mut sums = [simd.splat_f64s(0.0); MOST_LANES];
    for (vectors, weights) in vectors.chunks_exact(S::F64_LANES).zip(weights.chunks_exact(S::F64_LANES)) {
        for c in 0..S::F64_LANES {
            sums[c] = simd.mul_add_e_f64s(vectors[c], simd.splat_f64s(weights[c]), sums[c]);
        }
    }
    add_columns(simd, &sums)
}

/// Σ vectors[k]², over a whole number of tiles.
#[inline(always)]
pub(crate) fn sum_of_squares<S: Simd>(simd: S, vectors: &[S::f64s]) -> S::f64s {
    let mut sums = [simd.splat_f64s(0.0); MOST_LANES];
    for vectors in vectors.chunks_exact(S::F64_LANES) {
        for c in 0..S::F64_LANES {
            sums[c] = simd.mul_add_e_f64s(vectors[c], vectors[c], sums[c]);
        }
    }
    add_columns(simd, &sums)
}

#[inline(always)]
fn add_columns<S: Simd>(simd: S, tile: &Tile<S>) -> S::f64s {
    let mut sum = tile[0];
    for column in &tile[1..S::F64_LANES] {
        sum = simd.add_f64s(sum, *column);
    }
    sum
}
