//! K = LLᵀ and U = L⁻ᵀ for matrices of an expert's size, stored as panels.
//!
//! At these sizes a general library spends much of its time packing and recursing; past
//! `LARGE_ROWS` faer's cache blocking and threads win.

use pulp::Simd;

use crate::covariance::{ScaledPoints, write_tile};
use crate::panels::{BAND, Tiles, in_threes, solve_tile, sum_of_squares, weighted_sum};
use crate::simd::{Buffer, identity, lanes, lanes_mut};
use crate::{Error, Expert, Hyperparameters};

/// Factorises the diagonal tile of panel `j`. A pivot at or under `floor` is rounding error.
#[inline(always)]
fn factor_diagonal<S: Simd>(simd: S, panel: &mut [S::f64s], j: usize, floor: f64) -> Option<()> {
    let width = S::F64_LANES;
    let mut rest = Tiles::<S, 1>::load(simd, 0, panel, j);
    rest.subtract(panel, panel, 0..j);
    let tile = &mut panel[j * width..][..width];
    tile.copy_from_slice(&rest.values[0][..width]);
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

/// The rows of z ← L⁻¹z that belong to `panel`, which is panel `p` of L. The earlier rows are done.
#[inline(always)]
fn whiten_panel<S: Simd>(simd: S, panel: &[S::f64s], p: usize, z: &mut [f64]) {
    let (width, start) = (S::F64_LANES, p * S::F64_LANES);
    let known = [weighted_sum(simd, &panel[..start], &z[..start])];
    let (diagonal, z) = (&lanes(&panel[start..])[..width * width], &mut z[start..][..width]);
    z.iter_mut().zip(lanes(&known)).for_each(|(z, known)| *z -= known);
    for c in 0..width {
        z[c] *= diagonal[c * width + c];
        for later in 0..width {
            if later > c {
                z[later] -= z[c] * diagonal[c * width + later];
            }
        }
    }
}

/// An expert's covariance matrix, factorised. Rows are padded to whole panels with the identity.
#[derive(Default)]
pub(crate) struct Factor {
    pub(crate) points: ScaledPoints,
    /// Vectors from one panel to the next.
    pub(crate) stride: usize,
    pub(crate) lower: Buffer,
    /// U = L⁻ᵀ, once inverted. Each panel is valid from its diagonal tile on.
    pub(crate) upper: Buffer,
    /// z = L⁻¹y.
    pub(crate) whitened: Vec<f64>,
    pub(crate) log_determinant: f64,
    /// What was added to the diagonal: the noise variance, and any jitter.
    pub(crate) nugget: f64,
    /// The same for each row, if the rows have noise of their own.
    pub(crate) nuggets: Vec<f64>,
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
        self.points.fill(simd, expert.x(), expert.rows(), theta);
        // An odd stride keeps the panels' streams in different cache sets.
        self.stride = (self.points.panels * S::F64_LANES) | 1;
        // Here and throughout, vector code stays out of closures, which would lose the instruction set.
        for (failures, nugget) in theta.nuggets().into_iter().enumerate() {
            if self.attempt(simd, expert, theta, nugget, slopes.as_deref_mut()).is_some() {
                self.nugget = nugget;
                return Ok(failures > 0);
            }
        }
        Err(Error::NotPositiveDefinite)
    }

    #[inline(always)]
    fn attempt<S: Simd>(
        &mut self,
        simd: S,
        expert: &Expert,
        theta: &Hyperparameters,
        nugget: f64,
        slopes: Option<&mut Buffer>,
    ) -> Option<()> {
        let (width, panels, stride) = (S::F64_LANES, self.points.panels, self.stride);
        let lower = self.lower.take::<S>(panels * stride);
        let mut slopes = slopes.map(|buffer| buffer.take::<S>(panels * stride));
        let diagonal = theta.signal_variance() + nugget;
        let jitter = nugget - theta.noise_variance();
        self.nuggets.clear();
        self.nuggets.extend(expert.noise.iter().map(|noise| noise.variance(theta.noise_variance()) + jitter));
        let of_row = |row: usize| self.nuggets.get(row).map_or(diagonal, |own| theta.signal_variance() + own);
        let floor = 1e-13 * if self.nuggets.is_empty() { diagonal } else { theta.signal_variance() };
        self.whitened.clear();
        self.whitened.extend(expert.y());
        self.whitened.resize(panels * width, 0.0);
        // The short band comes first, where there is least to do.
        for end in (1..panels + 1).rev().step_by(BAND).rev() {
            let start = end.saturating_sub(BAND);
            for j in 0..end {
                for p in start.max(j)..end {
                    let at = p * stride + j * width;
                    let (own, other) = (self.points.panel::<S>(p), self.points.panel::<S>(j));
                    let out = &mut lower[at..][..width];
                    if let Some(slopes) = &mut slopes {
                        write_tile(simd, theta.kernel(), own, other, out, Some(&mut slopes[at..][..width]));
                    } else {
                        write_tile(simd, theta.kernel(), own, other, out, None);
                    }
                }
                let (done, below) = lower.split_at_mut((j + 1) * stride);
                let panel = &mut done[j * stride..];
                if j >= start {
                    for c in 0..width {
                        lanes_mut(&mut panel[j * width + c..])[c] = of_row(j * width + c);
                    }
                    factor_diagonal(simd, panel, j, floor)?;
                    whiten_panel(simd, panel, j, &mut self.whitened);
                }
                in_threes!(start.max(j + 1)..end, |first, M| {
                    solve_tile::<S, M>(simd, &mut below[(first - j - 1) * stride..], stride, panel, j)
                });
            }
        }
        // Over the diagonal's own root each reciprocal is from 1 to 10⁷, so a panel's product is in range.
        let (rows, mut shrinkage) = (expert.rows(), 0.0);
        for p in 0..panels {
            let tile = &lanes(&lower[p * stride + p * width..])[..width * width];
            let reciprocals = tile.iter().step_by(width + 1).zip(p * width..rows);
            shrinkage += libm::log(reciprocals.map(|(entry, row)| entry * of_row(row).sqrt()).product());
        }
        let of_diagonal = match self.nuggets.len() {
            0 => rows as f64 * libm::log(diagonal),
            _ => (0..rows).map(|row| libm::log(of_row(row))).sum(),
        };
        self.log_determinant = of_diagonal - 2.0 * shrinkage;
        Some(())
    }

    /// z ← L⁻¹z.
    #[inline(always)]
    pub(crate) fn whiten<S: Simd>(&self, simd: S, z: &mut [f64]) {
        for p in 0..self.points.panels {
            whiten_panel(simd, &self.lower.vectors::<S>()[p * self.stride..], p, z);
        }
    }

    /// α = L⁻ᵀz, for a small part of the cost of inverting.
    #[inline(always)]
    pub(crate) fn back_substitute<S: Simd>(&self, simd: S) -> Vec<f64> {
        let (width, lower, mut alpha) = (S::F64_LANES, self.lower.vectors::<S>(), self.whitened.clone());
        for p in (0..self.points.panels).rev() {
            let (panel, (earlier, own)) = (&lower[p * self.stride..], alpha.split_at_mut(p * width));
            let diagonal = &lanes(&panel[p * width..])[..width * width];
            for c in (0..width).rev() {
                for later in c + 1..width {
                    own[c] -= own[later] * diagonal[c * width + later];
                }
                own[c] *= diagonal[c * width + c];
            }
            let mut solved = [simd.splat_f64s(0.0)];
            lanes_mut(&mut solved).copy_from_slice(&own[..width]);
            for (entry, &column) in earlier.iter_mut().zip(panel) {
                *entry -= simd.reduce_sum_f64s(simd.mul_f64s(column, solved[0]));
            }
        }
        alpha
    }

    /// Computes U, α and the diagonal of K⁻¹.
    #[inline(always)]
    pub(crate) fn invert<S: Simd>(&mut self, simd: S) {
        let (width, panels, stride) = (S::F64_LANES, self.points.panels, self.stride);
        let (lower, upper) = (self.lower.vectors::<S>(), self.upper.take::<S>(panels * stride));
        let (alpha, precision) = (self.alpha.take::<S>(panels), self.precision.take::<S>(panels));
        for start in (0..panels).step_by(BAND) {
            let end = panels.min(start + BAND);
            for j in start..panels {
                let l = &lower[j * stride..];
                if j < end {
                    let mut tile = Tiles::<S, 1>::zeros(simd, stride);
                    tile.values[0] = identity(simd);
                    tile.solve_into(&mut upper[j * stride..], l, j);
                }
                in_threes!(start..end.min(j), |first, M| {
                    let (rows, mut tiles) =
                        (&mut upper[first * stride..], Tiles::<S, M>::zeros(simd, stride));
                    tiles.subtract_triangular(rows, l, first..j);
                    tiles.solve_into(rows, l, j);
                });
            }
            for p in start..end {
                let columns = p * width..panels * width;
                let row = &upper[p * stride..][columns.clone()];
                alpha[p] = weighted_sum(simd, row, &self.whitened[columns]);
                precision[p] = sum_of_squares(simd, row);
            }
        }
    }

    /// Makes an inverted factor that of the first `rows` rows. Their L and U are the leading blocks of the whole's.
    #[inline(always)]
    pub(crate) fn truncate<S: Simd>(&mut self, simd: S, rows: usize) {
        let (width, panels, stride) = (S::F64_LANES, rows.div_ceil(S::F64_LANES), self.stride);
        self.points.panels = panels;
        self.whitened.truncate(rows);
        self.whitened.resize(panels * width, 0.0);
        let (lower, upper) = (self.lower.take::<S>(panels * stride), self.upper.take::<S>(panels * stride));
        let (alpha, precision) = (self.alpha.take::<S>(panels), self.precision.take::<S>(panels));
        for row in rows..panels * width {
            // The diagonal holds reciprocals, so this makes the row's part of every solve zero.
            lanes_mut(&mut lower[row / width * stride + row..])[row % width] = 0.0;
        }
        for p in 0..panels {
            upper[p * stride..][rows..panels * width].fill(simd.splat_f64s(0.0));
            let columns = p * width..panels * width;
            let row = &upper[p * stride..][columns.clone()];
            alpha[p] = weighted_sum(simd, row, &self.whitened[columns]);
            precision[p] = sum_of_squares(simd, row);
        }
    }

    pub(crate) fn bytes(&self) -> usize {
        self.lower.bytes() + self.upper.bytes()
    }
}
