//! Counting the packets of the interfaces whose devices Linux no longer sees them cross.

use bytemuck::{Pod, Zeroable};

use crate::ethernet::{HEADER_LENGTH, VLAN_ID};
use crate::layout::{Adjacency, InterfaceKey};
use crate::{Departure, Frame, Ip, Reason, Transit};

/// How a packet came in on a port. It must be taken before the frame is rewritten.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct Receipt {
    /// Zero for an interface that is not metered.
    pub ifindex: u32,
    pub vlan: u16,
    pub padding: u16,
}

impl Receipt {
    #[inline(always)]
    pub fn of<V: Ip>(frame: &impl Frame, transit: &Transit<V>) -> Self {
        if !transit.arrival.policy.is_metered() {
            return Self::zeroed();
        }
        let tag = match usize::from(transit.arrival.offset) {
            HEADER_LENGTH => 0,
            _ => frame.read(HEADER_LENGTH).unwrap_or(0),
        };
        Self {
            ifindex: transit.arrival.ifindex,
            vlan: u16::from_be(tag) & VLAN_ID,
            padding: frame.whole_length().wrapping_sub(transit.end()) as u16,
        }
    }

    /// Of an untagged, unpadded frame.
    #[inline(always)]
    pub fn plain(ifindex: u32) -> Self {
        Self {
            ifindex,
            vlan: 0,
            padding: 0,
        }
    }
}

/// An engine's tallies, for the frames from one port. Each `length` is an IP packet's.
pub trait Metering {
    fn received(&self, receipt: Receipt, length: u32);
    fn sent(&self, ifindex: u32, wire: InterfaceKey, length: u32);

    #[inline(always)]
    fn forwarded(&self, receipt: Receipt, departure: &Departure<'_>, length: u32) {
        if receipt.ifindex != 0 {
            self.received(receipt, length);
        }
        if departure.policy.is_metered() {
            let ifindex = departure.neighbor.get(Adjacency::IFINDEX) as u32;
            self.sent(ifindex, departure.interface, length);
        }
    }

    /// Linux counts a packet before a route or a rule drops it, but not one that it had no time to take.
    #[inline(always)]
    fn refused<V: Ip>(&self, frame: &impl Frame, transit: &Transit<V>, reason: Reason) {
        if transit.arrival.policy.is_metered() && reason.drops() && reason != Reason::WorkerOverrun
        {
            self.received(Receipt::of(frame, transit), transit.fields.length);
        }
    }
}

/// Counts nothing.
impl Metering for () {
    fn received(&self, _: Receipt, _: u32) {}
    fn sent(&self, _: u32, _: InterfaceKey, _: u32) {}
}
