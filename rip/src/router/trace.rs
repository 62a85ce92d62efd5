//! Records the packets that come and go, while somebody watches.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};

use super::Router;
use crate::family::Family;
use crate::wire::dissect;
use crate::{Datagram, Direction, NextHop, Reason, TracedPacket, Transmit};

#[derive(Debug, Default)]
pub struct Trace {
    is_on: bool,
    packets: VecDeque<TracedPacket>,
}

impl Trace {
    /// Of the packet that is being received.
    pub fn note_ignored(&mut self, reason: Reason) {
        if let Some(packet) = self.packets.back_mut() {
            packet.ignored = Some(reason);
        }
    }

    pub fn note_ignored_entry(&mut self, place: usize, reason: Reason) {
        let packet = self.packets.back_mut();
        if let Some(entry) = packet.and_then(|it| it.contents.entries.get_mut(place)) {
            entry.ignored = Some(reason);
        }
    }
}

impl Router {
    /// While it is on, [`Self::poll_traced`] gives each packet that is received or handed out.
    pub fn set_tracing(&mut self, is_on: bool) {
        self.trace.is_on = is_on;
        if !is_on {
            self.trace.packets = VecDeque::new();
        }
    }

    pub fn poll_traced(&mut self) -> Option<TracedPacket> {
        self.trace.packets.pop_front()
    }

    pub(super) fn trace_received(&mut self, datagram: &Datagram<'_>) {
        if !self.trace.is_on {
            return;
        }
        let port = self.port_on(datagram.interface, datagram.destination);
        let ends = [datagram.source, SocketAddr::new(datagram.destination, port)];
        let near = datagram.source.ip();
        self.record(
            Direction::In,
            datagram.interface,
            near,
            ends,
            datagram.payload,
        );
    }

    pub(super) fn trace_sent(&mut self, packet: &Transmit) {
        if !self.trace.is_on {
            return;
        }
        let port = self.port_on(packet.interface, packet.source);
        let ends = [SocketAddr::new(packet.source, port), packet.destination];
        self.record(
            Direction::Out,
            packet.interface,
            packet.source,
            ends,
            &packet.payload,
        );
    }

    fn port_on(&self, interface: u32, address: IpAddr) -> u16 {
        let config = self
            .link(interface)
            .and_then(|it| self.interface_config(it));
        config.map_or(Family::of(address).port(), |it| it.port(address.is_ipv6()))
    }

    /// `near`: an address on the segment, if the packet belongs to one.
    fn record(
        &mut self,
        direction: Direction,
        interface: u32,
        near: IpAddr,
        [source, destination]: [SocketAddr; 2],
        payload: &[u8],
    ) {
        let segment = self.segment_of(NextHop {
            interface,
            address: near,
        });
        let network = segment.map(|id| self.segments[&id].spec.network);
        let link = self.link(interface);
        self.trace.packets.push_back(TracedPacket {
            direction,
            interface: link.map_or_else(|| interface.to_string(), |it| it.name.clone()),
            source: source.ip(),
            source_port: source.port(),
            destination: destination.ip(),
            destination_port: destination.port(),
            contents: dissect(Family::of(near), payload, network),
            ignored: None,
        });
    }
}
