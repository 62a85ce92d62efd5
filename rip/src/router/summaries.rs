//! The configured summaries, and the routes inside them.

use std::collections::BTreeMap;
use std::mem;

use ipnet::IpNet;

use super::Router;
use super::update::{Segments, differences};
use crate::Metric;
use crate::family::{inside, is_routable};
use crate::route::{Local, Origin, Route, Selection};
use crate::segment::Content;

/// The reachable routes inside a summary.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Components {
    /// How many of them have each metric.
    metrics: BTreeMap<Metric, usize>,
}

impl Components {
    fn best_metric(&self) -> Option<Metric> {
        self.metrics.keys().next().copied()
    }

    fn add(&mut self, selection: &Selection) {
        if selection.is_component() {
            *self.metrics.entry(selection.metric).or_default() += 1;
        }
    }

    /// Returns whether that bears on the summary's own route.
    fn replace(&mut self, before: &Selection, after: &Selection) -> bool {
        let old = self.best_metric();
        self.add(after);
        if before.is_component() {
            (self.metrics.entry(before.metric)).and_modify(|routes| *routes -= 1);
            self.metrics.retain(|_, routes| *routes > 0);
        }
        old != self.best_metric()
    }

    /// The discard route, if there is anything to summarise. It yields to an offer for the very
    /// prefix, but not to one that may be the summary coming back, or another router's like it.
    pub fn discard(&self, summary: IpNet, route: &mut Route, segments: &Segments) -> Option<Local> {
        let best = self.best_metric()?;
        for offer in &mut route.offers {
            let config = segments.get(&offer.path.segment).map(|it| &it.spec.config);
            let mut announced_there = config.into_iter().flat_map(|it| &it.summaries);
            let is_feasible = if offer.is_summary && announced_there.any(|it| it.trunc() == summary)
            {
                // Two equal routers that summarise onto one link must not yield to each other.
                offer.advertised < best
            } else {
                // What comes back is worse than what went out, and that is never better than the
                // best component or than the offer in use.
                offer.advertised <= best || (offer.in_use && offer.metric <= route.metric)
            };
            offer.echo = (!is_feasible).then_some(offer.advertised);
        }
        Some(Local {
            origin: Origin::Summary,
            metric: Metric::ONE,
            tag: 0,
            floating: true,
        })
    }
}

impl Router {
    /// Whether a static route, in place of the discard route, sends the summary's unused addresses
    /// out of that link. They would come straight back, so the link gets the components instead.
    /// A default summary stays, since its link needs more than the components.
    pub(super) fn is_suspended(&self, summary: IpNet, interface: u32) -> bool {
        let gateways = self
            .rib
            .get(&summary)
            .map_or(&[][..], Route::static_gateways);
        summary.prefix_len() > 0 && gateways.iter().any(|it| it.interface == interface)
    }

    pub(super) fn follow_rerouted_summaries(&mut self) {
        let rerouted = mem::take(&mut self.rerouted_summaries);
        if rerouted.is_empty() {
            return;
        }
        self.refresh_links();
        for segment in self.segments.values_mut() {
            let summaries = &segment.spec.config.summaries;
            if summaries.iter().any(|it| rerouted.contains(&it.trunc())) {
                segment.announce(Content::Everything);
            }
        }
    }

    pub(super) fn count_in_summaries(
        &mut self,
        prefix: IpNet,
        before: &Selection,
        after: &Selection,
    ) {
        let mut affected = Vec::new();
        for (&summary, components) in &mut self.summaries {
            if summary != prefix && summary.contains(&prefix) && components.replace(before, after) {
                affected.push(summary);
            }
        }
        for summary in affected {
            self.reselect(summary);
        }
    }

    pub(super) fn refresh_summaries(&mut self) {
        let components = |summary: IpNet| {
            let mut components = Components::default();
            let routes = self.rib.range(inside(summary));
            for (_, route) in routes.filter(|(prefix, _)| *prefix != summary) {
                components.add(&route.selection());
            }
            components
        };
        let summaries = (self.config.interfaces.iter())
            .flat_map(|interface| interface.summaries.iter().map(IpNet::trunc))
            // A discard route for everything would shadow the real default route.
            .filter(|&summary| summary.prefix_len() > 0 && is_routable(summary))
            .map(|summary| (summary, components(summary)))
            .collect();
        let old = mem::replace(&mut self.summaries, summaries);
        for prefix in differences(&old, &self.summaries) {
            self.reselect(prefix);
        }
    }
}
