//! A batch of IPv4 look-ups. The AVX2 path compiles this again with better instructions.
//!
//! Nearly all take one step or none, so all take the first rather than be sorted out. That step is
//! a dozen instructions, and checking its bounds lane by lane would halve the rate.

#![allow(unsafe_code)]

use std::hint::{black_box, select_unpredictable};

use super::{Checked, LANES};
use crate::layout::{ROOT_AT, is_node};
use crate::v4::{BITMAP_BYTES, OFFSET_MASK, STRIDE, WIDTH_MASK, lookup_v4};

/// How far from a node's start a step reads at most: 65 values of 2 bytes, if the bitmap is corrupt.
const REACH: usize = BITMAP_BYTES as usize + 2 * 65;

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
    // Keeps the loops apart, so that every node is on its way before the first is read.
    let entries = black_box(&mut entries);

    let (mut farthest, mut widths) = (0, 0);
    for entry in entries.iter() {
        farthest = farthest.max(entry & OFFSET_MASK);
        widths |= if is_node(*entry) {
            entry & WIDTH_MASK
        } else {
            0
        };
    }
    if farthest as usize + REACH > trie.bytes.len() {
        return one_by_one(trie, addresses, hops, |_| true);
    }
    // SAFETY: every entry's offset lies `REACH` or more before the end.
    unsafe {
        match widths {
            0 => step::<0>(trie, addresses, entries, hops),
            _ => step::<1>(trie, addresses, entries, hops),
        }
    }
    // Only the widest nodes have nodes below them: those round prefixes longer than /24.
    if widths > 1 {
        one_by_one(trie, addresses, hops, |lane| {
            entries[lane] & WIDTH_MASK > 1 && is_node(entries[lane])
        });
    }
}

/// [`crate::v4::step`] for nodes of hops, which are 1 byte wide or, with a `WIDTHS` of 1, 1 or 2.
/// A lane that is at its hop already reads a node that is none, and drops the result.
///
/// # Safety
///
/// Every entry's offset lies [`REACH`] or more before the end of the trie.
#[inline(always)]
unsafe fn step<const WIDTHS: u32>(
    trie: &Checked,
    addresses: &[u32],
    entries: &[u32; LANES],
    hops: &mut [u16],
) {
    let slot_shift = trie.root_shift - STRIDE;
    for ((hop, &entry), address) in hops.iter_mut().zip(entries).zip(addresses) {
        let width = entry & WIDTHS;
        // SAFETY: the bitmap and the value of any of its runs are within reach.
        let value = unsafe {
            let node = trie.bytes.as_ptr().add((entry & OFFSET_MASK) as usize);
            let run = node
                .cast::<u64>()
                .read_unaligned()
                .wrapping_shl(!address >> slot_shift)
                .count_ones();
            let value = node.add(BITMAP_BYTES as usize + (run << width) as usize);
            match WIDTHS {
                // Volatile only to keep the compiler from packing the lanes into vectors, which is slower.
                0 => value.read_volatile().into(),
                _ => value.cast::<u16>().read_unaligned() & (0xff | (0xff00 * width as u16)),
            }
        };
        *hop = select_unpredictable(is_node(entry), value, entry as u16);
    }
}

#[inline(always)]
fn one_by_one(trie: &Checked, addresses: &[u32], hops: &mut [u16], wanted: impl Fn(usize) -> bool) {
    for (lane, (hop, address)) in hops.iter_mut().zip(addresses).enumerate() {
        if wanted(lane) {
            *hop = lookup_v4(trie.bytes, *address);
        }
    }
}
