//! The curvature of one expert's log likelihood, as the average information of Gilmour, Thompson and
//! Cullis (1995). With Kⱼ = ∂K/∂θⱼ and α = K⁻¹y:
//!
//! ```text
//! Iⱼₖ = ½ (Kⱼα)ᵀ K⁻¹ (Kₖα)
//! ```
//!
//! Its expectation is Fisher's information, it is never indefinite, and it costs only n² an input.

use pulp::Simd;

use crate::cholesky::Factor;
use crate::expert::RowNoise;
use crate::simd::{Buffer, MOST_LANES, lanes, lanes_mut};
use crate::{Expert, Hyperparameters};

/// The lower triangle of I, row by row. `factor` is inverted, and `slopes` are those of its tiles. `scratch` is left
/// with each L⁻¹Kⱼα.
#[inline(always)]
pub(crate) fn average_information<S: Simd>(
    simd: S,
    factor: &Factor,
    slopes: &[S::f64s],
    (expert, theta): (&Expert, &Hyperparameters),
    scratch: &mut Buffer,
) -> Vec<f64> {
    let (width, panels, dims) = (S::F64_LANES, factor.points.panels, theta.length_scales().len());
    let products = scratch.take::<S>((dims + 2) * panels);
    products.fill(simd.splat_f64s(0.0));
    for dim in 0..dims {
        scale_product(simd, factor, slopes, dim, &mut products[dim * panels..][..panels]);
    }
    // The noise's product is 2σₙ²α over the row's weight, and the signal's is 2y less 2α times all the row's noise.
    let (signal, noise, flat) = (dims * panels * width, (dims + 1) * panels * width, lanes_mut(products));
    for (row, alpha) in lanes(factor.alpha.vectors::<S>()).iter().enumerate().take(panels * width) {
        let own = expert.noise.get(row).copied().unwrap_or(RowNoise::USUAL);
        flat[signal + row] = alpha * (2.0 * own.variance(theta.noise_variance()));
        flat[noise + row] = alpha * (2.0 * theta.noise_variance() / own.weight);
    }
    for product in products.chunks_exact_mut(panels) {
        factor.whiten(simd, lanes_mut(product));
    }
    let flat = lanes_mut(products);
    for (row, whitened) in factor.whitened.iter().enumerate() {
        flat[signal + row] = 2.0 * whitened - flat[signal + row];
    }

    let mut triangle = Vec::with_capacity((dims + 2) * (dims + 3) / 2);
    for (j, row) in products.chunks_exact(panels).enumerate() {
        for column in products.chunks_exact(panels).take(j + 1) {
            let mut sum = simd.splat_f64s(0.0);
            for (&a, &b) in row.iter().zip(column) {
                sum = simd.mul_add_e_f64s(a, b, sum);
            }
            triangle.push(0.5 * simd.reduce_sum_f64s(sum));
        }
    }
    triangle
}

/// Adds Kⱼα for one input's length scale to `out`. Each tile below the diagonal serves its mirror image too.
#[inline(always)]
fn scale_product<S: Simd>(simd: S, factor: &Factor, slopes: &[S::f64s], dim: usize, out: &mut [S::f64s]) {
    let (width, alpha) = (S::F64_LANES, factor.alpha.vectors::<S>());
    for j in 0..out.len() {
        let others = &lanes(&factor.points.panel::<S>(j)[dim..])[..width];
        let column_alpha = &lanes(&alpha[j..])[..width];
        let mut mirrored = [simd.splat_f64s(0.0); MOST_LANES];
        for p in j..out.len() {
            let (z, slopes) =
                (factor.points.panel::<S>(p)[dim], &slopes[p * factor.stride + j * width..][..width]);
            let row_alpha = if p == j { simd.splat_f64s(0.0) } else { alpha[p] };
            let mut sum = out[p];
            for c in 0..width {
                let step = simd.sub_f64s(z, simd.splat_f64s(others[c]));
                let entry = simd.mul_f64s(simd.mul_f64s(step, step), slopes[c]);
                sum = simd.mul_add_e_f64s(entry, simd.splat_f64s(column_alpha[c]), sum);
                mirrored[c] = simd.mul_add_e_f64s(entry, row_alpha, mirrored[c]);
            }
            out[p] = sum;
        }
        for (entry, &mirrored) in lanes_mut(&mut out[j..=j]).iter_mut().zip(&mirrored) {
            *entry += simd.reduce_sum_f64s(mirrored);
        }
    }
}
