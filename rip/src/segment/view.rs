//! The RIB as one segment sees it: split horizon, summaries, filters and draining.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::ops::Bound;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::Neighbor;
use crate::family::{Family, inside, is_host_of};
use crate::route::{Origin, Rib, Route, Selection};
use crate::segment_id::SegmentId;
use crate::time::Tick;
use crate::{Entry, InterfaceConfig, Metric, NextHop, SendMode, SplitHorizon, classful};

/// What draining adds to a metric.
const DRAIN_PENALTY: u8 = 4;
/// The highest metric that a neighbour can still use.
const LAST_USABLE: u8 = 14;

/// Neighbours that are told of a longer path first move to another before they lose this one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Drain {
    #[default]
    Off,
    Discouraging {
        until: Tick,
    },
    Drained,
}

impl Drain {
    fn apply(self, origin: Origin, metric: Metric) -> Metric {
        match self {
            Self::Off => metric,
            Self::Drained if origin != Origin::Connected => Metric::INFINITY,
            _ => metric.plus(DRAIN_PENALTY.min(LAST_USABLE.saturating_sub(metric.get()))),
        }
    }
}

/// Whom a view is for. It matters only to routes whose gateway is on the segment's link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Audience {
    /// The routers that are no route's gateway. Updates are built for them, and then adjusted.
    Others,
    /// All who hear a multicast, which may include a gateway that never speaks.
    Anyone,
    Router(IpAddr),
}

#[derive(Clone, Copy)]
pub struct View<'a> {
    pub config: &'a InterfaceConfig,
    pub segment: SegmentId,
    pub network: IpNet,
    pub source: IpAddr,
    pub audience: Audience,
    pub neighbors: &'a BTreeMap<IpAddr, Neighbor>,
    pub drain: Drain,
    pub local_only: Option<&'a [IpNet]>,
}

/// One step of a walk through the RIB.
pub struct Step {
    pub entry: Option<Entry>,
    /// When the route last changed. None for a summary.
    pub changed: Option<Tick>,
    /// The last prefix that this step covers.
    pub end: IpNet,
}

