//! A batch in parts of eight lanes.
//!
//! Vectors work out where each lane reads, and plain loads then fetch it.
//! Gathers are no quicker, and on some processors far slower.

#![allow(unsafe_code)]

mod leaves;
mod levels;
mod vector;

use std::sync::LazyLock;

use bytemuck::Pod;

use super::{Checked, InstructionSet, LANES};
use crate::lookup::Bits;

/// This few lanes are done sooner one by one than by a turn of all the vectors.
const FEW: u32 = 12;

#[inline]
pub fn is_available() -> bool {
    static AVAILABLE: LazyLock<bool> = LazyLock::new(|| {
        is_x86_feature_detected!("avx2")
            && is_x86_feature_detected!("bmi1")
            && is_x86_feature_detected!("bmi2")
            && is_x86_feature_detected!("popcnt")
    });
    *AVAILABLE
}

/// Looks up [`LANES`] addresses at most, or returns false to leave that to the plain code.
#[inline(always)]
pub fn lookup<A: Bits + Pod>(trie: &Checked, addresses: &[A], hops: &mut [u16]) -> bool {
    match (addresses.as_array(), hops.as_mut_array()) {
        (Some(addresses), Some(hops)) => lookup_full(trie, addresses, hops),
        _ => addresses.len() > FEW as usize && lookup_short(trie, addresses, hops),
    }
}

/// Fills the batch up with zeros, which is quicker than masking every load and store.
#[inline(never)]
fn lookup_short<A: Bits + Pod>(trie: &Checked, addresses: &[A], hops: &mut [u16]) -> bool {
    let (mut all_addresses, mut all_hops) = ([A::zeroed(); LANES], [0; LANES]);
    all_addresses[..addresses.len()].copy_from_slice(addresses);
    let done = lookup_full(trie, &all_addresses, &mut all_hops);
    hops.copy_from_slice(&all_hops[..hops.len()]);
    done
}

#[inline(always)]
fn lookup_full<A: Bits + Pod>(
    trie: &Checked,
    addresses: &[A; LANES],
    hops: &mut [u16; LANES],
) -> bool {
    // SAFETY: `Checked` names only instructions that this processor has.
    trie.instructions >= InstructionSet::Avx2
        && unsafe {
            !A::HAS_SKIPS && leaves::lookup(trie, addresses, hops)
                || levels::lookup(trie, addresses, hops)
        }
}
