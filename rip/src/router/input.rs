//! From a datagram to offers in the RIB (RFC 2080 section 2.4.2).

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use super::Router;
use super::links::leads_here;
use super::update::add_offer;
use crate::family::Family;
use crate::route::{Offer, Path, Preference};
use crate::segment::{Circuit, Content, Listeners, SegmentSpec};
use crate::segment_id::SegmentId;
use crate::wire::{
    Command, Format, KeySequence, Packet, Update, is_answer_about, without_reserved,
};
use crate::{Counters, Datagram, Entry, Event, Metric, NextHop, Now, Reason, TtlSecurity};

/// How long copies of old updates may keep coming. None of them must pass for an answer.
const LATE_COPIES: Duration = Duration::from_secs(1);
const IGNORE_LOG_INTERVAL: Duration = Duration::from_secs(1);
const IGNORE_LOG_BURST: u32 = 10;

impl Router {
    /// Takes a datagram that arrived on the RIP or RIPng port.
    pub fn handle_datagram(&mut self, now: Now, datagram: Datagram<'_>) {
        self.advance(now);
        let from = NextHop {
            interface: datagram.interface,
            address: datagram.source.ip(),
        };
        let beside = self.segment_on(from.interface, Family::of(from.address));
        let from_rip_port =
            beside.is_some_and(|id| self.segments[&id].spec.port() == datagram.source.port());
        let is_echo =
            |spec: &SegmentSpec| spec.interface == from.interface && spec.source == from.address;
        if from_rip_port && self.segments.values().any(|it| is_echo(&it.spec)) {
            return;
        }
        self.trace_received(&datagram);
        let Some(counters) = self.counters_of(from.interface) else {
            // An interface that has left the configuration still waits for acknowledgements.
            if let Err(reason) = self.receive(from, from_rip_port, &datagram) {
                self.trace.note_ignored(reason);
            }
            return;
        };
        counters.packets_received += 1;
        let segment = self.segment_of(from).filter(|_| from_rip_port);
        let dummy = Listeners::dummy(Family::of(from.address));
        let answers_roll_call = is_answer_about(datagram.payload, dummy)
            && segment.is_some_and(|id| self.segments[&id].listeners.awaits_answers(self.now));
        if !answers_roll_call {
            let Err(reason) = self.receive(from, from_rip_port, &datagram) else {
                return;
            };
            self.trace.note_ignored(reason);
            self.ignore(from, reason);
        }
        if let Some(id) = segment.filter(|_| !self.is_own(from.interface, from.address)) {
            self.add_listener(id, from.address);
        }
    }