impl View<'_> {
    pub fn to(self, audience: Audience) -> Self {
        Self { audience, ..self }
    }

    fn is_classful(self) -> bool {
        self.network.addr().is_ipv4()
            && matches!(self.config.send, SendMode::V1 | SendMode::V1Compatible)
    }

    fn is_understood(self, prefix: IpNet) -> bool {
        !self.is_classful() || classful::is_understood(prefix, self.network)
    }

    fn reaches(self, prefix: IpNet, origin: Origin) -> bool {
        self.local_only.is_none_or(|own| {
            origin != Origin::Learned && own.iter().any(|it| it.contains(&prefix))
        })
    }

    pub fn configured_summary(self, prefix: IpNet) -> Option<IpNet> {
        (self.config.summaries.iter().map(IpNet::trunc))
            .filter(|&summary| summary.contains(&prefix) && self.is_understood(summary))
            .min_by_key(IpNet::prefix_len)
    }

    /// What is announced in the prefix's place, if it does not go out by itself.
    pub fn summary_of(self, prefix: IpNet) -> Option<IpNet> {
        self.configured_summary(prefix)
            .or_else(|| classful::summary(prefix, self.network).filter(|_| self.is_classful()))
    }

    /// Whether the audience may include that gateway, which would send the traffic back.
    /// Naming it as the next hop does not prevent that: BIRD takes the sender instead.
    fn may_be_heard_by(self, gateway: NextHop) -> bool {
        let address = gateway.address;
        if gateway.interface != self.segment.interface {
            return false;
        }
        let on_subnet = is_host_of(self.network, address);
        let both_ipv4 = address.is_ipv4() && self.network.addr().is_ipv4();
        if address.is_unspecified() || !(on_subnet || both_ipv4) {
            // Any neighbour may own an address that RIP does not know routers by.
            return true;
        }
        match self.audience {
            // A demand circuit has one stream of updates, and its peer cannot stay silent.
            Audience::Others if self.config.demand_circuit && on_subnet => {
                self.neighbors.get(&address).is_some_and(|it| it.accepted)
                    || !self.neighbors.values().any(|it| it.accepted)
            }
            Audience::Others => false,
            Audience::Anyone => true,
            Audience::Router(router) => router == address,
        }
    }

    /// What one route has to say here, under its own prefix or its summary's.
    pub fn contribution(self, prefix: IpNet, selection: &Selection) -> Option<Entry> {
        let summary = self.summary_of(prefix);
        if selection.origin == Origin::Summary || !self.is_understood(summary.unwrap_or(prefix)) {
            return None;
        }
        let learned_here = selection.paths.iter().any(|path| path.0 == self.segment);
        let metric = match self.config.split_horizon_mode() {
            _ if (selection.gateways.iter()).any(|&it| self.may_be_heard_by(it)) => {
                Metric::INFINITY
            }
            SplitHorizon::Simple if learned_here => return None,
            SplitHorizon::Poison if learned_here => Metric::INFINITY,
            _ if !self.reaches(prefix, selection.origin) => Metric::INFINITY,
            _ => self.drain.apply(selection.origin, selection.metric),
        };
        // A filter is written with the configured summaries in mind, but not the classful ones.
        let filtered_as = self.configured_summary(prefix).unwrap_or(prefix);
        let metric = self
            .config
            .export
            .apply(filtered_as, selection.tag, metric)?;
        if let Some(summary) = summary {
            // To name the sender as the next hop changes nothing for the receiver. It marks the
            // entry as a summary, for another ripwire that announces the same one here.
            let has_discard_route = summary.prefix_len() > 0 && filtered_as == summary;
            return Some(Entry {
                metric,
                next_hop: (has_discard_route && metric.is_finite()).then_some(self.source),
                ..Entry::unreachable(summary)
            });
        }
        let mut next_hops = selection
            .gateways
            .iter()
            .copied()
            .chain(selection.next_hops());
        let on_this_link = next_hops.find(|next_hop| {
            next_hop.interface == self.segment.interface
                && is_host_of(self.network, next_hop.address)
        });
        Some(Entry {
            prefix,
            metric,
            tag: selection.tag,
            next_hop: on_this_link
                .filter(|_| metric.is_finite())
                .map(|next_hop| next_hop.address),
        })
    }

    /// What is said about exactly this prefix.
    pub fn announcement(self, rib: &Rib, prefix: IpNet) -> Option<Entry> {
        match self.summary_of(prefix) {
            None => self.contribution(prefix, &rib.get(&prefix)?.selection()),
            Some(summary) if summary == prefix => self.summarize(rib, summary),
            Some(_) => None,
        }
    }

    /// A summary takes its best component's metric, but none better than that of a learned route
    /// in place of its discard route. Otherwise a loop through that route would never count up.
    fn summarize(self, rib: &Rib, summary: IpNet) -> Option<Entry> {
        let gateways = rib.get(&summary).map_or(&[][..], Route::static_gateways);
        if gateways.iter().any(|&it| self.may_be_heard_by(it)) {
            return Some(Entry::unreachable(summary));
        }
        let discards = summary.prefix_len() > 0 && self.configured_summary(summary).is_some();
        let learned = (rib.get(&summary))
            .filter(|it| discards && it.origin == Origin::Learned && it.metric.is_finite());
        let floor = learned.map_or(Metric::ONE, |route| route.metric);
        let entries = rib.range(inside(summary)).filter_map(|(&prefix, route)| {
            let mut selection = route.selection();
            selection.metric = selection.metric.max(floor);
            self.contribution(prefix, &selection)
        });
        entries.min_by_key(|entry| entry.metric)
    }

    /// The step of this segment's family that follows `after`.
    pub fn step(self, rib: &Rib, after: Option<IpNet>) -> Option<Step> {
        let everything = Family::of(self.network.addr()).default_route();
        let start = after.map_or(Bound::Included(everything), Bound::Excluded);
        let (&prefix, route) = rib.range((start, Bound::Unbounded)).next()?;
        everything
            .contains(&prefix)
            .then(|| match self.summary_of(prefix) {
                Some(summary) => Step {
                    entry: self.announcement(rib, summary),
                    changed: None,
                    end: *inside(summary).end(),
                },
                None => Step {
                    entry: self.contribution(prefix, &route.selection()),
                    changed: Some(route.changed),
                    end: prefix,
                },
            })
    }
}
