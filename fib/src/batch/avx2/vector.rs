//! [`crate::layout`]'s arithmetic for eight lanes at once, and the moves between lanes and memory.

use std::arch::asm;
use std::arch::x86_64::*;

use bytemuck::{Pod, must_cast, must_cast_mut, must_cast_ref, must_cast_slice, pod_read_unaligned};

use crate::batch::LANES;
use crate::layout::*;

pub const WIDTH: usize = 8;
pub const PARTS: usize = LANES / WIDTH;

pub type Vectors = [__m256i; PARTS];

pub const ZEROS: Vectors = must_cast([0u32; LANES]);

pub fn words(vectors: &Vectors) -> &[u32; LANES] {
    must_cast_ref(vectors)
}

pub fn words_mut(vectors: &mut Vectors) -> &mut [u32; LANES] {
    must_cast_mut(vectors)
}

/// Reads from memory. The compiler would pick lanes out of a register, which is slower.
#[inline(always)]
pub fn get<T: Copy>(place: &T) -> T {
    // SAFETY: a reference is valid for reading.
    unsafe { std::ptr::from_ref(place).read_volatile() }
}

/// Writes to memory. The compiler would pack lanes into a register, which is slower.
#[inline(always)]
pub fn put<T: Copy>(place: &mut T, value: T) {
    // SAFETY: a reference is valid for writing.
    unsafe { std::ptr::from_mut(place).write_volatile(value) }
}

/// Defines functions that need AVX2.
macro_rules! with_avx2 {
    ($($function:item)*) => { $(#[inline] #[target_feature(enable = "avx2")] $function)* };
}

/// Shifts each lane by its own count, where 32 or more gives zero. The intrinsics spend three more
/// instructions on that rule, which the instruction already follows.
macro_rules! shift {
    ($instruction:literal, $vector:ident, $counts:ident) => {{
        let shifted;
        // SAFETY: only arithmetic in registers.
        unsafe {
            asm!(
                concat!($instruction, " {0}, {1}, {2}"),
                lateout(ymm_reg) shifted,
                in(ymm_reg) $vector,
                in(ymm_reg) $counts,
                options(pure, nomem, nostack, preserves_flags),
            );
        }
        shifted
    }};
}

with_avx2! {
    pub fn left(vector: __m256i, counts: __m256i) -> __m256i {
        shift!("vpsllvd", vector, counts)
    }

    pub fn right(vector: __m256i, counts: __m256i) -> __m256i {
        shift!("vpsrlvd", vector, counts)
    }

    pub fn splat(value: u32) -> __m256i {
        _mm256_set1_epi32(value as i32)
    }

    pub fn and(vector: __m256i, mask: u32) -> __m256i {
        _mm256_and_si256(vector, splat(mask))
    }

    /// Compares as signed numbers, among which the nodes are the negative, in the order of their kinds.
    pub fn below(vector: __m256i, limit: u32) -> __m256i {
        _mm256_cmpgt_epi32(splat(limit), vector)
    }

    /// The lanes whose top bit is set.
    pub fn signs(vector: __m256i) -> u8 {
        _mm256_movemask_ps(must_cast(vector)) as u8
    }

    /// The same for all parts.
    pub fn lanes(part: impl Fn(usize) -> __m256i) -> u64 {
        u64::from_le_bytes(std::array::from_fn(|index| signs(part(index))))
    }

    pub fn offsets(nodes: __m256i) -> __m256i {
        and(_mm256_srli_epi32::<1>(nodes), OFFSET_MASK)
    }

    /// The arrays' slots for the addresses that go on with `rest`.
    pub fn slots(arrays: __m256i, rest: __m256i) -> __m256i {
        let widest = _mm256_srli_epi32::<{ 32 - MAX_STRIDE as i32 }>(rest);
        right(widest, and(arrays, DETAIL_MASK))
    }

    pub fn root_entries_at(first_bits: __m256i, root_shift: u32) -> __m256i {
        let slots = right(first_bits, splat(root_shift));
        _mm256_add_epi32(_mm256_slli_epi32::<2>(slots), splat(ROOT_AT))
    }

    /// Eight addresses as vectors of their first, second, third and fourth 32 bits.
    pub fn transposed<A: Pod>(addresses: &[A; LANES], part: usize) -> [__m256i; 4] {
        let bytes: &[u8] = must_cast_slice(&addresses.as_chunks::<WIDTH>().0[part]);
        if size_of::<A>() == size_of::<u32>() {
            return [pod_read_unaligned(bytes), splat(0), splat(0), splat(0)];
        }
        let all: [__m128i; WIDTH] = pod_read_unaligned(bytes);
        let pair = |first: usize| _mm256_set_m128i(all[first + 4], all[first]);
        let (a, b, c, d) = (pair(0), pair(1), pair(2), pair(3));
        let (high_ab, high_cd) = (_mm256_unpacklo_epi32(a, b), _mm256_unpacklo_epi32(c, d));
        let (low_ab, low_cd) = (_mm256_unpackhi_epi32(a, b), _mm256_unpackhi_epi32(c, d));
        // In memory, each half of an address has its low word first.
        [
            _mm256_unpackhi_epi64(high_ab, high_cd),
            _mm256_unpacklo_epi64(high_ab, high_cd),
            _mm256_unpackhi_epi64(low_ab, low_cd),
            _mm256_unpacklo_epi64(low_ab, low_cd),
        ]
    }

    /// The 32 bits of these words from `depth` on. A shift by a negative count gives zero.
    pub fn window(words: &[__m256i], depth: __m256i) -> __m256i {
        let mut window = left(words[0], depth);
        for (index, word) in (1..).zip(&words[1..]) {
            let ahead = right(*word, _mm256_sub_epi32(splat(32 * index), depth));
            let begun = left(*word, _mm256_sub_epi32(depth, splat(32 * index)));
            window = _mm256_or_si256(window, _mm256_or_si256(ahead, begun));
        }
        window
    }
}
