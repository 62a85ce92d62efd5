//! The shortcut for the packets that only the classifier can decide: those of an ingress that only stateless rules
//! concern, and those that have missed the flow table.

use core::marker::PhantomData;

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS, XDP_REDIRECT};
use aya_ebpf::bindings::xdp_md;
use aya_ebpf::programs::XdpContext;
use forward::layout::{Hop, HopKind, PORT_SLOTS};
use forward::shortcut::Inlet;
use forward::{Class, Frame, Ip, Ipv4, Ipv6, Reason};

use crate::firewall::{REFUSED, Steps};
use crate::maps::Maps;
use crate::metering::Tallies;
use crate::packet::Packet;
use crate::scratch::Scratch;
use crate::shortcut::{Judge, enter};

/// The action for a frame that it has rewritten and redirected, or that a rule drops. [`REFUSED`] plus a reason for
/// one that only its connection could keep from Linux. `XDP_PASS` for one that needs the steps.
#[inline(always)]
pub fn take<V: Ip>(context: *mut xdp_md, offloaded_checksums: bool) -> u32 {
    match V::ETHERTYPE {
        Ipv4::ETHERTYPE => take_classified_v4(context, offloaded_checksums.into()),
        _ => take_classified_v6(context, offloaded_checksums.into()),
    }
}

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
    let mut packet = Packet(XdpContext::new(context));
    let (maps, ifindex) = (Maps::get()?, packet.0.ingress_ifindex() as u32);
    let inlet = Inlet::filtered::<V>(&maps, ifindex)?;
    let mut judge = Classifier::<V> {
        context,
        outcome: XDP_PASS,
        family: PhantomData,
    };
    if enter::<V>(&mut packet, maps, inlet, offloaded_checksums, &mut judge).is_some() {
        maps.count_forwarded(ifindex % PORT_SLOTS);
        return Some(XDP_REDIRECT);
    }
    if judge.outcome == XDP_DROP {
        maps.count(ifindex % PORT_SLOTS, Reason::FirewallDrop, 1);
        inlet.meter::<V>(packet.length(), &Tallies(context));
    }
    Some(judge.outcome)
}

struct Classifier<V> {
    context: *mut xdp_md,
    /// Of a frame that is not sent.
    outcome: u32,
    family: PhantomData<V>,
}

impl<V: Steps> Judge for Classifier<V> {
    /// The replies of a masqueraded connection are addressed to the router.
    #[inline(always)]
    fn routed(&mut self, hop: &Hop) {
        if hop.kind == HopKind::LINUX && hop.detail == Reason::Local as u8 {
            self.outcome = REFUSED + Reason::Local as u32;
        }
    }

    #[inline(always)]
    fn permit(&mut self, hop: &Hop) -> Option<()> {
        let (packet, scratch) = (Packet(XdpContext::new(self.context)), Scratch::<V>::get()?);
        let path = [packet.0.ingress_ifindex() as u32, hop.target];
        // SAFETY: the entry is this CPU's own, and no other reference to it lives.
        unsafe {
            (*scratch).egress_ifindex = hop.target;
            (*scratch).key.fill_from_untagged::<V>(&packet, path)?;
        }
        self.outcome = match V::classify() {
            class if class == Class::Accept as u32 => return Some(()),
            class if class == Class::Drop as u32 => XDP_DROP,
            _ => REFUSED + Reason::Firewall as u32,
        };
        None
    }
}
