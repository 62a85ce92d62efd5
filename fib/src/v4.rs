//! IPv4 nodes and their look-up.
//!
//! A node has 64 slots. It is a bitmap of the slots whose value differs from the slot before, with
//! one value for each run right behind it, so both usually share a cache line. Values are as
//! narrow as that node allows: 1 or 2 bytes for hops, 4 when one of them names a further node.
//!
//! An entry is `NODE | offset | log2(width of the values)`. Offsets are multiples of 8.

use crate::Memory;
use crate::layout::{NODE, hop_of, is_node, root_entry_at, root_shift};

pub const STRIDE: u32 = 6;
/// Enough to reach bit 32 from the smallest root, of 12 bits.
pub const MAX_STEPS: usize = 4;
pub const BITMAP_BYTES: u32 = 8;
pub const OFFSET_MASK: u32 = !NODE & !7;
pub const WIDTH_MASK: u32 = 3;

/// The hop of the longest prefix that holds `address`, or 0 when there is none.
#[inline(always)]
pub fn lookup_v4(trie: &(impl Memory + ?Sized), address: u32) -> u16 {
    walk(trie, address).map_or(0, hop_of)
}

#[inline(always)]
fn walk(trie: &(impl Memory + ?Sized), address: u32) -> Option<u32> {
    let shift = root_shift(trie)?;
    let mut entry = trie.read(root_entry_at(address, shift))?;
    let mut rest = below_root(address, shift);
    for _ in 0..MAX_STEPS {
        if !is_node(entry) {
            break;
        }
        entry = step(trie, entry, rest)?;
        rest <<= STRIDE;
    }
    Some(entry)
}

/// The bits that the root has not used, moved to the top.
#[inline(always)]
pub fn below_root(address: u32, root_shift: u32) -> u32 {
    address << 1 << (31 - root_shift)
}

/// The value that the node `entry` holds for the top bits of `rest`.
#[inline(always)]
pub fn step(trie: &(impl Memory + ?Sized), entry: u32, rest: u32) -> Option<u32> {
    let node = entry & OFFSET_MASK;
    let width = entry & WIDTH_MASK;
    let changes: u64 = trie.read(node)?;
    let run = (changes << (!rest >> (32 - STRIDE))).count_ones();
    let value_at = node + BITMAP_BYTES + (run << width);
    // Reading the word round the value spares a branch on its width.
    let word: u32 = trie.read(value_at & !3)?;
    let mask = (u64::MAX >> (64 - (8 << width))) as u32;
    Some((word >> (8 * (value_at & 3))) & mask)
}
