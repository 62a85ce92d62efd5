//! The question which of a route's paths Linux takes, and its answer.

use bytemuck::{Pod, Zeroable};

use crate::layout::Owner;

/// A digest of the next hop that Linux has chosen. At 64 bits, nothing else passes for one of a route's few.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct Choice(pub u64);

impl Choice {
    /// Only Linux can tell, or can take the path.
    pub const UNKNOWN: Self = Self(0);

    #[inline(always)]
    pub fn of(next_hop: Owner) -> Self {
        Self(
            next_hop.address.fold()
                ^ u64::from(next_hop.ifindex).wrapping_mul(0x9E37_79B9_7F4A_7C15),
        )
    }
}

/// What it takes, beside the frame, to ask Linux.
#[derive(Clone, Copy, Debug)]
pub struct Question {
    pub is_ipv4: bool,
    /// Where the IP header begins.
    pub offset: usize,
    pub ingress_ifindex: u32,
    /// A [`crate::layout::Hashing`] value.
    pub hashing: u8,
    /// Policy rules may choose another table than `main`.
    pub has_rules: bool,
}
