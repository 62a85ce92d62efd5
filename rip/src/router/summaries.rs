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
    count: usize,
    /// How many of them lead to each next hop.
    ways: BTreeMap<NextHop, usize>,
}

impl Components {
    fn add(&mut self, choice: &Choice) {
        if choice.is_component() {
            self.count += 1;
            for way in choice.next_hops() {
                *self.ways.entry(way).or_default() += 1;
            }
        }
    }

    /// Returns whether that bears on the summary's own route.
    fn replace(&mut self, before: &Choice, after: &Choice) -> bool {
        let outline = |it: &Self| (it.count > 0, it.ways.len());
        let old = outline(self);
        self.add(after);
        let between = outline(self);
        if before.is_component() {
            self.count -= 1;
            for way in before.next_hops() {
                self.ways.entry(way).and_modify(|routes| *routes -= 1);
            }
            self.ways.retain(|_, routes| *routes > 0);
        }
        old != between || between != outline(self)
    }

    /// The discard route, if there is anything to summarise. It yields to an offer for the very
    /// prefix, but not to one that may be the summary coming back: from a link where it is
    /// announced, and from a router that leads to nothing inside it.
    pub fn discard(&self, summary: IpNet, route: &mut Route, segments: &Segments) -> Option<Local> {
        if self.count == 0 {
            return None;
        }
        for offer in &mut route.offers {
            let site = segments.get(&offer.segment).map(|it| &it.site);
            let is_echo = site.is_some_and(|site| {
                (site.config.summaries.iter()).any(|it| it.trunc() == summary)
                    && !self.ways.contains_key(&site.neighbor(offer.next_hop))
            });
            offer.echo = is_echo.then_some(offer.advertised);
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
