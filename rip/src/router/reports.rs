//! The router's state, for people and metrics.

use std::ops::Bound;

use ipnet::IpNet;

use super::Router;
use crate::route::{Offer, Origin, Route};
use crate::segment::{Circuit, Drain};
use crate::time::Tick;
use crate::{InterfaceReport, NeighborReport, Now, OfferReport, Redistribute, RouteReport, Totals};

impl Router {
    /// The routes that follow `after`, in order, each made when it is taken.
    pub fn routes(&self, now: Now, after: Option<IpNet>) -> impl Iterator<Item = RouteReport> {
        let start = after.map_or(Bound::Unbounded, Bound::Excluded);
        let routes = self.rib.range((start, Bound::Unbounded));
        routes.map(move |(prefix, route)| self.route_report(Tick::at(now.uptime), prefix, route))
    }

    pub fn neighbors(&self, now: Now) -> Vec<NeighborReport> {
        let now = Tick::at(now.uptime);
        let segments = self.segments.values().filter(|segment| !segment.leaving);
        segments
            .flat_map(|segment| {
                segment
                    .neighbors
                    .iter()
                    .map(|(&address, neighbor)| NeighborReport {
                        address,
                        interface: segment.spec.config.name.clone(),
                        interface_index: segment.spec.interface,
                        version: neighbor.last_update.map(|(_, version)| version),
                        last_update_ms: neighbor.last_update.map(|(at, _)| milliseconds(at, now)),
                        uptime_ms: neighbor.up_since.map(|at| milliseconds(at, now)),
                        routes: neighbor.routes,
                        circuit: segment.circuit.as_ref().map(Circuit::state),
                        ignored: neighbor.ignored.clone(),
                    })
            })
            .collect()
    }

    /// Every configured interface, by name.
    pub fn interfaces(&self) -> Vec<InterfaceReport> {
        let reports = self.counters.iter().map(|(name, counters)| {
            let segments = (self.segments.values()).filter(|segment| {
                !segment.leaving && !segment.spec.is_twin && segment.spec.config.name == *name
            });
            InterfaceReport {
                name: name.clone(),
                addresses: segments.clone().map(|it| it.spec.source).collect(),
                neighbors: segments.map(|it| it.neighbors.len()).sum(),
                counters: counters.clone(),
            }
        });
        reports.collect()
    }

    pub fn totals(&self) -> Totals {
        Totals {
            routes: self.rib.len(),
            neighbors: self.segments.values().map(|it| it.neighbors.len()).sum(),
            route_changes: self.route_changes,
            drained: self.drain != Drain::Off,
            draining: matches!(self.drain, Drain::Discouraging { .. }),
        }
    }

    pub(super) fn route_report(&self, now: Tick, prefix: IpNet, route: &Route) -> RouteReport {
        let import = route.import.as_ref().map(|import| &import.route);
        let (source, interface) = match route.origin {
            Origin::Learned => ("rip", None),
            Origin::Connected => (
                Redistribute::CONNECTED,
                self.connected.get(&prefix).map(|it| it.1),
            ),
            Origin::Static => ("static", None),
            Origin::Summary => ("summary", None),
            Origin::Imported => (
                import.map_or("redistributed", |import| &import.source),
                import
                    .and_then(|it| it.gateways.first())
                    .map(|it| it.interface),
            ),
        };
        let offers = route.offers.iter();
        let mut offers: Vec<_> = offers.filter_map(|it| self.offer_report(now, it)).collect();
        offers.sort_by_key(|offer| (!offer.selected, offer.metric));
        RouteReport {
            prefix,
            metric: route.metric,
            tag: route.tag,
            source: source.to_owned(),
            interface: interface.and_then(|index| Some(self.link(index)?.name.clone())),
            age_ms: milliseconds(route.changed, now),
            offers,
        }
    }

    fn offer_report(&self, now: Tick, offer: &Offer) -> Option<OfferReport> {
        let segment = self.segments.get(&offer.path.segment)?;
        let sender = segment.neighbors.get(&offer.path.neighbor)?;
        let expiry = sender.expiry_of(offer, segment.spec.timers.timeout);
        Some(OfferReport {
            neighbor: offer.path.neighbor,
            interface: segment.spec.config.name.clone(),
            next_hop: offer.path.next_hop,
            metric: offer.metric,
            tag: offer.tag,
            selected: offer.in_use,
            age_ms: milliseconds(offer.heard, now),
            expires_in_ms: (expiry != Tick::NEVER).then(|| milliseconds(now, expiry)),
        })
    }
}

pub(super) fn milliseconds(from: Tick, to: Tick) -> u64 {
    to.since(from).as_millis() as u64
}
