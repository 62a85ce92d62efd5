//! A batch of IPv6 look-ups in plain Rust. The AVX2 path compiles this again with better instructions.

use super::{Checked, LANES};
use crate::layout::{hop_of, is_node, root_entry_at};
use crate::{Memory, v6};

/// An IPv6 look-up that has a bucket to search.
#[derive(Clone, Copy, Default)]
#[repr(align(8))]
struct Search {
    bucket: u32,
    key: u16,
    lane: u8,
}

/// IPv6 look-ups differ in depth, so each level keeps only those that go on.
#[inline(always)]
pub fn lookup(
    trie: &Checked,
    addresses: &[[u64; 2]],
    hops: &mut [u16],
    prefetch: impl Fn(u32),
    ranges_before: impl Fn([u64; 4], u32) -> u32,
) {
    let (bytes, root_shift) = (trie.bytes, trie.root_shift);
    // Picking a key by index spares a branch between the address's halves.
    let groups: &[[u16; 8]] = bytemuck::cast_slice(addresses);
    let mut entries = [0; LANES];
    for (entry, address) in entries.iter_mut().zip(addresses) {
        *entry = bytes
            .read(root_entry_at(v6::first_bits(*address), root_shift))
            .unwrap_or(0);
    }
    let mut searches = [Search::default(); LANES];
    for _ in 0..v6::MAX_STEPS {
        let nodes = entries.iter().enumerate();
        let mut pending = nodes.fold(0u64, |lanes, (lane, entry)| {
            lanes | u64::from(is_node(*entry)) << lane
        });
        let searches = &mut searches[..pending.count_ones() as usize];
        if searches.is_empty() {
            break;
        }
        for search in searches.iter_mut() {
            let lane = pending.trailing_zeros() as usize % LANES;
            pending &= pending - 1;
            let key = groups[lane][v6::group_of(entries[lane]) as usize ^ 3];
            let bucket = v6::bucket_at(entries[lane], key.into());
            prefetch(bucket);
            *search = Search {
                bucket,
                key,
                lane: lane as u8,
            };
        }
        for &Search { bucket, key, lane } in searches.iter() {
            let line = bytes
                .get(bucket as usize..)
                .and_then(<[u8]>::first_chunk::<64>);
            let entry = line.and_then(|line| {
                line.read(v6::entry_at(0, ranges_before(line.read(0)?, key.into())))
            });
            entries[usize::from(lane) % LANES] = entry.unwrap_or(0);
        }
    }
    for (hop, entry) in hops.iter_mut().zip(&entries) {
        *hop = hop_of(*entry);
    }
}
