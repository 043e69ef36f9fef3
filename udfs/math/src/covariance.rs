//! Kernel values and their derivatives, a square tile at a time.
//!
//! Points lie in panels of one vector's width: a panel holds one vector an input. With z = x/ℓ,
//! ∂k/∂log ℓⱼ = g (zⱼ − zⱼ′)², where the slope g = −k′(r)/r is the same for every input.

use pulp::Simd;

use crate::simd::{Buffer, MOST_LANES, Tile, exp_negative, lanes, lanes_mut};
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
    pub(crate) fn fill<S: Simd>(&mut self, x: &[f64], rows: usize, theta: &Hyperparameters) {
        let width = S::F64_LANES;
        self.dims = theta.length_scales().len();
        self.panels = rows.div_ceil(width);
        let panel_length = (self.dims + 1) * width;
        let out = lanes_mut(self.buffer.take::<S>(self.panels * (self.dims + 1)));
        out.fill(0.0);
        for (dim, scale) in theta.length_scales().iter().enumerate() {
            let inverse = scale.recip();
            for row in 0..rows {
                out[row / width * panel_length + dim * width + row % width] =
                    x[row * self.dims + dim] * inverse;
            }
        }
        for row in 0..rows {
            out[row / width * panel_length + self.dims * width + row % width] = theta.signal_std();
        }
    }

    #[inline(always)]
    pub(crate) fn panel<S: Simd>(&self, index: usize) -> &[S::f64s] {
        &self.buffer.vectors::<S>()[index * (self.dims + 1)..][..self.dims + 1]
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
    let (width, dims) = (S::F64_LANES, rows.len() - 1);
    let mut squared = [simd.splat_f64s(0.0); MOST_LANES];
    for (&z, others) in rows[..dims].iter().zip(lanes(columns).chunks_exact(width)) {
        for c in 0..width {
            let step = simd.sub_f64s(z, simd.splat_f64s(others[c]));
            squared[c] = simd.mul_add_e_f64s(step, step, squared[c]);
        }
    }
    let amplitudes = &lanes(columns)[dims * width..][..width];
    let (mut values, mut slopes) = (squared, squared);
    // One loop a kernel keeps the choice out of the unrolled body.
    macro_rules! each_column {
        ($kernel:expr) => {
            for c in 0..width {
                let variance = simd.mul_f64s(rows[dims], simd.splat_f64s(amplitudes[c]));
                (values[c], slopes[c]) = value_and_slope(simd, $kernel, squared[c], variance);
            }
        };
    }
    match kernel {
        Kernel::SquaredExponential => each_column!(Kernel::SquaredExponential),
        Kernel::Matern12 => each_column!(Kernel::Matern12),
        Kernel::Matern32 => each_column!(Kernel::Matern32),
        Kernel::Matern52 => each_column!(Kernel::Matern52),
    }
    (values, slopes)
}

#[inline(always)]
fn value_and_slope<S: Simd>(
    simd: S,
    kernel: Kernel,
    squared: S::f64s,
    variance: S::f64s,
) -> (S::f64s, S::f64s) {
    let order = match kernel {
        Kernel::SquaredExponential => {
            let value =
                simd.mul_f64s(variance, exp_negative(simd, simd.mul_f64s(squared, simd.splat_f64s(-0.5))));
            return (value, value);
        }
        Kernel::Matern12 => 1.0,
        Kernel::Matern32 => 3.0,
        Kernel::Matern52 => 5.0,
    };
    // The cap keeps the polynomials below finite however far apart the points are.
    let s =
        simd.sqrt_f64s(simd.min_f64s(simd.mul_f64s(squared, simd.splat_f64s(order)), simd.splat_f64s(1e4)));
    let decay = simd.mul_f64s(variance, exp_negative(simd, simd.neg_f64s(s)));
    let linear = simd.mul_add_e_f64s(s, decay, decay);
    match kernel {
        // Where r = 0 the slope is infinite, but it only ever multiplies a step of zero.
        Kernel::Matern12 => (decay, simd.div_f64s(decay, simd.max_f64s(s, simd.splat_f64s(1e-50)))),
        Kernel::Matern32 => (linear, simd.mul_f64s(decay, simd.splat_f64s(3.0))),
        _ => {
            let quadratic = simd.mul_f64s(simd.mul_f64s(s, s), simd.splat_f64s(1.0 / 3.0));
            (simd.mul_add_e_f64s(quadratic, decay, linear), simd.mul_f64s(linear, simd.splat_f64s(5.0 / 3.0)))
        }
    }
}

/// Adds Σ weight · (zⱼ − zⱼ′)² over a tile to each input's total: all length scales in one pass.
#[inline(always)]
pub(crate) fn add_weighted_steps<S: Simd>(
    simd: S,
    weights: &Tile<S>,
    rows: &[S::f64s],
    columns: &[S::f64s],
    totals: &mut [S::f64s],
) {
    let width = S::F64_LANES;
    for ((total, &z), others) in totals.iter_mut().zip(rows).zip(lanes(columns).chunks_exact(width)) {
        let mut sums = [*total, simd.splat_f64s(0.0)];
        for c in 0..width {
            let step = simd.sub_f64s(z, simd.splat_f64s(others[c]));
            sums[c % 2] = simd.mul_add_e_f64s(simd.mul_f64s(step, step), weights[c], sums[c % 2]);
        }
        *total = simd.add_f64s(sums[0], sums[1]);
    }
}
