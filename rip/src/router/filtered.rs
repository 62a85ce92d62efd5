//! What the filters refuse. What stays in the router is found anew in the RIB. What stays out is
//! remembered, up to a limit.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;

use super::reports::milliseconds;
use super::{Router, Scope};
use crate::family::is_routable;
use crate::segment::{Neighbor, Segment, View};
use crate::segment_id::SegmentId;
use crate::time::Tick;
use crate::{
    Entry, Filter, FilterKind, Filtered, InterfaceConfig, Now, Page, Reason, Redistribute, Subject,
};

impl Router {
    /// For each valid entry of an update.
    pub(super) fn note_refusal(
        &mut self,
        id: SegmentId,
        from: IpAddr,
        entry: Entry,
        outcome: Result<(), Reason>,
    ) {
        let Some(segment) = self.segments.get_mut(&id) else {
            return;
        };
        let (spec, filter) = (&segment.spec, &segment.spec.config.import);
        let may_raise = !filter.rewrite.is_empty() || !filter.offsets.is_empty();
        if outcome != Err(Reason::Filtered) && !(may_raise && spec.refusal(from, entry).is_some()) {
            return segment.refused.remove(from, entry.prefix);
        }
        let (now, timeout) = (self.now, spec.timers.timeout);
        let (neighbors, permanent) = (&segment.neighbors, segment.circuit.is_some());
        segment.refused.add(now, from, entry, |from, heard| {
            stands(neighbors.get(&from), heard, permanent, timeout, now)
        });
    }

    /// With `kind`, what only those filters refuse.
    pub fn filtered(
        &self,
        now: Now,
        scope: &Scope,
        kind: Option<FilterKind>,
        after: Option<IpNet>,
    ) -> Page<Filtered> {
        let now = Tick::at(now.uptime);
        let wanted = |filter| kind.is_none_or(|it| it == filter);
        let ids = self.segment_ids(|it| scope.has_segment(it) && !it.spec.is_twin);
        let (prefixes, mut next) = match kind {
            Some(FilterKind::Import | FilterKind::Redistribute) => (Vec::new(), None),
            _ => self.page(scope, after, ids.len()),
        };
        let mut routes = Vec::new();
        for &id in &ids {
            let segment = &self.segments[&id];
            if wanted(FilterKind::Import) {
                let refused = self.refused_imports(now, segment, scope, after);
                let mut refused = refused.peekable();
                let first = Vec::from_iter(refused.by_ref().take(Self::page_size(ids.len())));
                let last = first.last().map(|it| it.prefix);
                routes.extend(first);
                routes.extend(std::iter::from_fn(|| {
                    refused.next_if(|it| Some(it.prefix) == last)
                }));
                next = next.into_iter().chain(refused.peek().and(last)).min();
            }
            if wanted(FilterKind::Export) && scope.neighbor.is_none() && segment.announces() {
                routes.extend(self.refused_exports(now, id, segment, scope, after, &prefixes));
            }
        }
        if scope.has_redistribution(kind) {
            routes.extend(self.refused_networks().filter(|it| {
                scope.has_prefix(it.prefix) && after.is_none_or(|after| after < it.prefix)
            }));
        }
        routes.retain(|it| next.is_none_or(|next| it.prefix <= next));
        routes.sort_by_key(|it| (it.prefix, it.filter));
        Page { routes, next }
    }

    /// The interfaces whose import filter refuses more than [`Self::filtered`] can list.
    pub fn filtered_in_part(&self, now: Now, scope: &Scope) -> Vec<String> {
        let now = Tick::at(now.uptime);
        let overflows = |segment: &&Segment| {
            let is_recent =
                |at| segment.circuit.is_some() || now < at + segment.spec.timers.timeout;
            scope.has_segment(segment)
                && segment.spec.config.import != Filter::default()
                && segment.refused.overflowed().is_some_and(is_recent)
        };
        let segments = self.segments.values().filter(overflows);
        let mut names = Vec::from_iter(segments.map(|it| it.spec.config.name.clone()));
        names.dedup();
        names
    }

