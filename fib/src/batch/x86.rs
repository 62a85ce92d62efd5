//! Batches for x86-64, chosen at run time.

#![allow(unsafe_code)]

use std::arch::x86_64::*;
use std::sync::LazyLock;

use super::{Checked, InstructionSet, LANES, portable};
use crate::layout::ROOT_AT;
use crate::{v4, v6};

#[inline]
pub fn best() -> InstructionSet {
    static BEST: LazyLock<InstructionSet> = LazyLock::new(|| {
        let avx2 = is_x86_feature_detected!("avx2")
            && is_x86_feature_detected!("bmi1")
            && is_x86_feature_detected!("bmi2")
            && is_x86_feature_detected!("popcnt");
        let avx512 = is_x86_feature_detected!("avx512bw")
            && is_x86_feature_detected!("avx512vl")
            && is_x86_feature_detected!("avx512vpopcntdq");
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
            portable::v4(trie, addresses, hops, |at| prefetch(trie.bytes, at))
        }
        // SAFETY: `Checked` names only instructions that this processor has.
        InstructionSet::Avx2 => unsafe { v4_avx2(trie, addresses, hops) },
        // SAFETY: as above.
        InstructionSet::Avx512 => unsafe { v4_avx512(trie, addresses, hops) },
    }
}

#[inline]
pub fn v6(trie: &Checked, addresses: &[[u64; 2]], hops: &mut [u16]) {
    match trie.instructions {
        InstructionSet::Portable => portable::v6(
            trie,
            addresses,
            hops,
            |at| prefetch(trie.bytes, at),
            v6::ranges_before,
        ),
        // SAFETY: `Checked` names only instructions that this processor has.
        _ => unsafe { v6_avx2(trie, addresses, hops) },
    }
}

#[inline(always)]
fn prefetch(bytes: &[u8], offset: u32) {
    // SAFETY: every x86-64 has the instruction, and it faults on no address.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(bytes.as_ptr().wrapping_add(offset as usize).cast()) }
}

#[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
fn v4_avx2(trie: &Checked, addresses: &[u32], hops: &mut [u16]) {
    let bytes = trie.bytes;
    portable::v4(trie, addresses, hops, |at| prefetch(bytes, at));
}

#[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
fn v6_avx2(trie: &Checked, addresses: &[[u64; 2]], hops: &mut [u16]) {
    let bytes = trie.bytes;
    portable::v6(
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

#[target_feature(enable = "avx512bw,avx512vl,avx512vpopcntdq,bmi1,bmi2,popcnt")]
fn v4_avx512(trie: &Checked, addresses: &[u32], hops: &mut [u16]) {
    let base = trie.bytes.as_ptr();
    let splat = |value: u32| _mm512_set1_epi32(value as i32);
    let zero = _mm512_setzero_si512();
    let live = u64::MAX >> (LANES - addresses.len());
    let live = |part: usize| (live >> (16 * part)) as u16;
    let last_word = splat(trie.bytes.len().min(1 << 31) as u32 - 4);
    let mut entries = [zero; 4];
    let mut rests = [zero; 4];
    // SAFETY: the root lies within the bytes, and each lane is masked unless its read does too.
    unsafe {
        for part in 0..4 {
            let address = _mm512_maskz_loadu_epi32(
                live(part),
                addresses.as_ptr().wrapping_add(16 * part).cast(),
            );
            let index = _mm512_srlv_epi32(address, splat(trie.root_shift));
            entries[part] = _mm512_mask_i32gather_epi32::<4>(
                zero,
                live(part),
                index,
                base.add(ROOT_AT as usize).cast(),
            );
            rests[part] = _mm512_sllv_epi32(address, splat(32 - trie.root_shift));
        }
        for _ in 0..v4::MAX_STEPS {
            let nodes = entries.map(|entry| _mm512_cmplt_epi32_mask(entry, zero));
            if nodes.iter().fold(0, |a, b| a | b) == 0 {
                break;
            }
            let mut value_at = [zero; 4];
            let mut valid = [0; 4];
            for part in 0..4 {
                let node = _mm512_and_si512(entries[part], splat(v4::OFFSET_MASK));
                let width = _mm512_and_si512(entries[part], splat(v4::WIDTH_MASK));
                let inside = _mm512_mask_cmple_epu32_mask(
                    nodes[part],
                    _mm512_add_epi32(node, splat(4)),
                    last_word,
                );
                let shift = _mm512_srli_epi32::<26>(_mm512_xor_si512(rests[part], splat(!0)));
                let count = |mask: u8, node: __m256i, shift: __m256i| {
                    let changes = _mm512_mask_i32gather_epi64::<1>(zero, mask, node, base.cast());
                    _mm512_cvtepi64_epi32(_mm512_popcnt_epi64(_mm512_sllv_epi64(
                        changes,
                        _mm512_cvtepu32_epi64(shift),
                    )))
                };
                let low = count(
                    inside as u8,
                    _mm512_castsi512_si256(node),
                    _mm512_castsi512_si256(shift),
                );
                let high = count(
                    (inside >> 8) as u8,
                    _mm512_extracti64x4_epi64::<1>(node),
                    _mm512_extracti64x4_epi64::<1>(shift),
                );
                let run = _mm512_inserti64x4::<1>(_mm512_castsi256_si512(low), high);
                value_at[part] = _mm512_add_epi32(
                    _mm512_add_epi32(node, splat(8)),
                    _mm512_sllv_epi32(run, width),
                );
                valid[part] = inside;
                rests[part] = _mm512_slli_epi32::<6>(rests[part]);
            }
            for part in 0..4 {
                let width = _mm512_and_si512(entries[part], splat(v4::WIDTH_MASK));
                let word_at = _mm512_and_si512(value_at[part], splat(!3));
                let inside = _mm512_mask_cmple_epu32_mask(valid[part], word_at, last_word);
                let word = _mm512_mask_i32gather_epi32::<1>(zero, inside, word_at, base.cast());
                let word = _mm512_srlv_epi32(
                    word,
                    _mm512_slli_epi32::<3>(_mm512_and_si512(value_at[part], splat(3))),
                );
                let above = _mm512_sllv_epi32(splat(!0), _mm512_sllv_epi32(splat(8), width));
                entries[part] = _mm512_mask_andnot_epi32(entries[part], nodes[part], above, word);
            }
        }
        for (part, entries) in entries.into_iter().enumerate() {
            _mm512_mask_cvtepi32_storeu_epi16(
                hops.as_mut_ptr().wrapping_add(16 * part).cast(),
                live(part),
                _mm512_max_epi32(entries, zero),
            );
        }
    }
}
