//! The IPv6 header: the checks of RFC 8200 and RFC 4291, as Linux makes them.

use fib::Memory;

use crate::field::Field;
use crate::ip::Fields;
use crate::layout::{Interface, Policy, Word};
use crate::protocol::HOP_BY_HOP;
use crate::{Addressing, Frame, Ip, Reason, WideAddress};

// RFC 8200 section 3.
pub(crate) const VERSION: Field = Field::new(0, 4);
const FLOW_LABEL: Field = Field::new(12, 20);
pub(crate) const PAYLOAD_LENGTH: Field = Field::new(32, 16);
pub(crate) const NEXT_HEADER: Field = Field::new(48, 8);
const HOP_LIMIT: Field = Field::new(56, 8);
pub(crate) const SOURCE_OFFSET: usize = 8;

/// A header up to its addresses, in the host's byte order.
pub(crate) struct Header(u64);

impl Header {
    #[inline(always)]
    pub fn read(frame: &impl Frame, offset: usize) -> Option<Self> {
        frame.read(offset).map(u64::from_be).map(Self)
    }

    #[inline(always)]
    pub fn get(&self, field: Field) -> u32 {
        field.of_wide(self.0)
    }
}

#[derive(Debug)]
pub struct Ipv6;

impl Ip for Ipv6 {
    const ETHERTYPE: u16 = 0x86DD;
    const HEADER_LENGTH: usize = 40;
    const POLICY: Word<Interface, Policy> = Interface::IPV6;
    const SNAPSHOT_SLOT: u32 = 1;
    const VALIDATES_SOURCE: bool = false;

    #[inline(always)]
    fn check(frame: &impl Frame, offset: usize) -> Result<Fields<[u64; 2]>, Reason> {
        let [source, destination] = Self::addresses(frame, offset).ok_or(Reason::Truncated)?;
        let header = Header::read(frame, offset).ok_or(Reason::Truncated)?;
        let next_header = header.get(NEXT_HEADER) as u8;

        if header.get(VERSION) != 6 {
            return Err(Reason::BadHeader);
        }
        if next_header == HOP_BY_HOP {
            return Err(Reason::Options);
        }
        if Self::is_special(source) || Self::is_special(destination) {
            return Err(Reason::SpecialAddress);
        }
        if header.get(HOP_LIMIT) <= 1 {
            return Err(Reason::TtlExpired);
        }
        let length = header.get(PAYLOAD_LENGTH) + Self::HEADER_LENGTH as u32;
        Ok(Fields {
            source,
            destination,
            length,
            protocol: Some(next_header),
        })
    }

    /// ::/8 (unspecified, loopback, and IPv4 in its guises), multicast and link-local.
    #[inline(always)]
    fn is_special([high, _]: [u64; 2]) -> bool {
        let first_bits = |count: u32| high >> (64 - count);
        matches!(first_bits(8), 0 | 0xFF) || first_bits(10) == 0xFE80 >> 6
    }

    #[inline(always)]
    fn addresses(frame: &impl Frame, offset: usize) -> Option<[[u64; 2]; 2]> {
        let [source, destination]: [[u64; 2]; 2] = frame.read(offset + SOURCE_OFFSET)?;
        Some([
            WideAddress::from_wire(source).0,
            WideAddress::from_wire(destination).0,
        ])
    }

    #[inline(always)]
    fn address(frame: &impl Frame, offset: usize) -> Option<[u64; 2]> {
        Some(WideAddress::from_wire(frame.read(offset)?).0)
    }

    #[inline(always)]
    fn protocol_and_label(frame: &impl Frame, offset: usize) -> Option<(u8, u32)> {
        let header = Header::read(frame, offset)?;
        Some((header.get(NEXT_HEADER) as u8, header.get(FLOW_LABEL)))
    }

    #[inline(always)]
    fn sum([high, low]: [u64; 2]) -> u64 {
        (high >> 32) + (high & 0xFFFF_FFFF) + (low >> 32) + (low & 0xFFFF_FFFF)
    }

    #[inline(always)]
    fn lower_ttl(frame: &mut impl Frame, offset: usize) {
        if let Some(hop_limit) = frame.read::<u8>(offset + HOP_LIMIT.offset()) {
            frame.write(offset + HOP_LIMIT.offset(), hop_limit.wrapping_sub(1));
        }
    }
}

impl Addressing for Ipv6 {
    type Address = [u64; 2];

    #[inline(always)]
    fn lookup(trie: &impl Memory, address: [u64; 2]) -> u16 {
        fib::lookup_v6(trie, address)
    }

    #[inline(always)]
    fn widen(address: [u64; 2]) -> WideAddress {
        WideAddress(address)
    }

    #[inline(always)]
    fn narrow(address: WideAddress) -> [u64; 2] {
        address.0
    }
}
