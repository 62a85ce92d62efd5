//! One frame's way through the program: to a worker, out of a port, or to Linux.

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS, XDP_REDIRECT};
use aya_log_ebpf::info;
use forward::layout::{
    ONE_BUFFER, Port, PortSettings, Queue, SMALLEST_BUFFER, State, Watch, XdpMode, queue_slot,
};
use forward::trace::Verdict;
use forward::{
    Arrival, Choice, Departure, Frame, Ip, Ipv4, Ipv6, Network, Question, Reason, Tables, admit,
    find_port, inspect, rewrite, route,
};

use crate::maps::{Maps, rw_sockets};
use crate::packet::Packet;
use crate::{kernel, veth};

/// `None` on a port that is not in the table yet.
#[inline(always)]
pub fn receive(mut packet: Packet) -> Option<u32> {
    let maps = Maps::get()?;
    let (slot, settings) = find_port(&maps, packet.0.ingress_ifindex() as u32)?;
    let port = Ingress {
        maps,
        slot,
        settings,
    };

    let has_hidden_tag =
        settings.mode == XdpMode::NativeVeth as u8 && veth::has_hidden_tag(maps, slot, &packet);
    let arrival = if has_hidden_tag {
        Err(Reason::UnknownInterface)
    } else {
        admit(&packet, settings, &maps)
    };
    let redirected = arrival.and_then(|arrival| match arrival.network {
        Network::Ipv4 => port.forward::<Ipv4>(&mut packet, arrival),
        Network::Ipv6 => port.forward::<Ipv6>(&mut packet, arrival),
    });
    let Err(reason) = redirected else {
        return Some(XDP_REDIRECT);
    };
    port.trace(&packet, Err(reason));
    maps.count(slot, reason, 1);
    Some(if reason.drops() { XDP_DROP } else { XDP_PASS })
}

struct Ingress {
    maps: Maps,
    slot: u32,
    settings: PortSettings,
}

impl Ingress {
    #[inline(always)]
    fn forward<V: Ip>(&self, packet: &mut Packet, arrival: Arrival) -> Result<(), Reason> {
        let transit = inspect::<V>(packet, arrival)?;
        let pages = self.maps.snapshot::<V>().ok_or(Reason::NoSnapshot)?;
        let snapshot = pages.view();
        if !self.maps.are_trusted() {
            return Err(Reason::StaleSnapshot);
        }

        let destination = transit.fields.destination;
        // The router's own traffic must not queue behind transit.
        if self.settings.worker_queues != 0
            && !snapshot.header.may_be_own(V::widen(destination))
            && (!snapshot.is_multipath::<V>(destination)
                || tell_worker_the_path(packet, Question::about(&transit)))
            && self.give_to_worker(packet, transit.end())?
        {
            return Ok(());
        }

        let departure = route(
            packet,
            &transit,
            snapshot.lookup::<V>(destination),
            &snapshot,
            &self.maps,
        )?;
        let egress = departure.interface.port_ifindex;
        let (egress_slot, egress_settings) =
            find_port(&self.maps, egress).ok_or(Reason::EgressNotServed)?;
        self.settings.can_redirect_to(egress_settings, || {
            is_within_limits(self.maps, packet, egress_slot, transit.fields.length)
        })?;
        self.trace(packet, Ok(&departure));
        rewrite(packet, &transit, &departure)?;
        self.maps.count(self.slot, Reason::Forwarded, 1);
        kernel::redirect(egress);
        Ok(())
    }

    /// False when the program has to forward in the worker's place. The IP packet ends at `end`.
    #[inline(always)]
    fn give_to_worker(&self, packet: &Packet, end: usize) -> Result<bool, Reason> {
        let queue = packet.0.rx_queue_index();
        if queue >= self.settings.worker_queues.into() {
            return Ok(false);
        }
        let Some(port) = self.maps.port(self.slot) else {
            return Ok(false);
        };
        let slot = queue_slot(port.get(Port::QUEUE_BLOCK), queue);
        let Some(shared) = self.maps.queue(slot) else {
            return Ok(false);
        };
        let mut buffers = 1;
        if !(end..=ONE_BUFFER).contains(&packet.length()) {
            let length = packet.whole_length();
            if length > shared.get(Queue::WORKER).longest_multi_buffer as usize {
                return Ok(false);
            }
            buffers = length.div_ceil(SMALLEST_BUFFER) as u64;
        }
        match shared.watch(buffers, kernel::now_ns) {
            Watch::Working => Ok(rw_sockets.redirect(slot, XDP_PASS.into()).is_ok()),
            Watch::Overloaded => Err(Reason::WorkerOverrun),
            Watch::Stalled => Ok(false),
            Watch::JustStalled => {
                log_stall(packet);
                Ok(false)
            }
        }
    }

    #[inline(always)]
    fn trace(&self, packet: &Packet, decision: Result<&Departure<'_>, Reason>) {
        if self.maps.state.get(State::TRACING) != 0 {
            trace_if_wanted(
                self.maps,
                packet,
                &Verdict::new(packet, self.settings.ifindex, decision),
            );
        }
    }
}

/// False when the frame must stay with the program. Linux gets it from there with the hash that it came with.
#[inline(always)]
fn tell_worker_the_path(packet: &mut Packet, question: Question) -> bool {
    core::hint::cold_path();
    let choice = packet.choice_of_linux(question);
    choice != Choice::UNKNOWN && packet.append(choice)
}

/// Not inlined, like those below: what is rare stays out of the hot path's registers and cache lines.
#[inline(never)]
fn is_within_limits(maps: Maps, packet: &Packet, egress_slot: u32, packet_length: u32) -> bool {
    let is_multi_buffer = packet.whole_length() != packet.length();
    maps.port(egress_slot).is_some_and(|port| {
        let limits = port.get(Port::LIMITS);
        limits.allow(kernel::cpu(), packet_length, is_multi_buffer)
    })
}

#[inline(never)]
fn log_stall(packet: &Packet) {
    let (ifindex, queue) = (packet.0.ingress_ifindex() as u32, packet.0.rx_queue_index());
    info!(
        &packet.0,
        "the worker of interface {} queue {} is stuck or dead, so the XDP program forwards in its place",
        ifindex,
        queue
    );
}

#[inline(never)]
fn trace_if_wanted(maps: Maps, packet: &Packet, verdict: &Verdict) {
    let reason = Reason::from_stored(verdict.reason);
    if maps
        .trace_filter()
        .is_some_and(|filter| filter.matches(packet, verdict.ingress_ifindex, reason))
    {
        packet.trace(Verdict {
            time_ns: kernel::now_ns(),
            queue: packet.0.rx_queue_index(),
            ..*verdict
        });
    }
}
