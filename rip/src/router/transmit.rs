//! From what the segments have to say to datagrams (RFC 2080 section 2.5).

use std::mem;
use std::net::SocketAddr;

use super::{Router, draw, periodic_delay};
use crate::family::is_host_of;
use crate::segment::{
    Batch, Circuit, Content, Listeners, Output, Recipient, Retry, Segment, Source, divide,
};
use crate::segment_id::SegmentId;
use crate::time::Tick;
use crate::wire::{Body, Command, Signer, Update};
use crate::{Entry, Event, Now, Transmit};

impl Router {
    /// The next datagram that may go out now.
    pub fn poll_transmit(&mut self, now: Now) -> Option<Transmit> {
        self.advance(now);
        if self.transmits.is_empty() {
            for id in self.segment_ids(|segment| segment.deadline() <= self.now) {
                self.retry(id);
                self.send_routes(id);
            }
            self.segments.retain(|_, segment| !segment.has_left());
        }
        let packet = self.transmits.pop_front()?;
        self.trace_sent(&packet);
        Some(packet)
    }

    pub(super) fn run_periodic(&mut self, id: SegmentId) {
        let now = self.now;
        let Some(segment) = self.segments.get_mut(&id) else {
            return;
        };
        segment.next_periodic = now + periodic_delay(&mut self.random, &segment.spec.timers);
        segment.old_configs.retain(|&(_, until)| now < until);
        if segment.circuit.is_none() {
            segment.announce(Content::Everything);
            for (earlier, _) in segment.old_configs.clone() {
                segment.announce(Content::WithdrawOld(earlier));
            }
        }
        let memory = segment.spec.timers.timeout + segment.spec.timers.garbage_collection;
        self.forget_neighbors(id, crate::NeighborNews::Expired, |(_, it)| {
            it.routes == 0 && !it.in_session && it.last_heard + memory <= now
        });
    }

    /// Asks the segment's routers for their tables.
    pub(super) fn ask(&mut self, id: SegmentId) {
        let Some(segment) = self.segments.get_mut(&id).filter(|it| !it.leaving) else {
            return;
        };
        if let Some(circuit) = &mut segment.circuit {
            circuit.ask(self.now);
        } else if segment.spec.sends() {
            let body = segment.spec.empty_body(None).whole_table();
            self.send(id, Command::Request, &body, None);
        }
    }

    pub(super) fn acknowledge(&mut self, id: SegmentId, update: Update) {
        let body = self.segments[&id].spec.empty_body(None);
        self.send(id, Command::UpdateAck(update), &body, None);
    }

    pub(super) fn circuit_mut(&mut self, id: SegmentId) -> Option<&mut Circuit> {
        self.segments.get_mut(&id)?.circuit.as_mut()
    }

    fn retry(&mut self, id: SegmentId) {
        let Some(segment) = self.segments.get_mut(&id) else {
            return;
        };
        let circuit = segment.circuit.as_mut();
        match circuit.and_then(|circuit| circuit.retry(self.now, &segment.spec.timers)) {
            Some(Retry::Request) => {
                let body = segment.spec.empty_body(None).whole_table();
                self.send(id, Command::UpdateRequest, &body, None);
            }
            Some(Retry::Update(command, body)) => self.send(id, command, &body, None),
            Some(Retry::GiveUp) => {
                segment.output = Output::default();
                for neighbor in segment.neighbors.values_mut() {
                    neighbor.down_at = self.now;
                }
                self.sweep.schedule(Tick::ZERO);
                self.mark_down_at_once();
            }
            None => {}
        }
    }

