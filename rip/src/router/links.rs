//! From the configuration and the kernel's links to segments and connected routes.

use std::collections::BTreeMap;
use std::mem;
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;

use super::Router;
use super::table::{differences, redistributed};
use crate::family::{LINK_LOCAL, can_hold_routers, is_routable};
use crate::route::{Local, Origin};
use crate::segment::{Circuit, Content, Segment, Site};
use crate::segment_id::SegmentId;
use crate::time::Tick;
use crate::{Address, InterfaceConfig, Link, Redistribute};

/// Earlier configurations whose withdrawals are still repeated.
const RETRACTIONS: usize = 4;

impl Router {
    pub(super) fn interface_config(&self, link: &Link) -> Option<&InterfaceConfig> {
        (self.config.interfaces.iter()).find(|config| config.name == link.name)
    }

    pub(super) fn link(&self, index: u32) -> Option<&Link> {
        self.links.iter().find(|link| link.index == index)
    }

    /// Whether the address, seen on that link, is one of this router's.
    pub(super) fn is_own(&self, interface: u32, address: IpAddr) -> bool {
        // A short link-local address such as fe80::1 is often another router's on the next link.
        let reused =
            matches!(address, IpAddr::V6(v6) if v6.segments()[..6] == [0xfe80, 0, 0, 0, 0, 0]);
        (self.links.iter())
            .filter(|link| link.index == interface || (link.up && !reused))
            .any(|link| link.addresses.iter().any(|own| own.local == address))
    }

    pub(super) fn renew_links(&mut self) {
        let mut sites: Vec<Site> = self.links.iter().flat_map(|it| self.sites_of(it)).collect();
        let mut lost_offers = false;
        for id in self.segment_ids(|_| true) {
            let segment = &self.segments[&id];
            let same = sites.iter().position(|it| it.is_same_place(&segment.site));
            match same {
                _ if segment.leaving => {
                    let resumed = same.is_some_and(|position| sites[position].sends());
                    if resumed || !self.can_send_from(&segment.site) {
                        self.segments.remove(&id);
                    }
                }
                Some(position) => self.adapt(id, sites.swap_remove(position)),
                None => {
                    self.close(id);
                    lost_offers = true;
                }
            }
        }
        for site in sites {
            let id = self.add_segment(site);
            self.greet(id);
        }
        self.renew_connected();
        if lost_offers {
            self.sweep_at_once();
        }
    }

    fn sites_of(&self, link: &Link) -> Vec<Site> {
        let config = self.interface_config(link);
        let Some(config) = config.filter(|config| link.up && !config.passive) else {
            return Vec::new();
        };
        let mut config = config.clone();
        (config.summaries).retain(|summary| !self.is_suspended(summary.trunc(), link.index));
        let config = Arc::new(config);
        let mut sites: Vec<Site> = Vec::new();
        let places = link.addresses.iter().flat_map(|&address| {
            let networks = networks_of(&config, link, address);
            networks.into_iter().map(move |network| (address, network))
        });
        for (address, network) in places {
            let site = Site {
                config: config.clone(),
                interface: link.index,
                network,
                source: address.local,
                mtu: link.mtu,
                // Each neighbour of a bare address has a split horizon of its own.
                multicast: link.multicast && !address.is_bare(),
                only_reaches: self.only_reaches(link, address.local),
            };
            // Neighbours know a router by its source address, so that stays (RFC 2080 section 2.5.2).
            let in_use = self.segments.values().any(|segment| {
                segment.site.is_same_place(&site) && segment.site.source == site.source
            });
            match sites.iter_mut().find(|other| other.is_same_place(&site)) {
                Some(other) if in_use => *other = site,
                Some(_) => {}
                None => sites.push(site),
            }
        }
        sites
    }

    /// What is delivered locally, if nothing else can be reached from this link in this family.
    fn only_reaches(&self, link: &Link, source: IpAddr) -> Option<Vec<IpNet>> {
        let dead_ends = match source {
            IpAddr::V4(_) => &self.dead_ends.ipv4,
            IpAddr::V6(_) => &self.dead_ends.ipv6,
        };
        let own = self.links.iter().flat_map(|it| &it.addresses);
        let delivered = self.dead_ends.delivered.iter().copied();
        (dead_ends.contains(&link.index))
            .then(|| own.map(|it| it.local.into()).chain(delivered).collect())
    }

    fn can_send_from(&self, site: &Site) -> bool {
        self.link(site.interface)
            .is_some_and(|link| link.up && link.addresses.iter().any(|it| it.local == site.source))
    }

    fn add_segment(&mut self, site: Site) -> SegmentId {
        self.segments_made = self.segments_made.wrapping_add(1);
        let id = SegmentId {
            interface: site.interface,
            serial: self.segments_made,
        };
        let next_periodic = self.now + self.periodic_delay();
        self.segments.insert(id, Segment::new(site, next_periodic));
        id
    }

