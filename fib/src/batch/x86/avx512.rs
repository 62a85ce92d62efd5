//! Batches in four vectors of 16 look-ups.
//!
//! A gather that misses the cache holds up the instructions behind it, and a prefetch does not.
//! So each level first prefetches all its nodes.

use std::arch::x86_64::*;
use std::array::from_fn;
use std::hint::black_box;

use bytemuck::cast;

use super::prefetch;
use crate::batch::{Checked, LANES};
use crate::layout::{LINE, ROOT_AT};
use crate::{v4, v6};

const WIDTH: usize = 16;
const PARTS: usize = LANES / WIDTH;
const HALF: usize = LANES / 2;
const GROUP: usize = 8;
const ZERO: __m512i = bytemuck::must_cast([0u32; WIDTH]);

type Vectors = [__m512i; PARTS];

#[target_feature(enable = "avx512bw,avx512vl,avx512vpopcntdq,bmi1,bmi2,popcnt")]
pub fn v4(trie: &Checked, addresses: &[u32; LANES], hops: &mut [u16; LANES]) {
    let addresses: Vectors = cast(*addresses);
    let mut entries: Vectors = from_fn(|part| root_entries(trie, addresses[part]));
    let mut used_bits = 32 - trie.root_shift;
    for _ in 0..v4::MAX_STEPS {
        if nodes(entries.into_iter().fold(ZERO, |a, b| _mm512_or_si512(a, b))) == 0 {
            break;
        }
        let rests = from_fn(|part| _mm512_sllv_epi32(addresses[part], splat(used_bits)));
        entries = v4_step(trie, entries, rests);
        used_bits += v4::STRIDE;
    }
    *hops = hops_of(entries);
}

/// [`v4::step`] in the lanes that name a node. The others, and reads past the end, go to offset 0.
#[inline]
#[target_feature(enable = "avx512bw,avx512vl,avx512vpopcntdq")]
fn v4_step(trie: &Checked, entries: Vectors, rests: Vectors) -> Vectors {
    let (base, end) = (trie.bytes.as_ptr(), splat(trie.bytes.len() as u32));
    let (mut inside, mut offsets) = ([0; PARTS], [ZERO; PARTS]);
    for part in 0..PARTS {
        let node = and(entries[part], v4::OFFSET_MASK);
        inside[part] = _mm512_mask_cmplt_epu32_mask(nodes(entries[part]), node, end);
        offsets[part] = _mm512_maskz_mov_epi32(inside[part], node);
    }
    // Reading the offsets back from memory is quicker than picking them out of registers.
    for offset in black_box(&cast::<_, [u32; LANES]>(offsets)) {
        prefetch(trie.bytes, *offset);
    }
    let width = |part: usize| and(entries[part], v4::WIDTH_MASK);
    for part in 0..PARTS {
        let later_slots = _mm512_xor_si512(rests[part], splat(!0));
        let later_slots = _mm512_srli_epi32::<{ 32 - v4::STRIDE }>(later_slots);
        let [nodes, later_slots]: [[__m256i; 2]; 2] = cast([offsets[part], later_slots]);
        let runs: [__m256i; 2] = from_fn(|half| {
            // SAFETY: each offset is a multiple of 8 below the end, which is a multiple of 8 too.
            let changes = unsafe { _mm512_i32gather_epi64::<1>(nodes[half], base.cast()) };
            let passed = _mm512_sllv_epi64(changes, _mm512_cvtepu32_epi64(later_slots[half]));
            _mm512_cvtepi64_epi32(_mm512_popcnt_epi64(passed))
        });
        let values = _mm512_add_epi32(offsets[part], splat(v4::BITMAP_BYTES));
        offsets[part] = _mm512_add_epi32(values, _mm512_sllv_epi32(cast(runs), width(part)));
    }
    let mut next = entries;
    for part in 0..PARTS {
        let inside = _mm512_mask_cmplt_epu32_mask(inside[part], offsets[part], end);
        let word_at = _mm512_maskz_and_epi32(inside, offsets[part], splat(!3));
        // SAFETY: each offset is a multiple of 4 below the end.
        let word = unsafe { _mm512_i32gather_epi32::<1>(word_at, base.cast()) };
        let bits_before = _mm512_slli_epi32::<3>(and(offsets[part], 3));
        let value = _mm512_maskz_srlv_epi32(inside, word, bits_before);
        let beyond = _mm512_sllv_epi32(splat(!0), _mm512_sllv_epi32(splat(8), width(part)));
        next[part] = _mm512_mask_andnot_epi32(entries[part], nodes(entries[part]), beyond, value);
    }
    next
}

