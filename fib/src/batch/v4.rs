//! A batch of IPv4 look-ups. The AVX2 path compiles this again with better instructions.
//!
//! They differ little in depth, so all take each step rather than be sorted out. A step is a dozen
//! instructions, so its bounds are checked once for the batch: lane by lane would halve the rate.

#![allow(unsafe_code)]

use std::hint::{black_box, select_unpredictable};

use super::{Checked, LANES};
use crate::layout::{ROOT_AT, hop_of, is_node};
use crate::v4::{BITMAP_BYTES, MAX_STEPS, OFFSET_MASK, STRIDE, WIDTH_MASK, lookup_v4};

/// How far from a node's start a step reads at most: 65 values of 8 bytes, if the node is corrupt.
const REACH: usize = BITMAP_BYTES as usize + 8 * 65;

#[inline(always)]
pub fn lookup(trie: &Checked, addresses: &[u32], hops: &mut [u16], prefetch: impl Fn(u32)) {
    // A full batch gets a copy of its own, whose loops have a known length.
    match addresses.len() {
        LANES.. => lookup_some(trie, &addresses[..LANES], &mut hops[..LANES], prefetch),
        count => lookup_some(trie, addresses, &mut hops[..count], prefetch),
    }
}

#[inline(always)]
fn lookup_some(trie: &Checked, addresses: &[u32], hops: &mut [u16], prefetch: impl Fn(u32)) {
    let root = trie.bytes[ROOT_AT as usize..].as_ptr().cast::<u32>();
    let mut entries = [0; LANES];
    for (entry, address) in entries.iter_mut().zip(addresses) {
        // SAFETY: `Checked` has the whole root.
        *entry = unsafe {
            root.add((address >> trie.root_shift) as usize)
                .read_unaligned()
        };
        prefetch(*entry & OFFSET_MASK);
    }
    for depth in 0..MAX_STEPS as u32 {
        // Keeps the loops apart, so that every node is on its way before the first is read.
        let entries = black_box(&mut entries);
        let (mut farthest, mut all_nodes) = (0, 0);
        for &entry in entries.iter() {
            farthest = farthest.max(entry & OFFSET_MASK);
            all_nodes |= if is_node(entry) { entry } else { 0 };
        }
        if !is_node(all_nodes) {
            break;
        }
        if farthest as usize + REACH > trie.bytes.len() {
            let lanes = hops.iter_mut().zip(addresses);
            return lanes.for_each(|(hop, address)| *hop = lookup_v4(trie.bytes, *address));
        }
        let used_bits = 32 - trie.root_shift + STRIDE * depth;
        let lanes = entries.iter_mut().zip(addresses);
        // Nodes of single bytes are the commonest by far, and have no node below them.
        if all_nodes & WIDTH_MASK == 0 {
            for ((entry, address), hop) in lanes.zip(hops) {
                // SAFETY: every entry's offset lies `REACH` or more before the end. Volatile only keeps
                // the compiler from packing the lanes into vectors, which is slower.
                let value =
                    unsafe { value_in(trie, *entry, *address, used_bits, 0).read_volatile() };
                *hop = select_unpredictable(is_node(*entry), value.into(), *entry as u16);
            }
            return;
        }
        for (entry, address) in lanes {
            let width = *entry & WIDTH_MASK;
            // SAFETY: as above.
            let word = unsafe {
                value_in(trie, *entry, *address, used_bits, width)
                    .cast::<u32>()
                    .read_unaligned()
            };
            let value = word & !u32::MAX.unbounded_shl(8 << width);
            *entry = select_unpredictable(is_node(*entry), value, *entry);
            prefetch(*entry & OFFSET_MASK);
        }
    }
    for (hop, entry) in hops.iter_mut().zip(entries) {
        *hop = hop_of(entry);
    }
}

/// Where the node `entry` has its value for `address`, as in [`crate::v4::step`]. A lane that is at
/// its hop already reads a node that is none, and drops the result.
///
/// # Safety
///
/// The entry's offset lies [`REACH`] or more before the end of the trie.
#[inline(always)]
unsafe fn value_in(
    trie: &Checked,
    entry: u32,
    address: u32,
    used_bits: u32,
    width: u32,
) -> *const u8 {
    // The last node reaches past the address's end. The shift below takes only the low 6 bits.
    let slot = (u64::from(address) << 32) >> (64 - STRIDE - used_bits);
    // SAFETY: the bitmap and the value of any of its runs are within reach.
    unsafe {
        let node = trie.bytes.as_ptr().add((entry & OFFSET_MASK) as usize);
        let changes = node.cast::<u64>().read_unaligned();
        let run = changes.wrapping_shl(!slot as u32).count_ones();
        node.add(BITMAP_BYTES as usize + (run << width) as usize)
    }
}
