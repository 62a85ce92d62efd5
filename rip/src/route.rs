//! One prefix: the offers for it, and the selection among them.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;

use crate::segment_id::SegmentId;
use crate::time::Tick;
use crate::{Forwarding, Imported, Metric, NextHop};

/// How long a change of this router's metric may take to come back by way of other routers.
const ECHO_TIME: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Learned,
    Connected,
    Static,
    Imported,
    /// Holds a summary's discard route.
    Summary,
}

/// A route of this router's own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Local {
    pub origin: Origin,
    pub metric: Metric,
    pub tag: u16,
    /// It yields to any offer. Otherwise it beats every one.
    pub floating: bool,
}

/// Where an offer came from and where it leads, which most of a neighbour's offers have in common.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Path {
    pub segment: SegmentId,
    pub neighbor: IpAddr,
    /// Like the offer's `metric`, `tag` and `preference`, as the import filter has left it.
    pub next_hop: IpAddr,
    /// As the neighbour sent it.
    pub named_next_hop: IpAddr,
}

/// What one neighbour last said about a prefix. It is always reachable.
#[derive(Clone, Debug)]
pub struct Offer {
    pub path: Arc<Path>,
    /// As the neighbour sent it.
    pub named_tag: u16,
    pub preference: Preference,
    /// The neighbour's own distance.
    pub advertised: Metric,
    /// This router's distance by way of the neighbour.
    pub metric: Metric,
    pub tag: u16,
    pub heard: Tick,
    /// From a demand circuit: it does not time out (RFC 2091).
    pub permanent: bool,
    pub in_use: bool,
    /// Halfway to its timeout, it yields to an equal offer (RFC 2080 section 2.4.2).
    pub is_half_expired: bool,
    /// It failed the feasibility condition and may loop, so it is not taken until it is repeated.
    pub infeasible: bool,
    /// Its sender may be summarising the prefix, as this router does.
    pub is_summary: bool,
    /// It is this router's floating route, default route or summary, which comes back with that metric.
    pub echo: Option<Metric>,
}

impl Offer {
    pub fn as_sent(&self, prefix: IpNet) -> crate::Entry {
        crate::Entry {
            prefix,
            metric: self.advertised,
            tag: self.named_tag,
            next_hop: Some(self.path.named_next_hop),
        }
    }

    pub fn is_from(&self, segment: SegmentId, neighbor: IpAddr) -> bool {
        self.path.segment == segment && self.path.neighbor == neighbor
    }
}

/// Among offers it counts before the metric. Less is better.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Preference {
    pub kernel_metric: u32,
    /// By the import filter. Otherwise the kernel's side may adjust it.
    pub is_stated: bool,
}

impl Preference {
    fn stated(self) -> Option<u32> {
        self.is_stated.then_some(self.kernel_metric)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Import {
    pub route: Imported,
    /// Only one restored from saved state expires.
    pub expires: Tick,
}

#[derive(Clone, Copy, Debug)]
pub struct Rules {
    pub now: Tick,
    pub max_paths: usize,
    /// The least metric with which an interface announces the prefix as its own default route.
    pub own_default: Option<Metric>,
}

#[derive(Debug)]
pub struct Route {
    pub offers: Vec<Offer>,
    pub import: Option<Arc<Import>>,
    /// Of the current selection or, while the metric is infinite, of the last one.
    pub origin: Origin,
    pub tag: u16,
    pub metric: Metric,
    /// When the selection last changed, which for a lost route starts garbage collection.
    pub changed: Tick,
    /// The end of the hold-down. Until then, other routers may still have our old, better metric.
    pub hold_down_until: Tick,
    /// The lowest metric that others may still have from us. A neighbour with a lower one
    /// does not route through us: the feasibility condition of DUAL and Babel.
    feasible_distance: Metric,
    /// The metric of this router's floating route, in use or not.
    floating: Option<Metric>,
    /// As in [`Rules`].
    own_default: Option<Metric>,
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
            hold_down_until: Tick::ZERO,
            feasible_distance: Metric::INFINITY,
            floating: None,
            own_default: None,
        }
    }

