//! Checksums that a sender on this machine has left for the last device to finish.
//!
//! XDP loses the note that says so, and only the packet's bytes can tell. Linux offloads the checksums of TCP, UDP,
//! SCTP, GRE and the ICMPv6 that IPVS rewrites, at any depth of tunnels, and such a checksum runs to the packet's end.
//! So the IP header in front of it states a length that reaches exactly there, and is found by that, whatever kind of
//! tunnel lies between.

use crate::checksum::{Checksum, fold_sum, folds_to_all_ones};
use crate::ethernet::HEADER_LENGTH;
use crate::field::Field;
use crate::ip::Fields;
use crate::protocol::{
    DESTINATION_OPTIONS, ESP, FRAGMENT, HOP_BY_HOP, ICMP, ICMPV6, ROUTING, SCTP, TCP, UDP,
};
use crate::{Frame, Ip, Ipv4, Ipv6, ipv4, ipv6};

/// How far behind one IP header the next is sought. The longest that Linux puts between is Geneve with all its
/// options and two VLAN tags, at 290 bytes.
const REACH: usize = 312;
/// The same from the outer header, once a tunnel may hold another.
const DOUBLE_REACH: usize = 2 * REACH + 48;
/// How many bytes one step of the search covers.
const STRIDE: usize = 24;
/// An IPv4 header and a UDP header.
const SHORTEST_PACKET: usize = 28;
/// Where each protocol has its checksum.
const UDP_CHECKSUM_OFFSET: usize = 6;
const TCP_CHECKSUM_OFFSET: usize = 16;
const SCTP_CHECKSUM_OFFSET: usize = 8;
const ICMPV6_CHECKSUM_OFFSET: usize = 2;
/// Where GRE can begin in an IP packet's payload: at once, behind UDP, and behind UDP and GUE.
const GRE_OFFSETS: [usize; 3] = [0, 8, 12];
// RFC 2784 section 2.1, with the two flags of RFC 2890.
const GRE_HAS_CHECKSUM: Field = Field::new(0, 1);
const GRE_HAS_KEY_AND_SEQUENCE: Field = Field::new(2, 2);
const GRE_PROTOCOL: Field = Field::new(16, 16);
/// Asking for one keeps a little-endian counter in a UDP payload from passing for GRE.
const SMALLEST_ETHERTYPE: u32 = 0x0600;
/// Where each family's header states its length.
const IPV4_LENGTH_OFFSET: usize = ipv4::TOTAL_LENGTH.offset();
const IPV6_LENGTH_OFFSET: usize = ipv6::PAYLOAD_LENGTH.offset();
/// A one in each of a word's four 16-bit lanes.
const LANES: u64 = 0x0001_0001_0001_0001;

/// Of the packet whose header has these fields, and whose payload begins at `payload`.
#[inline(always)]
pub(crate) fn may_be_unfinished<V: Ip>(
    frame: &impl Frame,
    fields: &Fields<V::Address>,
    payload: usize,
) -> bool {
    match judge::<V>(frame, fields, payload) {
        Checksum::FINISHED => false,
        Checksum::DEPENDS => {
            let length = fields.length as usize - V::HEADER_LENGTH;
            length >= SHORTEST_PACKET && carries_unfinished(frame, payload, payload + length)
        }
        _ => true,
    }
}

/// For the shortcut: whether an untagged frame of that length holds TCP or UDP with nothing left to finish.
#[inline(always)]
pub fn is_plainly_finished<V: Ip>(frame: &impl Frame, frame_length: usize) -> Option<bool> {
    let payload = HEADER_LENGTH + V::HEADER_LENGTH;
    // Such sums come out the same in either byte order, so the addresses are summed as they lie.
    let addresses = payload - 2 * size_of::<V::Address>();
    let mut sum = 0;
    for word in 0..size_of::<V::Address>() / 2 {
        sum += u64::from(frame.read::<u32>(addresses + 4 * word)?);
    }
    let (protocol, _) = V::protocol_and_label(frame, HEADER_LENGTH)?;
    let field: u16 = match protocol {
        UDP => frame.read(payload + UDP_CHECKSUM_OFFSET)?,
        TCP => frame.read(payload + TCP_CHECKSUM_OFFSET)?,
        _ => return None,
    };
    // With the protocol it stays within 16 bits, in any packet that fits an MTU.
    let length = frame_length.wrapping_sub(payload);
    let rest = (length as u16).wrapping_add(protocol.into()).to_be();
    let difference = sum + u64::from(rest) + u64::from(!field);
    Some(
        !folds_to_all_ones(difference)
            && (protocol == TCP
                || length < SHORTEST_PACKET
                || !carries_unfinished(frame, payload, frame_length)),
    )
}

