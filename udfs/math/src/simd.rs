//! Vector building blocks, generic over the instruction set that is chosen at run time.

use pulp::{Arch, Simd, WithSimd};

/// Lanes in the widest vector. Tiles are arrays of this length, of which narrower sets use a part.
pub(crate) const MOST_LANES: usize = 8;

/// A square tile: vector `c` holds column `c`.
pub(crate) type Tile<S> = [<S as Simd>::f64s; MOST_LANES];

/// One of the instruction sets that this machine can run.
#[derive(Clone, Copy, Debug)]
pub struct InstructionSet(Arch);

impl InstructionSet {
    /// The widest one.
    pub fn best() -> Self {
        Self(Arch::new())
    }

    /// All of them, the portable one first.
    pub fn available() -> Vec<Self> {
        let mut sets = vec![Self(Arch::Scalar)];
        #[cfg(target_arch = "x86_64")]
        {
            sets.extend(pulp::x86::V3::try_new().map(|simd| Self(Arch::V3(simd))));
            sets.extend(pulp::x86::V4::try_new().map(|simd| Self(Arch::V4(simd))));
        }
        #[cfg(not(target_arch = "x86_64"))]
        sets.push(Self::best());
        sets
    }

    #[inline(always)]
    pub(crate) fn run<Op: WithSimd>(self, op: Op) -> Op::Output {
        self.0.dispatch(op)
    }
}

#[derive(Clone, Copy)]
#[repr(C, align(64))]
struct CacheLine([f64; MOST_LANES]);

// SAFETY: eight floats fill the 64 bytes, so there is no padding and any bit pattern is valid.
unsafe impl bytemuck::Zeroable for CacheLine {}
// SAFETY: as above.
unsafe impl bytemuck::Pod for CacheLine {}

/// Aligned memory that keeps its capacity from one expert to the next.
#[derive(Default)]
pub(crate) struct Buffer(Vec<CacheLine>);

impl Buffer {
    /// `count` vectors. Growing loses the contents; otherwise they are whatever was last written.
    #[inline(always)]
    pub(crate) fn take<S: Simd>(&mut self, count: usize) -> &mut [S::f64s] {
        let lines = (count * S::F64_LANES).div_ceil(MOST_LANES);
        if self.0.len() < lines {
            self.0 = vec![CacheLine([0.0; MOST_LANES]); lines];
        }
        &mut bytemuck::cast_slice_mut(&mut self.0)[..count]
    }

    #[inline(always)]
    pub(crate) fn vectors<S: Simd>(&self) -> &[S::f64s] {
        bytemuck::cast_slice(&self.0)
    }

    pub(crate) fn bytes(&self) -> usize {
        size_of_val(self.0.as_slice())
    }
}

#[inline(always)]
pub(crate) fn lanes<V: bytemuck::Pod>(vectors: &[V]) -> &[f64] {
    bytemuck::cast_slice(vectors)
}

#[inline(always)]
pub(crate) fn lanes_mut<V: bytemuck::Pod>(vectors: &mut [V]) -> &mut [f64] {
    bytemuck::cast_slice_mut(vectors)
}

#[inline(always)]
pub(crate) fn identity<S: Simd>(simd: S) -> Tile<S> {
    let mut tile = [simd.splat_f64s(0.0); MOST_LANES];
    for c in 0..S::F64_LANES {
        lanes_mut(&mut tile)[c * S::F64_LANES + c] = 1.0;
    }
    tile
}

