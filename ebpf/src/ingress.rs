//! The port that a frame came by, and the ways on from there: to a worker, out of a port, or to Linux.

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS};
use aya_log_ebpf::info;
use forward::layout::{ONE_BUFFER, Port, PortSettings, Queue, SMALLEST_BUFFER, Watch, queue_slot};
use forward::trace::Verdict;
use forward::{Departure, Frame, Ip, Metering, Reason, Receipt, Tables, Transit, find_port};

use crate::maps::{Maps, rw_sockets};
use crate::metering::Tallies;
use crate::packet::Packet;
use crate::{kernel, sampler, trace};

pub struct Ingress {
    pub maps: Maps,
    pub slot: u32,
    pub settings: PortSettings,
}

impl Ingress {
    /// `None` on a port that is not in the table yet.
    #[inline(always)]
    pub fn of(packet: &Packet) -> Option<Self> {
        let maps = Maps::get()?;
        let (slot, settings) = find_port(&maps, packet.0.ingress_ifindex() as u32)?;
        Some(Self {
            maps,
            slot,
            settings,
        })
    }

    /// Returns the XDP action.
    #[inline(always)]
    pub fn refuse(&self, packet: &Packet, reason: Reason) -> u32 {
        self.trace(packet, Err(reason));
        self.maps.count(self.slot, reason, 1);
        if reason.drops() { XDP_DROP } else { XDP_PASS }
    }

    #[inline(always)]
    pub fn send<V: Ip>(
        &self,
        packet: &mut Packet,
        transit: &Transit<V>,
        departure: &Departure<'_>,
        rewrite: impl FnOnce(&mut Packet) -> Result<(), Reason>,
    ) -> Result<(), Reason> {
        let egress = departure.interface.port_ifindex;
        let (egress_slot, egress_settings) =
            find_port(&self.maps, egress).ok_or(Reason::EgressNotServed)?;
        self.settings.can_redirect_to(egress_settings, || {
            is_within_limits(self.maps, packet, egress_slot, transit.fields.length)
        })?;
        self.trace(packet, Ok(departure));
        let receipt = Receipt::of(packet, transit);
        rewrite(packet)?;
        Tallies(packet.0.ctx).forwarded(receipt, departure, transit.fields.length);
        self.maps.count(self.slot, Reason::Forwarded, 1);
        kernel::redirect(egress);
        Ok(())
    }

    /// False when the program has to forward in the worker's place. The IP packet ends at `end`.
    #[inline(always)]
    pub fn give_to_worker(&self, packet: &Packet, end: usize) -> Result<bool, Reason> {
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
        if !self.maps.state.is_observed() {
            return;
        }
        sampler::report(self.maps, packet, decision);
        if self.maps.state.is_tracing() {
            let verdict = Verdict::new(self.settings.ifindex, self.slot, decision);
            trace::decided(packet, &verdict);
        }
    }
}

/// Not inlined, like those below: what is rare stays out of the hot path's registers and cache lines.
#[inline(never)]
pub fn is_within_limits(maps: Maps, packet: &Packet, egress_slot: u32, packet_length: u32) -> bool {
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
