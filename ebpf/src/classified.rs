//! The shortcut for the packets of an ingress that only stateless rules concern.

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS, XDP_REDIRECT};
use aya_ebpf::bindings::xdp_md;
use forward::layout::PORT_SLOTS;
use forward::shortcut::Inlet;
use forward::{Class, Ip, Ipv4, Ipv6, Reason};

use crate::firewall::Steps;
use crate::maps::Maps;
use crate::packet::Packet;
use crate::scratch::Scratch;
use crate::shortcut::enter;

/// The action for a frame that it has rewritten and redirected, or that a rule drops.
#[inline(always)]
pub fn take<V: Ip>(context: *mut xdp_md, offloaded_checksums: bool) -> Option<u32> {
    let action = match V::ETHERTYPE {
        Ipv4::ETHERTYPE => take_classified_v4(context, offloaded_checksums.into()),
        _ => take_classified_v6(context, offloaded_checksums.into()),
    };
    (action != XDP_PASS).then_some(action)
}

/// These two return `XDP_PASS` for a frame that they leave to the steps.
#[unsafe(no_mangle)]
#[inline(never)]
pub fn take_classified_v4(context: *mut xdp_md, offloaded_checksums: u32) -> u32 {
    take_classified::<Ipv4>(context, offloaded_checksums != 0).unwrap_or(XDP_PASS)
}

#[unsafe(no_mangle)]
#[inline(never)]
pub fn take_classified_v6(context: *mut xdp_md, offloaded_checksums: u32) -> u32 {
    take_classified::<Ipv6>(context, offloaded_checksums != 0).unwrap_or(XDP_PASS)
}

#[inline(always)]
fn take_classified<V: Steps>(context: *mut xdp_md, offloaded_checksums: bool) -> Option<u32> {
    let packet = || Packet(aya_ebpf::programs::XdpContext::new(context));
    let (maps, ifindex) = (Maps::get()?, packet().0.ingress_ifindex() as u32);
    let inlet = Inlet::classified::<V>(&maps, ifindex)?;
    let mut class = Class::Unknown as u32;
    let sent = enter::<V>(&mut packet(), maps, inlet, offloaded_checksums, |hop| {
        // SAFETY: the entry is this CPU's own, and no other reference to it lives.
        let key = unsafe { &mut (*Scratch::<V>::get()?).key };
        key.fill_from_untagged::<V>(&packet(), [ifindex, hop.target])?;
        class = V::classify();
        (class == Class::Accept as u32).then_some(())
    });
    if sent.is_some() {
        maps.count_forwarded(ifindex % PORT_SLOTS);
        return Some(XDP_REDIRECT);
    }
    (class == Class::Drop as u32).then(|| {
        maps.count(ifindex % PORT_SLOTS, Reason::FirewallDrop, 1);
        XDP_DROP
    })
}
