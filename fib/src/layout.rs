//! The bytes of a trie.
//!
//! | Offset | Content |
//! |---|---|
//! | 0 | The family's magic number |
//! | 4 | 32 minus the number of bits that index the root |
//! | 64 | The root's entries, then the nodes |
//!
//! An entry is a hop, or `NODE | kind << 29 | offset / 8 << 4 | detail`:
//!
//! | Kind | Detail | Node |
//! |---|---|---|
//! | 0, 1 | 16 minus the stride | Leaves: an array of hops, of 1 or 2 bytes each |
//! | 2 | 16 minus the stride | A branch: an array of entries |
//! | 3 | The bits of a hop, minus 1 | A list of routes, longest first, within one cache line |
//! | 3 | 0 | A [`Skip`] |
//!
//! A list's route is a word: the prefix's bits below the node, a one, zeros, and the hop. Its last
//! route has no bits, and so holds every address.

use bytemuck::{Pod, Zeroable};

#[cfg(target_endian = "big")]
compile_error!("the trie's narrow values are laid out for little-endian machines");

/// A cache line.
pub const LINE: u32 = 64;
pub const ROOT_SHIFT_AT: u32 = 4;
pub const ROOT_AT: u32 = LINE;
pub const SMALL_ROOT_BITS: u32 = 12;

/// Marks an entry that names a node. Any other entry is a hop.
pub const NODE: u32 = 1 << 31;
pub const KIND_SHIFT: u32 = 29;
pub const OFFSET_MASK: u32 = (1 << 28) - 8;
pub const DETAIL_MASK: u32 = 15;

/// An array's kind is log2 of its values' width.
pub const NARROW_LEAVES: u32 = 0;
pub const WIDE_LEAVES: u32 = 1;
pub const BRANCH: u32 = 2;
pub const LIST_OR_SKIP: u32 = 3;

pub const MAX_STRIDE: u32 = 16;
/// No branch or skip takes fewer bits, which bounds a look-up's steps.
pub const MIN_STRIDE: u32 = 4;
/// The most nodes on a look-up's way. Only corrupt bytes have more.
pub const MAX_STEPS: u32 = (128 - SMALL_ROOT_BITS) / MIN_STRIDE;

/// Passes over bits in which all the routes below agree.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Skip {
    /// The bits, a one, and zeros.
    pub prefix: u64,
    /// The entry for the addresses that have these bits.
    pub inside: u32,
    /// The hop of all others.
    pub outside: u16,
    pub bits: u16,
}

#[inline(always)]
pub fn is_node(entry: u32) -> bool {
    entry & NODE != 0
}

#[inline(always)]
pub fn kind_of(node: u32) -> u32 {
    (node >> KIND_SHIFT) & 3
}

#[inline(always)]
pub fn offset_of(node: u32) -> u32 {
    (node >> 1) & OFFSET_MASK
}

#[inline(always)]
pub fn stride_of(array: u32) -> u32 {
    MAX_STRIDE - (array & DETAIL_MASK)
}

#[inline(always)]
pub fn is_list(node: u32) -> bool {
    kind_of(node) == LIST_OR_SKIP && node & DETAIL_MASK != 0
}

/// The bits of a list's words that hold the hop.
#[inline(always)]
pub fn hop_mask_of(list: u32) -> u32 {
    (2 << (list & DETAIL_MASK)) - 1
}

/// Where the root's entry lies for an address that begins with these 32 bits.
#[inline(always)]
pub fn root_entry_at(first_bits: u32, root_shift: u32) -> u32 {
    ROOT_AT.wrapping_add((first_bits >> root_shift) << 2)
}
