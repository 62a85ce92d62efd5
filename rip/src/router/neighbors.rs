//! Neighbours come and go, and their number is bounded.

use std::net::IpAddr;

use super::Router;
use crate::family::is_host_of;
use crate::segment::{Content, Neighbor, Segment};
use crate::segment_id::SegmentId;
use crate::{BfdConfig, Event, NeighborNews, NextHop, Now, Reason};

/// On one segment.
const MAX_NEIGHBORS: usize = 256;
/// BFD is not authenticated, so its callers must leave most of the sessions to RIP's neighbours.
const MAX_CALLERS: usize = 256;

impl Router {
    /// The neighbours that BFD is to watch, each with the address that it knows this router by.
    pub fn bfd_neighbors(&self) -> impl Iterator<Item = (NextHop, IpAddr, &BfdConfig)> {
        self.segments.values().flat_map(|segment| {
            let spec = &segment.spec;
            let routers = (segment.neighbors.iter()).filter(|(_, it)| it.is_router());
            routers.filter_map(|(&address, _)| {
                Some((
                    spec.neighbor(address),
                    spec.source,
                    spec.config.bfd.as_ref()?,
                ))
            })
        })
    }

    /// The links on which BFD is to listen, each with an address of every family that is spoken.
    pub fn bfd_links(&self) -> impl Iterator<Item = (NextHop, &BfdConfig)> {
        // During a shutdown the sessions go on, and must not lose their link's keys.
        let segments = (self.segments.values())
            .filter(|it| !it.leaving || it.neighbors.values().any(Neighbor::is_router));
        let specs = segments.map(|it| &it.spec);
        specs.filter_map(|spec| Some((spec.neighbor(spec.source), spec.config.bfd.as_ref()?)))
    }

    /// Has BFD watch a router that asks for a session, if RIP would listen to it.
    pub fn neighbor_calls(&mut self, now: Now, caller: NextHop) {
        self.advance(now);
        let address = caller.address;
        let is_accepted = |id: &SegmentId| {
            let Segment { spec, leaving, .. } = &self.segments[id];
            !leaving && spec.config.bfd.is_some() && spec.accepts(address)
        };
        let Some(id) = self.segment_of(caller).filter(is_accepted) else {
            return;
        };
        let known = self.segments.values().flat_map(|it| it.neighbors.values());
        let callers = known.filter(|it| it.called && it.last_update.is_none());
        if callers.count() >= MAX_CALLERS
            || self.is_own(caller.interface, address)
            // A caller displaces nobody.
            || self.entry_for(id, address).is_none()
        {
            return;
        }
        if let Ok(neighbor) = self.admit(id, address)
            && !neighbor.is_router()
        {
            neighbor.called = true;
            self.events.push_back(Event::NeighborAdded(caller));
        }
    }

    /// Says whether the BFD session with a neighbour is up.
    pub fn set_in_session(&mut self, now: Now, neighbor: NextHop, up: bool) {
        self.advance(now);
        let (now, segment) = (self.now, self.segment_of(neighbor));
        if let Some(known) = segment.and_then(|id| self.neighbor_mut(id, neighbor.address)) {
            (known.in_session, known.last_heard) = (up, now);
        }
    }

    /// Drops a neighbour's routes at once, because its BFD session has failed.
    /// It is not listened to until [`Self::neighbor_up`]: the path may work in one direction.
    pub fn neighbor_down(&mut self, now: Now, neighbor: NextHop) {
        self.advance(now);
        let now = self.now;
        let segment = self.segment_of(neighbor).filter(|_| !self.stopping);
        if let Some(known) = segment.and_then(|id| self.neighbor_mut(id, neighbor.address)) {
            (known.down_at, known.failed) = (now, true);
            self.mark_down_at_once();
            self.sweep_at_once();
        }
    }

    /// Exchanges tables with a neighbour that can be reached again.
    pub fn neighbor_up(&mut self, now: Now, neighbor: NextHop) {
        self.advance(now);
        if let Some(id) = self.segment_of(neighbor) {
            if let Some(known) = self.neighbor_mut(id, neighbor.address) {
                known.failed = false;
            }
            self.exchange_tables(id);
        }
    }