    /// Asks for the neighbours' tables and sends this router's.
    pub(super) fn greet(&mut self, id: SegmentId) {
        self.ask(id);
        if let Some(segment) = self.segments.get_mut(&id) {
            segment.start_over(self.now);
        }
    }

    fn close(&mut self, id: SegmentId) {
        self.forget_neighbors(id, |_| true);
        if !self.can_send_from(&self.segments[&id].site) {
            self.segments.remove(&id);
        } else if let Some(segment) = self.segments.get_mut(&id) {
            segment.leave();
        }
    }

    /// Carries a segment and its neighbours over to new settings.
    fn adapt(&mut self, id: SegmentId, site: Site) {
        let now = self.now;
        let Some(segment) = self.segments.get_mut(&id).filter(|it| it.site != site) else {
            return;
        };
        let old = mem::replace(&mut segment.site, site.clone());
        let (was, is) = (&old.config, &site.config);
        for (&address, neighbor) in &mut segment.neighbors {
            neighbor.in_session &= is.bfd.is_some() && site.accepts(address);
        }
        if was.demand_circuit != is.demand_circuit || old.send_mode() != site.send_mode() {
            segment.circuit = is.demand_circuit.then(Circuit::default);
            segment.output = Default::default();
            segment.retracting.clear();
            for neighbor in segment.neighbors.values_mut() {
                neighbor.flushed_at = now;
            }
            if old.sends() && !site.sends() {
                let farewell = self.add_segment(old);
                self.segments.entry(farewell).and_modify(Segment::leave);
            }
            return self.greet(id);
        }
        if (&was.export, &was.summaries, was.split_horizon)
            != (&is.export, &is.summaries, is.split_horizon)
        {
            let until = now + self.config.timers.garbage_collection;
            retract(segment, was, until);
        }
        if old.source != site.source {
            self.greet(id);
        } else if was != is {
            segment.announce(Content::Everything);
            // What was refused has not been kept.
            self.ask(id);
        } else if old.only_reaches != site.only_reaches {
            segment.announce(Content::Everything);
        }
    }

    fn renew_connected(&mut self) {
        let mut connected: BTreeMap<IpNet, (Local, u32)> = BTreeMap::new();
        for link in self.links.iter().filter(|link| link.up) {
            let listed = self.interface_config(link).map(|config| (config.cost, 0));
            let unlisted = redistributed(&self.config, Redistribute::CONNECTED);
            let Some((metric, tag)) = listed.or(unlisted.map(|it| (it.metric, it.tag))) else {
                continue;
            };
            let local = Local {
                origin: Origin::Connected,
                metric,
                tag,
                floating: false,
            };
            let networks = link.addresses.iter().map(|it| it.network.trunc());
            for network in networks.filter(|&network| is_routable(network)) {
                let best = connected.entry(network).or_insert((local, link.index));
                if metric < best.0.metric {
                    *best = (local, link.index);
                }
            }
        }
        let old = mem::replace(&mut self.connected, connected);
        for prefix in differences(&old, &self.connected) {
            self.reselect(prefix);
        }
    }
}

/// Where the routers are that RIP speaks to from that address.
fn networks_of(config: &InterfaceConfig, link: &Link, address: Address) -> Vec<IpNet> {
    match address.local {
        IpAddr::V4(_) if !config.speaks_ipv4() || !can_hold_routers(address.network) => Vec::new(),
        IpAddr::V4(_) if address.is_bare() => {
            let in_a_subnet = |it| link.addresses.iter().any(|own| own.network.contains(it));
            let listed = config.neighbors.iter().filter(|&it| !in_a_subnet(it));
            let listed = listed.filter(|it| it.is_ipv4()).map(|&it| IpNet::from(it));
            listed.filter(|&it| can_hold_routers(it)).collect()
        }
        IpAddr::V4(_) => vec![address.network.trunc()],
        local if config.ripng && LINK_LOCAL.contains(&local) => vec![LINK_LOCAL],
        IpAddr::V6(_) => Vec::new(),
    }
}

/// Withdraws what only `earlier` announced, now and with each periodic update until `until`.
fn retract(segment: &mut Segment, earlier: &Arc<InterfaceConfig>, until: Tick) {
    // Routes and the summary that replaces them, or the reverse, must overlap.
    if earlier.summaries != segment.site.config.summaries {
        segment.announce(Content::Everything);
    }
    segment.announce(Content::Retraction(earlier.clone()));
    segment.retracting.insert(0, (earlier.clone(), until));
    segment.retracting.truncate(RETRACTIONS);
}
