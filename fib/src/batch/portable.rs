//! Batches in plain Rust. The x86 paths compile these again with better instructions.

use super::{Checked, LANES};
use crate::layout::{hop_of, is_node, root_entry_at};
use crate::{Memory, v4, v6};

/// The look-ups that have a node ahead of them: their entries, and their places in the batch.
struct Pending {
    entries: [u32; LANES],
    lanes: [u8; LANES],
}

/// Starts each look-up at `root`, then has all that are not done take a `step`, and so on.
#[inline(always)]
fn descend<A: Copy>(
    addresses: &[A],
    hops: &mut [u16],
    max_steps: usize,
    root: impl Fn(A) -> Option<u32>,
    prefetch: impl Fn(u32, &A),
    step: impl Fn(u32, &A, usize) -> Option<u32>,
) {
    let mut pending = Pending {
        entries: [0; LANES],
        lanes: [0; LANES],
    };
    let hops = &mut hops[..addresses.len()];
    let mut count = 0;
    for (lane, address) in addresses.iter().enumerate() {
        let entry = root(*address).unwrap_or(0);
        prefetch(entry, address);
        hops[lane] = entry as u16;
        pending.entries[count % LANES] = entry;
        pending.lanes[count % LANES] = lane as u8;
        count += usize::from(is_node(entry));
    }
    for depth in 0..max_steps {
        if count == 0 {
            return;
        }
        for index in 0..std::mem::take(&mut count).min(LANES) {
            let lane = usize::from(pending.lanes[index]);
            let entry = step(pending.entries[index], &addresses[lane], depth).unwrap_or(0);
            hops[lane] = entry as u16;
            pending.entries[count % LANES] = entry;
            pending.lanes[count % LANES] = lane as u8;
            count += usize::from(is_node(entry));
        }
        for index in 0..count.min(LANES) {
            prefetch(
                pending.entries[index],
                &addresses[usize::from(pending.lanes[index])],
            );
        }
    }
    for index in 0..count {
        hops[usize::from(pending.lanes[index])] = hop_of(pending.entries[index]);
    }
}

#[inline(always)]
pub fn v4(trie: &Checked, addresses: &[u32], hops: &mut [u16], prefetch: impl Fn(u32)) {
    let Checked {
        bytes, root_shift, ..
    } = *trie;
    descend(
        addresses,
        hops,
        v4::MAX_STEPS,
        |address| bytes.read(root_entry_at(address, root_shift)),
        |entry, _| prefetch(entry & v4::OFFSET_MASK),
        |entry, address, depth| {
            let rest = v4::below_root(*address, root_shift) << (v4::STRIDE * depth as u32);
            v4::step(bytes, entry, rest)
        },
    );
}

#[inline(always)]
pub fn v6(
    trie: &Checked,
    addresses: &[[u64; 2]],
    hops: &mut [u16],
    prefetch: impl Fn(u32),
    ranges_before: impl Fn([u64; 4], u32) -> u32,
) {
    let Checked {
        bytes, root_shift, ..
    } = *trie;
    // Picking the key by index spares a branch between the halves.
    let key = |entry: u32, address: &[u64; 2]| {
        let groups: &[u16; 8] = bytemuck::cast_ref(address);
        u32::from(groups[v6::group_of(entry) as usize ^ 3])
    };
    descend(
        addresses,
        hops,
        v6::MAX_STEPS,
        |address| bytes.read(root_entry_at(v6::first_bits(address), root_shift)),
        |entry, address| prefetch(v6::bucket_at(entry, key(entry, address))),
        |entry, address, _| {
            let key = key(entry, address);
            let bucket = v6::bucket_at(entry, key);
            bytes.read(v6::entry_at(
                bucket,
                ranges_before(bytes.read(bucket)?, key),
            ))
        },
    );
}
