//! The configured summaries, and the routes inside them.

use std::collections::BTreeMap;
use std::mem;

use ipnet::IpNet;

use super::Router;
use super::table::{Segments, differences};
use crate::family::{inside, is_routable};
use crate::route::{Choice, Local, Origin, Route};
use crate::{Metric, NextHop};

/// The reachable routes inside a summary.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Components {
    /// How many of them have each metric.
    metrics: BTreeMap<Metric, usize>,
    /// How many of them lead to each next hop.
    ways: BTreeMap<NextHop, usize>,
}

impl Components {
    fn best_metric(&self) -> Option<Metric> {
        self.metrics.keys().next().copied()
    }

    fn add(&mut self, choice: &Choice) {
        if choice.is_component() {
            *self.metrics.entry(choice.metric).or_default() += 1;
            for way in choice.next_hops() {
                *self.ways.entry(way).or_default() += 1;
            }
        }
    }

    /// Returns whether that bears on the summary's own route.
    fn replace(&mut self, before: &Choice, after: &Choice) -> bool {
        let outline = |it: &Self| (it.best_metric(), it.ways.len());
        let old = outline(self);
        self.add(after);
        let between = outline(self);
        if before.is_component() {
            (self.metrics.entry(before.metric)).and_modify(|routes| *routes -= 1);
            self.metrics.retain(|_, routes| *routes > 0);
            for way in before.next_hops() {
                self.ways.entry(way).and_modify(|routes| *routes -= 1);
            }
            self.ways.retain(|_, routes| *routes > 0);
        }
        old != between || between != outline(self)
    }

    /// The discard route, if there is anything to summarise. It yields to an offer for the very
    /// prefix, but not to one that may be the summary coming back, or another router's like it.
    pub fn discard(&self, summary: IpNet, route: &mut Route, segments: &Segments) -> Option<Local> {
        let best = self.best_metric()?;
        for offer in &mut route.offers {
            // What comes back is worse than what went out, and that is never better than the best
            // component or than the offer in use.
            let is_near =
                offer.advertised <= best || (offer.in_use && offer.metric <= route.metric);
            let site = segments.get(&offer.segment).map(|it| &it.site);
            let is_outside = site.is_some_and(|site| {
                (site.config.summaries.iter()).any(|it| it.trunc() == summary)
                    && !self.ways.contains_key(&site.neighbor(offer.next_hop))
            });
            offer.echo = (is_outside || !is_near).then_some(offer.advertised);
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
    pub(super) fn count_in_summaries(&mut self, prefix: IpNet, before: &Choice, after: &Choice) {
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

    pub(super) fn renew_summaries(&mut self) {
        let components = |summary: IpNet| {
            let mut components = Components::default();
            let routes = self.table.range(inside(summary));
            for (_, route) in routes.filter(|(prefix, _)| **prefix != summary) {
                components.add(&route.choice());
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
