//! A batch of IPv6 look-ups in four vectors of 16.
//!
//! A gather that misses the cache holds up the instructions behind it, and a prefetch does not.
//! So each level first prefetches all its buckets. IPv4 has no such path: its look-up is so short
//! that gathers measure slower than plain loads.

use std::arch::x86_64::*;
use std::array::from_fn;

use bytemuck::cast;

use super::prefetch;
use crate::batch::{Checked, LANES};
use crate::layout::{LINE, ROOT_AT, hop_of};
use crate::v6;

const WIDTH: usize = 16;
const PARTS: usize = LANES / WIDTH;
const GROUP: usize = 8;
/// This few look-ups finish sooner one by one than by another turn of all the vectors.
const STRAGGLERS: u32 = 4;
const ZERO: __m512i = bytemuck::must_cast([0u32; WIDTH]);

type Vectors = [__m512i; PARTS];

#[target_feature(enable = "avx512bw,avx512vl,bmi1,bmi2,popcnt")]
pub fn v6(trie: &Checked, addresses: &[[u64; 2]; LANES], hops: &mut [u16; LANES]) {
    let (mut entries, mut words) = ([ZERO; PARTS], [[ZERO; 4]; PARTS]);
    for (part, addresses) in addresses.as_chunks::<WIDTH>().0.iter().enumerate() {
        words[part] = transposed(cast(*addresses));
        entries[part] = root_entries(trie, words[part][0]);
    }
    let end = splat(trie.bytes.len() as u32);
    // The look-ups that take the present step, packed together.
    let (mut buckets, mut keys, mut found) = ([0; LANES], [0; LANES], [0; LANES]);
    for _ in 0..v6::MAX_STEPS {
        if pending(entries).count_ones() <= STRAGGLERS {
            break;
        }
        let (mut stepping, mut starts, mut count) = ([0; PARTS], [0; PARTS], 0);
        for part in 0..PARTS {
            let (bucket, key) = v6_aim(entries[part], words[part]);
            let inside = _mm512_mask_cmplt_epu32_mask(nodes(entries[part]), bucket, end);
            let packed = |all| cast::<_, [u32; WIDTH]>(_mm512_maskz_compress_epi32(inside, all));
            buckets[count..][..WIDTH].copy_from_slice(&packed(bucket));
            keys[count..][..WIDTH].copy_from_slice(&packed(key));
            (stepping[part], starts[part]) = (inside, count);
            count += inside.count_ones() as usize;
        }
        // Whole groups make the loops' ends easier to predict. Stale buckets are in the cache.
        let groups = count.div_ceil(GROUP);
        for bucket in buckets.as_chunks::<GROUP>().0[..groups].iter() {
            bucket
                .iter()
                .for_each(|bucket| prefetch(trie.bytes, *bucket));
        }
        for group in 0..groups.min(LANES / GROUP) {
            for index in GROUP * group..GROUP * (group + 1) {
                // SAFETY: `buckets` holds only zeros and offsets of lines that start below the end.
                found[index] = unsafe {
                    v6_search(
                        trie.bytes.as_ptr().add(buckets[index] as usize),
                        keys[index],
                    )
                };
            }
        }
        for part in 0..PARTS {
            let found = bytemuck::pod_read_unaligned(bytemuck::cast_slice::<u32, u8>(
                &found[starts[part]..][..WIDTH],
            ));
            entries[part] = _mm512_mask_expand_epi32(entries[part], stepping[part], found);
        }
    }
    *hops = hops_of(entries);
    let (mut lanes, entries) = (pending(entries), cast::<_, [u32; LANES]>(entries));
    while lanes != 0 {
        let lane = lanes.trailing_zeros() as usize % LANES;
        hops[lane] = v6::finish(trie.bytes, entries[lane], addresses[lane]).map_or(0, hop_of);
        lanes &= lanes - 1;
    }
}

/// The lanes that name a node.
#[inline]
#[target_feature(enable = "avx512bw")]
fn pending(entries: Vectors) -> u64 {
    cast(entries.map(|entries| nodes(entries)))
}

