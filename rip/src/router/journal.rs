//! Lists the changes of routes and neighbours with their causes. Those that come too fast are only
//! counted, so a large table costs neither time nor memory.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;

use super::Router;
use crate::route::{Offer, Origin, Selection};
use crate::segment::{Neighbor, Segment};
use crate::time::Tick;
use crate::{Change, NeighborNews, NextHop, Now, RouteCause, Way};

const WINDOW: Duration = Duration::from_secs(10);
/// Changes that are listed in one window.
const ROUTES: u32 = 50;
const NEIGHBORS: u32 = 25;
/// Of either kind, in a window that follows one with too many.
const IN_A_FLOOD: u32 = 5;
const IN_DETAIL: u32 = 1000;

#[derive(Debug, Default)]
pub struct Journal {
    changes: VecDeque<Change>,
    routes: Budget,
    neighbors: Budget,
    in_detail: bool,
    /// Routes are going because the operator said so.
    pub clearing: bool,
    /// The sweep that applies a new configuration is under way.
    pub reloading: bool,
}

#[derive(Debug, Default)]
struct Budget {
    window_ends: Tick,
    listed: u32,
    left_out: u64,
    /// A window that opens before then has the rate of a flood.
    flood_until: Tick,
    is_flooded: bool,
}

impl Budget {
    /// Once the window has ended, how many changes it left out, if any.
    fn close(&mut self, now: Tick) -> Option<u64> {
        (self.deadline() <= now).then(|| std::mem::take(&mut self.left_out))
    }

    fn deadline(&self) -> Tick {
        match self.left_out {
            0 => Tick::NEVER,
            _ => self.window_ends,
        }
    }

    /// `fixed` takes the place of both the `usual` limit and a flood's.
    fn admit(&mut self, now: Tick, usual: u32, fixed: Option<u32>) -> bool {
        // What was left out is told before a new window opens.
        if self.window_ends <= now && self.left_out == 0 {
            (self.window_ends, self.listed) = (now + WINDOW, 0);
            self.is_flooded = now < self.flood_until;
        }
        let most = fixed.unwrap_or(if self.is_flooded { IN_A_FLOOD } else { usual });
        let admitted = self.listed < most;
        // By the usual limit, or one route that flaps would keep a past flood's rate in force.
        if !admitted && u64::from(self.listed) + self.left_out >= usual.into() {
            self.flood_until = now + WINDOW;
        }
        self.listed += u32::from(admitted);
        self.left_out += u64::from(!admitted);
        admitted
    }
}

impl Journal {
    fn fixed_limit(&self) -> Option<u32> {
        match self.changes.len() < 2 * IN_DETAIL as usize {
            true => self.in_detail.then_some(IN_DETAIL),
            // The caller takes no changes, and they must not pile up.
            false => Some(0),
        }
    }

    pub fn note_neighbor(&mut self, now: Tick, segment: &str, address: IpAddr, news: NeighborNews) {
        if self.neighbors.admit(now, NEIGHBORS, self.fixed_limit()) {
            self.changes.push_back(Change::Neighbor {
                address,
                interface: segment.to_owned(),
                news,
            });
        }
    }
}

impl Router {
    /// The next change for the log.
    pub fn poll_change(&mut self, now: Now) -> Option<Change> {
        let (journal, now) = (&mut self.journal, Tick::at(now.uptime));
        (journal.changes.pop_front())
            .or_else(|| journal.routes.close(now).map(Change::RoutesLeftOut))
            .or_else(|| journal.neighbors.close(now).map(Change::NeighborsLeftOut))
    }

    /// The uptime at which [`Self::poll_change`] tells what it has left out.
    pub fn change_deadline(&self) -> Option<Duration> {
        let (routes, neighbors) = (&self.journal.routes, &self.journal.neighbors);
        routes.deadline().min(neighbors.deadline()).uptime()
    }

    /// Has far more changes listed before the rest are left out.
    pub fn list_changes_in_detail(&mut self, in_detail: bool) {
        self.journal.in_detail = in_detail;
    }

