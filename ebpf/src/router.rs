//! One frame's way through the program: to a worker, out of a port, or to Linux.

use aya_ebpf::bindings::xdp_action::{XDP_PASS, XDP_REDIRECT};
use aya_log_ebpf::info;
use forward::layout::{MAX_WORKER_FRAME, PortSettings, State, Watch, queue_slot};
use forward::trace::Verdict;
use forward::{
    Arrival, Departure, Frame, Ip, Ipv4, Ipv6, Network, Reason, admit, find_port, inspect, rewrite,
    route,
};

use crate::kernel::{self, Packet};
use crate::maps::{Maps, rw_sockets};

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

    let redirected = admit(&packet, settings, &maps).and_then(|arrival| match arrival.network {
        Network::Ipv4 => port.forward::<Ipv4>(&mut packet, arrival),
        Network::Ipv6 => port.forward::<Ipv6>(&mut packet, arrival),
    });
    let Err(reason) = redirected else {
        return Some(XDP_REDIRECT);
    };
    port.trace(&packet, Err(reason));
    maps.count(slot, reason);
    Some(XDP_PASS)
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
            && self.give_to_worker(packet)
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
        let (_, egress_settings) = find_port(&self.maps, egress).ok_or(Reason::EgressNotServed)?;
        self.settings.can_redirect_to(egress_settings)?;
        self.trace(packet, Ok(&departure));
        rewrite(packet, &transit, &departure)?;
        self.maps.count(self.slot, Reason::Forwarded);
        kernel::redirect(egress);
        Ok(())
    }

    /// False when the program has to forward in the worker's place.
    #[inline(always)]
    fn give_to_worker(&self, packet: &Packet) -> bool {
        let queue = packet.0.rx_queue_index();
        if queue >= self.settings.worker_queues.into() || packet.length() > MAX_WORKER_FRAME {
            return false;
        }
        let slot = queue_slot(self.slot, queue);
        let Some(shared) = self.maps.queue(slot) else {
            return false;
        };
        match shared.watch(kernel::now_ns) {
            Watch::Working => rw_sockets.redirect(slot, XDP_PASS.into()).is_ok(),
            Watch::Stalled => false,
            Watch::JustStalled => {
                log_stall(packet);
                false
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

/// Not inlined, like the next: what is rare stays out of the hot path's registers and cache lines.
#[inline(never)]
fn log_stall(packet: &Packet) {
    let (ifindex, queue) = (packet.0.ingress_ifindex() as u32, packet.0.rx_queue_index());
    info!(
        &packet.0,
        "the worker of interface {} queue {} is late, so the XDP program forwards in its place",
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
