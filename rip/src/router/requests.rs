//! Answering requests (RFC 2080 section 2.4.1), without becoming an amplifier.

use std::net::IpAddr;
use std::time::Duration;

use super::Router;
use crate::family::{Family, LINK_LOCAL, is_host_of, is_routable};
use crate::segment::{Recipient, SegmentSpec};
use crate::segment_id::SegmentId;
use crate::wire::{Command, Format, Packet};
use crate::{Datagram, Reason, SendMode};

/// The interval between requests that are answered, and how many may come at once.
const ON_LINK: (Duration, u32) = (Duration::from_millis(10), 100);
const OFF_LINK: (Duration, u32) = (Duration::from_millis(500), 4);

impl Router {
    /// `from_router`: whether the answer is part of routing, and so goes in turn with the updates.
    pub(super) fn answer(
        &mut self,
        id: SegmentId,
        request: &Packet<'_>,
        datagram: &Datagram<'_>,
        from_router: bool,
    ) -> Result<(), Reason> {
        if request.is_empty() {
            return Err(Reason::EmptyRequest);
        }
        let recipient = self.requester(&self.segments[&id].spec, request.format, datagram)?;
        let segment = self.segments.get_mut(&id).ok_or(Reason::NotListening)?;
        let (pacer, (interval, burst)) = if recipient.on_link {
            (&mut segment.requests, ON_LINK)
        } else {
            (&mut self.off_link_requests, OFF_LINK)
        };
        if !pacer.admit(self.now, interval, burst) {
            return Err(Reason::RateLimited);
        }

        if !request.asks_for_whole_table() {
            let spec = &segment.spec;
            let mut body = spec.empty_body(Some(recipient));
            let view = spec.view(id, &segment.neighbors, self.drain);
            // No split horizon, but what the filter hides stays hidden.
            request.fill_in(spec.network, &mut body, |prefix| {
                view.metric_on_request(&self.rib, prefix)
            });
            self.send(id, Command::Response, &body, Some(recipient));
        } else if from_router {
            segment.output.answer_router(recipient);
        } else {
            segment.output.answer_query(recipient)?;
        }
        self.count_answer(id);
        Ok(())
    }

    /// Answers an Update Request (RFC 2091 section 4.1).
    pub(super) fn answer_circuit(&mut self, id: SegmentId, from: IpAddr) -> Result<(), Reason> {
        self.admit(id, from)?.may_renumber = true;
        let segment = self.segments.get_mut(&id).ok_or(Reason::NotListening)?;
        if !segment.requests.admit(self.now, ON_LINK.0, ON_LINK.1) {
            return Err(Reason::RateLimited);
        }
        if segment.announces() {
            segment.start_over(self.now);
        } else {
            self.exchange_tables(id);
        }
        self.count_answer(id);
        Ok(())
    }

    fn count_answer(&mut self, id: SegmentId) {
        if let Some(counters) = self.counters_of(id.interface) {
            counters.requests_answered += 1;
        }
    }

    fn requester(
        &self,
        spec: &SegmentSpec,
        asked_in: Format,
        datagram: &Datagram<'_>,
    ) -> Result<Recipient, Reason> {
        // RFC 1723 section 3.6.
        let format = match (spec.send_mode(), asked_in) {
            (SendMode::None, _) | (SendMode::V2 | SendMode::V2Broadcast, Format::V1) => {
                return Err(Reason::NotSending);
            }
            (_, Format::V1) => Format::V1,
            _ => spec.format(),
        };
        let address = datagram.source.ip();
        let own = self
            .link(spec.interface)
            .map_or(&[][..], |it| &it.addresses);
        let on_subnet = is_host_of(spec.network, address);
        let on_link = on_subnet || own.iter().any(|own| is_host_of(own.network, address));
        let allowed = &self.config.allow_queries_from;
        let allowed = is_routable(address.into()) && allowed.iter().any(|it| it.contains(&address));
        if !(on_link || allowed) || datagram.source.port() == 0 {
            return Err(Reason::QueryRefused);
        }

        // A router must hear the address that it knows this one by. Others expect the one that
        // they asked, or in RIPng a global one (RFC 2080 section 2.5.2).
        let is_router = on_subnet && datagram.source.port() == spec.port();
        let asked = Some(datagram.destination).filter(|&it| self.is_own(spec.interface, it));
        let is_global = |it: &IpAddr| Family::of(*it) == Family::V6 && !LINK_LOCAL.contains(it);
        let global = own.iter().map(|own| own.local).find(is_global);
        let source = match spec.family() {
            _ if is_router => None,
            Family::V4 => asked,
            Family::V6 => asked.filter(is_global).or(global),
        };
        Ok(Recipient {
            address: datagram.source,
            source: source.unwrap_or(spec.source),
            format,
            on_link,
        })
    }
}