    /// The segment that the address is on.
    pub(super) fn segment_of(&self, NextHop { interface, address }: NextHop) -> Option<SegmentId> {
        (self.segments.iter())
            .filter(|(id, it)| id.interface == interface && is_host_of(it.spec.network, address))
            .filter(|(_, segment)| !segment.spec.is_twin)
            .max_by_key(|(_, segment)| (!segment.leaving, segment.spec.network.prefix_len()))
            .map(|(&id, _)| id)
    }

    pub(super) fn neighbor_mut(&mut self, id: SegmentId, address: IpAddr) -> Option<&mut Neighbor> {
        self.segments.get_mut(&id)?.neighbors.get_mut(&address)
    }

    /// The entry of a sender, if it has one or there is room for one.
    pub(super) fn entry_for(&mut self, id: SegmentId, address: IpAddr) -> Option<&mut Neighbor> {
        let neighbors = &mut self.segments.get_mut(&id)?.neighbors;
        let fits = neighbors.len() < MAX_NEIGHBORS || neighbors.contains_key(&address);
        fits.then(|| {
            neighbors.entry(address).or_insert_with(|| Neighbor {
                last_heard: self.now,
                ..Neighbor::default()
            })
        })
    }

    /// The entry of a sender whose packet has passed the checks.
    /// It may take the place of one without routes, so a flood shuts out nobody who has any.
    pub(super) fn admit(
        &mut self,
        id: SegmentId,
        address: IpAddr,
    ) -> Result<&mut Neighbor, Reason> {
        if self.entry_for(id, address).is_none() {
            let neighbors = self
                .segments
                .get(&id)
                .into_iter()
                .flat_map(|it| &it.neighbors);
            let idle = neighbors.filter(|(_, neighbor)| neighbor.routes == 0);
            let victim = idle.min_by_key(|(_, it)| (it.accepted, it.in_session, it.last_heard));
            let victim = victim.map(|(&address, _)| address);
            let cause = NeighborNews::Displaced;
            self.forget_neighbors(id, cause, |(address, _)| Some(address) == victim);
        }
        let neighbor = self.entry_for(id, address);
        let neighbor = neighbor.ok_or(Reason::TooManyNeighbors)?;
        let is_new = !std::mem::replace(&mut neighbor.accepted, true);
        let segment = self.segments.get_mut(&id).ok_or(Reason::NotListening)?;
        // What is said of a route on its gateway's link depends on who is there.
        if is_new && self.gateway_links.contains(&id.interface) {
            segment.announce(Content::Everything);
        }
        (segment.neighbors.get_mut(&address)).ok_or(Reason::TooManyNeighbors)
    }

    pub(super) fn add_listener(&mut self, id: SegmentId, address: IpAddr) {
        if let Some(segment) = self.segments.get_mut(&id)
            && !(segment.neighbors.get(&address)).is_some_and(|it| it.accepted)
            && segment.listeners.add(address)
            && segment.circuit.is_none()
            && self.gateway_links.contains(&id.interface)
        {
            segment.announce(Content::Everything);
        }
    }

    pub(super) fn forget_neighbors(
        &mut self,
        id: SegmentId,
        cause: NeighborNews,
        gone: impl Fn((IpAddr, &Neighbor)) -> bool,
    ) {
        let Some(segment) = self.segments.get_mut(&id) else {
            return;
        };
        let forgotten = (segment.neighbors).extract_if(.., |&address, it| gone((address, it)));
        for (address, neighbor) in forgotten {
            if neighbor.accepted {
                segment.listeners.add(address);
            }
            if neighbor.is_router() {
                // One that was cleared has been reported as down.
                if cause != NeighborNews::Cleared {
                    let name = &segment.spec.config.name;
                    self.journal.note_neighbor(self.now, name, address, cause);
                }
                let neighbor = segment.spec.neighbor(address);
                self.events.push_back(Event::NeighborRemoved(neighbor));
            }
        }
    }
}
