//! What the operator has the router forget.

use std::net::IpAddr;
use std::ops::Bound;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::Router;
use crate::family::inside;
use crate::segment::Segment;
use crate::{FilterKind, Ignored, Metric, NeighborNews, Now};

/// Prefixes looked at in one call.
const SLICE: usize = 1024;

/// A part of what the router knows. The default is all of it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Scope {
    /// This prefix and all inside it.
    pub prefix: Option<IpNet>,
    pub interface: Option<String>,
    pub neighbor: Option<IpAddr>,
}

impl Scope {
    pub fn has_interface(&self, name: &str) -> bool {
        self.interface.as_ref().is_none_or(|it| it == name)
    }

    pub fn has_neighbor(&self, address: IpAddr) -> bool {
        self.neighbor.is_none_or(|it| it == address)
    }

    pub fn has_prefix(&self, prefix: IpNet) -> bool {
        self.prefix.is_none_or(|it| it.contains(&prefix))
    }

    /// A filter on redistribution belongs to no interface.
    pub fn has_redistribution(&self, kind: Option<FilterKind>) -> bool {
        kind.is_none_or(|it| it == FilterKind::Redistribute)
            && (self.interface.is_none() && self.neighbor.is_none())
    }

    pub(super) fn has_segment(&self, segment: &Segment) -> bool {
        let same_family = |it: IpAddr| it.is_ipv4() == segment.spec.source.is_ipv4();
        let mut addresses = (self.prefix.map(|it| it.addr()).into_iter()).chain(self.neighbor);
        !segment.leaving
            && self.has_interface(&segment.spec.config.name)
            && addresses.all(same_family)
    }

    /// The prefixes that follow `after`, unless none can.
    pub(super) fn range(&self, after: Option<IpNet>) -> Option<(Bound<IpNet>, Bound<IpNet>)> {
        let Some((first, last)) = self.prefix.map(|it| inside(it.trunc()).into_inner()) else {
            return Some((
                after.map_or(Bound::Unbounded, Bound::Excluded),
                Bound::Unbounded,
            ));
        };
        match after.filter(|&after| after >= first) {
            Some(after) => {
                (after < last).then_some((Bound::Excluded(after), Bound::Included(last)))
            }
            None => Some((Bound::Included(first), Bound::Included(last))),
        }
    }
}

/// One slice of [`Router::clear_routes`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ClearedRoutes {
    /// Prefixes that lost an offer.
    pub routes: usize,
    /// Where the next slice starts. `None` after the last.
    pub next: Option<IpNet>,
}

impl Router {
    /// Drops the neighbours' offers, a slice at a time, and after the last asks for them again.
    pub fn clear_routes(&mut self, now: Now, scope: &Scope, after: Option<IpNet>) -> ClearedRoutes {
        self.advance(now);
        let ids = self.segment_ids(|it| scope.has_segment(it));
        let range = scope.range(after).filter(|_| !self.stopping);
        let prefixes = range.into_iter().flat_map(|range| self.rib.range(range));
        let slice: Vec<_> = prefixes.take(SLICE).map(|(prefix, _)| prefix).collect();
        let mut routes = 0;
        self.journal.clearing = true;
        for &prefix in &slice {
            let mut any = false;
            self.update(prefix, |route, _| {
                for offer in route.offers.iter_mut() {
                    if ids.contains(&offer.path.segment) && scope.has_neighbor(offer.path.neighbor)
                    {
                        (offer.metric, any) = (Metric::INFINITY, true);
                    }
                }
            });
            routes += usize::from(any);
        }
        self.journal.clearing = false;
        self.follow_rerouted_summaries();
        let next = slice.get(SLICE - 1).copied();
        if next.is_none() {
            for id in ids {
                self.ask(id);
            }
        }
        ClearedRoutes { routes, next }
    }

    /// Forgets neighbours, with their offers, sequence numbers and failures, and exchanges tables
    /// on their links. Returns how many there were.
    pub fn clear_neighbors(&mut self, now: Now, scope: &Scope) -> usize {
        self.advance(now);
        let (now, mut cleared, mut links) = (self.now, 0, Vec::new());
        let segments = self.segments.iter_mut();
        for (&id, segment) in segments.filter(|(_, it)| scope.has_segment(it)) {
            let before = cleared;
            let neighbors = segment.neighbors.iter_mut();
            for (_, neighbor) in neighbors.filter(|&(&address, _)| scope.has_neighbor(address)) {
                (neighbor.down_at, neighbor.cleared_at) = (now, now);
                (neighbor.update_sequence, neighbor.failed) = (None, false);
                neighbor.key_sequences.clear();
                // Its entry stays, and so does the session. If that ended, BIRD would drop this
                // router's routes until the next periodic update.
                if neighbor.in_session {
                    neighbor.last_heard = now;
                }
                cleared += 1;
            }
            links.extend((cleared > before).then_some(id));
        }
        if cleared > 0 {
            self.mark_down_at_once();
            self.sweep_at_once();
            self.has_cleared_neighbors = true;
            self.forget_cleared();
        }
        for id in links {
            self.exchange_tables(id);
        }
        cleared
    }

    /// An entry must outlast its offers, which the sweep takes a slice at a time.
    pub(super) fn forget_cleared(&mut self) {
        if !self.has_cleared_neighbors {
            return;
        }
        for id in self.segment_ids(|_| true) {
            let cause = NeighborNews::Cleared;
            self.forget_neighbors(id, cause, |(_, it)| it.is_cleared() && it.routes == 0);
        }
        let mut neighbors = self.segments.values().flat_map(|it| it.neighbors.values());
        self.has_cleared_neighbors = neighbors.any(|it| it.is_cleared());
    }

    /// Sets the counts of what was ignored from each neighbour to zero. The interfaces' go on.
    pub fn clear_neighbor_counters(&mut self, scope: &Scope) {
        let segments = self.segments.values_mut();
        for segment in segments.filter(|it| scope.has_segment(it)) {
            for neighbor in segment.neighbors.values_mut() {
                neighbor.ignored = Ignored::default();
            }
        }
    }
}
