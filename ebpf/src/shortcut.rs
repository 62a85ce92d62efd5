//! The program's first try: `forward::shortcut`, for a port that has no worker.

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS, XDP_REDIRECT};
use aya_ebpf::bindings::xdp_md;
use bytemuck::Pod;
use fib::Memory;
use forward::layout::{Hop, PORT_SLOTS, Port, State, XdpMode};
use forward::shortcut::{Inlet, Plain};
use forward::{Class, ETHERTYPE_OFFSET, Frame, Ip, Ipv4, Ipv6, Reason, Tables, offload};

use crate::egress::redirect;
use crate::firewall::Steps;
use crate::maps::Maps;
use crate::packet::Packet;
use crate::scratch::Scratch;
use crate::snapshot::Piece;
use crate::{tracked, veth};

/// The action for a frame that it has rewritten and redirected, or that a firewall rule drops.
///
/// BPF keeps only four registers across a look-up, so the steps are in the order that leaves least to keep.
#[inline(always)]
pub fn take(packet: &mut Packet) -> Option<u32> {
    let maps = Maps::get()?;
    let ifindex = packet.0.ingress_ifindex() as u32;
    let port = maps.port(ifindex % PORT_SLOTS)?;
    let settings = port.get(Port::SETTINGS);
    if settings.ifindex != ifindex
        || settings.worker_queues != 0
        || maps.state.get(State::TRACING) != 0
    {
        return None;
    }
    if port.get(Port::CLEARED) != maps.moment() {
        core::hint::cold_path();
        (clear(packet.0.ctx) != 0).then_some(())?;
    }
    let offloaded_checksums = settings.offloaded_checksums != 0;
    match u16::from_be(packet.read(ETHERTYPE_OFFSET)?) {
        Ipv4::ETHERTYPE => take_family::<Ipv4>(packet, maps, ifindex, offloaded_checksums),
        Ipv6::ETHERTYPE => take_family::<Ipv6>(packet, maps, ifindex, offloaded_checksums),
        _ => None,
    }
}

#[inline(always)]
fn take_family<V: Ip>(
    packet: &mut Packet,
    maps: Maps,
    ifindex: u32,
    offloaded_checksums: bool,
) -> Option<u32> {
    let Some(inlet) = Inlet::of::<V>(&maps, ifindex) else {
        core::hint::cold_path();
        if Inlet::tracked::<V>(&maps, ifindex).is_some() {
            return tracked::take::<V>(packet.0.ctx, offloaded_checksums).then_some(XDP_REDIRECT);
        }
        Inlet::classified::<V>(&maps, ifindex)?;
        let action = match V::ETHERTYPE {
            Ipv4::ETHERTYPE => take_classified_v4(packet.0.ctx, offloaded_checksums.into()),
            _ => take_classified_v6(packet.0.ctx, offloaded_checksums.into()),
        };
        return (action != XDP_PASS).then_some(action);
    };
    enter::<V>(packet, maps, inlet, offloaded_checksums, |_| Some(()))?;
    maps.count_forwarded(ifindex % PORT_SLOTS);
    Some(XDP_REDIRECT)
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

/// `permit` has the last word on a packet that routing would forward.
#[inline(always)]
fn enter<V: Ip>(
    packet: &mut Packet,
    maps: Maps,
    inlet: Inlet<'_>,
    offloaded_checksums: bool,
    permit: impl FnOnce(&Hop) -> Option<()>,
) -> Option<()> {
    if let Some(copy) = maps.copy_of_snapshot::<V>() {
        return forward::<V, _>(
            packet,
            maps,
            inlet,
            offloaded_checksums,
            copy,
            &Shallow(copy),
            permit,
        );
    }
    let pages = maps.snapshot::<V>()?;
    forward::<V, _>(
        packet,
        maps,
        inlet,
        offloaded_checksums,
        pages.first,
        &Shallow(pages),
        permit,
    )
}

#[inline(always)]
fn forward<V: Ip, const SIZE: usize>(
    packet: &mut Packet,
    maps: Maps,
    inlet: Inlet<'_>,
    offloaded_checksums: bool,
    first: Piece<SIZE>,
    memory: &impl Memory,
    permit: impl FnOnce(&Hop) -> Option<()>,
) -> Option<()> {
    let (snapshot, length) = (first.view(memory), packet.length());
    let head = packet.head::<V>()?;
    // First, so that the checks run while the look-up waits for memory.
    let hop = first.hop(snapshot.lookup::<V>(head.destination()?));
    if !inlet.admits(&head, length, &snapshot)
        || offloaded_checksums && !offload::is_plainly_finished::<V>(packet, length)?
    {
        return None;
    }
    // A redirect takes effect only if the program returns it.
    let context = packet.0.ctx;
    inlet.send::<V, _>(packet, length, hop, &maps, |egress| {
        permit(hop)?;
        redirect(context, egress)
    })
}

/// A snapshot in which deep routes seem to be missing, so that their packets take the steps.
struct Shallow<M>(M);

impl<M: Memory> Memory for Shallow<M> {
    const MAX_STEPS: u32 = 4;

    #[inline(always)]
    fn read<T: Pod>(&self, offset: u32) -> Option<T> {
        self.0.read(offset)
    }
}

/// What the shortcut asks once in a timer tick: whether the tables are trusted, and the port hides no tags. Not zero
/// if this frame may take it.
#[unsafe(no_mangle)]
#[inline(never)]
pub fn clear(context: *mut xdp_md) -> u32 {
    let packet = Packet(aya_ebpf::programs::XdpContext::new(context));
    let ask = || {
        let (maps, slot) = (Maps::get()?, packet.0.ingress_ifindex() as u32 % PORT_SLOTS);
        let (port, moment) = (maps.port(slot)?, maps.moment());
        let is_veth = port.get(Port::SETTINGS).mode == XdpMode::NativeVeth as u8;
        if !maps.are_trusted() || is_veth && veth::has_hidden_tag(maps, slot, &packet) {
            return None;
        }
        if !is_veth || veth::keeps_tags(maps, slot) {
            port.set(Port::CLEARED, moment);
        }
        Some(())
    };
    ask().is_some().into()
}