#[target_feature(enable = "avx512bw,avx512vl,avx512vpopcntdq,bmi1,bmi2,popcnt")]
pub fn v6_old(trie: &Checked, addresses: &[[u64; 2]; LANES], hops: &mut [u16; LANES]) {
    let (mut entries, mut words) = ([ZERO; PARTS], [[ZERO; 4]; PARTS]);
    for (part, addresses) in addresses.as_chunks::<WIDTH>().0.iter().enumerate() {
        words[part] = transposed(cast(*addresses));
        entries[part] = root_entries(trie, words[part][0]);
    }
    let end = splat(trie.bytes.len() as u32);
    // The look-ups that take the present step, packed together.
    let (mut buckets, mut keys, mut found) = ([0; LANES], [0; LANES], [0; LANES]);
    for _ in 0..v6::MAX_STEPS {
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
        if count == 0 {
            break;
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
}

#[target_feature(enable = "avx512bw,avx512vl,avx512vpopcntdq,bmi1,bmi2,popcnt")]
pub fn v6(trie: &Checked, addresses: &[[u64; 2]; LANES], hops: &mut [u16; LANES]) {
    if crate::W.load(std::sync::atomic::Ordering::Relaxed) == 0 {
        return v6_old(trie, addresses, hops);
    }
    // The halves take turns, so that one computes while the other's buckets arrive.
    let (first, second) = addresses.split_at(HALF);
    let (mut first, mut second) = (Half::new(trie, first), Half::new(trie, second));
    first.aim(trie);
    for _ in 0..v6::MAX_STEPS {
        second.aim(trie);
        if first.count + second.count == 0 {
            break;
        }
        first.search(trie);
        first.aim(trie);
        second.search(trie);
    }
    *hops = hops_of(cast([first.entries, second.entries]));
}

/// Half a batch of IPv6 look-ups.
struct Half {
    entries: [__m512i; 2],
    words: [[__m512i; 4]; 2],
    /// The lanes that take the next step, and their number.
    stepping: [__mmask16; 2],
    count: usize,
    /// Their buckets and keys, packed together. Every bucket is 0 or starts below the trie's end.
    buckets: [u32; HALF],
    keys: [u32; HALF],
}

impl Half {
    #[inline]
    #[target_feature(enable = "avx512bw")]
    fn new(trie: &Checked, addresses: &[[u64; 2]]) -> Self {
        let words = from_fn(|part| transposed(cast(addresses.as_chunks::<WIDTH>().0[part])));
        Self {
            entries: from_fn(|part| root_entries(trie, words[part][0])),
            words,
            stepping: [0; 2],
            count: 0,
            buckets: [0; HALF],
            keys: [0; HALF],
        }
    }

    /// Finds and prefetches the next buckets.
    #[inline]
    #[target_feature(enable = "avx512bw,popcnt")]
    fn aim(&mut self, trie: &Checked) {
        let end = splat(trie.bytes.len() as u32);
        self.count = 0;
        for part in 0..2 {
            let (bucket, key) = v6_aim(self.entries[part], self.words[part]);
            let inside = _mm512_mask_cmplt_epu32_mask(nodes(self.entries[part]), bucket, end);
            let packed = |all| cast::<_, [u32; WIDTH]>(_mm512_maskz_compress_epi32(inside, all));
            self.buckets[self.count..][..WIDTH].copy_from_slice(&packed(bucket));
            self.keys[self.count..][..WIDTH].copy_from_slice(&packed(key));
            self.stepping[part] = inside;
            self.count += inside.count_ones() as usize;
        }
        for group in self
            .buckets
            .as_chunks::<GROUP>()
            .0
            .iter()
            .take(self.count.div_ceil(GROUP))
        {
            group
                .iter()
                .for_each(|bucket| prefetch(trie.bytes, *bucket));
        }
    }

    /// Takes the step that was aimed at.
    #[inline]
    #[target_feature(enable = "avx512bw,avx512vl,popcnt")]
    fn search(&mut self, trie: &Checked) {
        let mut found = [0; HALF];
        for group in 0..self.count.div_ceil(GROUP).min(HALF / GROUP) {
            for index in GROUP * group..GROUP * (group + 1) {
                // SAFETY: a line that starts below the end lies within the bytes.
                found[index] = unsafe {
                    v6_search(
                        trie.bytes.as_ptr().add(self.buckets[index] as usize),
                        self.keys[index],
                    )
                };
            }
        }
        let starts = [0, self.stepping[0].count_ones() as usize];
        for (part, start) in starts.into_iter().enumerate() {
            let found = bytemuck::pod_read_unaligned(bytemuck::cast_slice::<u32, u8>(
                &found[start..][..WIDTH],
            ));
            self.entries[part] =
                _mm512_mask_expand_epi32(self.entries[part], self.stepping[part], found);
        }
    }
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
    let index = _mm512_srli_epi32::<{ v6::STRIDE }>(_mm512_sllv_epi32(key, bits));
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

/// Lanes that still name a node, as only corrupt bytes make them, are negative and become 0.
#[inline]
#[target_feature(enable = "avx512bw")]
fn hops_of(entries: Vectors) -> [u16; LANES] {
    cast(entries.map(|entries| _mm512_cvtepi32_epi16(_mm512_max_epi32(entries, ZERO))))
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