    /// `lost`: an offer that was in use and has gone, if one has.
    pub(super) fn note_route(
        &mut self,
        prefix: IpNet,
        [before, after]: [&Selection; 2],
        lost: Option<Offer>,
    ) {
        let matters = before.metric.is_finite() || after.metric.is_finite();
        let fixed = self.journal.fixed_limit();
        if !matters || !self.journal.routes.admit(self.now, ROUTES, fixed) {
            return;
        }
        let cause = match lost {
            _ if self.journal.clearing => RouteCause::Cleared,
            Some(offer) => loss_of(prefix, &offer, self.segments.get(&offer.path.segment)),
            None => self.cause_of(prefix, before, after),
        };
        self.journal.changes.push_back(Change::Route {
            prefix,
            old: self.way(before),
            new: self.way(after),
            cause,
        });
    }

    fn cause_of(&self, prefix: IpNet, before: &Selection, after: &Selection) -> RouteCause {
        let mut offers = self.rib.get(&prefix).into_iter().flat_map(|it| &it.offers);
        // No two inputs have the same time.
        if let Some(offer) = offers.find(|offer| offer.heard == self.now) {
            return RouteCause::Update(offer.path.neighbor);
        }
        // Of two origins, the one that beats the other is the one that came or went.
        let involves = |origin| {
            [before, after].map(|it| it.origin == origin && it.metric.is_finite()) != [false; 2]
        };
        match () {
            () if involves(Origin::Connected) => RouteCause::Connected,
            () if involves(Origin::Static) => RouteCause::Configuration,
            () if involves(Origin::Imported) => RouteCause::Kernel,
            () if involves(Origin::Summary) => RouteCause::Summary,
            () if before.gateways != after.gateways => RouteCause::Kernel,
            () if self.journal.reloading => RouteCause::Configuration,
            () => RouteCause::Reselected,
        }
    }

    fn way(&self, selection: &Selection) -> Option<Way> {
        let named = |it: NextHop| {
            (
                it.address,
                self.link(it.interface).map(|it| it.name.clone()),
            )
        };
        let via = match selection.origin {
            Origin::Learned => selection.next_hops().map(named).collect(),
            _ => selection.gateways.iter().copied().map(named).collect(),
        };
        selection.metric.is_finite().then_some(Way {
            metric: selection.metric,
            tag: selection.tag,
            via,
        })
    }
}

/// Why an offer was dropped.
fn loss_of(prefix: IpNet, offer: &Offer, segment: Option<&Segment>) -> RouteCause {
    let from = offer.path.neighbor;
    let Some((segment, sender)) = segment.and_then(|it| Some((it, it.neighbors.get(&from)?)))
    else {
        return RouteCause::LinkDown(from);
    };
    if offer.heard < sender.down_at {
        return match failure_of(sender, segment.circuit.is_some()) {
            NeighborNews::Cleared => RouteCause::Cleared,
            NeighborNews::CircuitDown => RouteCause::CircuitDown(from),
            _ => RouteCause::BfdDown(from),
        };
    }
    match () {
        () if offer.metric.is_finite() => RouteCause::Timeout(from),
        () if !offer.advertised.is_finite() => RouteCause::Withdrawn(from),
        () if !segment.spec.accepts(from) => RouteCause::Filtered(from),
        () if (segment.spec.refusal(from, offer.as_sent(prefix))).is_some() => {
            RouteCause::Filtered(from)
        }
        () => RouteCause::Unusable(from),
    }
}

/// What last made a neighbour's offers void.
pub fn failure_of(neighbor: &Neighbor, on_a_circuit: bool) -> NeighborNews {
    match () {
        () if neighbor.cleared_at == neighbor.down_at => NeighborNews::Cleared,
        () if on_a_circuit && !neighbor.failed => NeighborNews::CircuitDown,
        () => NeighborNews::BfdDown,
    }
}