    fn send_routes(&mut self, id: SegmentId) {
        let (now, rate) = (self.now, self.rate());
        let Some(segment) = self.segments.get_mut(&id) else {
            return;
        };
        let (spec, timers) = (&segment.spec, &segment.spec.timers);
        let source = Source {
            view: spec.view(id, &segment.neighbors, self.drain).at(now),
            rib: &self.rib,
            rate,
            trigger_burst: timers.trigger_burst,
            empty_body: &|recipient| spec.empty_body(recipient),
        };
        let Batch {
            body,
            recipient,
            triggers,
        } = if segment.update_due() <= now {
            segment.output.next_update(now, &source)
        } else if segment.output.answer_due() <= now {
            segment.output.next_answer(now, &source)
        } else {
            return;
        };
        let command = match segment.circuit.as_mut().filter(|_| recipient.is_none()) {
            Some(circuit) if circuit.must_send() || !body.is_empty() => {
                circuit.send(now, timers, &body)
            }
            _ if body.is_empty() => return,
            _ => Command::Response,
        };
        let may_reach_a_gateway = recipient.is_none()
            && segment.circuit.is_none()
            && self.gateway_links.contains(&id.interface);
        let packets = if may_reach_a_gateway {
            let packets =
                divide(body, spec, &segment.listeners, source.view, source.rib).into_iter();
            let addressed = packets.map(|(to, body)| (to.map(|it| spec.unicast_to(it)), body));
            addressed.collect()
        } else {
            vec![(recipient, body)]
        };
        if triggers {
            (segment.output).pause(now, draw(&mut self.random, &timers.trigger_delay));
            if let Some(counters) = self.counters_of(id.interface) {
                counters.triggered_updates += 1;
            }
        }
        let withholds = may_reach_a_gateway && packets.iter().any(|(to, _)| to.is_some());
        for (to, body) in packets {
            self.send(id, command, &body, to);
        }
        if withholds {
            self.call_roll(id);
        }
    }

    /// Looks for the routers that miss what the multicast leaves out.
    fn call_roll(&mut self, id: SegmentId) {
        let Some(Segment {
            spec, listeners, ..
        }) = self.segments.get_mut(&id)
        else {
            return;
        };
        let has_one_peer = spec.network.max_prefix_len() - spec.network.prefix_len() <= 2;
        if spec.config.unicast_only || has_one_peer {
            return;
        }
        let interval = spec.timers.update_interval;
        let Some(earlier) = listeners.start_roll_call(self.now, interval) else {
            return;
        };
        if earlier == 0 {
            let interface = id.interface;
            self.events.push_back(Event::RoutesByUnicast { interface });
        }
        let mut body = spec.empty_body(None);
        if body.push(Entry::unreachable(Listeners::dummy(spec.family()).into())) {
            self.send(id, Command::Request, &body, None);
        }
    }

    /// Signs a packet and queues it for the requester or, without one, for the whole segment.
    pub(super) fn send(
        &mut self,
        id: SegmentId,
        command: Command,
        body: &Body,
        to: Option<Recipient>,
    ) {
        let Some(segment) = self.segments.get_mut(&id) else {
            return;
        };
        let (spec, interface) = (&segment.spec, id.interface);
        let signer = Signer {
            keys: &spec.config.keys,
            unix_time: self.unix_time,
            sequence: self.sequence.at(self.now),
        };
        let payload = body.encode(command, signer);
        let lacked_key = mem::replace(&mut segment.lacks_key, payload.is_none());
        let Some(payload) = payload else {
            if !lacked_key {
                self.events.push_back(Event::NoSendKey { interface });
            }
            return;
        };
        let on_rip_port = |address| SocketAddr::new(address, spec.port());
        let destinations: Vec<_> = match to {
            Some(recipient) => vec![recipient.address],
            None => spec.destinations().into_iter().map(on_rip_port).collect(),
        };
        self.transmits
            .extend(destinations.iter().map(|&destination| Transmit {
                interface,
                source: to.map_or(spec.source, |recipient| recipient.source),
                destination,
                on_link:
                    to.is_none_or(|recipient| is_host_of(spec.network, recipient.address.ip())),
                payload: payload.clone(),
            }));
        if let Some(counters) = self.counters_of(interface) {
            counters.packets_sent += destinations.len() as u64;
        }
    }
}
