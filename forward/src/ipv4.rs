//! The IPv4 header: the checks of RFC 1812 sections 5.2.2 and 5.3.7, as Linux makes them.

use fib::Memory;

use crate::ip::{Fields, fold_sum};
use crate::layout::{Interface, Policy, Word};
use crate::{Frame, Ip, Reason, WideAddress};

const TTL_OFFSET: usize = 8;
const PROTOCOL_OFFSET: usize = 9;
const SOURCE_OFFSET: usize = 12;
/// The More Fragments flag and the fragment offset.
const FRAGMENT_BITS: u32 = 0x3FFF;

#[derive(Debug)]
pub struct Ipv4;

impl Ip for Ipv4 {
    type Address = u32;

    const ETHERTYPE: u16 = 0x0800;
    const HEADER_LENGTH: usize = 20;
    const POLICY: Word<Interface, Policy> = Interface::IPV4;
    const SNAPSHOT_SLOT: u32 = 0;
    const VALIDATES_SOURCE: bool = true;

    #[inline(always)]
    fn check(frame: &impl Frame, offset: usize) -> Result<Fields<u32>, Reason> {
        let [a, b, c, d, e]: [u32; 5] = frame.read(offset).ok_or(Reason::Truncated)?;
        let (first, fragment, lifetime) = (u32::from_be(a), u32::from_be(b), u32::from_be(c));
        let (source, destination) = (u32::from_be(d), u32::from_be(e));
        let length = first & 0xFFFF;

        match first >> 24 {
            0x45 => {}
            0x46..=0x4F => return Err(Reason::Options),
            _ => return Err(Reason::BadHeader),
        }
        if fold_sum(u64::from(a) + u64::from(b) + u64::from(c) + u64::from(d) + u64::from(e))
            != 0xFFFF
        {
            return Err(Reason::BadChecksum);
        }
        if (length as usize) < Self::HEADER_LENGTH {
            return Err(Reason::BadHeader);
        }
        if Self::is_special(source) || Self::is_special(destination) {
            return Err(Reason::SpecialAddress);
        }
        if lifetime >> 24 <= 1 {
            return Err(Reason::TtlExpired);
        }
        let protocol = (fragment & FRAGMENT_BITS == 0).then_some((lifetime >> 16) as u8);
        Ok(Fields {
            source,
            destination,
            length,
            protocol,
        })
    }

    /// 0/8, 127/8, multicast, and the reserved block with the broadcast address.
    #[inline(always)]
    fn is_special(address: u32) -> bool {
        matches!(address >> 24, 0 | 127 | 224..)
    }

    #[inline(always)]
    fn addresses(frame: &impl Frame, offset: usize) -> Option<[u32; 2]> {
        let [source, destination]: [u32; 2] = frame.read(offset + SOURCE_OFFSET)?;
        Some([u32::from_be(source), u32::from_be(destination)])
    }

    #[inline(always)]
    fn protocol_and_label(frame: &impl Frame, offset: usize) -> Option<(u8, u32)> {
        Some((frame.read(offset + PROTOCOL_OFFSET)?, 0))
    }

    #[inline(always)]
    fn sum(address: u32) -> u64 {
        address.into()
    }

    /// RFC 1624's update, which like Linux never writes a checksum of 0xFFFF.
    #[inline(always)]
    fn lower_ttl(frame: &mut impl Frame, offset: usize) {
        let Some(word) = frame.read::<u32>(offset + TTL_OFFSET).map(u32::from_be) else {
            return;
        };
        let checksum = (word & 0xFFFF) + 0x0100;
        let checksum = (checksum + u32::from(checksum >= 0xFFFF)) & 0xFFFF;
        frame.write(
            offset + TTL_OFFSET,
            (word.wrapping_sub(1 << 24) & 0xFFFF_0000 | checksum).to_be(),
        );
    }

    #[inline(always)]
    fn lookup(trie: &impl Memory, address: u32) -> u16 {
        fib::lookup_v4(trie, address)
    }

    #[inline(always)]
    fn widen(address: u32) -> WideAddress {
        WideAddress([0, 0xFFFF << 32 | u64::from(address)])
    }
}
