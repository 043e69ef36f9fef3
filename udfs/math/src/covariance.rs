//! Kernel values and their derivatives, a square tile at a time.
//!
//! Points lie in panels of one vector's width: a panel holds one vector an input. With z = x/ℓ,
//! ∂k/∂log ℓⱼ = g (zⱼ − zⱼ′)², where the slope g = −k′(r)/r is the same for every input.

use pulp::Simd;

use crate::simd::{Buffer, MOST_LANES, Tile, decay, inverse_roots, lanes, lanes_mut};
use crate::{Hyperparameters, Kernel};

/// Points divided by the length scales. Each panel ends with a vector of amplitudes: the signal's
/// standard deviation, or zero for the padding, which thereby covaries with nothing.
#[derive(Default)]
pub(crate) struct ScaledPoints {
    buffer: Buffer,
    dims: usize,
    pub(crate) panels: usize,
}

impl ScaledPoints {
    #[inline(always)]
    pub(crate) fn fill<S: Simd>(&mut self, simd: S, x: &[f64], rows: usize, theta: &Hyperparameters) {
        let width = S::F64_LANES;
        self.dims = theta.length_scales().len();
        self.panels = rows.div_ceil(width);
        let (dims, scales) = (self.dims, theta.length_scales());
        let out = self.buffer.take::<S>(self.panels * (dims + 1));
        out.fill(simd.splat_f64s(0.0));
        for (panel, first) in out.chunks_exact_mut(dims + 1).zip((0..rows).step_by(width)) {
            let count = width.min(rows - first);
            for (lane, point) in x[first * dims..][..count * dims].chunks_exact(dims.max(1)).enumerate() {
                for (vector, value) in panel.iter_mut().zip(point) {
                    lanes_mut(std::slice::from_mut(vector))[lane] = *value;
                }
            }
            for (vector, scale) in panel.iter_mut().zip(scales) {
                *vector = simd.mul_f64s(*vector, simd.splat_f64s(scale.recip()));
            }
            lanes_mut(&mut panel[dims..])[..count].fill(theta.signal_std());
        }
    }

    #[inline(always)]
    pub(crate) fn panel<S: Simd>(&self, index: usize) -> &[S::f64s] {
        &self.panels_from::<S>(index)[..self.dims + 1]
    }

    #[inline(always)]
    pub(crate) fn panels_from<S: Simd>(&self, index: usize) -> &[S::f64s] {
        &self.buffer.vectors::<S>()[index * (self.dims + 1)..]
    }
}

/// r² between two panels of points.
#[inline(always)]
pub(crate) fn squared_distances<S: Simd>(simd: S, rows: &[S::f64s], columns: &[S::f64s]) -> Tile<S> {
    let mut squared = [simd.splat_f64s(0.0); MOST_LANES];
    for (&z, others) in rows[..rows.len() - 1].iter().zip(lanes(columns).chunks_exact(S::F64_LANES)) {
        for c in 0..S::F64_LANES {
            let step = simd.sub_f64s(z, simd.splat_f64s(others[c]));
            squared[c] = simd.mul_add_e_f64s(step, step, squared[c]);
        }
    }
    squared
}

/// k/σ² from r². With no slopes to make, the processor's own root can run beside the rest.
#[inline(always)]
pub(crate) fn correlations<S: Simd>(simd: S, kernel: Kernel, mut tile: Tile<S>) -> Tile<S> {
    macro_rules! matern {
        ($kernel:expr, $twice_nu:expr) => {{
            for entry in &mut tile[..S::F64_LANES] {
                let scaled = simd.mul_f64s(*entry, simd.splat_f64s($twice_nu));
                *entry = simd.sqrt_f64s(simd.min_f64s(scaled, simd.splat_f64s(1e4)));
            }
            let decays = decay(simd, &tile, 1.0);
            for c in 0..S::F64_LANES {
                tile[c] = value_and_slope(simd, $kernel, [tile[c], tile[c], decays[c]]).0;
            }
            tile
        }};
    }
    match kernel {
        Kernel::SquaredExponential => decay(simd, &tile, 0.5),
        Kernel::Matern12 => matern!(Kernel::Matern12, 1.0),
        Kernel::Matern32 => matern!(Kernel::Matern32, 3.0),
        Kernel::Matern52 => matern!(Kernel::Matern52, 5.0),
    }
}

