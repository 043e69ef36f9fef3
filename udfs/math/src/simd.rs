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

/// exp(x) for x ≤ 0, to about one unit in the last place.
///
/// The result is floored at e⁻¹⁰⁰, which keeps slow denormal numbers out of the factorisations.
#[inline(always)]
pub(crate) fn exp_negative<S: Simd>(simd: S, x: S::f64s) -> S::f64s {
    const ROUNDER: f64 = 1.5 * (1u64 << 52) as f64;
    const LN_2_HEAD: f64 = 0.693_147_180_369_123_8;
    const LN_2_TAIL: f64 = 1.908_214_929_270_587_7e-10;
    const TAYLOR: [f64; 13] = {
        let mut terms = [1.0; 13];
        let mut k = 1;
        while k < terms.len() {
            terms[k] = terms[k - 1] / k as f64;
            k += 1;
        }
        terms
    };
    let x = simd.max_f64s(x, simd.splat_f64s(-100.0));
    let rounded = simd.mul_add_e_f64s(x, simd.splat_f64s(std::f64::consts::LOG2_E), simd.splat_f64s(ROUNDER));
    let k = simd.sub_f64s(rounded, simd.splat_f64s(ROUNDER));
    let r = simd.mul_add_e_f64s(k, simd.splat_f64s(-LN_2_HEAD), x);
    let r = simd.mul_add_e_f64s(k, simd.splat_f64s(-LN_2_TAIL), r);
    let mut series = simd.splat_f64s(TAYLOR[12]);
    for term in TAYLOR[..12].iter().rev() {
        series = simd.mul_add_e_f64s(series, r, simd.splat_f64s(*term));
    }
    // Adding 2²⁰ puts the biased exponent at the foot of the upper 32 bits, 20 below its place.
    let mut power = [simd.add_f64s(k, simd.splat_f64s(1_048_576.0 + 1023.0))];
    if S::F64_LANES == 1 {
        let lane = &mut lanes_mut(&mut power)[0];
        *lane = f64::from_bits(lane.to_bits() << 20);
    } else {
        for halves in bytemuck::cast_slice_mut::<_, S::u32s>(&mut power) {
            *halves = simd.wrapping_dyn_shl_u32s(*halves, simd.splat_u32s(20));
        }
    }
    simd.mul_f64s(series, power[0])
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