#[inline(always)]
fn judge<V: Ip>(frame: &impl Frame, fields: &Fields<V::Address>, payload: usize) -> Checksum {
    let (protocol, field, otherwise) = match fields.protocol {
        Some(UDP) => (UDP, UDP_CHECKSUM_OFFSET, Checksum::DEPENDS),
        Some(TCP) => (TCP, TCP_CHECKSUM_OFFSET, Checksum::FINISHED),
        Some(ICMPV6) => (ICMPV6, ICMPV6_CHECKSUM_OFFSET, Checksum::FINISHED),
        // Linux finishes a checksum before it fragments or encrypts.
        None | Some(FRAGMENT | ESP | ICMP) => return Checksum::FINISHED,
        Some(SCTP)
            if frame
                .read::<u32>(payload + SCTP_CHECKSUM_OFFSET)
                .is_some_and(|crc| crc != 0) =>
        {
            return Checksum::FINISHED;
        }
        // A routing header changes even the pseudo-header.
        Some(SCTP | HOP_BY_HOP | ROUTING | DESTINATION_OPTIONS) => return Checksum::UNFINISHED,
        Some(_) => return Checksum::DEPENDS,
    };
    // The sender leaves the pseudo-header's sum in the field.
    let pseudo_header = V::sum(fields.source)
        + V::sum(fields.destination)
        + u64::from(protocol)
        + (u64::from(fields.length) - V::HEADER_LENGTH as u64);
    if frame.read(payload + field) == Some(fold_sum(pseudo_header).to_be()) {
        Checksum::UNFINISHED
    } else {
        otherwise
    }
}

/// Judges whatever looks like the header of a packet that ends at `end`. Any of them may be a likeness by chance, so
/// a finished one does not end the search. Not inlined: the small packets that set the packet rate never come here.
#[inline(never)]
fn carries_unfinished(frame: &impl Frame, start: usize, end: usize) -> bool {
    if has_unfinished_gre(frame, start) {
        return true;
    }
    let mut nested = false;
    for step in 0..DOUBLE_REACH / STRIDE {
        let from = start + step * STRIDE;
        if from + SHORTEST_PACKET > end || !nested && step >= REACH / STRIDE {
            break;
        }
        match frame.search_for_checksums(from, end) {
            Checksum::FINISHED => {}
            Checksum::DEPENDS if !nested => nested = true,
            _ => return true,
        }
    }
    false
}

/// GRE leaves its own checksum at zero when the packet inside has none to finish.
#[inline(always)]
fn has_unfinished_gre(frame: &impl Frame, payload: usize) -> bool {
    const ANY: u32 = GRE_HAS_KEY_AND_SEQUENCE.mask() | GRE_PROTOCOL.mask();
    let is_unfinished = |[first, checksum_and_reserved]: [u32; 2]| {
        let first = u32::from_be(first);
        checksum_and_reserved == 0
            && first & !ANY == GRE_HAS_CHECKSUM.mask()
            && GRE_PROTOCOL.of(first) >= SMALLEST_ETHERTYPE
    };
    (GRE_OFFSETS.iter()).any(|offset| frame.read(payload + offset).is_some_and(is_unfinished))
}

