//! Look-ups of many addresses at once.
//!
//! One look-up is a chain of cache misses. A batch takes every address one step down the trie
//! before it takes any a second, with no branch that depends on the data, so the misses overlap.

mod v4;
mod v6;
#[cfg(target_arch = "x86_64")]
mod x86;

use crate::{Addressing, V4, V6, lookup_v4, lookup_v6};

/// The addresses that go down the trie together.
const LANES: usize = 64;

/// The ways to look a batch up, slowest first. All give the same answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum InstructionSet {
    Portable,
    Avx2,
    Avx512,
}

impl InstructionSet {
    /// The fastest that this processor has.
    #[inline]
    pub fn best() -> Self {
        #[cfg(target_arch = "x86_64")]
        return x86::best();
        #[cfg(not(target_arch = "x86_64"))]
        Self::Portable
    }

    /// All that this processor has.
    pub fn available() -> impl Iterator<Item = Self> {
        let all = [Self::Portable, Self::Avx2, Self::Avx512];
        all.into_iter().filter(|set| *set <= Self::best())
    }
}

/// What the unsafe paths rely on: the bytes are whole cache lines, 256 MiB at most, the root lies
/// within them, and this processor has the instructions.
#[derive(Clone, Copy)]
pub struct Checked<'a> {
    pub(crate) bytes: &'a [u8],
    pub(crate) root_shift: u32,
    pub(crate) instructions: InstructionSet,
}

impl Checked<'_> {
    #[inline(always)]
    pub(crate) fn prefetch_root_entry(&self, first_bits: u32) {
        let at = crate::layout::root_entry_at(first_bits, self.root_shift);
        #[cfg(target_arch = "x86_64")]
        x86::prefetch(self.bytes, at);
        #[cfg(not(target_arch = "x86_64"))]
        let _ = at;
    }
}

pub trait Batch: Addressing {
    fn first_bits(address: Self::Address) -> u32;
    fn lookup(trie: &[u8], address: Self::Address) -> u16;
    /// `hops` is as long as `addresses`.
    fn lookup_batch(trie: &Checked, addresses: &[Self::Address], hops: &mut [u16]);
}

impl Batch for V4 {
    #[inline(always)]
    fn first_bits(address: u32) -> u32 {
        address
    }

    #[inline]
    fn lookup(trie: &[u8], address: u32) -> u16 {
        lookup_v4(trie, address)
    }

    fn lookup_batch(trie: &Checked, addresses: &[u32], hops: &mut [u16]) {
        for (addresses, hops) in addresses.chunks(LANES).zip(hops.chunks_mut(LANES)) {
            #[cfg(target_arch = "x86_64")]
            x86::v4(trie, addresses, hops);
            #[cfg(not(target_arch = "x86_64"))]
            v4::lookup(trie, addresses, hops, |_| ());
        }
    }
}

impl Batch for V6 {
    #[inline(always)]
    fn first_bits(address: [u64; 2]) -> u32 {
        crate::v6::first_bits(address)
    }

    #[inline]
    fn lookup(trie: &[u8], address: [u64; 2]) -> u16 {
        lookup_v6(trie, address)
    }

    fn lookup_batch(trie: &Checked, addresses: &[[u64; 2]], hops: &mut [u16]) {
        for (addresses, hops) in addresses.chunks(LANES).zip(hops.chunks_mut(LANES)) {
            #[cfg(target_arch = "x86_64")]
            x86::v6(trie, addresses, hops);
            #[cfg(not(target_arch = "x86_64"))]
            v6::lookup(trie, addresses, hops, |_| (), crate::v6::ranges_before);
        }
    }
}
