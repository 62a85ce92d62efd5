//! Packets that Linux would discard in silence, which the fast path drops itself.
//!
//! The hops say what is certain about a route, and the ingress's policy says whether anything in Linux would see the
//! packet first. What is left to tell here depends on the packet.

use crate::layout::{Hop, HopKind, Interface, Policy, Shared};
use crate::protocol::{AUTHENTICATION, DESTINATION_OPTIONS, FRAGMENT, ROUTING, UDP};
use crate::{Frame, Ip, Ipv6, Reason, Tables, Transit};

pub(crate) const DHCP_CLIENT_PORT: u16 = 68;
const DESTINATION_PORT_OFFSET: usize = 2;

/// What becomes of a packet whose route is a hop to Linux.
#[inline(always)]
pub(crate) fn by_route<V: Ip>(frame: &impl Frame, transit: &Transit<V>, hop: Hop) -> Reason {
    if hop.is_blackhole()
        && transit.arrival.policy.drops(Policy::DROPS_BLACKHOLE)
        && goes_unnoticed(frame, transit)
    {
        Reason::Blackhole
    } else {
        Reason::from_stored(hop.detail)
    }
}

/// What becomes of a packet whose source did not pass. `back` is the hop of the source's `leaf`.
#[inline(always)]
pub(crate) fn by_source<V: Ip>(
    frame: &impl Frame,
    transit: &Transit<V>,
    onward: Hop,
    (leaf, back): (u16, Hop),
    tables: &impl Tables,
) -> Reason {
    // Whatever takes the egress off the fast path may change where Linux looks for the way back.
    let is_plain = |egress: &Shared<Interface>| {
        egress.get(Interface::IFINDEX) == u64::from(onward.target)
            && egress.get(V::POLICY).allows_egress().is_ok()
    };
    if fails_in_linux(leaf, back, transit.arrival.ifindex)
        && transit.arrival.policy.drops(Policy::DROPS_RP_FILTER)
        && (tables.interface(onward.interface.into())).is_some_and(is_plain)
        && goes_unnoticed(frame, transit)
    {
        Reason::RpFilter
    } else {
        Reason::ReversePath
    }
}

/// Whether a source that the fast path has not passed surely fails Linux's check too.
#[inline(always)]
pub fn fails_in_linux(leaf: u16, back: Hop, ingress: u32) -> bool {
    match back.kind {
        // Any other hop that says `NoRoute` stands for a dead route, with perhaps a shorter prefix behind it.
        HopKind::LINUX if leaf == 0 || back.detail == Reason::RejectRoute as u8 => true,
        HopKind::LINUX => back.target != 0 && back.target != ingress,
        HopKind::MULTIPATH => back.has_every_path(),
        _ => true,
    }
}

#[inline(always)]
fn goes_unnoticed<V: Ip>(frame: &impl Frame, transit: &Transit<V>) -> bool {
    if V::ETHERTYPE == Ipv6::ETHERTYPE {
        // Conntrack reassembles before routing, and in IPv6 answers broken and missing fragments with ICMP.
        return !matches!(
            transit.fields.protocol,
            Some(FRAGMENT | ROUTING | DESTINATION_OPTIONS | AUTHENTICATION)
        );
    }
    // A DHCP client's packet socket awaits an offer to an address that the router does not have yet.
    transit.fields.protocol != Some(UDP)
        || frame.read(transit.payload_offset() + DESTINATION_PORT_OFFSET)
            != Some(DHCP_CLIENT_PORT.to_be())
}
