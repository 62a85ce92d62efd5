//! The IPv6 header: the checks of RFC 8200 and RFC 4291, as Linux makes them.

use fib::Memory;

use crate::ip::Fields;
use crate::layout::{Interface, Policy, Word};
use crate::protocol::HOP_BY_HOP;
use crate::{Frame, Ip, Reason, WideAddress};

const HOP_LIMIT_OFFSET: usize = 7;
const SOURCE_OFFSET: usize = 8;

#[derive(Debug)]
pub struct Ipv6;

impl Ip for Ipv6 {
    type Address = [u64; 2];

    const ETHERTYPE: u16 = 0x86DD;
    const HEADER_LENGTH: usize = 40;
    const POLICY: Word<Interface, Policy> = Interface::IPV6;
    const SNAPSHOT_SLOT: u32 = 1;
    const VALIDATES_SOURCE: bool = false;

    #[inline(always)]
    fn check(frame: &impl Frame, offset: usize) -> Result<Fields<[u64; 2]>, Reason> {
        let [source, destination] = Self::addresses(frame, offset).ok_or(Reason::Truncated)?;
        let first = u64::from_be(frame.read(offset).ok_or(Reason::Truncated)?);
        let (payload_length, next_header, hop_limit) =
            ((first >> 16) as u16, (first >> 8) as u8, first as u8);

        if first >> 60 != 6 {
            return Err(Reason::BadHeader);
        }
        if next_header == HOP_BY_HOP {
            return Err(Reason::Options);
        }
        if Self::is_special(source) || Self::is_special(destination) {
            return Err(Reason::SpecialAddress);
        }
        if hop_limit <= 1 {
            return Err(Reason::TtlExpired);
        }
        let length = u32::from(payload_length) + Self::HEADER_LENGTH as u32;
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
        matches!(high >> 56, 0 | 0xFF) || high >> 54 == 0xFE80 >> 6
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
    fn protocol_and_label(frame: &impl Frame, offset: usize) -> Option<(u8, u32)> {
        let first = u64::from_be(frame.read(offset)?);
        Some(((first >> 8) as u8, (first >> 32) as u32 & 0xF_FFFF))
    }

    #[inline(always)]
    fn sum([high, low]: [u64; 2]) -> u64 {
        (high >> 32) + (high & 0xFFFF_FFFF) + (low >> 32) + (low & 0xFFFF_FFFF)
    }

    #[inline(always)]
    fn lower_ttl(frame: &mut impl Frame, offset: usize) {
        if let Some(hop_limit) = frame.read::<u8>(offset + HOP_LIMIT_OFFSET) {
            frame.write(offset + HOP_LIMIT_OFFSET, hop_limit.wrapping_sub(1));
        }
    }

    #[inline(always)]
    fn lookup(trie: &impl Memory, address: [u64; 2]) -> u16 {
        fib::lookup_v6(trie, address)
    }

    #[inline(always)]
    fn widen(address: [u64; 2]) -> WideAddress {
        WideAddress(address)
    }
}
