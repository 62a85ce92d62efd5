//! The look-up of one address. The XDP program runs this, so it uses only what BPF has.

use crate::Memory;
use crate::layout::*;

/// The hop of the longest prefix that holds `address`, or 0 when there is none.
#[inline(always)]
pub fn lookup_v4(trie: &(impl Memory + ?Sized), address: u32) -> u16 {
    lookup(trie, address)
}

/// The hop of the longest prefix that holds `address`, given as its high and low half, or 0 when
/// there is none.
#[inline(always)]
pub fn lookup_v6(trie: &(impl Memory + ?Sized), address: [u64; 2]) -> u16 {
    lookup(trie, address)
}

/// An address, or what a look-up has yet to use of it.
pub trait Bits: Copy {
    /// IPv4 is too short to gain by them.
    const HAS_SKIPS: bool;

    /// The first 64 bits.
    fn window(self) -> u64;
    /// Without the first `bits`, of which there are 1 to 63.
    fn after(self, bits: u32) -> Self;

    /// Without the first `depth` bits, however many they are.
    #[cfg(feature = "std")]
    fn below(self, depth: u32) -> Self;

    #[inline(always)]
    fn first_bits(self) -> u32 {
        (self.window() >> 32) as u32
    }
}

impl Bits for u32 {
    const HAS_SKIPS: bool = false;

    #[inline(always)]
    fn window(self) -> u64 {
        u64::from(self) << 32
    }

    #[inline(always)]
    fn after(self, bits: u32) -> Self {
        self.wrapping_shl(bits)
    }

    #[cfg(feature = "std")]
    #[inline(always)]
    fn below(self, depth: u32) -> Self {
        self.unbounded_shl(depth)
    }
}

impl Bits for [u64; 2] {
    const HAS_SKIPS: bool = true;

    #[inline(always)]
    fn window(self) -> u64 {
        self[0]
    }

    #[inline(always)]
    fn after(self, bits: u32) -> Self {
        let [high, low] = self;
        let carried = low.wrapping_shr(bits.wrapping_neg());
        [high.wrapping_shl(bits) | carried, low.wrapping_shl(bits)]
    }

    #[cfg(feature = "std")]
    #[inline(always)]
    fn below(self, depth: u32) -> Self {
        let rest = (u128::from(self[0]) << 64 | u128::from(self[1])).unbounded_shl(depth);
        [(rest >> 64) as u64, rest as u64]
    }
}

#[inline(always)]
pub fn lookup(trie: &(impl Memory + ?Sized), address: impl Bits) -> u16 {
    walk(trie, address).unwrap_or(0)
}

#[inline(always)]
pub fn root_shift(trie: &(impl Memory + ?Sized)) -> Option<u32> {
    Some(trie.read::<u32>(ROOT_SHIFT_AT)? & 31)
}

#[inline(always)]
fn walk<A: Bits, M: Memory + ?Sized>(trie: &M, address: A) -> Option<u16> {
    let shift = root_shift(trie)?;
    let mut entry: u32 = trie.read(root_entry_at(address.first_bits(), shift))?;
    if !is_node(entry) {
        return Some(entry as u16);
    }
    let mut rest = address.after(32 - shift);
    // Nearly every IPv4 look-up that gets here ends here.
    if !A::HAS_SKIPS && kind_of(entry) == NARROW_LEAVES {
        return Some(step(trie, entry, rest)?.0 as u16);
    }
    let unused_bits = 128 - 8 * size_of::<A>() as u32;
    for _ in 0..M::MAX_STEPS.min(MAX_STEPS - unused_bits / MIN_STRIDE) {
        if is_list(entry) {
            return search(trie, entry, rest.first_bits());
        }
        let (next, bits) = step(trie, entry, rest)?;
        if !is_node(next) {
            return Some(next as u16);
        }
        (entry, rest) = (next, rest.after(bits));
    }
    None
}

/// The entry that an array or a skip has for `rest`, and how many bits that takes.
#[inline(always)]
pub fn step<A: Bits>(trie: &(impl Memory + ?Sized), node: u32, rest: A) -> Option<(u32, u32)> {
    let (at, stride) = (offset_of(node), stride_of(node));
    let slot = rest.first_bits() >> (32 - stride);
    let entry = match kind_of(node) {
        NARROW_LEAVES => trie.read::<u8>(at + slot)?.into(),
        WIDE_LEAVES => trie.read::<u16>(at + 2 * slot)?.into(),
        BRANCH => trie.read(at + 4 * slot)?,
        _ if A::HAS_SKIPS => {
            // In two halves, since a node is aligned to 8 bytes only.
            let skip: Skip = bytemuck::must_cast([trie.read::<u64>(at)?, trie.read(at + 8)?]);
            let ignored = skip.prefix ^ skip.prefix.wrapping_sub(1);
            let entry = match (skip.prefix ^ rest.window()) & !ignored == 0 {
                true => skip.inside,
                false => skip.outside.into(),
            };
            return Some((entry, (u32::from(skip.bits) % 64).max(1)));
        }
        _ => return None,
    };
    Some((entry, stride))
}

/// The hop of the list's first route that holds an address which goes on with `key`.
#[inline(always)]
fn search(trie: &(impl Memory + ?Sized), list: u32, key: u32) -> Option<u16> {
    let (at, hop_mask) = (offset_of(list), hop_mask_of(list));
    // Linux 6.1's verifier takes a count from an unknown start for an endless loop.
    for pair in 0..LINE / 8 {
        let place = at + 8 * pair;
        for route in trie.read::<[u32; 2]>(place)? {
            if route_holds(route, hop_mask, key) {
                return Some((route & hop_mask) as u16);
            }
        }
        if place % LINE == LINE - 8 {
            break;
        }
    }
    None
}

/// Whether `key` agrees with a list's route above the one that ends its prefix.
#[inline(always)]
pub fn route_holds(route: u32, hop_mask: u32, key: u32) -> bool {
    let prefix = route & !hop_mask;
    let ignored = prefix ^ prefix.wrapping_sub(1);
    (prefix ^ key) & !ignored == 0
}
