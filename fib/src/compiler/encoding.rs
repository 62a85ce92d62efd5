//! What differs between the families' tries.

use super::region::Region;
use super::shape::Budget;
use crate::layout::SMALL_ROOT_BITS;
use crate::{Addressing, V4, V6};

/// How a family's routes are kept, and what its nodes may cost.
pub trait Encoding: Addressing {
    const MAGIC: u32;
    /// By the size of the table.
    const BUDGETS: &[Budget];
    /// A prefix, packed. Sorts by address, then by length.
    type Key: Copy + Ord + Send + Sync;

    fn key(region: Region) -> Self::Key;
    fn region(key: Self::Key) -> Region;
}

/// All of such a trie stays in the cache, so only its steps count.
const SMALL: Budget = Budget {
    from_routes: 0,
    root_bits: SMALL_ROOT_BITS,
    leaf_bytes: 256,
    step_bytes: 64,
};

impl Encoding for V4 {
    const MAGIC: u32 = u32::from_le_bytes(*b"rw4c");
    const BUDGETS: &[Budget] = &[
        SMALL,
        // Routes of up to 24 bits end in the root or in leaves.
        Budget {
            from_routes: 256,
            root_bits: 16,
            leaf_bytes: 256,
            step_bytes: 16,
        },
        // From here on, the larger root saves more in leaves than it costs.
        Budget {
            from_routes: 25_000,
            root_bits: 18,
            leaf_bytes: 64,
            step_bytes: 16,
        },
        // A /24 that is alone in its line goes into a list, which keeps the Internet within 4 MiB.
        Budget {
            from_routes: 750_000,
            root_bits: 18,
            leaf_bytes: 32,
            step_bytes: 16,
        },
    ];
    type Key = (u32, u8);

    fn key(region: Region) -> Self::Key {
        (Self::address(region.start), region.len as u8)
    }

    fn region((address, len): Self::Key) -> Region {
        Region {
            start: u128::from(address) << 96,
            len: len.into(),
        }
    }
}

/// Unpadded, since the compiler keeps one for each route.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[repr(C, packed)]
pub struct Key6 {
    start: u128,
    len: u8,
}

impl Encoding for V6 {
    const MAGIC: u32 = u32::from_le_bytes(*b"rw6c");
    const BUDGETS: &[Budget] = &[
        SMALL,
        Budget {
            from_routes: 256,
            root_bits: 16,
            leaf_bytes: 16,
            step_bytes: 16,
        },
    ];
    type Key = Key6;

    fn key(Region { start, len }: Region) -> Self::Key {
        let len = len as u8;
        Key6 { start, len }
    }

    fn region(Key6 { start, len }: Self::Key) -> Region {
        let len = len.into();
        Region { start, len }
    }
}