    fn receive(
        &mut self,
        from: NextHop,
        from_rip_port: bool,
        datagram: &Datagram<'_>,
    ) -> Result<(), Reason> {
        let family = Family::of(from.address);
        let on_link = self.segment_of(from);
        let id = on_link.or_else(|| self.segment_on(from.interface, family));
        let id = id.ok_or(Reason::NotListening)?;
        let segment = &self.segments[&id];
        let (spec, leaving) = (segment.spec.clone(), segment.leaving);

        if self.is_own(from.interface, from.address) {
            return Err(Reason::OwnAddress);
        }
        let parse = |payload| Packet::parse(family, payload, &spec.config.keys, self.unix_time);
        let cleared;
        let packet = match parse(datagram.payload) {
            Err(Reason::MustBeZero) if !spec.config.check_zero => {
                cleared = without_reserved(datagram.payload);
                parse(&cleared)?
            }
            outcome => outcome?,
        };
        if leaving && !matches!(packet.command, Command::UpdateAck(_)) {
            return Err(Reason::NotListening);
        }
        if !spec.receives(packet.format) {
            return Err(Reason::VersionRefused);
        }
        let needs_255 = family == Family::V4 && spec.config.ttl_security == TtlSecurity::On;
        // Only `allow_queries_from` admits what has crossed a router.
        if needs_255 && on_link.is_some() && datagram.hop_limit != 255 {
            return Err(Reason::HopLimit);
        }
        let twin = self.twin_of(&spec).filter(|_| packet.format == Format::V1);
        if packet.command == Command::Request && !(from_rip_port && on_link.is_some()) {
            return self.answer(twin.unwrap_or(id), &packet, datagram, false);
        }

        if !from_rip_port {
            return Err(Reason::WrongPort);
        }
        if on_link.is_none() {
            return Err(Reason::NotOnLink);
        }
        let multicast_update =
            datagram.destination.is_multicast() && packet.command != Command::Request;
        if family == Family::V6 && multicast_update && datagram.hop_limit != 255 {
            return Err(Reason::HopLimit);
        }
        if !spec.accepts(from.address) {
            return Err(Reason::NotAccepted);
        }
        if let Some(key_sequence) = packet.key_sequence {
            self.check_replay(id, from.address, key_sequence)?;
        }
        let now = self.now;
        let neighbor = self.admit(id, from.address)?;
        if neighbor.failed && spec.config.bfd.is_some() {
            return Err(Reason::BfdDown);
        }
        neighbor.last_heard = now;
        if let Some(twin) = twin {
            self.add_listener(twin, from.address);
        }

        match (packet.command, spec.config.demand_circuit) {
            (Command::Request, demand) => {
                return self.answer(twin.unwrap_or(id), &packet, datagram, !demand);
            }
            (Command::Response, false) => {}
            (Command::UpdateResponse(update), true) => {
                self.accept_update(id, from.address, update)?
            }
            (Command::UpdateRequest, true) => return self.answer_circuit(id, from.address),
            (Command::UpdateAck(update), true) => {
                if let Some(circuit) = self.circuit_mut(id) {
                    circuit.acknowledge(update);
                }
                return Ok(());
            }
            _ => return Err(Reason::DemandMismatch),
        }
        self.learn(id, &spec, from, &packet);
        Ok(())
    }

    /// Any segment of that link and family, and if possible one that is not leaving.
    fn segment_on(&self, interface: u32, family: Family) -> Option<SegmentId> {
        (self.segments.iter())
            .filter(|(id, it)| id.interface == interface && it.spec.family() == family)
            .min_by_key(|(_, it)| (it.spec.is_twin, it.leaving))
            .map(|(&id, _)| id)
    }

    fn twin_of(&self, spec: &SegmentSpec) -> Option<SegmentId> {
        (self.segments.iter())
            .find(|(_, it)| it.spec.is_twin && !it.leaving && it.spec.is_on_subnet_of(spec))
            .map(|(&id, _)| id)
    }

    fn check_replay(
        &mut self,
        id: SegmentId,
        from: IpAddr,
        key_sequence: KeySequence,
    ) -> Result<(), Reason> {
        let (now, timers) = (self.now, self.segments[&id].spec.timers.clone());
        let neighbor = self.admit(id, from)?;
        let outcome = neighbor.check_replay(key_sequence, now, timers.timeout);
        // Nothing times out on an idle demand circuit. Sent the table, a neighbour either
        // acknowledges it under its old count, or has restarted and is given up.
        if outcome.is_err()
            && neighbor.last_authenticated + timers.update_interval <= now
            && let Some(segment) = self.segments.get_mut(&id)
            && segment.circuit.as_ref().is_some_and(Circuit::may_send)
        {
            segment.start_over(now);
        }
        outcome
    }

    /// Acknowledges an update on a demand circuit, unless a later one has overtaken it.
    fn accept_update(&mut self, id: SegmentId, from: IpAddr, update: Update) -> Result<(), Reason> {
        let now = self.now;
        let neighbor = self.admit(id, from)?;
        let overtaken = (neighbor.update_sequence)
            .is_some_and(|last| update.sequence.wrapping_sub(last).cast_signed() < 0);
        if overtaken && !update.flush && !neighbor.may_renumber {
            return Err(Reason::OutOfOrder);
        }
        (neighbor.update_sequence, neighbor.may_renumber) = (Some(update.sequence), false);
        if update.flush {
            neighbor.flushed_at = now;
            self.sweep
                .schedule(now + self.segments[&id].spec.timers.timeout);
        }
        self.acknowledge(id, update);
        match self.circuit_mut(id) {
            Some(circuit) if circuit.is_down() => self.exchange_tables(id),
            // The neighbour has restarted, or this is a late copy and the rest will not follow.
            Some(circuit) if overtaken => circuit.ask(now + LATE_COPIES),
            Some(circuit) if update.flush => circuit.answered(now),
            _ => {}
        }
        Ok(())
    }

