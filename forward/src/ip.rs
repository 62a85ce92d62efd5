//! What IPv4 and IPv6 have in common.

use crate::layout::{Interface, Policy, Word};
use crate::{Addressing, Frame, Reason};

/// What forwarding needs of a sound IP header.
#[derive(Clone, Copy, Debug)]
pub struct Fields<A> {
    pub source: A,
    pub destination: A,
    /// Of the whole IP packet.
    pub length: u32,
    /// Of what follows the header, or `None` in a fragment.
    pub protocol: Option<u8>,
}

/// One version of IP.
pub trait Ip: Addressing {
    const ETHERTYPE: u16;
    const HEADER_LENGTH: usize;
    const POLICY: Word<Interface, Policy>;
    /// This family's place in `rw_snapshots`.
    const SNAPSHOT_SLOT: u32;
    /// Whether Linux refuses to forward from its own addresses.
    const VALIDATES_SOURCE: bool;

    /// Makes every check that Linux makes on a header that it is to forward.
    fn check(frame: &impl Frame, offset: usize) -> Result<Fields<Self::Address>, Reason>;
    /// Whether [`Ip::check`] passes a packet of just this length, which a whole header fits in.
    #[inline(always)]
    fn is_sound(frame: &impl Frame, offset: usize, length: usize) -> Option<bool> {
        Some(Self::check(frame, offset).ok()?.length as usize == length)
    }
    /// Whether only Linux may forward from or to this address.
    fn is_special(address: Self::Address) -> bool;
    /// Source and destination, of any header that is long enough.
    fn addresses(frame: &impl Frame, offset: usize) -> Option<[Self::Address; 2]>;
    /// The one that stands at this offset.
    fn address(frame: &impl Frame, offset: usize) -> Option<Self::Address>;
    /// What follows the header, in a fragment too, and the flow label where there is one.
    fn protocol_and_label(frame: &impl Frame, offset: usize) -> Option<(u8, u32)>;
    /// The sum of an address's 16-bit words, in any state of folding.
    fn sum(address: Self::Address) -> u64;
    fn lower_ttl(frame: &mut impl Frame, offset: usize);
}
