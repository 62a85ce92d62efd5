//! A compiled trie, as the workers see it.

use std::marker::PhantomData;

use crate::batch::{Checked, InstructionSet, LANES};
use crate::compiler::MAX_BYTES;
use crate::layout::{LINE, root_entry_at};
use crate::lookup::{Bits, lookup, root_shift};
use crate::{Family, Memory};

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum NotATrie {
    #[error("the bytes are not a trie of this address family and version")]
    Header,
    #[error("the trie is cut short")]
    Truncated,
}

/// A view of compiled bytes. Corrupt bytes give wrong answers, but never a panic, an endless loop
/// or a read outside the slice.
pub struct Trie<'a, F> {
    checked: Checked<'a>,
    family: PhantomData<F>,
}

impl<F> Clone for Trie<'_, F> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<F> Copy for Trie<'_, F> {}

impl<'a, F: Family> Trie<'a, F> {
    /// Checks the header, in constant time. Bytes after the trie's end are ignored.
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Result<Self, NotATrie> {
        // A trie is whole cache lines, which spares the vector paths a check.
        let bytes = &bytes[..bytes.len().min(MAX_BYTES) & !(LINE as usize - 1)];
        let root_shift = root_shift(bytes).ok_or(NotATrie::Truncated)?;
        let is_known = (F::BUDGETS.iter()).any(|budget| budget.root_bits == 32 - root_shift);
        if bytes.read(0) != Some(F::MAGIC) || !is_known {
            return Err(NotATrie::Header);
        }
        bytes
            .read::<u32>(root_entry_at(u32::MAX, root_shift))
            .ok_or(NotATrie::Truncated)?;
        Ok(Self {
            checked: Checked {
                bytes,
                root_shift,
                instructions: InstructionSet::best(),
            },
            family: PhantomData,
        })
    }

    /// The same trie, looking batches up with nothing better than `instructions`.
    pub fn limited_to(mut self, instructions: InstructionSet) -> Self {
        self.checked.instructions = self.checked.instructions.min(instructions);
        self
    }

    /// The hop of the longest prefix that holds `address`, or 0 when there is none.
    #[inline]
    pub fn lookup(&self, address: F::Address) -> u16 {
        lookup(self.checked.bytes, address)
    }

    /// Starts to fetch what a look-up of `address` reads first, for a caller that has other work.
    #[inline(always)]
    pub fn prefetch(&self, address: F::Address) {
        self.checked.prefetch_root_entry(address.first_bits());
    }

    /// Looks up every address, overlapping their cache misses.
    ///
    /// # Panics
    ///
    /// When `hops` is shorter than `addresses`.
    #[inline]
    pub fn lookup_batch(&self, addresses: &[F::Address], hops: &mut [u16]) {
        let hops = &mut hops[..addresses.len()];
        if addresses.len() <= LANES {
            return F::lookup_lanes(&self.checked, addresses, hops);
        }
        for (addresses, hops) in addresses.chunks(LANES).zip(hops.chunks_mut(LANES)) {
            F::lookup_lanes(&self.checked, addresses, hops);
        }
    }
}
