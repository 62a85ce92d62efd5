//! The IPv4 header: the checks of RFC 1812 sections 5.2.2 and 5.3.7, as Linux makes them.

use fib::Memory;

use crate::checksum::folds_to_all_ones;
use crate::field::Field;
use crate::ip::Fields;
use crate::layout::{Interface, Policy, Word};
use crate::{Addressing, Frame, Ip, Reason, WideAddress};

// RFC 791 section 3.1.
/// The version, and then the header's length in words. One comparison checks both.
pub(crate) const VERSION_AND_IHL: Field = Field::new(0, 8);
pub(crate) const TOTAL_LENGTH: Field = Field::new(16, 16);
/// The More Fragments flag and the fragment offset, which are zero in a whole packet.
pub(crate) const FRAGMENTATION: Field = Field::new(50, 14);
const TTL: Field = Field::new(64, 8);
pub(crate) const PROTOCOL: Field = Field::new(72, 8);
pub(crate) const CHECKSUM: Field = Field::new(80, 16);
pub(crate) const SOURCE: Field = Field::new(96, 32);
pub(crate) const DESTINATION: Field = Field::new(128, 32);

/// Values of [`VERSION_AND_IHL`].
pub(crate) const WITHOUT_OPTIONS: u32 = 0x45;
pub(crate) const WITH_FEWEST_OPTIONS: u32 = 0x46;
pub(crate) const WITH_MOST_OPTIONS: u32 = 0x4F;

/// A header up to its options, in network byte order.
pub(crate) struct Header([u32; 5]);

impl Header {
    #[inline(always)]
    pub fn read(frame: &impl Frame, offset: usize) -> Option<Self> {
        frame.read(offset).map(Self)
    }

    #[inline(always)]
    pub fn get(&self, field: Field) -> u32 {
        field.of(u32::from_be(self.0[field.word()]))
    }

    #[inline(always)]
    fn has_right_checksum(&self) -> bool {
        folds_to_all_ones(self.0.iter().copied().map(u64::from).sum())
    }
}

/// 0/8, 127/8, multicast, and the reserved block with the broadcast address.
#[inline(always)]
fn begins_special(first_octet: u8) -> bool {
    // One read takes fewer instructions than three comparisons.
    static SPECIAL: [bool; 256] = {
        let (mut special, mut octet) = ([false; 256], 0);
        while octet < special.len() {
            special[octet] = matches!(octet, 0 | 127 | 224..);
            octet += 1;
        }
        special
    };
    SPECIAL[usize::from(first_octet)]
}

#[derive(Debug)]
pub struct Ipv4;

impl Ip for Ipv4 {
    const ETHERTYPE: u16 = 0x0800;
    const HEADER_LENGTH: usize = 20;
    const POLICY: Word<Interface, Policy> = Interface::IPV4;
    const SNAPSHOT_SLOT: u32 = 0;
    const VALIDATES_SOURCE: bool = true;

    #[inline(always)]
    fn check(frame: &impl Frame, offset: usize) -> Result<Fields<u32>, Reason> {
        let header = Header::read(frame, offset).ok_or(Reason::Truncated)?;
        let (source, destination) = (header.get(SOURCE), header.get(DESTINATION));
        let length = header.get(TOTAL_LENGTH);

        match header.get(VERSION_AND_IHL) {
            WITHOUT_OPTIONS => {}
            WITH_FEWEST_OPTIONS..=WITH_MOST_OPTIONS => return Err(Reason::Options),
            _ => return Err(Reason::BadHeader),
        }
        if !header.has_right_checksum() {
            return Err(Reason::BadChecksum);
        }
        if (length as usize) < Self::HEADER_LENGTH {
            return Err(Reason::BadHeader);
        }
        if Self::is_special(source) || Self::is_special(destination) {
            return Err(Reason::SpecialAddress);
        }
        if header.get(TTL) <= 1 {
            return Err(Reason::TtlExpired);
        }
        let protocol = (header.get(FRAGMENTATION) == 0).then_some(header.get(PROTOCOL) as u8);
        Ok(Fields {
            source,
            destination,
            length,
            protocol,
        })
    }

    /// With no reason to find, it reads each field by itself, which spares taking words apart.
    #[inline(always)]
    fn is_sound(frame: &impl Frame, offset: usize, length: usize) -> Option<bool> {
        let byte = |field: Field| frame.read::<u8>(offset + field.offset());
        let total_length = u16::from_be(frame.read(offset + TOTAL_LENGTH.offset())?);
        Some(
            u32::from(byte(VERSION_AND_IHL)?) == WITHOUT_OPTIONS
                && usize::from(total_length) == length
                && byte(TTL)? > 1
                && !begins_special(byte(SOURCE)?)
                && !begins_special(byte(DESTINATION)?)
                && Header::read(frame, offset)?.has_right_checksum(),
        )
    }

    #[inline(always)]
    fn is_special(address: u32) -> bool {
        begins_special((address >> 24) as u8)
    }

    #[inline(always)]
    fn addresses(frame: &impl Frame, offset: usize) -> Option<[u32; 2]> {
        Some([
            Self::address(frame, offset + SOURCE.offset())?,
            Self::address(frame, offset + DESTINATION.offset())?,
        ])
    }

    #[inline(always)]
    fn address(frame: &impl Frame, offset: usize) -> Option<u32> {
        frame.read(offset).map(u32::from_be)
    }

    #[inline(always)]
    fn protocol_and_label(frame: &impl Frame, offset: usize) -> Option<(u8, u32)> {
        Some((frame.read(offset + PROTOCOL.offset())?, 0))
    }

    #[inline(always)]
    fn sum(address: u32) -> u64 {
        address.into()
    }

    /// RFC 1624's update, which like Linux never writes a checksum of 0xFFFF.
    #[inline(always)]
    fn lower_ttl(frame: &mut impl Frame, offset: usize) {
        let (ttl_at, checksum_at) = (offset + TTL.offset(), offset + CHECKSUM.offset());
        let (Some(ttl), Some(checksum)) =
            (frame.read::<u8>(ttl_at), frame.read::<u16>(checksum_at))
        else {
            return;
        };
        // The TTL is the high byte of one of the 16-bit numbers that the checksum covers. Such sums come out the
        // same in either byte order.
        let checksum = u32::from(checksum) + u32::from(0x0100u16.to_be());
        frame.write(ttl_at, ttl.wrapping_sub(1));
        frame.write(checksum_at, (checksum + ((checksum + 1) >> 16)) as u16);
    }
}

impl Addressing for Ipv4 {
    type Address = u32;

    #[inline(always)]
    fn lookup(trie: &impl Memory, address: u32) -> u16 {
        fib::lookup_v4(trie, address)
    }

    #[inline(always)]
    fn widen(address: u32) -> WideAddress {
        WideAddress([0, 0xFFFF << 32 | u64::from(address)])
    }

    #[inline(always)]
    fn narrow(address: WideAddress) -> u32 {
        address.0[1] as u32
    }
}
