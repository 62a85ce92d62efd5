//! The usual IPv4 batch: nearly every root entry is a hop or names leaves.

use std::arch::x86_64::*;
use std::hint::black_box;
use std::mem::MaybeUninit;

use bytemuck::Pod;

use super::FEW;
use super::vector::*;
use crate::batch::lanes::each;
use crate::batch::{Checked, LANES};
use crate::layout::{BRANCH, KIND_SHIFT, NODE, ROOT_AT, WIDE_LEAVES};
use crate::lookup::{self, Bits};

/// Returns false for any other batch.
#[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
pub fn lookup<A: Bits + Pod>(
    trie: &Checked,
    addresses: &[A; LANES],
    hops: &mut [u16; LANES],
) -> bool {
    let (start, root_shift) = (trie.bytes.as_ptr(), trie.root_shift % 32);
    // Clearing it first would cost a twentieth of the time.
    let mut room = MaybeUninit::<Vectors>::uninit();
    let entries = black_box(room.as_mut_ptr()).cast::<u32>();
    for (lane, address) in addresses.iter().enumerate() {
        let at = ROOT_AT as usize + 4 * (address.first_bits() >> root_shift) as usize;
        // SAFETY: `Checked` has the whole root, and there is room for all lanes.
        unsafe { (entries.add(lane)).write_volatile(start.add(at).cast::<u32>().read_unaligned()) };
    }
    // SAFETY: the loop has written every lane.
    let entries = black_box(unsafe { room.assume_init_ref() });

    // Most tables have fewer than 256 hops.
    finish::<A, false>(trie, addresses, entries, hops)
        || finish_wide(trie, addresses, entries, hops)
}

#[inline(never)]
#[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
fn finish_wide<A: Bits + Pod>(
    trie: &Checked,
    addresses: &[A; LANES],
    entries: &Vectors,
    hops: &mut [u16; LANES],
) -> bool {
    finish::<A, true>(trie, addresses, entries, hops)
}

/// Reads a byte for each lane, or if `WIDE` two, unless that is not enough for too many.
#[inline]
#[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
fn finish<A: Bits + Pod, const WIDE: bool>(
    trie: &Checked,
    addresses: &[A; LANES],
    entries: &Vectors,
    hops: &mut [u16; LANES],
) -> bool {
    let (width, first_other_kind) = if WIDE { (2, BRANCH) } else { (1, WIDE_LEAVES) };
    let leaves = |entry| below(entry, NODE | first_other_kind << KIND_SHIFT);
    let excess = |entry| {
        and(
            _mm256_andnot_si256(leaves(entry), entry),
            u32::MAX << (8 * width),
        )
    };
    let root_shift = trie.root_shift % 32;

    let (mut places, mut wanted, mut any_excess, mut farthest) = (ZEROS, ZEROS, splat(0), splat(0));
    for part in 0..PARTS {
        let (entry, [address, ..]) = (entries[part], transposed(addresses, part));
        let mut slot = slots(entry, left(address, splat(32 - root_shift)));
        if WIDE {
            let narrow = below(entry, NODE | WIDE_LEAVES << KIND_SHIFT);
            slot = _mm256_add_epi32(slot, _mm256_andnot_si256(narrow, slot));
            wanted[part] = _mm256_xor_si256(and(narrow, 0xff00), splat(0xffff));
        }
        // So that all lanes do the same, a hop is read again from the root, and any other node is
        // brought into the cache.
        let in_node = _mm256_add_epi32(offsets(entry), _mm256_and_si256(slot, leaves(entry)));
        places[part] = select(entry, in_node, root_entries_at(address, root_shift));
        any_excess = _mm256_or_si256(any_excess, excess(entry));
        farthest = _mm256_max_epu32(farthest, places[part]);
    }
    let unusual = match _mm256_testz_si256(any_excess, any_excess) {
        0 => !lanes(|part| _mm256_cmpeq_epi32(excess(get(&entries[part])), splat(0))),
        _ => 0,
    };
    let within = below(farthest, trie.bytes.len() as u32 + 1 - width);
    if unusual.count_ones() > FEW || signs(within) != u8::MAX {
        return false;
    }

    let (start, places) = (trie.bytes.as_ptr(), words(black_box(&places)));
    for (lane, hop) in hops.iter_mut().enumerate() {
        // SAFETY: the trie has `width` bytes at the farthest place.
        put(hop, unsafe {
            let place = start.add(places[lane] as usize);
            match WIDE {
                true => place.cast::<u16>().read_unaligned() & get(&words(&wanted)[lane]) as u16,
                false => place.read().into(),
            }
        });
    }
    if unusual != 0 {
        mend(trie, addresses, unusual, hops);
    }
    true
}

#[cold]
#[inline(never)]
#[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
fn mend<A: Bits>(trie: &Checked, addresses: &[A; LANES], lanes: u64, hops: &mut [u16; LANES]) {
    each(lanes).for_each(|lane| hops[lane] = lookup::lookup(trie.bytes, addresses[lane]));
}

/// Chooses by the top bit of `condition`.
#[inline]
#[target_feature(enable = "avx2")]
fn select(condition: __m256i, set: __m256i, clear: __m256i) -> __m256i {
    let [condition, set, clear]: [__m256; 3] = bytemuck::must_cast([condition, set, clear]);
    bytemuck::must_cast(_mm256_blendv_ps(clear, set, condition))
}
