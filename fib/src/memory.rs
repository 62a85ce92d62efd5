//! Where a look-up gets the trie's bytes from.

use bytemuck::Pod;

/// The bytes of a trie. Every read is aligned to its own size, so a trie can be cut into the
/// elements of a BPF array.
pub trait Memory {
    /// How many nodes a look-up may visit before it gives up and finds nothing. The kernel's verifier follows each.
    const MAX_STEPS: u32 = u32::MAX;

    /// The value at `offset`, or `None` past the end.
    fn read<T: Pod>(&self, offset: u32) -> Option<T>;
}

impl Memory for [u8] {
    #[inline(always)]
    fn read<T: Pod>(&self, offset: u32) -> Option<T> {
        let start = offset as usize;
        let bytes = self.get(start..start.checked_add(size_of::<T>())?)?;
        bytemuck::try_pod_read_unaligned(bytes).ok()
    }
}
