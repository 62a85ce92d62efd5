//! The second step, and what IPv4 and IPv6 have in common.

use core::net::{IpAddr, Ipv6Addr};

use bytemuck::{Pod, Zeroable};
use fib::Memory;

use crate::layout::{Interface, Policy, Word, XdpMode};
use crate::offload::may_be_unfinished;
use crate::{Arrival, Frame, Reason};

/// An address of either family: the high and low halves of an IPv6 address, with IPv4 as `::ffff:a.b.c.d`.
#[derive(Clone, Copy, Debug, Hash, Eq, Pod, Zeroable)]
#[repr(C)]
#[expect(
    clippy::derived_hash_with_manual_eq,
    reason = "`eq` is the derived one, spelt so that BPF needs no memcmp"
)]
pub struct WideAddress(pub [u64; 2]);

impl PartialEq for WideAddress {
    #[inline(always)]
    fn eq(&self, other: &Self) -> bool {
        self.0[0] == other.0[0] && self.0[1] == other.0[1]
    }
}

impl WideAddress {
    /// From sixteen bytes in network order, read as two words.
    #[inline(always)]
    pub fn from_wire([high, low]: [u64; 2]) -> Self {
        Self([u64::from_be(high), u64::from_be(low)])
    }

    pub fn octets(self) -> [u8; 16] {
        bytemuck::must_cast(self.0.map(u64::to_be))
    }

    #[inline(always)]
    pub(crate) fn fold(self) -> u64 {
        self.0[0].wrapping_mul(0xD6E8_FEB8_6659_FD93) ^ self.0[1]
    }
}

impl From<IpAddr> for WideAddress {
    fn from(address: IpAddr) -> Self {
        let wide = match address {
            IpAddr::V4(address) => address.to_ipv6_mapped(),
            IpAddr::V6(address) => address,
        };
        Self::from_wire(bytemuck::must_cast(wide.octets()))
    }
}

impl From<WideAddress> for IpAddr {
    fn from(address: WideAddress) -> Self {
        Ipv6Addr::from(address.octets()).to_canonical()
    }
}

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
pub trait Ip {
    /// As the trie takes it.
    type Address: Pod;

    const ETHERTYPE: u16;
    const HEADER_LENGTH: usize;
    const POLICY: Word<Interface, Policy>;
    /// This family's place in `rw_snapshots`.
    const SNAPSHOT_SLOT: u32;
    /// Whether Linux refuses to forward from its own addresses.
    const VALIDATES_SOURCE: bool;

    /// Makes every check that Linux makes on a header that it is to forward.
    fn check(frame: &impl Frame, offset: usize) -> Result<Fields<Self::Address>, Reason>;
    /// Whether only Linux may forward from or to this address.
    fn is_special(address: Self::Address) -> bool;
    /// Source and destination, of any header that is long enough.
    fn addresses(frame: &impl Frame, offset: usize) -> Option<[Self::Address; 2]>;
    /// What follows the header, in a fragment too, and the flow label where there is one.
    fn protocol_and_label(frame: &impl Frame, offset: usize) -> Option<(u8, u32)>;
    /// The sum of an address's 16-bit words, in any state of folding.
    fn sum(address: Self::Address) -> u64;
    fn lower_ttl(frame: &mut impl Frame, offset: usize);
    fn lookup(trie: &impl Memory, address: Self::Address) -> u16;
    fn widen(address: Self::Address) -> WideAddress;
}

/// A packet that may be forwarded, if there is a way.
pub struct Transit<V: Ip> {
    pub arrival: Arrival,
    pub fields: Fields<V::Address>,
}

#[inline(always)]
pub fn inspect<V: Ip>(frame: &impl Frame, arrival: Arrival) -> Result<Transit<V>, Reason> {
    let offset = usize::from(arrival.offset);
    let fields = V::check(frame, offset)?;
    if frame.length() < offset + fields.length as usize {
        core::hint::cold_path();
        // Generic XDP would redirect several buffers to a driver without asking whether it takes them.
        if arrival.mode == XdpMode::Generic as u8
            || frame.whole_length() < offset + fields.length as usize
        {
            return Err(Reason::Truncated);
        }
    }
    let transit = Transit { arrival, fields };
    if arrival.offloaded_checksums
        && may_be_unfinished::<V>(frame, &transit.fields, transit.payload_offset())
    {
        return Err(Reason::ChecksumOffload);
    }
    Ok(transit)
}

impl<V: Ip> Transit<V> {
    /// Where the IP packet ends in the frame as it arrived.
    #[inline(always)]
    pub fn end(&self) -> usize {
        usize::from(self.arrival.offset) + self.fields.length as usize
    }

    #[inline(always)]
    pub(crate) fn payload_offset(&self) -> usize {
        usize::from(self.arrival.offset) + V::HEADER_LENGTH
    }
}

/// Folds a sum below 2^48 to its 16-bit one's complement value (RFC 1071).
#[inline(always)]
pub(crate) fn fold_sum(sum: u64) -> u16 {
    let sum = (sum & 0xFFFF) + (sum >> 16 & 0xFFFF) + (sum >> 32);
    let sum = (sum & 0xFFFF) + (sum >> 16);
    (sum + (sum >> 16)) as u16
}
