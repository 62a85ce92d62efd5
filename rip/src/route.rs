//! One prefix: the offers for it, and the choice among them.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;

use crate::segment::SegmentId;
use crate::time::Tick;
use crate::{Forwarding, Imported, Metric, NextHop};

pub type Table = BTreeMap<IpNet, Route>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Learned,
    Connected,
    Static,
    Imported,
    /// Holds a summary's discard route, and keeps offers for that very prefix out of use.
    Summary,
}

/// A route of this router's own. It beats every offer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Local {
    pub origin: Origin,
    pub metric: Metric,
    pub tag: u16,
}

/// What one neighbour last said about a prefix. It is always reachable.
#[derive(Clone, Copy, Debug)]
pub struct Offer {
    pub segment: SegmentId,
    pub neighbor: IpAddr,
    pub next_hop: IpAddr,
    /// The neighbour's own distance.
    pub advertised: Metric,
    /// This router's distance by way of the neighbour.
    pub metric: Metric,
    pub tag: u16,
    pub heard: Tick,
    /// From a demand circuit: it stands until it is withdrawn.
    pub standing: bool,
    pub in_use: bool,
    /// It may lead back through this router, so it is not taken until it has been repeated.
    pub suspect: bool,
}

impl Offer {
    pub fn is_from(&self, segment: SegmentId, neighbor: IpAddr) -> bool {
        self.segment == segment && self.neighbor == neighbor
    }

    /// Halfway to its timeout, it yields to an equal offer (RFC 2080 section 2.4.2).
    fn is_fading(&self, rules: Rules) -> bool {
        !self.standing && rules.now.since(self.heard) >= rules.timeout / 2
    }
}

#[derive(Debug)]
pub struct Import {
    pub route: Imported,
    /// Only one restored from saved state expires.
    pub expires: Tick,
}

#[derive(Clone, Copy, Debug)]
pub struct Rules {
    pub now: Tick,
    pub timeout: Duration,
    pub max_paths: usize,
}

#[derive(Debug)]
pub struct Route {
    pub offers: Vec<Offer>,
    pub import: Option<Box<Import>>,
    /// Of the current choice or, while the metric is infinite, of the last one.
    pub origin: Origin,
    pub tag: u16,
    pub metric: Metric,
    /// When the choice last changed, which for a lost route starts garbage collection.
    pub changed: Tick,
    /// Until then, other routers may still believe in a better metric than the present one.
    pub hold_until: Tick,
    /// The best metric that others may believe in. A router that is nearer than this
    /// does not route through here: the feasibility condition of DUAL and Babel.
    believed: Metric,
}

impl Route {
    pub fn lost(now: Tick) -> Self {
        Self {
            offers: Vec::new(),
            import: None,
            origin: Origin::Learned,
            tag: 0,
            metric: Metric::INFINITY,
            changed: now,
            hold_until: Tick::ZERO,
            believed: Metric::INFINITY,
        }
    }

    /// Stores the offer in place of its sender's last one. Returns whether it is the first.
    pub fn hear(&mut self, mut offer: Offer) -> bool {
        offer.suspect |= offer.heard < self.hold_until && offer.advertised >= self.believed;
        let mut offers = self.offers.iter_mut();
        if let Some(old) = offers.find(|old| old.is_from(offer.segment, offer.neighbor)) {
            offer.in_use = old.in_use;
            *old = offer;
            return false;
        }
        // Most prefixes have one or two offers, and a vector would make room for four.
        self.offers.reserve_exact(1);
        self.offers.push(offer);
        true
    }

