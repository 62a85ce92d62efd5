//! A batch in vectors of eight lanes.
//!
//! Vectors work out where each lane reads, and a loop of nothing but loads then fetches it all.
//! That keeps more misses in flight than gathers do, or than loads among the arithmetic.

#![allow(unsafe_code)]

use std::arch::x86_64::*;
use std::hint::black_box;
use std::sync::LazyLock;

use bytemuck::{Pod, must_cast, must_cast_mut, must_cast_ref};

use super::lanes::{advance, each};
use super::{Checked, InstructionSet, LANES};
use crate::layout::*;
use crate::lookup::Bits;

const WIDTH: usize = 8;
const PARTS: usize = LANES / WIDTH;
/// This few lanes take a step sooner one by one than by another turn of all the vectors.
const FEW: u32 = 12;

type Vectors = [__m256i; PARTS];
type Words = [u32; LANES];

const ZEROS: Vectors = must_cast([0u32; LANES]);

#[inline]
pub fn is_available() -> bool {
    static AVAILABLE: LazyLock<bool> = LazyLock::new(|| {
        is_x86_feature_detected!("avx2")
            && is_x86_feature_detected!("bmi1")
            && is_x86_feature_detected!("bmi2")
            && is_x86_feature_detected!("popcnt")
    });
    *AVAILABLE
}

#[inline(always)]
pub fn prefetch(bytes: &[u8], offset: u32) {
    // SAFETY: every x86-64 has the instruction, and it faults on no address.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(bytes.as_ptr().wrapping_add(offset as usize).cast()) }
}

/// Looks up [`LANES`] addresses at most, or returns false to leave that to the plain code.
#[inline(always)]
pub fn lookup<A: Bits + Default>(trie: &Checked, addresses: &[A], hops: &mut [u16]) -> bool {
    if trie.instructions < InstructionSet::Avx2 || addresses.len() <= FEW as usize {
        return false;
    }
    // SAFETY: `Checked` names only instructions that this processor has.
    let full = |addresses: &_, hops: &mut _| unsafe { lookup_full(trie, addresses, hops) };
    if let (Some(addresses), Some(hops)) = (addresses.as_array(), hops.as_mut_array()) {
        return full(addresses, hops);
    }
    // Filling a short batch up is quicker than loops of unknown length.
    let (mut all_addresses, mut all_hops) = ([A::default(); LANES], [0; LANES]);
    all_addresses[..addresses.len()].copy_from_slice(addresses);
    let done = full(&all_addresses, &mut all_hops);
    hops.copy_from_slice(&all_hops[..hops.len()]);
    done
}

#[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
fn lookup_full<A: Bits>(trie: &Checked, addresses: &[A; LANES], hops: &mut [u16; LANES]) -> bool {
    let root = trie.bytes[ROOT_AT as usize..].as_ptr().cast::<u32>();
    let mut entries = ZEROS;
    for (entry, address) in words_mut(&mut entries).iter_mut().zip(addresses) {
        let slot = address.first_bits() >> trie.root_shift;
        // SAFETY: `Checked` has the whole root. Volatile keeps the stores out of vectors.
        unsafe { (entry as *mut u32).write_volatile(root.add(slot as usize).read_unaligned()) };
    }
    let entries = black_box(&mut entries);
    !A::HAS_SKIPS && finish_in_leaves(trie, addresses, entries, hops)
        || descend(trie, addresses, entries, hops)
}

/// The usual end of an IPv4 batch: every entry is a hop or names narrow leaves.
#[inline]
#[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
fn finish_in_leaves<A: Bits>(
    trie: &Checked,
    addresses: &[A; LANES],
    entries: &Vectors,
    hops: &mut [u16; LANES],
) -> bool {
    let firsts: Vectors = must_cast(addresses.map(Bits::first_bits));
    let (mut places, mut all, mut farthest) = (ZEROS, splat(0), splat(0));
    for part in 0..PARTS {
        let entry = entries[part];
        let rest = _mm256_sllv_epi32(firsts[part], splat(32 - trie.root_shift));
        let place = _mm256_add_epi32(offsets(entry), slots(entry, rest));
        places[part] = select(entry, place, splat(0));
        farthest = _mm256_max_epu32(farthest, places[part]);
        all = _mm256_or_si256(all, entry);
    }
    if _mm256_testz_si256(all, splat(3 << KIND_SHIFT)) == 0 {
        return false;
    }
    let Some(leaves) = fetch::<u8>(trie, &mut places, farthest) else {
        return false;
    };
    store(hops, |part| {
        select(entries[part], leaves[part], entries[part])
    });
    true
}

