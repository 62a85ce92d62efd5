//! A batch in plain Rust, lane by lane.

use super::{Checked, LANES};
use crate::Memory;
use crate::layout::{MAX_STEPS, is_list, is_node, root_entry_at};
use crate::lookup::{Bits, search, step};

/// Looks up [`LANES`] addresses at most.
pub fn lookup<A: Bits>(trie: &Checked, addresses: &[A], hops: &mut [u16]) {
    let (mut entries, mut depths) = ([0; LANES], [32 - trie.root_shift; LANES]);
    for (entry, address) in entries.iter_mut().zip(addresses) {
        let at = root_entry_at(address.first_bits(), trie.root_shift);
        *entry = trie.bytes.read(at).unwrap_or(0);
    }
    let nodes = entries[..addresses.len()].iter().rev();
    let mut pending = nodes.fold(0, |lanes, entry| lanes << 1 | u64::from(is_node(*entry)));
    for _ in 0..MAX_STEPS {
        for lane in each(std::mem::take(&mut pending)) {
            advance(trie, addresses[lane], &mut entries[lane], &mut depths[lane]);
            pending |= u64::from(is_node(entries[lane])) << lane;
        }
        if pending == 0 {
            break;
        }
    }
    each(pending).for_each(|lane| entries[lane] = 0);
    for (hop, entry) in hops.iter_mut().zip(entries) {
        *hop = entry as u16;
    }
}

/// Takes a look-up that has used `depth` bits past the node `entry`.
#[inline(always)]
pub fn advance(trie: &Checked, address: impl Bits, entry: &mut u32, depth: &mut u32) {
    let rest = address.below(*depth);
    if is_list(*entry) {
        *entry = search(trie.bytes, *entry, rest.first_bits()).map_or(0, u32::from);
    } else {
        let (next, bits) = step(trie.bytes, *entry, rest).unwrap_or((0, 0));
        (*entry, *depth) = (next, *depth + bits);
    }
}

/// The lanes whose bits are set.
#[inline(always)]
pub fn each(mut lanes: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lane = (lanes != 0).then(|| lanes.trailing_zeros() as usize % LANES)?;
        lanes &= lanes - 1;
        Some(lane)
    })
}
