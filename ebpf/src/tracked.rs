//! The shortcut for the packets of a connection in the flow table, in global functions that are called in turn.

use aya_ebpf::bindings::xdp_md;
use aya_ebpf::programs::XdpContext;
use forward::layout::{PORT_SLOTS, State};
use forward::shortcut::Inlet;
use forward::{Frame, Ip, Ipv4, Ipv6, offload};

use crate::egress::redirect;
use crate::firewall::{translate_v4, translate_v6};
use crate::kernel;
use crate::maps::Maps;
use crate::packet::Packet;
use crate::scratch::Scratch;

/// Whether it has rewritten and redirected the frame.
#[inline(always)]
pub fn take<V: Ip>(context: *mut xdp_md, offloaded_checksums: bool) -> bool {
    let offloaded = offloaded_checksums.into();
    if V::ETHERTYPE == Ipv4::ETHERTYPE {
        find_flow_v4(context, offloaded) != 0
            && send_flow_v4(context) != 0
            && translate_v4(context) != 0
    } else {
        find_flow_v6(context, offloaded) != 0
            && send_flow_v6(context) != 0
            && translate_v6(context) != 0
    }
}

#[unsafe(no_mangle)]
#[inline(never)]
pub fn find_flow_v4(context: *mut xdp_md, offloaded_checksums: u32) -> u32 {
    find::<Ipv4>(context, offloaded_checksums != 0)
        .is_some()
        .into()
}

#[unsafe(no_mangle)]
#[inline(never)]
pub fn find_flow_v6(context: *mut xdp_md, offloaded_checksums: u32) -> u32 {
    find::<Ipv6>(context, offloaded_checksums != 0)
        .is_some()
        .into()
}

#[unsafe(no_mangle)]
#[inline(never)]
pub fn send_flow_v4(context: *mut xdp_md) -> u32 {
    send::<Ipv4>(context).is_some().into()
}

#[unsafe(no_mangle)]
#[inline(never)]
pub fn send_flow_v6(context: *mut xdp_md) -> u32 {
    send::<Ipv6>(context).is_some().into()
}

#[inline(always)]
fn find<V: Ip>(context: *mut xdp_md, offloaded_checksums: bool) -> Option<()> {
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
    tracking.permits().then_some(())
}

#[inline(always)]
fn send<V: Ip>(context: *mut xdp_md) -> Option<()> {
    let (maps, mut packet) = (Maps::get()?, Packet(XdpContext::new(context)));
    let ifindex = packet.0.ingress_ifindex() as u32;
    let (inlet, pages) = (Inlet::tracked::<V>(&maps, ifindex)?, maps.snapshot::<V>()?);
    // SAFETY: as in `find`.
    let tracking = unsafe { &(*Scratch::<V>::get()?).tracking };
    let reach = |egress| redirect(context, egress);
    inlet.send_tracked::<V, _>(&mut packet, tracking, &pages.view(), &maps, reach)?;
    maps.count_forwarded(ifindex % PORT_SLOTS);
    Some(())
}
