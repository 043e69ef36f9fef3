//! The register kernel, on matrices stored as panels of rows with one vector a column.
//!
//! Every operand streams from contiguous memory and nothing is repacked. The factor, its inverse,
//! K⁻¹ = UUᵀ and a prediction's solves all come down to [`Tiles::subtract`].

use std::ops::Range;

use pulp::Simd;

use crate::simd::{MOST_LANES, Tile, lanes, prefetch};

/// Panels worked on together, so that the other operand is read from memory once for all of them.
pub(crate) const BAND: usize = 9;
/// Columns an iteration of the innermost loop.
const UNROLL: usize = 2;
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

/// One tile from each of `M` neighbouring panels, held in registers.
pub(crate) struct Tiles<S: Simd, const M: usize> {
    simd: S,
    /// Vectors from one panel to the next.
    stride: usize,
    pub(crate) values: [Tile<S>; M],
}

impl<S: Simd, const M: usize> Tiles<S, M> {
    #[inline(always)]
    pub(crate) fn zeros(simd: S, stride: usize) -> Self {
        Self { simd, stride, values: [[simd.splat_f64s(0.0); MOST_LANES]; M] }
    }

    /// Tile `j` of the first `M` panels of `x`.
    #[inline(always)]
    pub(crate) fn load(simd: S, stride: usize, x: &[S::f64s], j: usize) -> Self {
        let (width, mut tiles) = (S::F64_LANES, Self::zeros(simd, stride));
        for (m, tile) in tiles.values.iter_mut().enumerate() {
            tile[..width].copy_from_slice(&x[m * stride + j * width..][..width]);
        }
        tiles
    }

    /// Subtracts A Bᵀ over a range of tiles, where A is the first `M` panels of `a` and B the one panel `b`.
    #[inline(always)]
    pub(crate) fn subtract(&mut self, a: &[S::f64s], b: &[S::f64s], tiles: Range<usize>) {
        self.subtract_from_first(M, a, b, tiles);
    }

    /// As [`Self::subtract`], where each panel of A begins a tile later than the one before.
    #[inline(always)]
    pub(crate) fn subtract_triangular(&mut self, a: &[S::f64s], b: &[S::f64s], tiles: Range<usize>) {
        // A length that the compiler cannot see keeps it from unrolling these into more than the registers hold.
        let (first, one) = (tiles.start, std::hint::black_box(1));
        if M > 1 {
            self.subtract_from_first(1, a, b, first..first + one);
        }
        if M > 2 {
            self.subtract_from_first(2, a, b, first + 1..first + 1 + one);
        }
        self.subtract(a, b, first + M - 1..tiles.end);
    }

    #[inline(always)]
    #[expect(
        clippy::needless_range_loop,
        reason = "counted loops unroll, which keeps the tiles in registers"
    )]
    fn subtract_from_first(&mut self, count: usize, a: &[S::f64s], b: &[S::f64s], tiles: Range<usize>) {
        let (simd, width, stride) = (self.simd, S::F64_LANES, self.stride);
        let (start, length, unroll) =
            (tiles.start * width, (tiles.end - tiles.start) * width, UNROLL.min(width));
        let mut b = &b[start..][..length];
        let mut streams = [&a[..0]; M];
        for (m, stream) in streams.iter_mut().enumerate().take(count) {
            *stream = &a[m * stride + start..][..length];
        }
        while b.len() >= unroll {
            for k in 0..unroll {
                // Narrower vectors take long enough over a line for the processor to fetch ahead by itself.
                if width == MOST_LANES {
                    // Every caller goes on to B's next panel, which a large matrix has left in the
                    // outer cache. Lines come from there in pairs.
                    if k == 0 {
                        prefetch::<_, false>(b, stride);
                    }
                    for stream in &streams[..count] {
                        prefetch::<_, true>(stream, k + LINES_AHEAD);
                    }
                }
                let scalars = lanes(std::slice::from_ref(&b[k]));
                for c in 0..width {
                    let scalar = simd.splat_f64s(scalars[c]);
                    for m in 0..count {
                        self.values[m][c] =
                            simd.negate_mul_add_e_f64s(streams[m][k], scalar, self.values[m][c]);
                    }
                }
            }
            b = &b[unroll..];
            for stream in &mut streams[..count] {
                *stream = &stream[unroll..];
            }
        }
    }

    /// Solves for column `c`, and takes it out of the later ones. `entries` is that column of L's diagonal tile.
    #[inline(always)]
    fn eliminate(&mut self, c: usize, entries: &[f64]) {
        let simd = self.simd;
        for tile in &mut self.values {
            tile[c] = simd.mul_f64s(tile[c], simd.splat_f64s(entries[c]));
            for later in c + 1..S::F64_LANES {
                tile[later] =
                    simd.negate_mul_add_e_f64s(tile[c], simd.splat_f64s(entries[later]), tile[later]);
            }
        }
    }

    /// Divides by tile `j` of Lᵀ, and stores the result as tile `j` of the first `M` panels of `x`.
    /// `l` is panel `j` of L, which holds reciprocals on its diagonal.
    #[inline(always)]
    pub(crate) fn solve_into(mut self, x: &mut [S::f64s], l: &[S::f64s], j: usize) {
        let width = S::F64_LANES;
        let diagonal = &lanes(&l[j * width..])[..width * width];
        // Checking the bounds first keeps the three solves in one block of code.
        for m in 0..M {
            let _ = &x[m * self.stride + j * width..][..width];
        }
        // As a loop this would index the tiles, and so move them out of the registers.
        macro_rules! each_column {
            ($($c:literal)*) => {$(
                if $c < width {
                    self.eliminate($c, &diagonal[$c * width..][..width]);
                }
            )*};
        }
        each_column!(0 1 2 3 4 5 6 7);
        for m in 0..M {
            x[m * self.stride + j * width..][..width].copy_from_slice(&self.values[m][..width]);
        }
    }
}

/// Tile `j` of X ← X L⁻ᵀ for the first `M` panels of X, whose earlier tiles are solved. `l` is panel `j` of L.
#[inline(always)]
pub(crate) fn solve_tile<S: Simd, const M: usize>(
    simd: S,
    x: &mut [S::f64s],
    stride: usize,
    l: &[S::f64s],
    j: usize,
) {
    let mut tiles = Tiles::<S, M>::load(simd, stride, x, j);
    tiles.subtract(x, l, 0..j);
    tiles.solve_into(x, l, j);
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
