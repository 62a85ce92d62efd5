//! The program that takes the place of the steps under `accelerate_firewall`: the firewall's two shortcuts, the
//! steps, and then the firewall's own.

use aya_ebpf::bindings::xdp_action::{XDP_PASS, XDP_REDIRECT};
use aya_ebpf::bindings::xdp_md;
use forward::shortcut::Inlet;
use forward::{ETHERTYPE_OFFSET, Frame, Ip, Ipv4, Ipv6, Reason, Transit};

use crate::firewall::{self, REFUSED, Steps};
use crate::ingress::Ingress;
use crate::packet::Packet;
use crate::router::{self, Rules};
use crate::shortcut::Cleared;
use crate::{classified, sampler, tracked};

/// No XDP actions: the frame is left to [`firewall`].
const FILTER_IPV4: u32 = 0x104;
const FILTER_IPV6: u32 = 0x106;

/// The ways are called in turn, since their stacks together would be more than the kernel allows.
#[inline(always)]
pub fn receive(packet: Packet) -> u32 {
    if let Some(action) = take_shortcut(&packet) {
        return action;
    }
    match router::persist(packet.0.ctx, route_or_defer) {
        FILTER_IPV4 => Ipv4::receive(packet.0.ctx),
        FILTER_IPV6 => Ipv6::receive(packet.0.ctx),
        action => action,
    }
}

#[inline(always)]
fn take_shortcut(packet: &Packet) -> Option<u32> {
    let port = Cleared::of(packet, sampler::is_spared)?;
    match u16::from_be(packet.read(ETHERTYPE_OFFSET)?) {
        Ipv4::ETHERTYPE => take_family::<Ipv4>(packet.0.ctx, port),
        Ipv6::ETHERTYPE => take_family::<Ipv6>(packet.0.ctx, port),
        _ => None,
    }
}

#[inline(always)]
fn take_family<V: Steps>(context: *mut xdp_md, port: Cleared) -> Option<u32> {
    let is_tracked = Inlet::filtered::<V>(&port.maps, port.ifindex)?.is_tracked::<V>();
    if is_tracked {
        match tracked::find::<V>(context, port.offloaded_checksums) {
            tracked::PERMITTED => return tracked::send::<V>(context).then_some(XDP_REDIRECT),
            tracked::MISSED => {}
            _ => return None,
        }
    }
    match classified::take::<V>(context, port.offloaded_checksums) {
        XDP_PASS => None,
        // Every connection begins so, and Linux should get it with little delay.
        refused if refused >= REFUSED => is_tracked.then(|| V::refuse(context, refused - REFUSED)),
        action => Some(action),
    }
}

struct Deferred;

impl Rules for Deferred {
    #[inline(always)]
    fn apply<V: Ip>(port: &Ingress, transit: Transit<V>) -> Result<u32, Reason> {
        firewall::defer(port, transit).ok_or(Reason::Firewall)?;
        Ok(match V::ETHERTYPE {
            Ipv4::ETHERTYPE => FILTER_IPV4,
            _ => FILTER_IPV6,
        })
    }
}

#[allow(unsafe_code)]
#[unsafe(no_mangle)]
#[inline(never)]
pub fn route_or_defer(context: *mut xdp_md, tries_left: u32) -> u32 {
    router::take_steps::<Deferred>(context, tries_left)
}
