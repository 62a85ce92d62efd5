//! What the filters refuse. What stays in the router is found anew in the RIB. What stays out is
//! remembered, up to a limit.

use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;

use super::reports::milliseconds;
use super::{Router, Scope};
use crate::segment::{Neighbor, Segment, View};
use crate::segment_id::SegmentId;
use crate::time::Tick;
use crate::{Entry, Filter, FilterKind, Filtered, InterfaceConfig, Now, Page};

impl Router {
    /// For each valid entry of an update.
    pub(super) fn note_refusal(
        &mut self,
        id: SegmentId,
        from: IpAddr,
        entry: Entry,
        refused: bool,
    ) {
        let (now, timeout) = (self.now, self.config.timers.timeout);
        let Some(segment) = self.segments.get_mut(&id) else {
            return;
        };
        if !refused {
            return segment.refused.remove(from, entry.prefix);
        }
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
        let ids = self.segment_ids(|it| scope.has_segment(it));
        let (prefixes, mut next) = match kind {
            Some(FilterKind::Import) => (Vec::new(), None),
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
                routes.extend(self.refused_exports(now, id, segment, &prefixes));
            }
        }
        routes.retain(|it| next.is_none_or(|next| it.prefix <= next));
        routes.sort_by_key(|it| (it.prefix, it.filter));
        Page { routes, next }
    }

    /// The interfaces whose import filter refuses more than [`Self::filtered`] can list.
    pub fn filtered_in_part(&self, now: Now, scope: &Scope) -> Vec<String> {
        let (now, timeout) = (Tick::at(now.uptime), self.config.timers.timeout);
        let overflows = |segment: &&Segment| {
            let is_recent = |at| segment.circuit.is_some() || now < at + timeout;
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
        let (config, timeout) = (&segment.spec.config, self.config.timers.timeout);
        let listed = segment
            .refused
            .after(after)
            .filter(move |&(from, entry, heard)| {
                let (sender, permanent) = (segment.neighbors.get(&from), segment.circuit.is_some());
                scope.has_neighbor(from)
                    && scope.prefix.is_none_or(|it| it.contains(&entry.prefix))
                    && stands(sender, heard, permanent, timeout, now)
            });
        listed.filter_map(move |(from, entry, heard)| {
            Some(Filtered {
                // By the filter as it is now, which may let the route through.
                rule: config.import.refusal(entry.prefix, entry.tag)?.to_string(),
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
        prefixes: &[IpNet],
    ) -> Vec<Filtered> {
        let view = segment.spec.view(id, &segment.neighbors, self.drain);
        let config = &InterfaceConfig {
            export: Filter::default(),
            ..view.config.clone()
        };
        let refused = |&prefix: &IpNet| {
            let route = self.rib.get(&prefix)?;
            let entry = View { config, ..view }.contribution(prefix, &route.selection())?;
            let filtered_as = view.configured_summary(prefix).unwrap_or(prefix);
            let refusal = view.config.export.refusal(filtered_as, route.tag)?;
            entry.metric.is_finite().then(|| Filtered {
                prefix,
                filter: FilterKind::Export,
                interface: Some(config.name.clone()),
                neighbor: None,
                source: self.route_report(now, prefix, route).source,
                metric: entry.metric,
                tag: route.tag,
                age_ms: None,
                rule: match filtered_as == prefix {
                    true => refusal.to_string(),
                    false => format!("{refusal}, for its summary {filtered_as}"),
                },
            })
        };
        let of_family = |it: &&IpNet| it.addr().is_ipv4() == view.source.is_ipv4();
        prefixes
            .iter()
            .filter(of_family)
            .filter_map(refused)
            .collect()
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