/// Takes all lanes through their arrays and skips, a level at a time, and then through their lists.
#[inline(never)]
#[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
fn descend<A: Bits>(
    trie: &Checked,
    addresses: &[A; LANES],
    entries: &mut Vectors,
    hops: &mut [u16; LANES],
) -> bool {
    let firsts: Vectors = must_cast(addresses.map(Bits::first_bits));
    let seconds: Vectors = must_cast(addresses.map(|address| address.window() as u32));
    let mut depths = [splat(32 - trie.root_shift); PARTS];
    for _ in 0..MAX_STEPS {
        // The vectors hold only an address's first half.
        let in_vectors = |entry, depth| {
            let end = _mm256_sub_epi32(depth, and(entry, DETAIL_MASK));
            let reachable = _mm256_cmpgt_epi32(splat(64 - MAX_STRIDE + 1), end);
            _mm256_and_si256(arrays(entry), reachable)
        };
        let going = lanes(|part| _mm256_andnot_si256(lists(entries[part]), entries[part]));
        if going == 0 {
            let searching = lanes(|part| entries[part]);
            let (entries, depths) = (words_mut(entries), words(&depths));
            each(searching).for_each(|lane| prefetch(trie.bytes, offset_of(entries[lane])));
            for lane in each(searching) {
                let key = addresses[lane].below(depths[lane]).first_bits();
                entries[lane] = search(trie, entries[lane], key);
            }
            *hops = entries.map(|hop| hop as u16);
            return true;
        }
        let mut singly = going;
        if going.count_ones() > FEW {
            let (mut places, mut stepping, mut farthest) = (ZEROS, ZEROS, splat(0));
            for part in 0..PARTS {
                let (entry, depth) = (entries[part], depths[part]);
                let slot = slots(entry, window(firsts[part], seconds[part], depth));
                let place = _mm256_add_epi32(offsets(entry), _mm256_sllv_epi32(slot, kinds(entry)));
                stepping[part] = in_vectors(entry, depth);
                places[part] = _mm256_and_si256(place, stepping[part]);
                farthest = _mm256_max_epu32(farthest, places[part]);
            }
            if let Some(found) = fetch::<u32>(trie, &mut places, farthest) {
                for part in 0..PARTS {
                    let entry = entries[part];
                    let width = _mm256_sllv_epi32(splat(8), kinds(entry));
                    let beyond = _mm256_sllv_epi32(splat(u32::MAX), width);
                    let value = _mm256_andnot_si256(beyond, found[part]);
                    entries[part] = select(stepping[part], value, entry);
                    let stride = _mm256_sub_epi32(splat(MAX_STRIDE), and(entry, DETAIL_MASK));
                    let taken = _mm256_and_si256(stride, stepping[part]);
                    depths[part] = _mm256_add_epi32(depths[part], taken);
                }
                singly &= !lanes(|part| stepping[part]);
            }
        }
        let (entries, depths) = (words_mut(entries), words_mut(&mut depths));
        for lane in each(singly) {
            advance(trie, addresses[lane], &mut entries[lane], &mut depths[lane]);
        }
    }
    false
}

/// [`crate::lookup::search`], on all the words of the list's line at once.
#[inline]
#[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
fn search(trie: &Checked, list: u32, key: u32) -> u32 {
    let (at, hop_mask) = (offset_of(list), hop_mask_of(list));
    let lines = trie.bytes.as_chunks::<{ LINE as usize }>().0;
    let Some(line) = lines.get((at / LINE) as usize) else {
        return 0;
    };
    let [low, high] = must_cast::<_, [__m256i; 2]>(*line).map(|routes| {
        let prefixes = _mm256_andnot_si256(splat(hop_mask), routes);
        let compared = _mm256_xor_si256(prefixes, _mm256_sub_epi32(splat(0), prefixes));
        let differing = _mm256_and_si256(_mm256_xor_si256(routes, splat(key)), compared);
        signs(_mm256_cmpeq_epi32(differing, splat(0)))
    });
    let first = (low | high << WIDTH) & u32::MAX << (at % LINE / 4);
    let route = line.as_chunks().0.get(first.trailing_zeros() as usize);
    route.map_or(0, |route| u32::from_ne_bytes(*route) & hop_mask)
}

