//! Reads the headers of any frame, sound or not, as far as a trace's filter needs them.

use bytemuck::Pod;

use crate::ethernet::{ETHERTYPE_OFFSET, ETHERTYPE_VLAN, TAG_LENGTH};
use crate::field::Field;
use crate::protocol::{
    AUTHENTICATION, DCCP, DESTINATION_OPTIONS, FRAGMENT, HOP_BY_HOP, ROUTING, SCTP, TCP, UDP,
    UDP_LITE,
};
use crate::{Addressing, Ip, Ipv4, Ipv6, WideAddress, ipv4, ipv6};

const MAX_TAGS: usize = 3;
/// IEEE 802.1ad's outer tag, and the one that switches used before it.
const ETHERTYPE_SERVICE_VLAN: u16 = 0x88A8;
const ETHERTYPE_OLD_SERVICE_VLAN: u16 = 0x9100;
/// A packet that follows RFC 8200 section 4.1 has at most six before its payload.
const MAX_EXTENSIONS: usize = 8;

// RFC 791 section 3.1.
const IHL: Field = Field::new(4, 4);
const IPV4_FRAGMENT_OFFSET: Field = Field::new(51, 13);
// RFC 8200 section 4.
const NEXT_HEADER: Field = Field::new(0, 8);
const EXTENSION_LENGTH: Field = Field::new(8, 8);
const IPV6_FRAGMENT_OFFSET: Field = Field::new(16, 13);

/// A frame's bytes, in whichever of its buffers they lie.
pub trait Bytes {
    fn load<T: Pod>(&self, offset: usize) -> Option<T>;
}

/// The EtherType behind the VLAN tags, and where its header begins.
#[inline(always)]
pub(super) fn network(frame: &impl Bytes) -> Option<(u16, usize)> {
    let mut offset = ETHERTYPE_OFFSET;
    for _ in 0..=MAX_TAGS {
        match u16::from_be(frame.load(offset)?) {
            ETHERTYPE_VLAN | ETHERTYPE_SERVICE_VLAN | ETHERTYPE_OLD_SERVICE_VLAN => {
                offset += TAG_LENGTH;
            }
            ethertype => return Some((ethertype, offset + size_of::<u16>())),
        }
    }
    None
}

/// What follows an IP header or an extension header.
#[derive(Clone, Copy)]
pub(super) struct Payload {
    protocol: u8,
    is_ipv6: bool,
    start: usize,
    /// Of the IP packet. A fragment other than the first has no headers to read, so it ends at 0.
    end: usize,
}

impl Payload {
    /// With the source and the destination.
    #[inline(always)]
    pub fn of_ipv4(frame: &impl Bytes, offset: usize) -> Option<([WideAddress; 2], Self)> {
        let words: [u32; 5] = frame.load(offset)?;
        let get = |field: Field| field.of(u32::from_be(words[field.word()]));
        let header_length = get(IHL) as usize * 4;
        let has_headers = get(IPV4_FRAGMENT_OFFSET) == 0 && header_length >= Ipv4::HEADER_LENGTH;
        let payload = Self {
            protocol: get(ipv4::PROTOCOL) as u8,
            is_ipv6: false,
            start: offset + header_length,
            end: match has_headers {
                true => offset + get(ipv4::TOTAL_LENGTH) as usize,
                false => 0,
            },
        };
        let (source, destination) = (get(ipv4::SOURCE), get(ipv4::DESTINATION));
        Some(([Ipv4::widen(source), Ipv4::widen(destination)], payload))
    }

    #[inline(always)]
    pub fn of_ipv6(frame: &impl Bytes, offset: usize) -> Option<([WideAddress; 2], Self)> {
        let header = u64::from_be(frame.load(offset)?);
        let [source, destination]: [[u64; 2]; 2] = frame.load(offset + ipv6::SOURCE_OFFSET)?;
        let start = offset + Ipv6::HEADER_LENGTH;
        let payload = Self {
            protocol: ipv6::NEXT_HEADER.of_wide(header) as u8,
            is_ipv6: true,
            start,
            end: start + ipv6::PAYLOAD_LENGTH.of_wide(header) as usize,
        };
        let addresses = [
            WideAddress::from_wire(source),
            WideAddress::from_wire(destination),
        ];
        Some((addresses, payload))
    }

    /// Skips the extension headers, and tells `passed` each protocol on the way, the last one too.
    #[inline(always)]
    pub fn innermost(mut self, frame: &impl Bytes, mut passed: impl FnMut(u8)) -> Self {
        passed(self.protocol);
        for _ in 0..MAX_EXTENSIONS {
            let Some(next) = self.behind_extension(frame) else {
                break;
            };
            self = next;
            passed(self.protocol);
        }
        self
    }

    #[inline(always)]
    fn behind_extension(mut self, frame: &impl Bytes) -> Option<Self> {
        let bytes_per_unit = match self.protocol {
            // RFC 4302 section 2.2.
            AUTHENTICATION => 4,
            HOP_BY_HOP | ROUTING | DESTINATION_OPTIONS if self.is_ipv6 => 8,
            FRAGMENT if self.is_ipv6 => 0,
            _ => return None,
        };
        let word = self.first_word(frame)?;
        if self.protocol == FRAGMENT && IPV6_FRAGMENT_OFFSET.of(word) != 0 {
            self.end = 0;
        }
        self.start += 8 + EXTENSION_LENGTH.of(word) as usize * bytes_per_unit;
        self.protocol = NEXT_HEADER.of(word) as u8;
        Some(self)
    }

    /// Source and destination.
    #[inline(always)]
    pub fn ports(self, frame: &impl Bytes) -> Option<[u16; 2]> {
        has_ports(self.protocol).then_some(())?;
        let word = self.first_word(frame)?;
        Some([(word >> 16) as u16, word as u16])
    }

    /// Never from the frame's padding.
    #[inline(always)]
    fn first_word(self, frame: &impl Bytes) -> Option<u32> {
        (self.start + size_of::<u32>() <= self.end).then_some(())?;
        frame.load(self.start).map(u32::from_be)
    }
}

/// Whether this IP protocol's header begins with two ports.
#[inline(always)]
pub fn has_ports(protocol: u8) -> bool {
    matches!(protocol, TCP | UDP | SCTP | DCCP | UDP_LITE)
}