/// exp(−rate · x) of a tile of x ≥ 0, as if the rate were off by its own rounding error at most.
///
/// The result is floored at e⁻¹⁰⁰, which keeps slow denormal numbers out of the factorisations.
/// The columns advance together, since each alone is one long chain of dependent steps.
#[inline(always)]
pub(crate) fn decay<S: Simd>(simd: S, x: &Tile<S>, rate: f64) -> Tile<S> {
    /// Adding this rounds to a whole number, and leaves its biased exponent in the lowest bits.
    const ROUNDER: f64 = 1.5 * (1u64 << 52) as f64 + 1023.0;
    /// 2ʳ for |r| ≤ ½, from (2ʳ − 1)/r interpolated at Chebyshev's nodes.
    const SERIES: [f64; 12] = [
        1.0,
        std::f64::consts::LN_2,
        0.240_226_506_959_100_97,
        0.055_504_108_664_821_6,
        0.009_618_129_107_606_888,
        0.001_333_355_814_641_693_6,
        0.000_154_035_304_417_360_5,
        1.525_273_382_983_612e-5,
        1.321_544_258_792_169e-6,
        1.017_806_244_584_577_4e-7,
        7.072_585_949_269_223e-9,
        4.454_960_598_186_518_6e-10,
    ];
    let (width, scale) = (S::F64_LANES, simd.splat_f64s(-rate * std::f64::consts::LOG2_E));
    let (mut rounded, mut rest) = (*x, *x);
    for c in 0..width {
        let x = simd.min_f64s(x[c], simd.splat_f64s(100.0 / rate));
        rounded[c] = simd.mul_add_e_f64s(x, scale, simd.splat_f64s(ROUNDER));
        rest[c] = simd.mul_add_e_f64s(x, scale, simd.sub_f64s(simd.splat_f64s(ROUNDER), rounded[c]));
    }
    let mut series = [simd.splat_f64s(SERIES[11]); MOST_LANES];
    for term in SERIES[..11].iter().rev() {
        for c in 0..width {
            series[c] = simd.mul_add_e_f64s(series[c], rest[c], simd.splat_f64s(*term));
        }
    }
    for c in 0..width {
        let mut power = [rounded[c]];
        for lane in lanes_mut(&mut power) {
            *lane = f64::from_bits(lane.to_bits() << 52);
        }
        series[c] = simd.mul_f64s(series[c], power[0]);
    }
    series
}

/// 1/√x of a tile of normal, positive x, to about one unit in the last place.
///
/// Newton's steps from a guess made of the bits spare a likelihood the processor's slow root and division.
#[inline(always)]
pub(crate) fn inverse_roots<S: Simd>(simd: S, x: &Tile<S>) -> Tile<S> {
    /// Less half of a number's bits, this is within 3.5% of its inverse root.
    const GUESS: u64 = 0x5FE6_EB50_C7B5_37A9;
    let (half, mut roots, mut halves) = (simd.splat_f64s(0.5), *x, *x);
    for c in 0..S::F64_LANES {
        let mut guess = [x[c]];
        for lane in lanes_mut(&mut guess) {
            *lane = f64::from_bits(GUESS.wrapping_sub(lane.to_bits() >> 1));
        }
        (roots[c], halves[c]) = (guess[0], simd.mul_f64s(x[c], half));
    }
    for _ in 0..4 {
        for c in 0..S::F64_LANES {
            let error = simd.negate_mul_add_e_f64s(simd.mul_f64s(halves[c], roots[c]), roots[c], half);
            roots[c] = simd.mul_add_e_f64s(roots[c], error, roots[c]);
        }
    }
    roots
}

/// Asks for item `index`, which need not exist, to be brought into the first cache if `SOON`, or else the second.
#[inline(always)]
pub(crate) fn prefetch<T, const SOON: bool>(items: &[T], index: usize) {
    let address = items.as_ptr().wrapping_add(index).cast::<i8>();
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch reads nothing and cannot fault, and every x86-64 processor has it.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _MM_HINT_T1, _mm_prefetch};
        if SOON { _mm_prefetch::<_MM_HINT_T0>(address) } else { _mm_prefetch::<_MM_HINT_T1>(address) }
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

/// Asks for the tile that starts at vector `index`.
#[inline(always)]
pub(crate) fn prefetch_tile<S: Simd>(vectors: &[S::f64s], index: usize) {
    for line in 0..S::F64_LANES * S::F64_LANES / MOST_LANES {
        prefetch::<_, false>(vectors, index + line * MOST_LANES / S::F64_LANES);
    }
}
