//! Batches for x86-64, chosen at run time.

#![allow(unsafe_code)]

mod avx512;

use std::arch::x86_64::*;
use std::sync::LazyLock;

use super::v6::lookup as v6_lookup;
use super::{Checked, InstructionSet, LANES, v4};
use crate::v6;

/// The AVX-512 path costs the same for any batch, about what the AVX2 path takes for this many.
const FEWEST_FOR_VECTORS: usize = 20;

#[inline]
pub fn best() -> InstructionSet {
    static BEST: LazyLock<InstructionSet> = LazyLock::new(|| {
        let avx2 = is_x86_feature_detected!("avx2")
            && is_x86_feature_detected!("bmi1")
            && is_x86_feature_detected!("bmi2")
            && is_x86_feature_detected!("popcnt");
        let avx512 = is_x86_feature_detected!("avx512bw") && is_x86_feature_detected!("avx512vl");
        match (avx2, avx512) {
            (true, true) => InstructionSet::Avx512,
            (true, false) => InstructionSet::Avx2,
            (false, _) => InstructionSet::Portable,
        }
    });
    *BEST
}

#[inline]
pub fn v4(trie: &Checked, addresses: &[u32], hops: &mut [u16]) {
    match trie.instructions {
        InstructionSet::Portable => {
            v4::lookup(trie, addresses, hops, |at| prefetch(trie.bytes, at))
        }
        // SAFETY: `Checked` names only instructions that this processor has, and a processor counts
        // as having AVX-512 only if it has these too.
        _ => unsafe { v4_avx2(trie, addresses, hops) },
    }
}

#[inline]
pub fn v6(trie: &Checked, addresses: &[[u64; 2]], hops: &mut [u16]) {
    match trie.instructions {
        InstructionSet::Portable => v6_lookup(
            trie,
            addresses,
            hops,
            |at| prefetch(trie.bytes, at),
            v6::ranges_before,
        ),
        InstructionSet::Avx512 if addresses.len() >= FEWEST_FOR_VECTORS => {
            // SAFETY: `Checked` names only instructions that this processor has.
            padded(addresses, hops, |addresses, hops| unsafe {
                avx512::v6(trie, addresses, hops)
            });
        }
        // SAFETY: as above, and a processor counts as having AVX-512 only if it has these too.
        _ => unsafe { v6_avx2(trie, addresses, hops) },
    }
}

/// Fills a short batch up with zeros, which is quicker than masking every load and store.
#[inline(always)]
fn padded<A: Copy + Default>(
    addresses: &[A],
    hops: &mut [u16],
    lookup: impl Fn(&[A; LANES], &mut [u16; LANES]),
) {
    if let (Some(addresses), Some(hops)) = (addresses.as_array(), hops.as_mut_array()) {
        return lookup(addresses, hops);
    }
    let (mut all_addresses, mut all_hops) = ([A::default(); LANES], [0; LANES]);
    all_addresses[..addresses.len()].copy_from_slice(addresses);
    lookup(&all_addresses, &mut all_hops);
    hops.copy_from_slice(&all_hops[..hops.len()]);
}

#[inline(always)]
pub fn prefetch(bytes: &[u8], offset: u32) {
    // SAFETY: every x86-64 has the instruction, and it faults on no address.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(bytes.as_ptr().wrapping_add(offset as usize).cast()) }
}

#[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
fn v4_avx2(trie: &Checked, addresses: &[u32], hops: &mut [u16]) {
    let bytes = trie.bytes;
    v4::lookup(trie, addresses, hops, |at| prefetch(bytes, at));
}

#[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
fn v6_avx2(trie: &Checked, addresses: &[[u64; 2]], hops: &mut [u16]) {
    let bytes = trie.bytes;
    v6_lookup(
        trie,
        addresses,
        hops,
        |at| prefetch(bytes, at),
        |lasts, key| {
            let excess = _mm256_subs_epu16(_mm256_set1_epi16(key as i16), bytemuck::cast(lasts));
            let not_less = _mm256_movemask_epi8(_mm256_cmpeq_epi16(excess, _mm256_setzero_si256()));
            (!not_less & 0x55555).count_ones()
        },
    );
}