    fn learn(&mut self, id: SegmentId, spec: &SegmentSpec, from: NextHop, packet: &Packet<'_>) {
        let update = (self.now, packet.format.version());
        let neighbor = self.neighbor_mut(id, from.address);
        if let Some(neighbor) = neighbor
            && neighbor.last_update.replace(update).is_none()
        {
            if !neighbor.called {
                self.events.push_back(Event::NeighborAdded(from));
            }
            // FRR does not sign the request that it starts with, so that went unanswered.
            let signed = packet.format == Format::V2 && !spec.config.keys.is_empty();
            if let Some(segment) = self
                .segments
                .get_mut(&id)
                .filter(|it| signed && it.circuit.is_none())
            {
                segment.announce(Content::Everything);
            }
        }
        self.mark_up(id, from.address);
        for (place, entry) in packet.entries(Some(spec.network)).enumerate() {
            let learn = |entry| self.learn_entry(id, spec, from.address, packet.format, entry);
            let outcome = entry.and_then(learn);
            if let Ok(entry) = entry {
                self.note_refusal(id, from.address, entry, outcome);
            }
            if let Err(reason) = outcome {
                self.trace.note_ignored_entry(place, reason);
                self.ignore(from, reason);
            }
        }
        self.ask_for_refused();
    }

    fn learn_entry(
        &mut self,
        segment: SegmentId,
        spec: &SegmentSpec,
        neighbor: IpAddr,
        format: Format,
        entry: Entry,
    ) -> Result<(), Reason> {
        let mut offer = Offer {
            path: Arc::new(Path {
                segment,
                neighbor,
                next_hop: neighbor,
                named_next_hop: entry.next_hop.unwrap_or(neighbor),
            }),
            named_tag: entry.tag,
            preference: Preference::default(),
            advertised: entry.metric,
            metric: Metric::INFINITY,
            tag: entry.tag,
            heard: self.now,
            permanent: spec.config.demand_circuit,
            in_use: false,
            is_half_expired: false,
            infeasible: false,
            // Version 1 has no next hop, and so no way to mark a summary.
            is_summary: format == Format::V1 || entry.next_hop == Some(neighbor),
            echo: None,
        };
        let passes = spec.import(entry.prefix, &mut offer);
        if leads_here(&self.links, spec, &offer) {
            offer.metric = Metric::INFINITY;
        }
        let route = self.rib.get(&entry.prefix);
        let replaces = route
            .is_some_and(|route| (route.offers.iter()).any(|old| old.is_from(segment, neighbor)));
        if !replaces && offer.metric.is_finite() {
            self.check_limits(&offer, route.is_none())?;
        }
        if replaces || offer.metric.is_finite() {
            self.update(entry.prefix, |route, segments| {
                add_offer(route, segments, offer)
            });
        }
        match passes {
            false if entry.metric.is_finite() => Err(Reason::Filtered),
            _ => Ok(()),
        }
    }

    pub(super) fn counters_of(&mut self, interface: u32) -> Option<&mut Counters> {
        let link = self.links.iter().find(|link| link.index == interface)?;
        self.counters.get_mut(&link.name)
    }

    fn ignore(&mut self, from: NextHop, reason: Reason) {
        if let Some(counters) = self.counters_of(from.interface) {
            counters.ignored.count(reason);
        }
        let segment = self
            .segment_of(from)
            .filter(|_| reason != Reason::OwnAddress);
        if let Some(sender) = segment.and_then(|id| self.entry_for(id, from.address)) {
            sender.ignored.count(reason);
        }
        // These are what the configuration asks for, so they are not logged.
        if matches!(reason, Reason::Filtered | Reason::NotListening) {
            return;
        }
        if (self.ignore_log).admit(self.now, IGNORE_LOG_INTERVAL, IGNORE_LOG_BURST) {
            self.events.push_back(Event::Ignored {
                from,
                reason,
                suppressed: std::mem::take(&mut self.ignore_log_suppressed),
            });
        } else {
            self.ignore_log_suppressed += 1;
        }
    }
}