/// One step of the search, for the packets that begin near `from` and end at `end`.
#[inline(always)]
pub fn search_step(frame: &impl Frame, from: usize, end: usize) -> Checksum {
    let first = from + IPV4_LENGTH_OFFSET;
    let Some(words) = frame.read(first) else {
        return Checksum::UNFINISHED;
    };
    let mut doubts = 0;
    if may_state_length(words, end.wrapping_sub(first)) {
        for place in 0..STRIDE / 2 {
            doubts += judge_inner(frame, first + 2 * place, end).0;
        }
    }
    Checksum(doubts)
}

/// A quick test of twelve 16-bit numbers, from the first of which `rest` bytes are left of the packet. IPv4's length
/// is 2 more than what is left at its place, and IPv6's 36 less. So either, less that and plus 37, is below 64 even
/// with a carry from the next lane.
#[inline(always)]
fn may_state_length(words: [u64; STRIDE / 8], rest: usize) -> bool {
    let mut bias = LANES
        .wrapping_mul(37u64.wrapping_sub(rest as u64))
        .wrapping_add(0x0000_0002_0004_0006);
    let mut zero_lanes = 0;
    for word in words {
        let high_bits = u64::from_be(word).wrapping_add(bias) & !(63 * LANES);
        zero_lanes |= high_bits.wrapping_sub(LANES) & !high_bits;
        bias = bias.wrapping_add(8 * LANES);
    }
    zero_lanes & LANES << 15 != 0
}

/// Of the packet whose length stands at `field`, if there is one.
#[inline(always)]
fn judge_inner(frame: &impl Frame, field: usize, end: usize) -> Checksum {
    let Some(stated) = frame.read(field).map(u16::from_be).map(usize::from) else {
        return Checksum::FINISHED;
    };
    let (ipv4, ipv6) = (field - IPV4_LENGTH_OFFSET, field - IPV6_LENGTH_OFFSET);
    let verdict = if ipv4 + stated == end {
        judge_ipv4(frame, ipv4, stated)
    } else if ipv6 + Ipv6::HEADER_LENGTH + stated == end {
        judge_ipv6(frame, ipv6, stated)
    } else {
        None
    };
    verdict.unwrap_or(Checksum::FINISHED)
}

#[inline(always)]
fn judge_ipv4(frame: &impl Frame, offset: usize, length: usize) -> Option<Checksum> {
    let header = ipv4::Header::read(frame, offset)?;
    let fields = Fields {
        source: header.get(ipv4::SOURCE),
        destination: header.get(ipv4::DESTINATION),
        length: length as u32,
        protocol: Some(header.get(ipv4::PROTOCOL) as u8),
    };
    match header.get(ipv4::VERSION_AND_IHL) {
        _ if length < SHORTEST_PACKET || header.get(ipv4::FRAGMENTATION) != 0 => None,
        ipv4::WITHOUT_OPTIONS => Some(judge_tunnelled::<Ipv4>(frame, &fields, offset)),
        ipv4::WITH_FEWEST_OPTIONS..=ipv4::WITH_MOST_OPTIONS => Some(Checksum::UNFINISHED),
        _ => None,
    }
}

#[inline(always)]
fn judge_ipv6(frame: &impl Frame, offset: usize, payload_length: usize) -> Option<Checksum> {
    let header = ipv6::Header::read(frame, offset)?;
    let [source, destination] = Ipv6::addresses(frame, offset)?;
    let fields = Fields {
        source,
        destination,
        length: (payload_length + Ipv6::HEADER_LENGTH) as u32,
        protocol: Some(header.get(ipv6::NEXT_HEADER) as u8),
    };
    (header.get(ipv6::VERSION) == 6).then(|| judge_tunnelled::<Ipv6>(frame, &fields, offset))
}

/// Of the packet whose header begins at `offset`.
#[inline(always)]
fn judge_tunnelled<V: Ip>(
    frame: &impl Frame,
    fields: &Fields<V::Address>,
    offset: usize,
) -> Checksum {
    let payload = offset + V::HEADER_LENGTH;
    match judge::<V>(frame, fields, payload) {
        Checksum::DEPENDS if has_unfinished_gre(frame, payload) => Checksum::UNFINISHED,
        verdict => verdict,
    }
}
