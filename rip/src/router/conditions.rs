//! Routes that are announced only while another route exists.

use std::collections::BTreeMap;
use std::mem;

use ipnet::IpNet;

use super::Router;
use crate::StaticRoute;
use crate::route::Origin;
use crate::time::Tick;

#[derive(Debug, Default)]
pub struct Conditions {
    /// The prefixes that others depend on, and whether each has a route.
    watched: BTreeMap<IpNet, bool>,
    stale: bool,
}

impl Conditions {
    pub fn allow(&self, route: &StaticRoute) -> bool {
        let has_route = |prefix| self.watched.get(prefix) == Some(&true);
        route.when.is_empty() || route.when.iter().any(has_route)
    }

    /// The prefix's route may be about to change.
    pub fn doubt(&mut self, prefix: IpNet) {
        self.stale |= self.watched.contains_key(&prefix);
    }

    pub fn deadline(&self) -> Tick {
        if self.stale { Tick::ZERO } else { Tick::NEVER }
    }
}

impl Router {
    pub(super) fn follow_conditions(&mut self) {
        if mem::take(&mut self.conditions.stale) && self.refresh_conditions() {
            self.refresh_statics();
            self.refresh_links();
        }
    }

    /// Returns whether any has changed.
    pub(super) fn refresh_conditions(&mut self) -> bool {
        let watched = self.config.watched().map(|it| (it, self.has_route(it)));
        let watched = watched.collect();
        mem::replace(&mut self.conditions.watched, watched) != self.conditions.watched
    }

    /// Whether the kernel can send the prefix's traffic on.
    fn has_route(&self, prefix: IpNet) -> bool {
        // An entry of `routes` displaces the learned route, so that could only make it flap.
        let is_static = self.config.routes.iter().any(|it| it.prefix == prefix);
        self.rib.get(&prefix).is_some_and(|route| {
            let is_routed = match route.origin {
                Origin::Connected => true,
                Origin::Learned => !is_static,
                Origin::Static | Origin::Imported | Origin::Summary => false,
            };
            (is_routed && route.metric.is_finite())
                || route.import.as_ref().is_some_and(|it| !it.route.discards)
        })
    }
}