    /// Stores the offer in place of its sender's last one. Returns whether it is the first.
    pub fn hear(&mut self, mut offer: Offer) -> bool {
        offer.infeasible |=
            offer.heard < self.hold_down_until && offer.advertised >= self.feasible_distance;
        let mut offers = self.offers.iter();
        if let Some(place) =
            offers.position(|old| old.is_from(offer.path.segment, offer.path.neighbor))
        {
            let old = &self.offers[place];
            (offer.in_use, offer.echo) = (old.in_use, self.echo(old, &offer));
            self.offers[place] = offer;
            return false;
        }
        // Most prefixes have one or two offers, and a vector would make room for four.
        self.offers.reserve_exact(1);
        self.offers.push(offer);
        true
    }

    /// An offer that has displaced a floating route or an interface's default route, and then
    /// rises by just as much as this router's metric did, leads back here. Taken each time, it
    /// would count to infinity for ever.
    fn echo(&self, old: &Offer, new: &Offer) -> Option<Metric> {
        let floating = self.floating.filter(|_| self.import.is_some());
        let own = self.own_default.or(floating)?;
        let recent = new.heard < self.changed + ECHO_TIME;
        if let Some(echo) = old.echo {
            return (new.advertised == echo || (recent && new.advertised > echo)).then_some(echo);
        }
        let rise = self.metric.get().saturating_sub(own.get());
        let follows = old.advertised > own && new.advertised == old.advertised.plus(rise);
        (old.in_use && recent && follows).then_some(old.advertised)
    }

    /// The gateways of a kernel route that beats RIP's own route to the prefix.
    pub fn static_gateways(&self) -> &[NextHop] {
        match &self.import {
            Some(import) if !self.floats(&import.route) => &import.route.gateways,
            _ => &[],
        }
    }

    /// Whether the kernel would prefer RIP's route to this one from outside RIP.
    pub fn floats(&self, import: &Imported) -> bool {
        let best = self.offers.iter().map(|offer| offer.preference).min();
        (best.and_then(Preference::stated)).map_or(import.floating, |it| it < import.kernel_metric)
    }

    fn preference_in_use(&self) -> Option<Preference> {
        let in_use = self.offers.iter().find(|offer| offer.in_use);
        in_use.map(|offer| offer.preference)
    }

    /// Whether an offer with that preference would displace those in use, whatever its metric.
    fn prefers(&self, other: Preference) -> bool {
        (self.preference_in_use()).is_some_and(|it| other.kernel_metric < it.kernel_metric)
    }

    /// Whether a floating route is in use, because there is no usable offer.
    pub fn is_floating(&self) -> bool {
        self.floating.is_some() && self.origin != Origin::Learned
    }

    /// Selects the best route again. When the route has got worse, the caller sets `hold_down_until`.
    pub fn select(&mut self, local: Option<Local>, rules: Rules) {
        if rules.now >= self.hold_down_until {
            self.feasible_distance = self.metric;
            // Nobody repeats an offer on a demand circuit, but a withdrawal would have come by now.
            for offer in self.offers.iter_mut().filter(|offer| offer.permanent) {
                offer.infeasible = false;
            }
        }
        let was_floating = self.is_floating();
        self.floating = local.filter(|it| it.floating).map(|it| it.metric);
        self.own_default = rules.own_default;
        if self.floating.or(self.own_default).is_none() {
            for offer in &mut self.offers {
                offer.infeasible |= offer.echo.take().is_some();
            }
        }
        let best = match local.filter(|it| !it.floating) {
            Some(local) => local.metric,
            None => (self.best_rank()).map_or(Metric::INFINITY, |(_, metric, _)| metric),
        };
        let displaces_import = self.origin == Origin::Imported && self.floating.is_some();
        let is_chosen = |offer: &Offer| {
            self.prefers(offer.preference) || (displaces_import && offer.preference.is_stated)
        };
        let by_choice = local.is_none_or(|it| it.floating)
            && (self.offers.iter()).any(|offer| rank(offer).is_some() && is_chosen(offer));
        // To go from a floating route to an offer, or to a preferred offer, is no loss, whatever
        // their metrics.
        if best > self.metric && !by_choice && !(was_floating && self.floating.is_some()) {
            for offer in &mut self.offers {
                offer.infeasible |=
                    offer.advertised >= self.feasible_distance || offer.is_half_expired;
            }
        }
        let offered = self.best_rank();
        let local = local.filter(|local| !local.floating || offered.is_none());
        let wanted = offered.filter(|_| local.is_none());
        let metric = local.map(|it| it.metric).or(wanted.map(|rank| rank.1));
        self.metric = metric.unwrap_or(Metric::INFINITY);
        self.feasible_distance = self.feasible_distance.min(self.metric);

        self.use_offers(wanted, rules);
        if let Some(local) = local {
            (self.origin, self.tag) = (local.origin, local.tag);
        } else if let Some(offer) = self.offers.iter().find(|offer| offer.in_use) {
            (self.origin, self.tag) = (Origin::Learned, offer.tag);
        }
    }

