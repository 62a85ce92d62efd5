//! One frame's way through the program.

use aya_ebpf::bindings::xdp_action::{XDP_PASS, XDP_REDIRECT};
use aya_ebpf::bindings::xdp_md;
use aya_ebpf::programs::XdpContext;
use forward::layout::{HopKind, Snapshot, XdpMode};
use forward::{
    Arrival, Choice, Frame, Ip, Ipv4, Ipv6, Network, Question, Reason, Tables, admit, inspect,
    rewrite, route,
};

use crate::firewall::Steps;
use crate::ingress::Ingress;
use crate::maps::Maps;
use crate::packet::Packet;
use crate::snapshot::SnapshotPages;
use crate::{firewall, veth};

/// No XDP actions: the frame is left to [`firewall`].
const FILTER_IPV4: u32 = 0x104;
const FILTER_IPV6: u32 = 0x106;
/// Nor is this: the snapshot may have been replaced in the middle of the frame's way.
const AGAIN: u32 = 0x100;

/// The two ways are called in turn, since their stacks together would be more than the kernel allows.
#[inline(always)]
pub fn receive(packet: Packet) -> u32 {
    let mut outcome = route_plainly(packet.0.ctx, 1);
    if outcome == AGAIN {
        outcome = route_plainly(packet.0.ctx, 0);
    }
    match outcome {
        FILTER_IPV4 => Ipv4::receive(packet.0.ctx),
        FILTER_IPV6 => Ipv6::receive(packet.0.ctx),
        action => action,
    }
}

#[allow(unsafe_code)]
#[unsafe(no_mangle)]
#[inline(never)]
pub fn route_plainly(context: *mut xdp_md, tries_left: u32) -> u32 {
    let mut packet = Packet(XdpContext::new(context));
    let Some(port) = Ingress::of(&packet) else {
        return XDP_PASS;
    };
    let has_hidden_tag = port.settings.mode == XdpMode::NativeVeth as u8
        && veth::has_hidden_tag(port.maps, port.slot, &packet);
    let arrival = if has_hidden_tag {
        Err(Reason::UnknownInterface)
    } else {
        admit(&packet, port.settings, &port.maps)
    };
    let mut action = XDP_REDIRECT;
    let outcome = arrival.and_then(|arrival| match arrival.network {
        Network::Ipv4 => forward::<Ipv4>(&port, &mut packet, arrival, || action = FILTER_IPV4),
        Network::Ipv6 => forward::<Ipv6>(&port, &mut packet, arrival, || action = FILTER_IPV6),
    });
    match outcome {
        Ok(()) => action,
        Err(Reason::NoSnapshot) if tries_left != 0 => AGAIN,
        Err(reason) => port.refuse(&packet, reason),
    }
}

/// Calls `defer` for a frame that is sound, but that the firewall's rules may concern.
#[inline(always)]
fn forward<V: Ip>(
    port: &Ingress,
    packet: &mut Packet,
    arrival: Arrival,
    defer: impl FnOnce(),
) -> Result<(), Reason> {
    let transit = inspect::<V>(packet, arrival)?;
    if arrival.is_filtered() {
        core::hint::cold_path();
        firewall::defer(port, transit).ok_or(Reason::Firewall)?;
        defer();
        return Ok(());
    }
    let pages = port.maps.snapshot::<V>().ok_or(Reason::NoSnapshot)?;
    let snapshot = pages.view();
    if !port.maps.are_trusted() {
        return Err(Reason::StaleSnapshot);
    }

    let destination = transit.fields.destination;
    // The router's own traffic must not queue behind transit.
    if port.settings.worker_queues != 0
        && !snapshot.header.may_be_own(V::widen(destination))
        && (!is_multipath::<V>(port.maps, &snapshot, destination)?
            || tell_worker_the_path(packet, Question::about(&transit)))
        && port.give_to_worker(packet, transit.end())?
    {
        return Ok(());
    }

    let departure = route(
        packet,
        &transit,
        port.maps.lookup::<V, _>(&snapshot, destination)?,
        &snapshot,
        &port.maps,
    )?;
    port.send(packet, &transit, &departure, |packet| {
        rewrite(packet, &transit, &departure)
    })
}

/// Whether the route to this address has several paths. It costs a look-up only in a table that has such routes.
#[inline(always)]
fn is_multipath<V: Ip>(
    maps: Maps,
    snapshot: &Snapshot<'_, SnapshotPages>,
    address: V::Address,
) -> Result<bool, Reason> {
    Ok(snapshot.header.has_multipath != 0
        && snapshot
            .hop(maps.lookup::<V, _>(snapshot, address)?.into())?
            .kind
            == HopKind::MULTIPATH)
}

/// False when the frame must stay with the program. Linux gets it from there with the hash that it came with.
#[inline(always)]
fn tell_worker_the_path(packet: &mut Packet, question: Question) -> bool {
    core::hint::cold_path();
    let choice = packet.choice_of_linux(question);
    choice != Choice::UNKNOWN && packet.append(choice)
}
