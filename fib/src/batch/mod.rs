//! Look-ups of many addresses at once.

use crate::{V4, V6, lookup_v4, lookup_v6};

pub trait Batch<A> {
    fn lookup(trie: &[u8], address: A) -> u16;

    fn lookup_batch(trie: &[u8], _root_shift: u32, addresses: &[A], hops: &mut [u16])
    where
        A: Copy,
    {
        for (address, hop) in addresses.iter().zip(hops) {
            *hop = Self::lookup(trie, *address);
        }
    }
}

impl Batch<u32> for V4 {
    fn lookup(trie: &[u8], address: u32) -> u16 {
        lookup_v4(trie, address)
    }
}

impl Batch<[u64; 2]> for V6 {
    fn lookup(trie: &[u8], address: [u64; 2]) -> u16 {
        lookup_v6(trie, address)
    }
}