/// The bucket's entry for `key`.
///
/// # Safety
///
/// `bucket` points to 64 readable bytes.
#[inline]
#[target_feature(enable = "avx512bw,avx512vl,popcnt")]
unsafe fn v6_search(bucket: *const u8, key: u32) -> u32 {
    const KEYS: u16 = (1 << (v6::RANGES - 1)) - 1;
    // SAFETY: ten comparisons count to 10 at most, which picks the last 4 of the 64 bytes.
    unsafe {
        let lasts = _mm256_loadu_si256(bucket.cast());
        let before = _mm256_mask_cmplt_epu16_mask(KEYS, lasts, _mm256_set1_epi16(key as i16));
        let entry_at = v6::entry_at(0, before.count_ones());
        bucket.add(entry_at as usize).cast::<u32>().read_unaligned()
    }
}

/// [`v6::bucket_at`] and the key, for each lane.
#[inline]
#[target_feature(enable = "avx512bw")]
fn v6_aim(entries: __m512i, words: [__m512i; 4]) -> (__m512i, __m512i) {
    let group_has = |bit: u32| _mm512_test_epi32_mask(entries, splat(bit << v6::GROUP_SHIFT));
    let high = _mm512_mask_blend_epi32(group_has(2), words[0], words[1]);
    let low = _mm512_mask_blend_epi32(group_has(2), words[2], words[3]);
    let word = _mm512_mask_blend_epi32(group_has(4), high, low);
    let key = _mm512_mask_and_epi32(
        _mm512_srli_epi32::<16>(word),
        group_has(1),
        word,
        splat(0xffff),
    );
    let bits = and(_mm512_srli_epi32::<{ v6::BUCKET_BITS_SHIFT }>(entries), 15);
    let skip = and(
        _mm512_srli_epi32::<{ v6::SKIP_SHIFT }>(entries),
        v6::SKIP_MASK,
    );
    let chosen_by = and(_mm512_sllv_epi32(key, skip), 0xffff);
    let index = _mm512_srli_epi32::<{ v6::STRIDE }>(_mm512_sllv_epi32(chosen_by, bits));
    let line = _mm512_add_epi32(and(entries, v6::LINE_MASK), index);
    (_mm512_slli_epi32::<{ LINE.ilog2() }>(line), key)
}

/// 16 addresses as vectors of their first, second, third and fourth 32 bits.
#[inline]
#[target_feature(enable = "avx512bw")]
fn transposed([a, b, c, d]: [__m512i; 4]) -> [__m512i; 4] {
    let every_fourth = cast::<[u32; WIDTH], _>(from_fn(|lane| 4 * lane as u32));
    // In memory, each half of an address has its low word first.
    [1, 0, 3, 2].map(|word| {
        let picks = _mm512_add_epi32(every_fourth, splat(word));
        let pick = |a, b| _mm512_permutex2var_epi32(a, picks, b);
        _mm512_mask_blend_epi32(0xff00, pick(a, b), pick(c, d))
    })
}

#[inline]
#[target_feature(enable = "avx512bw")]
fn root_entries(trie: &Checked, first_bits: __m512i) -> __m512i {
    let index = _mm512_srlv_epi32(first_bits, splat(trie.root_shift));
    let root = trie.bytes[ROOT_AT as usize..].as_ptr();
    // SAFETY: `Checked` has the whole root.
    unsafe { _mm512_i32gather_epi32::<4>(index, root.cast()) }
}

#[inline]
#[target_feature(enable = "avx512bw")]
fn hops_of(entries: Vectors) -> [u16; LANES] {
    cast(entries.map(|entries| _mm512_cvtepi32_epi16(entries)))
}

#[inline]
#[target_feature(enable = "avx512bw")]
fn nodes(entries: __m512i) -> __mmask16 {
    _mm512_cmplt_epi32_mask(entries, ZERO)
}

#[inline]
#[target_feature(enable = "avx512bw")]
fn splat(value: u32) -> __m512i {
    _mm512_set1_epi32(value as i32)
}

#[inline]
#[target_feature(enable = "avx512bw")]
fn and(vector: __m512i, mask: u32) -> __m512i {
    _mm512_and_si512(vector, splat(mask))
}
