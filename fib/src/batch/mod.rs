//! Look-ups of many addresses at once.
//!
//! One look-up is a chain of cache misses. A batch takes every address one step down the trie
//! before it takes any a second, with no branch that depends on the data, so the misses overlap.

#[cfg(target_arch = "x86_64")]
mod avx2;
mod lanes;
mod prefetch;

use bytemuck::Pod;

use crate::lookup::Bits;
use crate::{Addressing, V4, V6};

/// The addresses that go down the trie together.
pub const LANES: usize = 64;

/// The ways to look a batch up, slowest first. All give the same answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum InstructionSet {
    Portable,
    Avx2,
}

impl InstructionSet {
    /// The fastest that this processor has.
    #[inline]
    pub fn best() -> Self {
        #[cfg(target_arch = "x86_64")]
        if avx2::is_available() {
            return Self::Avx2;
        }
        Self::Portable
    }

    /// All that this processor has.
    pub fn available() -> impl Iterator<Item = Self> {
        let all = [Self::Portable, Self::Avx2];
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
        prefetch::prefetch(self.bytes, at);
    }
}

pub trait Batch: Addressing {
    /// Looks up [`LANES`] addresses at most. `hops` is as long as `addresses`.
    fn lookup_lanes(trie: &Checked, addresses: &[Self::Address], hops: &mut [u16]);
}

// These are not generic, so that they are compiled here and not by their callers.
impl Batch for V4 {
    fn lookup_lanes(trie: &Checked, addresses: &[u32], hops: &mut [u16]) {
        lookup(trie, addresses, hops);
    }
}

impl Batch for V6 {
    fn lookup_lanes(trie: &Checked, addresses: &[[u64; 2]], hops: &mut [u16]) {
        lookup(trie, addresses, hops);
    }
}

#[inline(always)]
fn lookup<A: Bits + Pod>(trie: &Checked, addresses: &[A], hops: &mut [u16]) {
    #[cfg(target_arch = "x86_64")]
    if avx2::lookup(trie, addresses, hops) {
        return;
    }
    lanes::lookup(trie, addresses, hops);
}
