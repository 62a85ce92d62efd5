//! One frame's way through the steps.

use aya_ebpf::bindings::xdp_action::{XDP_PASS, XDP_REDIRECT};
use aya_ebpf::bindings::xdp_md;
use aya_ebpf::programs::XdpContext;
use forward::layout::{HopKind, Snapshot, XdpMode};
use forward::{
    Arrival, Choice, Frame, Ip, Ipv4, Ipv6, Metering, Network, Question, Reason, Transit, admit,
    inspect, rewrite, route,
};

use crate::ingress::Ingress;
use crate::maps::Maps;
use crate::metering::Tallies;
use crate::packet::Packet;
use crate::snapshot::SnapshotPages;
use crate::{sampler, trace, veth};

/// No XDP action: the snapshot may have been replaced in the middle of the frame's way. Or the frame is a worker's,
/// and has taken the steps here only so that its sample can tell its fate. Sent from here, it would overtake others.
const AGAIN: u32 = 0x100;

/// What becomes of a frame that is sound, but that the firewall's rules may concern.
pub trait Rules {
    fn apply<V: Ip>(port: &Ingress, transit: Transit<V>) -> Result<u32, Reason>;
}

struct LeftToLinux;

impl Rules for LeftToLinux {
    #[inline(always)]
    fn apply<V: Ip>(_: &Ingress, _: Transit<V>) -> Result<u32, Reason> {
        Err(Reason::Firewall)
    }
}

#[inline(always)]
pub fn receive(packet: Packet) -> u32 {
    persist(packet.0.ctx, route_plainly)
}

/// Calls a global function round [`take_steps`], a second time if need be.
#[inline(always)]
pub fn persist(context: *mut xdp_md, steps: impl Fn(*mut xdp_md, u32) -> u32) -> u32 {
    match steps(context, 1) {
        AGAIN => steps(context, 0),
        outcome => outcome,
    }
}

#[allow(unsafe_code)]
#[unsafe(no_mangle)]
#[inline(never)]
pub fn route_plainly(context: *mut xdp_md, tries_left: u32) -> u32 {
    take_steps::<LeftToLinux>(context, tries_left)
}

#[inline(always)]
pub fn take_steps<R: Rules>(context: *mut xdp_md, tries_left: u32) -> u32 {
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
    let outcome = arrival.and_then(|arrival| match arrival.network {
        Network::Ipv4 => forward::<Ipv4, R>(&port, &mut packet, arrival, tries_left),
        Network::Ipv6 => forward::<Ipv6, R>(&port, &mut packet, arrival, tries_left),
    });
    match outcome {
        Ok(action) => action,
        Err(Reason::NoSnapshot) if tries_left != 0 => AGAIN,
        Err(reason)
            if may_rehearse(&port, tries_left)
                && sampler::report(port.maps, &packet, Err(reason)) =>
        {
            AGAIN
        }
        Err(reason) => port.refuse(&packet, reason),
    }
}

#[inline(always)]
fn may_rehearse(port: &Ingress, tries_left: u32) -> bool {
    port.settings.worker_queues != 0 && tries_left != 0
}

#[inline(always)]
fn forward<V: Ip, R: Rules>(
    port: &Ingress,
    packet: &mut Packet,
    arrival: Arrival,
    tries_left: u32,
) -> Result<u32, Reason> {
    let transit = inspect::<V>(packet, arrival)?;
    if arrival.is_filtered() {
        core::hint::cold_path();
        return R::apply(port, transit);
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
        && !(sampler::is_due(port.maps, packet) && tries_left != 0)
        && (!is_multipath(port.maps, &snapshot, &transit)?
            || tell_worker_the_path(packet, Question::about(&transit)))
        && port.give_to_worker(packet, transit.end())?
    {
        return Ok(XDP_REDIRECT);
    }

    let departure = route(
        packet,
        &transit,
        transit.look_up(0, &snapshot, &port.maps)?,
        &snapshot,
        &port.maps,
    );
    let departure = match departure {
        Ok(departure) => departure,
        Err(reason) => {
            // After a rehearsal the frame goes to its worker, which counts it.
            if !(may_rehearse(port, tries_left) && sampler::is_due(port.maps, packet)) {
                Tallies(packet.0.ctx).refused(packet, &transit, reason);
            }
            return Err(reason);
        }
    };
    if may_rehearse(port, tries_left) && sampler::report(port.maps, packet, Ok(&departure)) {
        return Ok(AGAIN);
    }
    port.send(packet, &transit, &departure, |packet| {
        rewrite(packet, &transit, &departure)
    })?;
    trace::rewritten(packet.0.ctx);
    Ok(XDP_REDIRECT)
}

/// Whether the packet's route has several paths. It costs a look-up only in a table that has such routes.
#[inline(always)]
fn is_multipath<V: Ip>(
    maps: Maps,
    snapshot: &Snapshot<'_, SnapshotPages>,
    transit: &Transit<V>,
) -> Result<bool, Reason> {
    Ok(snapshot.header.has_multipath != 0
        && snapshot
            .hop(transit.look_up(0, snapshot, &maps)?.into())?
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
