//! Every change to the RIB goes through [`Router::update`], which passes it to the FIB and the
//! neighbours.

use std::collections::BTreeMap;
use std::mem;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;

use super::Router;
use super::search::HOLD_DOWN;
use crate::family::{Family, is_routable};
use crate::route::{Local, Offer, Origin, Route, Rules, Selection};
use crate::segment::{Neighbor, Segment};
use crate::segment_id::SegmentId;
use crate::time::Tick;
use crate::{Config, Entry, Metric, NextHop, Subject};

pub type Segments = BTreeMap<SegmentId, Segment>;

impl Router {
    /// Edits a route, drops what has expired in it, and selects again.
    /// An edit removes an offer by making its metric infinite.
    pub(super) fn update(&mut self, prefix: IpNet, edit: impl FnOnce(&mut Route, &mut Segments)) {
        let now = self.now;
        self.conditions.doubt(prefix);
        let own_default = self.own_default(prefix);
        let (route, is_new) = self.rib.get_or_add(prefix, now);
        let before = route.selection();
        self.offers -= route.offers.len();
        let is_summary = self.summaries.contains_key(&prefix) || prefix.prefix_len() == 0;
        let summary_gateways = is_summary.then(|| route.static_gateways().to_vec());
        edit(route, &mut self.segments);

        let mut next_expiry = Tick::NEVER;
        let mut lost = None;
        route.offers.retain_mut(|offer| {
            let Some((sender, timeout)) = sender_of(&mut self.segments, offer) else {
                lost = lost.take().or(offer.in_use.then(|| offer.clone()));
                return false;
            };
            let expiry = sender.expiry_of(offer, timeout);
            offer.is_half_expired = !offer.permanent && now.since(offer.heard) >= timeout / 2;
            let alive = offer.metric.is_finite() && now < expiry;
            if alive {
                next_expiry.no_later_than(expiry);
                if Arc::strong_count(&offer.path) == 1 {
                    offer.path = self.paths.intern(*offer.path);
                }
            } else {
                sender.routes -= 1;
                lost = lost.take().or(offer.in_use.then(|| offer.clone()));
            }
            alive
        });
        self.offers += route.offers.len();
        route.import.take_if(|import| import.expires <= now);
        if summary_gateways.is_some_and(|old| old != route.static_gateways()) {
            self.rerouted_summaries.insert(prefix);
        }
        next_expiry.no_later_than(route.import.as_ref().map_or(Tick::NEVER, |it| it.expires));

        let import = route.import.as_ref().and_then(|it| {
            let local = redistributed(&self.config, &it.route.source, prefix, &it.route.gateways)?;
            let floating = route.floats(&it.route);
            Some(Local { floating, ..local })
        });
        let local = (self.connected.get(&prefix).map(|&(local, _)| local))
            .or_else(|| self.statics.get(&prefix).copied())
            .or(import.filter(|it| !it.floating))
            .or_else(|| (self.summaries.get(&prefix)?).discard(prefix, route, &self.segments))
            .or(import);
        let rules = Rules {
            now,
            max_paths: self.config.limits.max_paths.get().into(),
            own_default,
        };
        route.select(local, rules);

        let after = route.selection();
        let fell_back =
            before.origin == Origin::Learned && before.metric.is_finite() && route.is_floating();
        if after != before && !stays_lost(&before, &after) {
            route.changed = now;
        } else if is_new && route.import.is_some() {
            // It is only known of, so there is nothing to withdraw.
            route.changed = Tick::ZERO;
        }
        if !after.metric.is_finite() && route.offers.is_empty() && route.import.is_none() {
            let collect_at = route.changed + self.garbage_collection;
            if is_new || route.changed == Tick::ZERO || collect_at <= now {
                if after != before {
                    self.publish(prefix, &before, &after);
                }
                self.rib.remove(&prefix);
                self.searches[Family::of(prefix.addr()) as usize].forget(prefix);
                return;
            }
            next_expiry.no_later_than(collect_at);
        }
        self.sweep.schedule(next_expiry);

        let changes_sent_by = (after != before).then(|| self.publish(prefix, &before, &after));
        let worse = after.metric > before.metric || fell_back;
        self.update_hold_down(prefix, changes_sent_by.filter(|_| worse));
        if after != before {
            self.note_route(prefix, [&before, &after], lost);
            self.count_in_summaries(prefix, &before, &after);
        }
    }

    fn own_default(&self, prefix: IpNet) -> Option<Metric> {
        if prefix.prefix_len() > 0 {
            return None;
        }
        let specs = self.segments.values().map(|it| &it.spec);
        let routes = specs.flat_map(|it| &it.config.default_routes);
        routes
            .filter(|it| it.prefix == prefix)
            .map(|it| it.metric)
            .min()
    }

    pub(super) fn reselect(&mut self, prefix: IpNet) {
        self.update(prefix, |_, _| {});
    }