    /// Chooses anew. When the metric has risen, the caller sets `hold_until`.
    pub fn select(&mut self, local: Option<Local>, rules: Rules) {
        if rules.now >= self.hold_until {
            self.believed = self.metric;
            // Nobody repeats an offer on a demand circuit, but a withdrawal would have come by now.
            for offer in self.offers.iter_mut().filter(|offer| offer.standing) {
                offer.suspect = false;
            }
        }
        let best = |route: &Self| match local {
            Some(local) => local.metric,
            None => (route.best_rank(rules)).map_or(Metric::INFINITY, |(metric, _)| metric),
        };
        if best(self) > self.metric {
            for offer in &mut self.offers {
                offer.suspect |= offer.advertised >= self.believed || offer.is_fading(rules);
            }
        }
        self.metric = best(self);
        self.believed = self.believed.min(self.metric);

        let wanted = self.best_rank(rules).filter(|_| local.is_none());
        self.use_offers(wanted, rules);
        if let Some(local) = local {
            (self.origin, self.tag) = (local.origin, local.tag);
        } else if let Some(offer) = self.offers.iter().find(|offer| offer.in_use) {
            (self.origin, self.tag) = (Origin::Learned, offer.tag);
        }
    }

    fn best_rank(&self, rules: Rules) -> Option<Rank> {
        (self.offers.iter().filter_map(|offer| rank(offer, rules))).min()
    }

    /// Keeps the paths in use that are as good as `wanted`, and adds others while there is room.
    fn use_offers(&mut self, wanted: Option<Rank>, rules: Rules) {
        let is_wanted = |offer: &Offer| wanted.is_some() && rank(offer, rules) == wanted;
        let mut room = rules.max_paths;
        for offer in self.offers.iter_mut().filter(|offer| offer.in_use) {
            offer.in_use = room > 0 && is_wanted(offer);
            room -= usize::from(offer.in_use);
        }
        let spare = self.offers.iter_mut();
        for offer in spare
            .filter(|offer| !offer.in_use && is_wanted(offer))
            .take(room)
        {
            offer.in_use = true;
        }
    }

    /// Whether the neighbours may know a better way than the one in use.
    pub fn is_wanting(&self) -> bool {
        let held_back =
            |offer: &Offer| offer.suspect && offer.metric <= self.metric && !offer.in_use;
        !self.metric.is_finite()
            || (self.origin == Origin::Learned && self.offers.iter().any(held_back))
    }

    pub fn choice(&self) -> Choice {
        let in_use = self.offers.iter().filter(|offer| offer.in_use);
        let import = self.import.as_ref();
        Choice {
            origin: self.origin,
            metric: self.metric,
            tag: self.tag,
            paths: in_use
                .map(|offer| (offer.segment, offer.next_hop))
                .collect(),
            gateway: import
                .filter(|_| self.origin == Origin::Imported)
                .and_then(|import| import.route.gateway),
        }
    }
}

/// The metric, then whether the offer is fading. Less is better.
type Rank = (Metric, bool);

/// Staying with a next hop never closes a loop, whatever its metric becomes.
fn rank(offer: &Offer, rules: Rules) -> Option<Rank> {
    (offer.in_use || !offer.suspect).then(|| (offer.metric, offer.is_fading(rules)))
}

/// All that the kernel and the neighbours can see of a route.
#[derive(Debug, PartialEq, Eq)]
pub struct Choice {
    pub origin: Origin,
    pub metric: Metric,
    pub tag: u16,
    /// Of a learned route.
    pub paths: Vec<(SegmentId, IpAddr)>,
    /// Of an imported route.
    pub gateway: Option<NextHop>,
}

impl Choice {
    pub fn next_hops(&self) -> impl Iterator<Item = NextHop> {
        self.paths.iter().map(|&(segment, address)| NextHop {
            interface: segment.interface,
            address,
        })
    }

    pub fn forwarding(&self) -> Option<Forwarding> {
        match self.origin {
            _ if !self.metric.is_finite() => None,
            Origin::Learned => {
                let mut next_hops: Vec<_> = self.next_hops().collect();
                next_hops.sort_unstable();
                next_hops.dedup();
                Some(Forwarding::Via(next_hops))
            }
            Origin::Summary => Some(Forwarding::Discard),
            Origin::Connected | Origin::Static | Origin::Imported => None,
        }
    }

    /// Whether it keeps a summary round it alive.
    pub fn is_component(&self) -> bool {
        self.metric.is_finite() && self.origin != Origin::Summary
    }
}
