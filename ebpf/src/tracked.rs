//! The shortcut for the packets of a connection in the flow table, in global functions that are called in turn.

use aya_ebpf::bindings::xdp_md;
use aya_ebpf::programs::XdpContext;
use forward::flow::Standing;
use forward::layout::{PORT_SLOTS, State};
use forward::shortcut::Inlet;
use forward::{Frame, Ip, Ipv4, Ipv6, offload};

use crate::egress::redirect;
use crate::firewall::{defer, translate_v4, translate_v6};
use crate::ingress::Ingress;
use crate::kernel;
use crate::maps::Maps;
use crate::metering::Tallies;
use crate::packet::Packet;
use crate::scratch::Scratch;

/// What [`find`] returns. A frame that has missed the table is kept, as by [`defer`].
const NEEDS_STEPS: u32 = 0;
pub const PERMITTED: u32 = 1;
pub const MISSED: u32 = 2;

#[inline(always)]
pub fn find<V: Ip>(context: *mut xdp_md, offloaded_checksums: bool) -> u32 {
    match V::ETHERTYPE {
        Ipv4::ETHERTYPE => find_flow_v4(context, offloaded_checksums.into()),
        _ => find_flow_v6(context, offloaded_checksums.into()),
    }
}

/// For a frame that is [`PERMITTED`]. Whether it has rewritten and redirected it.
#[inline(always)]
pub fn send<V: Ip>(context: *mut xdp_md) -> bool {
    match V::ETHERTYPE {
        Ipv4::ETHERTYPE => send_flow_v4(context) != 0 && translate_v4(context) != 0,
        _ => send_flow_v6(context) != 0 && translate_v6(context) != 0,
    }
}

#[unsafe(no_mangle)]
#[inline(never)]
pub fn find_flow_v4(context: *mut xdp_md, offloaded_checksums: u32) -> u32 {
    find_flow::<Ipv4>(context, offloaded_checksums != 0).unwrap_or(NEEDS_STEPS)
}

#[unsafe(no_mangle)]
#[inline(never)]
pub fn find_flow_v6(context: *mut xdp_md, offloaded_checksums: u32) -> u32 {
    find_flow::<Ipv6>(context, offloaded_checksums != 0).unwrap_or(NEEDS_STEPS)
}

#[unsafe(no_mangle)]
#[inline(never)]
pub fn send_flow_v4(context: *mut xdp_md) -> u32 {
    send_flow::<Ipv4>(context).is_some().into()
}

#[unsafe(no_mangle)]
#[inline(never)]
pub fn send_flow_v6(context: *mut xdp_md) -> u32 {
    send_flow::<Ipv6>(context).is_some().into()
}

#[inline(always)]
fn find_flow<V: Ip>(context: *mut xdp_md, offloaded_checksums: bool) -> Option<u32> {
    let (maps, mut packet) = (Maps::get()?, Packet(XdpContext::new(context)));
    let flows = maps.flows()?;
    if offloaded_checksums && !offload::is_plainly_finished::<V>(&packet, packet.length())? {
        return None;
    }
    let inlet = Inlet::tracked::<V>(&maps, packet.0.ingress_ifindex() as u32)?;
    let transit = inlet.transit::<V>(&mut packet)?;
    // SAFETY: the entry is this CPU's own, no other reference to it lives, and zeros are a valid value.
    let tracking = unsafe { &mut (*Scratch::<V>::get()?).tracking };
    let generation = maps.state.get(State::FIREWALL_GENERATION);
    let is_before = |deadline_ns| kernel::coarse_now_ns() <= deadline_ns;
    tracking.look_up(&packet, &transit, Some(&flows), generation, is_before);
    if tracking.standing != Standing::Unknown {
        return tracking.permits().then_some(PERMITTED);
    }
    core::hint::cold_path();
    defer(&Ingress::of(&packet)?, transit)?;
    Some(MISSED)
}

#[inline(always)]
fn send_flow<V: Ip>(context: *mut xdp_md) -> Option<()> {
    let (maps, mut packet) = (Maps::get()?, Packet(XdpContext::new(context)));
    let ifindex = packet.0.ingress_ifindex() as u32;
    let (inlet, pages) = (Inlet::tracked::<V>(&maps, ifindex)?, maps.snapshot::<V>()?);
    // SAFETY: as in `find_flow`.
    let tracking = unsafe { &(*Scratch::<V>::get()?).tracking };
    let reach = |egress| redirect(context, egress);
    let tallies = &Tallies(context);
    inlet.send_tracked::<V, _>(&mut packet, tracking, &pages.view(), &maps, tallies, reach)?;
    maps.count_forwarded(ifindex % PORT_SLOTS);
    Some(())
}