/// Replaces each place with the value there, unless the farthest of them lies outside the trie.
#[inline]
#[target_feature(enable = "avx2")]
fn fetch<'a, T: Pod + Into<u32>>(
    trie: &Checked,
    places: &'a mut Vectors,
    farthest: __m256i,
) -> Option<&'a Vectors> {
    let last = (trie.bytes.len() - size_of::<T>()) as u32;
    if signs(_mm256_cmpgt_epi32(farthest, splat(last))) != 0 {
        return None;
    }
    let start = trie.bytes.as_ptr();
    for place in words_mut(black_box(places)) {
        // SAFETY: the callers' places are below 2³¹, and none is past `farthest`.
        unsafe {
            let value = start.add(*place as usize).cast::<T>().read_unaligned();
            (place as *mut u32).write_volatile(value.into());
        }
    }
    Some(black_box(places))
}

#[inline]
#[target_feature(enable = "avx2")]
fn store(hops: &mut [u16; LANES], part: impl Fn(usize) -> __m256i) {
    for (pair, hops) in hops
        .as_chunks_mut::<{ 2 * WIDTH }>()
        .0
        .iter_mut()
        .enumerate()
    {
        let (low, high) = (part(2 * pair), part(2 * pair + 1));
        let packed = _mm256_packus_epi32(and(low, 0xffff), and(high, 0xffff));
        *hops = must_cast(_mm256_permute4x64_epi64::<0b11_01_10_00>(packed));
    }
}

/// The 32 bits from `depth` on. A shift by a negative count gives zero.
#[inline]
#[target_feature(enable = "avx2")]
fn window(first: __m256i, second: __m256i, depth: __m256i) -> __m256i {
    let early = _mm256_srlv_epi32(second, _mm256_sub_epi32(splat(32), depth));
    let late = _mm256_sllv_epi32(second, _mm256_sub_epi32(depth, splat(32)));
    _mm256_or_si256(
        _mm256_sllv_epi32(first, depth),
        _mm256_or_si256(early, late),
    )
}

#[inline]
#[target_feature(enable = "avx2")]
fn slots(arrays: __m256i, rest: __m256i) -> __m256i {
    let widest = _mm256_srli_epi32::<{ 32 - MAX_STRIDE as i32 }>(rest);
    _mm256_srlv_epi32(widest, and(arrays, DETAIL_MASK))
}

#[inline]
#[target_feature(enable = "avx2")]
fn offsets(nodes: __m256i) -> __m256i {
    and(_mm256_srli_epi32::<1>(nodes), OFFSET_MASK)
}

#[inline]
#[target_feature(enable = "avx2")]
fn kinds(nodes: __m256i) -> __m256i {
    and(_mm256_srli_epi32::<{ KIND_SHIFT as i32 }>(nodes), 3)
}

/// Arrays are the lowest of entries, taken as signed.
#[inline]
#[target_feature(enable = "avx2")]
fn arrays(entries: __m256i) -> __m256i {
    _mm256_cmpgt_epi32(splat(NODE | LIST_OR_SKIP << KIND_SHIFT), entries)
}

/// Of nodes, the lists.
#[inline]
#[target_feature(enable = "avx2")]
fn lists(nodes: __m256i) -> __m256i {
    let kind_and_detail = and(nodes, 3 << KIND_SHIFT | DETAIL_MASK);
    _mm256_cmpgt_epi32(kind_and_detail, splat(LIST_OR_SKIP << KIND_SHIFT))
}

/// The lanes whose top bit is set.
#[inline]
#[target_feature(enable = "avx2")]
fn lanes(part: impl Fn(usize) -> __m256i) -> u64 {
    u64::from_le_bytes(std::array::from_fn(|index| signs(part(index)) as u8))
}

#[inline]
#[target_feature(enable = "avx2")]
fn signs(vector: __m256i) -> u32 {
    _mm256_movemask_ps(must_cast(vector)) as u32
}

/// Chooses by the top bit of `condition`.
#[inline]
#[target_feature(enable = "avx2")]
fn select(condition: __m256i, set: __m256i, clear: __m256i) -> __m256i {
    let [condition, set, clear]: [__m256; 3] = must_cast([condition, set, clear]);
    must_cast(_mm256_blendv_ps(clear, set, condition))
}

#[inline]
#[target_feature(enable = "avx2")]
fn splat(value: u32) -> __m256i {
    _mm256_set1_epi32(value as i32)
}

#[inline]
#[target_feature(enable = "avx2")]
fn and(vector: __m256i, mask: u32) -> __m256i {
    _mm256_and_si256(vector, splat(mask))
}

fn words(vectors: &Vectors) -> &Words {
    must_cast_ref(vectors)
}

fn words_mut(vectors: &mut Vectors) -> &mut Words {
    must_cast_mut(vectors)
}
