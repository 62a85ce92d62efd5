//! What the tries of both families share: the header, the root and the entry.
//!
//! | Offset | Content |
//! |---|---|
//! | 0 | The family's magic number |
//! | 4 | 32 minus the number of bits that index the root |
//! | 64 | The root's entries, then the nodes |

use crate::Memory;

#[cfg(target_endian = "big")]
compile_error!("the trie's narrow values are laid out for little-endian machines");

/// A cache line.
pub const LINE: u32 = 64;
pub const ROOT_SHIFT_AT: u32 = 4;
pub const ROOT_AT: u32 = LINE;

/// Marks an entry that names a node. Any other entry is a hop.
pub const NODE: u32 = 1 << 31;

#[inline(always)]
pub fn is_node(entry: u32) -> bool {
    entry & NODE != 0
}

/// The answer that a look-up's last entry gives. Only corrupt bytes end on a node.
#[inline(always)]
pub fn hop_of(entry: u32) -> u16 {
    if is_node(entry) { 0 } else { entry as u16 }
}

#[inline(always)]
pub fn root_shift(trie: &(impl Memory + ?Sized)) -> Option<u32> {
    Some(trie.read::<u32>(ROOT_SHIFT_AT)? & 31)
}

/// Where the root's entry lies for an address that begins with these 32 bits.
#[inline(always)]
pub fn root_entry_at(first_bits: u32, root_shift: u32) -> u32 {
    ROOT_AT.wrapping_add((first_bits >> root_shift) << 2)
}
