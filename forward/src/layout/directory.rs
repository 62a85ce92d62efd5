//! The part of a snapshot that tells which of its tries routes a packet. Only policy rules make more than one.
//!
//! The control process has run the rules for every kind of packet that they tell apart: by VRF, interface, mark and
//! source. Each kind has a cell, which holds the offset of its trie, or zero if it is left to Linux.

use bytemuck::{Pod, Zeroable};

pub const MAX_MARK_TESTS: usize = 16;
/// What a [`Listing`] can number.
pub const MAX_CELLS: usize = 1 << 16;

/// All zero in a snapshot that has none.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Directory {
    /// Where the [`Listing`]s are. An interface's stands at its index and `listings_mask`.
    pub listings_offset: u32,
    pub listings_mask: u32,
    pub cells_offset: u32,
    /// Where the trie is that gives a source's class. Zero if no rule reads the source.
    pub sources_offset: u32,
    pub source_classes: u32,
    pub reserved: u32,
    /// They end before the first without a mask.
    pub mark_tests: [MarkTest; MAX_MARK_TESTS],
}

/// A rule's `fwmark`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct MarkTest {
    pub value: u32,
    pub mask: u32,
}

impl MarkTest {
    #[inline(always)]
    pub fn holds(self, mark: u32) -> bool {
        (mark ^ self.value) & self.mask == 0
    }
}

/// The classes of marks.
pub struct MarkClass;

impl MarkClass {
    pub const UNMARKED: u32 = 0;
    pub const PASSES_NO_TEST: u32 = 1;
    /// The marks that pass the first test alone. Each other test's follow.
    pub const PASSES_FIRST_TEST: u32 = 2;

    /// `None` for a mark that passes several tests.
    #[inline(always)]
    pub fn of(mark: u32, tests: &[MarkTest]) -> Option<u32> {
        if mark == 0 {
            return Some(Self::UNMARKED);
        }
        let mut class = Self::PASSES_NO_TEST;
        for (place, test) in tests.iter().enumerate() {
            if test.mask == 0 {
                break;
            }
            if test.holds(mark) {
                (class == Self::PASSES_NO_TEST).then_some(())?;
                class = Self::PASSES_FIRST_TEST + place as u32;
            }
        }
        Some(class)
    }
}

/// What the directory knows of an interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Listing {
    pub ifindex: u32,
    /// The trie of all unmarked packets that arrive here. Zero if it depends on their source.
    pub trie: u32,
    /// Not zero if that trie also has the way back to their sources, wherever they leave.
    pub is_symmetric: u16,
    /// The first cell of the packets that arrive here.
    pub first_cell: u16,
    /// The shares of its VRF, and of the interface itself, in the number of the first cell for a way back.
    pub vrf_share: u16,
    pub own_share: u16,
}

/// What Linux's rules read of a look-up, beside the two addresses.
#[derive(Clone, Copy, Debug)]
pub struct Circumstances {
    pub ingress: u32,
    /// Not zero in a look-up of the way back, which Linux makes as if the packet had come in there.
    pub egress: u32,
    pub mark: u32,
}