/// Writes the covariances between two panels of points, and their slopes if asked.
#[inline(always)]
pub(crate) fn write_tile<S: Simd>(
    simd: S,
    kernel: Kernel,
    rows: &[S::f64s],
    columns: &[S::f64s],
    values: &mut [S::f64s],
    mut slopes: Option<&mut [S::f64s]>,
) {
    let (width, dims) = (S::F64_LANES, rows.len() - 1);
    let squared = squared_distances(simd, rows, columns);
    let amplitudes = &lanes(columns)[dims * width..][..width];
    // One loop a kernel keeps the choice out of the unrolled body.
    macro_rules! each_column {
        ($kernel:expr, $distances:expr, $rate:expr) => {{
            let (distances, inverses) = $distances;
            let decays = decay(simd, &distances, $rate);
            for c in 0..width {
                let variance = simd.mul_f64s(rows[dims], simd.splat_f64s(amplitudes[c]));
                let parts = [distances[c], inverses[c], simd.mul_f64s(variance, decays[c])];
                let (value, slope) = value_and_slope(simd, $kernel, parts);
                values[c] = value;
                if let Some(slopes) = &mut slopes {
                    slopes[c] = slope;
                }
            }
        }};
    }
    match kernel {
        Kernel::SquaredExponential => each_column!(Kernel::SquaredExponential, (squared, squared), 0.5),
        Kernel::Matern12 => each_column!(Kernel::Matern12, matern_distances(simd, squared, 1.0), 1.0),
        Kernel::Matern32 => each_column!(Kernel::Matern32, matern_distances(simd, squared, 3.0), 1.0),
        Kernel::Matern52 => each_column!(Kernel::Matern52, matern_distances(simd, squared, 5.0), 1.0),
    }
}

/// The covariances and the slopes between two panels of points.
#[inline(always)]
pub(crate) fn tile<S: Simd>(
    simd: S,
    kernel: Kernel,
    rows: &[S::f64s],
    columns: &[S::f64s],
) -> (Tile<S>, Tile<S>) {
    let [mut values, mut slopes] = [[simd.splat_f64s(0.0); MOST_LANES]; 2];
    write_tile(simd, kernel, rows, columns, &mut values, Some(&mut slopes));
    (values, slopes)
}

/// Matérn's s = √(2ν) r, and 1/s, from r².
#[inline(always)]
fn matern_distances<S: Simd>(simd: S, mut tile: Tile<S>, twice_nu: f64) -> (Tile<S>, Tile<S>) {
    for entry in &mut tile[..S::F64_LANES] {
        // The limits keep 1/s and Matérn's polynomials finite, and change no covariance.
        let capped = simd.min_f64s(simd.mul_f64s(*entry, simd.splat_f64s(twice_nu)), simd.splat_f64s(1e4));
        *entry = simd.max_f64s(capped, simd.splat_f64s(1e-100));
    }
    let inverses = inverse_roots(simd, &tile);
    for (entry, &inverse) in tile[..S::F64_LANES].iter_mut().zip(&inverses) {
        *entry = simd.mul_f64s(*entry, inverse);
    }
    (tile, inverses)
}

/// `decay` is the kernel's exponential factor times the signal's variance.
#[inline(always)]
fn value_and_slope<S: Simd>(
    simd: S,
    kernel: Kernel,
    [s, inverse, decay]: [S::f64s; 3],
) -> (S::f64s, S::f64s) {
    let linear = simd.mul_add_e_f64s(s, decay, decay);
    match kernel {
        Kernel::SquaredExponential => (decay, decay),
        // Where r = 0 the slope is infinite, but it only ever multiplies a step of zero.
        Kernel::Matern12 => (decay, simd.mul_f64s(decay, inverse)),
        Kernel::Matern32 => (linear, simd.mul_f64s(decay, simd.splat_f64s(3.0))),
        Kernel::Matern52 => {
            let quadratic = simd.mul_f64s(simd.mul_f64s(s, s), simd.splat_f64s(1.0 / 3.0));
            (simd.mul_add_e_f64s(quadratic, decay, linear), simd.mul_f64s(linear, simd.splat_f64s(5.0 / 3.0)))
        }
    }
}

/// Adds Σ weight · (zⱼ − zⱼ′)² to each input's total, over one tile from each of `M` panels of `rows`.
#[inline(always)]
pub(crate) fn add_weighted_steps<S: Simd, const M: usize>(
    simd: S,
    weights: &[Tile<S>; M],
    rows: &[S::f64s],
    columns: &[S::f64s],
    totals: &mut [S::f64s],
) {
    let (width, dims) = (S::F64_LANES, totals.len());
    let mut panels = [&rows[..0]; M];
    for (m, panel) in panels.iter_mut().enumerate() {
        *panel = &rows[m * (dims + 1)..][..dims];
    }
    for (dim, others) in (0..dims).zip(lanes(columns).chunks_exact(width)) {
        let mut sums = [totals[dim], simd.splat_f64s(0.0), simd.splat_f64s(0.0)];
        for c in 0..width {
            for m in 0..M {
                let step = simd.sub_f64s(panels[m][dim], simd.splat_f64s(others[c]));
                let sum = &mut sums[(c * M + m) % 3];
                *sum = simd.mul_add_e_f64s(simd.mul_f64s(step, step), weights[m][c], *sum);
            }
        }
        totals[dim] = simd.add_f64s(sums[0], simd.add_f64s(sums[1], sums[2]));
    }
}