    /// Passes a change to the FIB and the segments. Returns about when it will have been sent.
    fn publish(&mut self, prefix: IpNet, before: &Selection, after: &Selection) -> Tick {
        let is_own = |selection: &Selection| {
            selection.metric.is_finite() && selection.origin != Origin::Learned
        };
        self.own_routes =
            self.own_routes + usize::from(is_own(after)) - usize::from(is_own(before));
        self.route_changes += 1;
        if after.forwarding() != before.forwarding() || after.kernel_metric != before.kernel_metric
        {
            self.fib_changes.insert(prefix);
        }

        let (family, rate) = (Family::of(prefix.addr()), self.rate());
        let reachable = |entry: Option<Entry>| entry.filter(|entry| entry.metric.is_finite());
        let mut changes_sent_by = self.now;
        for (&id, segment) in &mut self.segments {
            if segment.spec.family() != family || !segment.announces() {
                continue;
            }
            let view = segment.spec.view(id, &segment.neighbors, self.drain);
            let old = reachable(view.contribution(prefix, before));
            let new = view.contribution(prefix, after);
            let here = |gateway: &&NextHop| gateway.interface == id.interface;
            let [was, is] = [before, after].map(|it| it.gateways.iter().filter(here));
            let has_new_gateways = old.is_some() && !was.eq(is);
            // What looks the same here need not be sent (RFC 2080 section 2.5.1).
            if old == reachable(new) && !has_new_gateways {
                continue;
            }
            let summary = view.summary_of(prefix);
            if let Some(summary) = summary.filter(|_| has_new_gateways) {
                segment.output.repeat_summary(summary);
            }
            // A demand circuit may stall for longer than a lost route stays in the RIB.
            let findable = new.is_some()
                && summary.is_none()
                && segment.circuit.is_none()
                && !stays_lost(before, after);
            (segment.output).note_change(self.now, summary.unwrap_or(prefix), findable);
            if old.is_some() && after.metric > before.metric && segment.has_routers() {
                if segment.circuit.is_none() {
                    segment.output.repeat_change(summary.unwrap_or(prefix));
                }
                let sent_by = segment
                    .output
                    .changes_sent_by(self.now, rate, self.rib.len());
                changes_sent_by = changes_sent_by.max(sent_by);
            }
        }
        changes_sent_by
    }

    /// Starts the hold-down of a route that got worse, and schedules the search that follows it.
    fn update_hold_down(&mut self, prefix: IpNet, worsening_sent_by: Option<Tick>) {
        let Some(route) = self.rib.get_mut(&prefix) else {
            return;
        };
        if let Some(sent_by) = worsening_sent_by {
            route.hold_down_until = route.hold_down_until.max(sent_by + HOLD_DOWN);
        }
        let search = &mut self.searches[Family::of(prefix.addr()) as usize];
        if !route.needs_search() {
            search.forget(prefix);
        } else if self.now < route.hold_down_until {
            search.want(prefix, route.hold_down_until);
            if route.offers.iter().any(|offer| offer.permanent) {
                self.sweep.schedule(route.hold_down_until);
            }
        }
    }

    pub(super) fn refresh_statics(&mut self) {
        let routes = self
            .config
            .routes
            .iter()
            .filter(|it| self.conditions.allow(it))
            .map(|route| {
                let local = Local {
                    origin: Origin::Static,
                    metric: route.metric,
                    tag: route.tag,
                    floating: false,
                };
                (route.prefix.trunc(), local)
            });
        let statics = routes.filter(|&(prefix, _)| is_routable(prefix)).collect();
        let old = mem::replace(&mut self.statics, statics);
        for prefix in differences(&old, &self.statics) {
            self.reselect(prefix);
        }
    }
}

/// Such a route changes only in its gateways, which matter to an interface's own default route.
fn stays_lost(before: &Selection, after: &Selection) -> bool {
    !before.metric.is_finite() && !after.metric.is_finite()
}

/// Stores an offer and counts it to its sender.
pub fn add_offer(route: &mut Route, segments: &mut Segments, offer: Offer) {
    if let Some((sender, _)) = sender_of(segments, &offer) {
        sender.routes += usize::from(route.hear(offer));
    }
}

/// With the timeout of its link.
fn sender_of<'a>(
    segments: &'a mut Segments,
    offer: &Offer,
) -> Option<(&'a mut Neighbor, Duration)> {
    let segment = segments.get_mut(&offer.path.segment)?;
    let sender = segment.neighbors.get_mut(&offer.path.neighbor)?;
    Some((sender, segment.spec.timers.timeout))
}

/// What a route from outside RIP is announced with, if its source's filter passes it.
pub fn redistributed(
    config: &Config,
    source: &str,
    prefix: IpNet,
    gateways: &[NextHop],
) -> Option<Local> {
    let wanted = config.redistribute.iter().find(|it| it.source == source)?;
    let passed = wanted.filter.apply(Subject {
        next_hops: gateways,
        ..Subject::new(prefix, wanted.tag, wanted.metric)
    })?;
    passed.metric.is_finite().then_some(Local {
        origin: Origin::Imported,
        metric: passed.metric,
        tag: passed.new_tag.unwrap_or(wanted.tag),
        floating: false,
    })
}

/// The prefixes that are new or changed, then those that are gone.
pub fn differences<T: PartialEq>(old: &BTreeMap<IpNet, T>, new: &BTreeMap<IpNet, T>) -> Vec<IpNet> {
    let changed = new.keys().filter(|key| old.get(key) != new.get(key));
    let gone = old.keys().filter(|key| !new.contains_key(key));
    changed.chain(gone).copied().collect()
}
