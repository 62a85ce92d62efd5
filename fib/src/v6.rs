//! IPv6 nodes and their look-up.
//!
//! A node decides one 16-bit group of the address, its key. It is a power of two of buckets, chosen
//! by a run of the key's bits. That run may skip the first bits, since prefixes come in clusters
//! which those would not tell apart. A bucket is one cache line with up to 11 ranges, right for
//! the keys that lead to it: the last key of all but the last range, then an entry for each. Where
//! more ranges fall into a bucket, its entries name further buckets for the same group, as in a
//! B-tree.
//!
//! An entry is `NODE | group << 28 | log2(buckets) << 24 | skipped bits / 4 << 22 | offset / 64`.

use crate::Memory;
use crate::layout::{LINE, hop_of, is_node, root_entry_at, root_shift};

pub const STRIDE: u32 = 16;
pub const RANGES: usize = 11;
pub const ENTRIES_AT: u32 = 2 * (RANGES as u32 - 1);
/// The most buckets that a look-up visits for one group.
pub const MAX_LEVELS: u32 = 3;
pub const MAX_STEPS: usize = (128 / STRIDE * MAX_LEVELS) as usize;
pub const GROUP_SHIFT: u32 = 28;
pub const BUCKET_BITS_SHIFT: u32 = 24;
/// The skipped bits stand here as a multiple of 4, whose two zeros are part of the offset.
pub const SKIP_SHIFT: u32 = 20;
pub const SKIP_MASK: u32 = 12;
pub const LINE_MASK: u32 = (1 << 22) - 1;

/// The hop of the longest prefix that holds `address`, given as its high and low half, or 0 when
/// there is none.
#[inline(always)]
pub fn lookup_v6(trie: &(impl Memory + ?Sized), address: [u64; 2]) -> u16 {
    walk(trie, address).map_or(0, hop_of)
}

#[inline(always)]
fn walk(trie: &(impl Memory + ?Sized), address: [u64; 2]) -> Option<u32> {
    let entry = trie.read(root_entry_at(first_bits(address), root_shift(trie)?))?;
    finish(trie, entry, address)
}

/// Goes on from `entry` to the last entry for `address`.
#[inline(always)]
pub fn finish(trie: &(impl Memory + ?Sized), mut entry: u32, address: [u64; 2]) -> Option<u32> {
    for _ in 0..MAX_STEPS {
        if !is_node(entry) {
            break;
        }
        entry = trie.read(next_entry_at(trie, entry, address)?)?;
    }
    Some(entry)
}

#[inline(always)]
pub fn first_bits([high, _]: [u64; 2]) -> u32 {
    (high >> 32) as u32
}

#[inline(always)]
pub fn group_of(entry: u32) -> u32 {
    (entry >> GROUP_SHIFT) & 7
}

#[inline(always)]
pub fn bucket_bits_of(entry: u32) -> u32 {
    (entry >> BUCKET_BITS_SHIFT) & 15
}

/// Where the node `entry` keeps its entry for `address`.
#[inline(always)]
pub fn next_entry_at(
    trie: &(impl Memory + ?Sized),
    entry: u32,
    [high, low]: [u64; 2],
) -> Option<u32> {
    let group = group_of(entry);
    let half = if group < 4 { high } else { low };
    let key = u32::from((half >> (48 - STRIDE * (group & 3))) as u16);
    let bucket = bucket_at(entry, key);
    Some(entry_at(bucket, ranges_before(trie.read(bucket)?, key)))
}

#[inline(always)]
pub fn bucket_at(entry: u32, key: u32) -> u32 {
    let chosen_by = (key << ((entry >> SKIP_SHIFT) & SKIP_MASK)) & 0xffff;
    ((entry & LINE_MASK) + ((chosen_by << bucket_bits_of(entry)) >> STRIDE)) * LINE
}

#[inline(always)]
pub fn entry_at(bucket: u32, range: u32) -> u32 {
    bucket + ENTRIES_AT + 4 * range
}

/// Counts the bucket's ten keys that are less than `key`, two to an addition and with no branch:
/// `key + !last` carries into bit 16 exactly when `last < key`.
#[inline(always)]
pub fn ranges_before([a, b, c, _]: [u64; 4], key: u32) -> u32 {
    const KEYS: u64 = 0x0000_ffff_0000_ffff;
    const CARRIES: u64 = 0x0001_0000_0001_0000;
    let key = u64::from(key) << 32 | u64::from(key);
    let less = |lasts: u64| (key + (!lasts & KEYS)) & CARRIES;
    let c = c & 0xffff | (c & 0xffff_0000) << 16;
    let counts = less(a) + less(a >> 16) + less(b) + less(b >> 16) + less(c);
    ((counts >> 16) + (counts >> 48)) as u32 & 15
}
