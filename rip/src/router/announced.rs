//! What a periodic update would say now. It is packed and divided as the real one is, and then
//! read back, but nothing is sent.

use std::net::IpAddr;

use ipnet::IpNet;

use super::{Router, Scope};
use crate::family::{inside, is_host_of};
use crate::segment::{Drain, View, divide, pack};
use crate::segment_id::SegmentId;
use crate::time::Tick;
use crate::wire::Format;
use crate::{Announced, Entry, Note, Now, Page};

/// Prefixes times segments that are looked at for one page.
const PAGE: usize = 1024;

impl Router {
    /// With a neighbour in the scope, only what reaches that one.
    pub fn announced(&self, now: Now, scope: &Scope, after: Option<IpNet>) -> Page<Announced> {
        let ids = self.segment_ids(|it| scope.has_segment(it) && it.announces() && !it.lacks_key);
        let (prefixes, next) = self.page(scope, after, ids.len());
        let mut routes = Vec::new();
        for id in ids {
            let segment = &self.segments[&id];
            if !(scope.neighbor).is_none_or(|it| is_host_of(segment.spec.network, it)) {
                continue;
            }
            let reaches =
                |to: &IpAddr| scope.has_neighbor(*to) || !is_host_of(segment.spec.network, *to);
            let all = self
                .announced_on(now, id, scope, after, &prefixes)
                .into_iter();
            routes.extend(all.filter(|it| it.to.iter().any(reaches)));
        }
        routes.sort_by_key(|it| it.prefix);
        Page { routes, next }
    }

    /// Some of the RIB's prefixes, and where the next ones start.
    pub(super) fn page(
        &self,
        scope: &Scope,
        after: Option<IpNet>,
        segments: usize,
    ) -> (Vec<IpNet>, Option<IpNet>) {
        let size = Self::page_size(segments);
        let routes = (scope.range(after).into_iter()).flat_map(|range| self.rib.range(range));
        let prefixes = Vec::from_iter(routes.take(size).map(|(prefix, _)| prefix));
        let next = prefixes.get(size - 1).copied();
        (prefixes, next)
    }

    pub(super) fn page_size(segments: usize) -> usize {
        PAGE.div_ceil(segments.max(1))
    }

    /// The prefix under which a route is announced. A summary goes with its first route alone.
    fn announced_as(&self, view: View<'_>, scope: &Scope, prefix: IpNet) -> Option<IpNet> {
        if !view.everything().contains(&prefix) {
            return None;
        }
        let Some(summary) = view.summary_of(prefix) else {
            return (!view.has_collected(self.rib.get(&prefix)?)).then_some(prefix);
        };
        let narrower = scope.prefix.filter(|it| summary.contains(it));
        let (first, _) = self.rib.range(inside(narrower.unwrap_or(summary))).next()?;
        (first == prefix).then_some(summary)
    }

    /// A page of the view's own entries. The interface's default route goes on the first.
    fn entries(
        &self,
        view: View<'_>,
        scope: &Scope,
        is_first: bool,
        prefixes: &[IpNet],
    ) -> Vec<Entry> {
        let own_default = view.default_route().map(|it| it.prefix);
        let is_due =
            |&it: &IpNet| is_first && (scope.has_prefix(it) || view.summary_of(it).is_some());
        let named = (prefixes.iter()).filter_map(|&it| self.announced_as(view, scope, it));
        (own_default.filter(is_due).into_iter())
            .chain(named.filter(|&it| own_default != Some(it)))
            .filter_map(|prefix| view.announcement(&self.rib, prefix))
            .collect()
    }

    fn announced_on(
        &self,
        now: Now,
        id: SegmentId,
        scope: &Scope,
        after: Option<IpNet>,
        prefixes: &[IpNet],
    ) -> Vec<Announced> {
        let segment = &self.segments[&id];
        let spec = &segment.spec;
        let view = (spec.view(id, &segment.neighbors, self.drain)).at(Tick::at(now.uptime));
        let said = |view| {
            self.entries(view, scope, after.is_none(), prefixes)
                .into_iter()
        };
        let version = match spec.format() {
            Format::V1 => "v1",
            Format::V2 => "v2",
            Format::Ng => "ripng",
        };
        let earlier = segment.old_configs.iter();
        let mut withdrawn = Vec::from_iter(
            (earlier.filter(|_| segment.circuit.is_none()))
                .flat_map(|(config, _)| said(View { config, ..view }))
                .map(|entry| entry.prefix)
                .filter(|&prefix| view.announcement(&self.rib, prefix).is_none()),
        );
        withdrawn.sort_unstable();
        withdrawn.dedup();
        let withdrawals = withdrawn.iter().copied().map(Entry::unreachable);

        let is_divided = segment.circuit.is_none() && self.gateway_links.contains(&id.interface);
        let packets = pack(spec, said(view).chain(withdrawals)).into_iter();
        let packets = packets.flat_map(|body| match is_divided {
            true => divide(body, spec, &segment.listeners, view, &self.rib),
            false => vec![(None, body)],
        });
        let mut announced = Vec::new();
        for (to, body) in packets {
            let to = to.map_or_else(|| spec.destinations(), |router| vec![router]);
            announced.extend(
                body.entries(spec.network)
                    .into_iter()
                    .map(|entry| Announced {
                        prefix: entry.prefix,
                        interface: spec.config.name.clone(),
                        from: spec.source,
                        to: to.clone(),
                        version: version.to_owned(),
                        metric: entry.metric,
                        tag: entry.tag,
                        next_hop: entry.next_hop,
                        note: match withdrawn.binary_search(&entry.prefix) {
                            Ok(_) => Some(Note::Withdrawn),
                            Err(_) => self.note_on(view, entry),
                        },
                    }),
            );
        }
        announced
    }

    fn note_on(&self, view: View<'_>, entry: Entry) -> Option<Note> {
        if view.summary_of(entry.prefix).is_some() {
            return Some(Note::Summary);
        }
        let selection = self.rib.get(&entry.prefix)?.selection();
        let differs_in = |other: View<'_>| {
            let otherwise = other.contribution(entry.prefix, &selection);
            otherwise != view.contribution(entry.prefix, &selection)
        };
        let (drain, local_only) = (Drain::Off, None);
        let mut next_hops = selection
            .next_hops()
            .chain(selection.gateways.iter().copied());
        let is_own_default = view
            .default_route()
            .is_some_and(|it| it.prefix == entry.prefix);
        if !selection.metric.is_finite() && !is_own_default {
            Some(Note::Lost)
        } else if view.refusal(entry.prefix, &selection).is_some() {
            Some(Note::Filtered)
        } else if differs_in(View { local_only, ..view }) {
            Some(Note::NotForwarded)
        } else if differs_in(View { drain, ..view }) {
            Some(Note::Drained)
        } else {
            let leads_here = next_hops.any(|it| it.interface == view.segment.interface);
            (leads_here && !entry.metric.is_finite()).then_some(Note::SplitHorizon)
        }
    }
}
