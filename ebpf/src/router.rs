//! One frame's way through the program.

use aya_ebpf::bindings::xdp_action::{XDP_PASS, XDP_REDIRECT};
use aya_ebpf::bindings::xdp_md;
use aya_ebpf::programs::XdpContext;
use forward::layout::XdpMode;
use forward::{
    Arrival, Choice, Frame, Ip, Ipv4, Ipv6, Network, Question, Reason, admit, inspect, rewrite,
    route,
};

use crate::ingress::Ingress;
use crate::packet::Packet;
use crate::{firewall, veth};

/// No XDP actions: the frame is left to [`firewall`].
const FILTER_IPV4: u32 = 0x104;
const FILTER_IPV6: u32 = 0x106;

/// The two ways are called in turn, since their stacks together would be more than the kernel allows.
#[inline(always)]
pub fn receive(packet: Packet) -> u32 {
    match route_plainly(packet.0.ctx) {
        FILTER_IPV4 => firewall::receive(packet.0.ctx, firewall::filter_ipv4),
        FILTER_IPV6 => firewall::receive(packet.0.ctx, firewall::filter_ipv6),
        action => action,
    }
}

#[allow(unsafe_code)]
#[unsafe(no_mangle)]
#[inline(never)]
pub fn route_plainly(context: *mut xdp_md) -> u32 {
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
    outcome.map_or_else(|reason| port.refuse(&packet, reason), |()| action)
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
        && (!snapshot.is_multipath::<V>(destination)
            || tell_worker_the_path(packet, Question::about(&transit)))
        && port.give_to_worker(packet, transit.end())?
    {
        return Ok(());
    }

    let departure = route(
        packet,
        &transit,
        snapshot.lookup::<V>(destination),
        &snapshot,
        &port.maps,
    )?;
    port.send(packet, &transit, &departure, |packet| {
        rewrite(packet, &transit, &departure)
    })
}

/// False when the frame must stay with the program. Linux gets it from there with the hash that it came with.
#[inline(always)]
fn tell_worker_the_path(packet: &mut Packet, question: Question) -> bool {
    core::hint::cold_path();
    let choice = packet.choice_of_linux(question);
    choice != Choice::UNKNOWN && packet.append(choice)
}
