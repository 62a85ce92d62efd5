//! A batch in plain Rust, lane by lane.

use std::hint::black_box;

use super::{Checked, LANES};
use crate::Memory;
use crate::layout::*;
use crate::lookup::{Bits, route_holds, step};

/// Looks up [`LANES`] addresses at most.
pub fn lookup<A: Bits>(trie: &Checked, addresses: &[A], hops: &mut [u16]) {
    let (mut entries, mut depths) = ([0; LANES], [32 - trie.root_shift; LANES]);
    for (entry, address) in entries.iter_mut().zip(addresses) {
        let at = root_entry_at(address.first_bits(), trie.root_shift);
        *entry = trie.bytes.read(at).unwrap_or(0);
    }
    let (mut nodes, mut lists) = (0, 0);
    for (lane, (entry, address)) in entries.iter_mut().zip(addresses).enumerate() {
        // Most IPv4 look-ups need no more than this.
        if !A::HAS_SKIPS && is_node(*entry) && kind_of(*entry) == NARROW_LEAVES {
            let slot = address.after(32 - trie.root_shift).first_bits() >> (32 - stride_of(*entry));
            *entry = trie
                .bytes
                .read::<u8>(offset_of(*entry) + slot)
                .map_or(0, u32::from);
        } else {
            nodes |= u64::from(is_node(*entry)) << lane;
        }
    }
    for _ in 0..MAX_STEPS {
        if nodes == 0 {
            break;
        }
        for lane in each(std::mem::take(&mut nodes)) {
            let entry = &mut entries[lane];
            if is_list(*entry) {
                // Starts its miss, which a search would wait for.
                black_box(trie.bytes.read::<u32>(offset_of(*entry)));
                lists |= 1 << lane;
            } else {
                advance(trie, addresses[lane], entry, &mut depths[lane]);
                nodes |= u64::from(is_node(*entry)) << lane;
            }
        }
    }
    each(nodes).for_each(|lane| entries[lane] = 0);
    for lane in each(lists) {
        let key = addresses[lane].below(depths[lane]).first_bits();
        entries[lane] = search_line(trie, entries[lane], key).unwrap_or(0);
    }
    for (hop, entry) in hops.iter_mut().zip(entries) {
        *hop = entry as u16;
    }
}

/// [`crate::lookup::search`] with no branch on where the route stands, which no processor can foresee.
#[inline(always)]
fn search_line(trie: &Checked, list: u32, key: u32) -> Option<u32> {
    let (at, hop_mask) = (offset_of(list), hop_mask_of(list));
    let routes: [u32; 16] = trie.bytes.read(at / LINE * LINE)?;
    let holding = routes.map(|route| u8::from(route_holds(route, hop_mask, key)));
    let own = u128::from_le_bytes(holding) & u128::MAX << (at % LINE * 2);
    Some(routes.get(own.trailing_zeros() as usize / 8)? & hop_mask)
}

/// Takes a look-up that has used `depth` bits past the array or skip `entry`.
#[inline(always)]
pub fn advance(trie: &Checked, address: impl Bits, entry: &mut u32, depth: &mut u32) {
    let (rest, kind, stride) = (address.below(*depth), kind_of(*entry), stride_of(*entry));
    let at = offset_of(*entry) + (rest.first_bits() >> (32 - stride) << kind);
    // Reading a word whatever the array's width spares a branch.
    let (next, bits) = match trie.bytes.read::<u32>(at) {
        Some(word) if kind != LIST_OR_SKIP => (word & u32::MAX >> (32 - (8 << kind)), stride),
        _ => step(trie.bytes, *entry, rest).unwrap_or((0, 0)),
    };
    (*entry, *depth) = (next, *depth + bits);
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