    fn refused_imports(
        &self,
        now: Tick,
        segment: &Segment,
        scope: &Scope,
        after: Option<IpNet>,
    ) -> impl Iterator<Item = Filtered> {
        let (config, timeout) = (&segment.spec.config, segment.spec.timers.timeout);
        let listed = segment
            .refused
            .after(after)
            .filter(move |&(from, entry, heard)| {
                let (sender, permanent) = (segment.neighbors.get(&from), segment.circuit.is_some());
                scope.has_neighbor(from)
                    && scope.has_prefix(entry.prefix)
                    && stands(sender, heard, permanent, timeout, now)
            });
        listed.filter_map(move |(from, entry, heard)| {
            Some(Filtered {
                // By the filter as it is now, which may let the route through.
                rule: segment.spec.refusal(from, entry)?.to_string(),
                prefix: entry.prefix,
                filter: FilterKind::Import,
                interface: Some(config.name.clone()),
                neighbor: Some(from),
                source: "rip".to_owned(),
                metric: entry.metric,
                tag: entry.tag,
                age_ms: Some(milliseconds(heard, now)),
            })
        })
    }

    fn refused_exports(
        &self,
        now: Tick,
        id: SegmentId,
        segment: &Segment,
        scope: &Scope,
        after: Option<IpNet>,
        prefixes: &[IpNet],
    ) -> Vec<Filtered> {
        let view = segment.spec.view(id, &segment.neighbors, self.drain);
        let config = &InterfaceConfig {
            export: Filter::default(),
            ..view.config.clone()
        };
        let own_default = view.default_route().map(|it| it.prefix);
        let refused = |prefix: IpNet| {
            let selection = view.selection(&self.rib, prefix);
            let (refusal, filtered_as) = view.refusal(prefix, &selection)?;
            let entry = View { config, ..view }.contribution(prefix, &selection)?;
            let route = self
                .rib
                .get(&prefix)
                .filter(|_| own_default != Some(prefix));
            entry.metric.is_finite().then(|| Filtered {
                prefix,
                filter: FilterKind::Export,
                interface: Some(config.name.clone()),
                neighbor: None,
                source: route.map_or("static".into(), |it| {
                    self.route_report(now, prefix, it).source
                }),
                metric: entry.metric,
                tag: route.map_or(entry.tag, |it| it.tag),
                age_ms: None,
                rule: match filtered_as == prefix {
                    true => refusal.to_string(),
                    false => format!("{refusal}, for its summary {filtered_as}"),
                },
            })
        };
        let in_rib = (prefixes.iter().copied())
            .filter(|&it| view.everything().contains(&it) && own_default != Some(it));
        let is_due = |&it: &IpNet| scope.has_prefix(it) && after.is_none_or(|after| after < it);
        let all = own_default.filter(is_due).into_iter().chain(in_rib);
        all.filter_map(refused).collect()
    }

    /// The networks of unlisted interfaces that the filter on `connected` refuses.
    fn refused_networks(&self) -> impl Iterator<Item = Filtered> {
        let source = Redistribute::CONNECTED;
        let wanted = (self.config.redistribute.iter()).find(|it| it.source == source);
        let links = self.links.iter().filter(|link| link.up);
        let networks = links
            .flat_map(|it| &it.addresses)
            .map(|it| it.network.trunc());
        let absent = networks.filter(|it| is_routable(*it) && !self.connected.contains_key(it));
        BTreeSet::from_iter(absent)
            .into_iter()
            .filter_map(move |prefix| {
                let &Redistribute {
                    metric,
                    tag,
                    ref filter,
                    ..
                } = wanted?;
                let refusal = filter.refusal(Subject::new(prefix, tag, metric))?;
                Some(Filtered::redistributed(
                    prefix, source, metric, tag, refusal,
                ))
            })
    }
}

/// Whether an offer that was heard then would still be in the RIB, had it been let in.
fn stands(
    sender: Option<&Neighbor>,
    heard: Tick,
    permanent: bool,
    timeout: Duration,
    now: Tick,
) -> bool {
    sender.is_some_and(|sender| match permanent {
        _ if heard < sender.down_at => false,
        true => heard >= sender.flushed_at || now < sender.flushed_at + timeout,
        false => now < heard + timeout,
    })
}