    fn best_rank(&self) -> Option<Rank> {
        self.offers.iter().filter_map(rank).min()
    }

    /// Keeps the paths in use that are as good as `wanted`, and adds others while there is room.
    fn use_offers(&mut self, wanted: Option<Rank>, rules: Rules) {
        let is_wanted = |offer: &Offer| wanted.is_some() && rank(offer) == wanted;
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

    /// Whether the neighbours may know a better path than the one in use.
    pub fn needs_search(&self) -> bool {
        let held_back = |offer: &Offer| {
            let is_better = offer.metric <= self.metric || self.prefers(offer.preference);
            offer.infeasible && is_better && !offer.in_use
        };
        !self.metric.is_finite()
            || (self.origin == Origin::Learned && self.offers.iter().any(held_back))
            || (self.is_floating()
                && (self.offers.iter()).any(|it| it.infeasible && it.echo.is_none()))
    }

    pub fn selection(&self) -> Selection {
        let in_use = self.offers.iter().filter(|offer| offer.in_use);
        let forwards = |import: &&Imported| match self.origin {
            _ if !self.metric.is_finite() => self.own_default.is_some(),
            Origin::Imported | Origin::Static => true,
            Origin::Learned => !self.floats(import),
            Origin::Connected | Origin::Summary => false,
        };
        let import = self.import.as_ref().map(|it| &it.route).filter(forwards);
        Selection {
            origin: self.origin,
            metric: self.metric,
            tag: self.tag,
            kernel_metric: self.preference_in_use().and_then(Preference::stated),
            paths: in_use
                .map(|offer| (offer.path.segment, offer.path.next_hop))
                .collect(),
            gateways: import.map_or(Vec::new(), |import| import.gateways.clone()),
        }
    }
}

/// The kernel metric, RIP's metric, then whether the offer is half expired. Less is better.
type Rank = (u32, Metric, bool);

/// Staying with a next hop never closes a loop, whatever its metric becomes.
fn rank(offer: &Offer) -> Option<Rank> {
    let is_usable = offer.echo.is_none() && (offer.in_use || !offer.infeasible);
    let preference = offer.preference.kernel_metric;
    is_usable.then_some((preference, offer.metric, offer.is_half_expired))
}

/// All that the kernel and the neighbours can see of a route.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Selection {
    pub origin: Origin,
    pub metric: Metric,
    pub tag: u16,
    /// If the import filter states one.
    pub kernel_metric: Option<u32>,
    /// Of a learned route.
    pub paths: Vec<(SegmentId, IpAddr)>,
    /// Of the route from outside RIP that the traffic takes.
    pub gateways: Vec<NextHop>,
}

impl Selection {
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

    /// Whether it counts as a component of a summary that covers it.
    pub fn is_component(&self) -> bool {
        self.metric.is_finite() && self.origin != Origin::Summary
    }
}
