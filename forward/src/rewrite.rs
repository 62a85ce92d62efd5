//! The last step: the frame as Linux would have sent it.

use crate::ethernet::{
    DESTINATION_OFFSET, ETHERTYPE_OFFSET, ETHERTYPE_VLAN, HEADER_LENGTH, SOURCE_OFFSET, TAG_LENGTH,
};
use crate::layout::{LinkState, Station};
use crate::{Departure, Frame, Ip, Reason, Transit};

/// Leaves the frame untouched when it fails.
#[inline(always)]
pub fn rewrite<V: Ip>(
    frame: &mut impl Frame,
    transit: &Transit<V>,
    departure: &Departure<'_>,
) -> Result<(), Reason> {
    // The commonest case gets a copy of its own, in which every offset is a constant.
    match (
        usize::from(transit.arrival.offset),
        departure.interface.vlan,
    ) {
        (HEADER_LENGTH, 0) => rewrite_from(frame, transit, departure, HEADER_LENGTH, 0),
        (arrived_with, vlan) => rewrite_from(frame, transit, departure, arrived_with, vlan as u16),
    }
}

#[inline(always)]
fn rewrite_from<V: Ip>(
    frame: &mut impl Frame,
    transit: &Transit<V>,
    departure: &Departure<'_>,
    old_offset: usize,
    vlan: u16,
) -> Result<(), Reason> {
    let offset = rewrite_link::<V>(frame, old_offset, vlan, departure.from, departure.to)
        .ok_or(Reason::NoRoomForTag)?;
    // Padding belongs to the link that the frame came from.
    let length = offset + transit.fields.length as usize;
    if frame.length() != length {
        frame.truncate(length);
    }
    Ok(())
}

/// Writes the Ethernet header and lowers the TTL. Returns where the IP header begins now.
#[inline(always)]
pub(crate) fn rewrite_link<V: Ip>(
    frame: &mut impl Frame,
    old_offset: usize,
    vlan: u16,
    from: Station,
    to: LinkState,
) -> Option<usize> {
    let offset = if vlan == 0 {
        HEADER_LENGTH
    } else {
        HEADER_LENGTH + TAG_LENGTH
    };
    let shrinkage = old_offset as i32 - offset as i32;
    if shrinkage != 0 && !frame.move_start(shrinkage) {
        return None;
    }

    // Each word is a MAC address and two more bytes, which the next write covers.
    frame.write::<u64>(DESTINATION_OFFSET, bytemuck::must_cast(to));
    frame.write::<u64>(SOURCE_OFFSET, bytemuck::must_cast(from));
    if vlan == 0 {
        frame.write(ETHERTYPE_OFFSET, V::ETHERTYPE.to_be());
    } else {
        frame.write(
            ETHERTYPE_OFFSET,
            [ETHERTYPE_VLAN.to_be(), vlan.to_be(), V::ETHERTYPE.to_be()],
        );
    }
    V::lower_ttl(frame, offset);
    Some(offset)
}
