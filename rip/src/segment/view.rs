//! The RIB as one segment sees it: split horizon, summaries, filters and draining.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::ops::Bound;
use std::time::Duration;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::Neighbor;
use crate::family::{Family, inside, is_host_of};
use crate::rib::Rib;
use crate::route::{Origin, Route, Selection};
use crate::segment_id::SegmentId;
use crate::time::Tick;
use crate::{
    Entry, InterfaceConfig, Metric, NextHop, Passed, Refusal, SendMode, SplitHorizon, StaticRoute,
    Subject, classful,
};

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
    pub is_twin: bool,
    pub shares_horizon: bool,
    /// With `garbage_collection`, it tells which lost routes a walk leaves out.
    pub now: Tick,
    pub garbage_collection: Duration,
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

impl<'a> View<'a> {
    pub fn default_route(self) -> Option<&'a StaticRoute> {
        (self.config.default_routes.iter()).find(|it| it.prefix == self.everything())
    }

    pub fn to(self, audience: Audience) -> Self {
        Self { audience, ..self }
    }

    pub fn at(self, now: Tick) -> Self {
        Self { now, ..self }
    }

    fn is_next_hop(self, address: IpAddr) -> bool {
        is_host_of(self.network, address) || self.config.is_onlink(address)
    }

    fn is_learned_here(self, selection: &Selection) -> bool {
        selection.paths.iter().any(|&(segment, next_hop)| {
            let is_shared = self.shares_horizon || (self.is_twin && self.is_next_hop(next_hop));
            segment == self.segment || (is_shared && segment.interface == self.segment.interface)
        })
    }

    pub fn everything(self) -> IpNet {
        Family::of(self.network.addr()).default_route()
    }

    /// What the export filter makes of a route.
    fn export(self, prefix: IpNet, selection: &Selection, metric: Metric) -> Option<Passed> {
        let export = &self.config.export;
        let next_hops = match export.looks_at_next_hops() {
            true => Vec::from_iter(ways_of(selection)),
            false => Vec::new(),
        };
        let mut passed = export.apply(Subject {
            next_hops: &next_hops,
            ..Subject::new(prefix, selection.tag, selection.metric)
        })?;
        // What split horizon or draining has added stays, whatever the filter sets.
        passed.metric = match metric {
            Metric::INFINITY => metric,
            _ => passed
                .metric
                .plus(metric.get().saturating_sub(selection.metric.get())),
        };
        Some(passed)
    }

    /// The rule of the export filter that holds a route back, and the prefix that it judges.
    pub fn refusal(self, prefix: IpNet, selection: &Selection) -> Option<(Refusal<'a>, IpNet)> {
        let originated = self.originated(prefix, selection);
        let selection = originated.as_ref().unwrap_or(selection);
        let filtered_as = self.configured_summary(prefix).unwrap_or(prefix);
        let refusal = self.config.export.refusal(Subject {
            next_hops: &Vec::from_iter(ways_of(selection)),
            ..Subject::new(filtered_as, selection.tag, selection.metric)
        })?;
        Some((refusal, filtered_as))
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

    fn configured_summary(self, prefix: IpNet) -> Option<IpNet> {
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
        let originated = self.originated(prefix, selection);
        self.entry(prefix, originated.as_ref().unwrap_or(selection))
    }

    /// The interface's own default route, in place of the RIB's.
    fn originated(self, prefix: IpNet, selection: &Selection) -> Option<Selection> {
        let own = self.default_route().filter(|it| it.prefix == prefix)?;
        // A learned route may be this very one coming back, and such a loop must count up.
        let follows_rip = !selection.paths.is_empty() && selection.gateways.is_empty();
        let floor = if follows_rip {
            selection.metric
        } else {
            Metric::ONE
        };
        // The paths stay, so that the default is not offered to where its traffic goes.
        Some(Selection {
            origin: Origin::Static,
            metric: own.metric.max(floor),
            tag: own.tag,
            ..selection.clone()
        })
    }

    fn entry(self, prefix: IpNet, selection: &Selection) -> Option<Entry> {
        let summary = self.summary_of(prefix);
        if selection.origin == Origin::Summary || !self.is_understood(summary.unwrap_or(prefix)) {
            return None;
        }
        let learned_here = self.is_learned_here(selection);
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
        let passed = self.export(filtered_as, selection, metric)?;
        let metric = passed.metric;
        if let Some(summary) = summary {
            // To name the sender as the next hop changes nothing for the receiver. It marks the
            // entry as a summary, for another ripwire that announces the same one here.
            let has_discard_route = summary.prefix_len() > 0 && filtered_as == summary;
            return Some(Entry {
                metric,
                // A summary has no one component's tag, but a rule may give it one.
                tag: passed.new_tag.unwrap_or(0),
                next_hop: (has_discard_route && metric.is_finite()).then_some(self.source),
                ..Entry::unreachable(summary)
            });
        }
        let on_this_link = ways_of(selection).find(|next_hop| {
            next_hop.interface == self.segment.interface && self.is_next_hop(next_hop.address)
        });
        let next_hop = (passed.next_hop).map_or(on_this_link.map(|it| it.address), |it| it.named());
        Some(Entry {
            prefix,
            metric,
            tag: passed.new_tag.unwrap_or(selection.tag),
            next_hop: next_hop.filter(|_| metric.is_finite()),
        })
    }

    /// The RIB's own metric, for one who asks about the prefix by name.
    pub fn metric_on_request(self, rib: &Rib, prefix: IpNet) -> Metric {
        let selection = self.selection(rib, prefix);
        let selection = self.originated(prefix, &selection).unwrap_or(selection);
        (self.export(prefix, &selection, selection.metric))
            .map_or(Metric::INFINITY, |_| selection.metric)
    }

    pub fn selection(self, rib: &Rib, prefix: IpNet) -> Selection {
        (rib.get(&prefix)).map_or_else(|| Route::lost(self.now).selection(), Route::selection)
    }

    /// What is said about exactly this prefix.
    pub fn announcement(self, rib: &Rib, prefix: IpNet) -> Option<Entry> {
        if self.default_route().is_some_and(|it| it.prefix == prefix) {
            return self.contribution(prefix, &self.selection(rib, prefix));
        }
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
        let entries = rib.range(inside(summary)).filter_map(|(prefix, route)| {
            let mut selection = route.selection();
            selection.metric = selection.metric.max(floor);
            self.contribution(prefix, &selection)
        });
        entries.min_by_key(|entry| entry.metric)
    }

    /// Whether the route has been unreachable for long enough here, or has never been anything else.
    pub fn has_collected(self, route: &Route) -> bool {
        !route.metric.is_finite()
            && (route.changed == Tick::ZERO || route.changed + self.garbage_collection <= self.now)
    }

    /// The step of this segment's family that follows `after`.
    pub fn step(self, rib: &Rib, after: Option<IpNet>) -> Option<Step> {
        let everything = self.everything();
        if after.is_none() && self.default_route().is_some() {
            let hides_the_rest = self.summary_of(everything).is_some();
            return Some(Step {
                entry: self.announcement(rib, everything),
                changed: Some(rib.get(&everything).map_or(Tick::ZERO, |it| it.changed)),
                end: if hides_the_rest {
                    *inside(everything).end()
                } else {
                    everything
                },
            });
        }
        let start = after.map_or(Bound::Included(everything), Bound::Excluded);
        let (prefix, route) = rib.range((start, Bound::Unbounded)).next()?;
        everything
            .contains(&prefix)
            .then(|| match self.summary_of(prefix) {
                Some(summary) => Step {
                    entry: self.announcement(rib, summary),
                    changed: None,
                    end: *inside(summary).end(),
                },
                None => Step {
                    entry: (self.contribution(prefix, &route.selection()))
                        .filter(|_| !self.has_collected(route)),
                    changed: Some(route.changed),
                    end: prefix,
                },
            })
    }
}

/// The routers that a route's traffic goes to, those from outside RIP first.
fn ways_of(selection: &Selection) -> impl Iterator<Item = NextHop> {
    (selection.gateways.iter().copied()).chain(selection.next_hops())
}
