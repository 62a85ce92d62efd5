//! NAT, with the bytes that Linux's `nf_nat_manip_pkt` leaves.

use super::Tuple;
use crate::checksum::fold_sum;
use crate::protocol::UDP;
use crate::{Frame, Ip, Ipv4, WideAddress, ipv4, ipv6};

const UDP_CHECKSUM_OFFSET: usize = 6;
const TCP_CHECKSUM_OFFSET: usize = 16;

/// Gives the packet whose IP header begins at `offset` the addresses and ports of `new`.
#[inline(always)]
pub(crate) fn apply<V: Ip>(frame: &mut impl Frame, offset: usize, new: &Tuple) -> Option<()> {
    let transport = offset + V::HEADER_LENGTH;
    let [source, destination] = V::addresses(frame, offset)?;
    let old_ports = u32::from_be(frame.read(transport)?);
    let old_addresses = V::sum(source) + V::sum(destination);
    let new_addresses = V::sum(V::narrow(new.source)) + V::sum(V::narrow(new.destination));

    if V::ETHERTYPE == Ipv4::ETHERTYPE {
        let field = offset + ipv4::CHECKSUM.offset();
        let checksum = updated(frame.read(field)?, old_addresses, new_addresses);
        frame.write(field, checksum);
        frame.write(offset + ipv4::SOURCE.offset(), new.ipv4().to_be());
    } else {
        let wire = |WideAddress([high, low])| [high.to_be(), low.to_be()];
        let addresses = [wire(new.source), wire(new.destination)];
        frame.write(offset + ipv6::SOURCE_OFFSET, addresses);
    }
    frame.write(transport, new.ports.to_be());

    let is_udp = new.protocol == UDP;
    let field = transport
        + if is_udp {
            UDP_CHECKSUM_OFFSET
        } else {
            TCP_CHECKSUM_OFFSET
        };
    let old: u16 = frame.read(field)?;
    let checksum = updated(
        old,
        old_addresses + u64::from(old_ports),
        new_addresses + u64::from(new.ports),
    );
    // In UDP a zero stands for no checksum (RFC 768).
    match (is_udp, old, checksum) {
        (true, 0, _) => {}
        (true, _, 0) => frame.write(field, u16::MAX),
        _ => frame.write(field, checksum),
    }
    Some(())
}

/// RFC 1624's update of a checksum in network byte order. Like Linux's, it is never 0xFFFF.
#[inline(always)]
fn updated(checksum: u16, old_sum: u64, new_sum: u64) -> u16 {
    /// Zero to one's complement, and more than the sum of any addresses and ports.
    const ZERO: u64 = 0xFFFF << 24;
    let sum = ZERO + u64::from(!u16::from_be(checksum)) + new_sum - old_sum;
    (!fold_sum(sum)).to_be()
}
