//! From the configuration and the kernel's links to segments and connected routes.

use std::collections::BTreeMap;
use std::mem;
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;

use super::update::{differences, redistributed};
use super::{Router, periodic_delay};
use crate::family::{Family, LINK_LOCAL, can_hold_routers, is_routable};
use crate::route::{Local, Offer, Origin};
use crate::segment::{Circuit, Content, Segment, SegmentSpec};
use crate::segment_id::SegmentId;
use crate::time::Tick;
use crate::{Address, DEFAULT_KERNEL_METRIC, InterfaceConfig, Link, Redistribute};

/// Earlier configurations whose withdrawals are still repeated.
const OLD_CONFIGS: usize = 4;

impl Router {
    pub(super) fn interface_config(&self, link: &Link) -> Option<&InterfaceConfig> {
        (self.config.interfaces.iter()).find(|config| config.name == link.name)
    }

    pub(super) fn link(&self, index: u32) -> Option<&Link> {
        self.links.iter().find(|link| link.index == index)
    }

    /// Whether the address, seen on that link, is one of this router's.
    pub(super) fn is_own(&self, interface: u32, address: IpAddr) -> bool {
        is_own(&self.links, interface, address)
    }

    pub(super) fn refresh_links(&mut self) {
        let mut specs: Vec<SegmentSpec> =
            self.links.iter().flat_map(|it| self.specs_of(it)).collect();
        // A twin's withdrawal would reach the routers that go on hearing version 2.
        self.segments.retain(|_, Segment { spec: old, .. }| {
            let stays = specs.iter().any(|it| it.is_same_segment(old));
            !old.is_twin || stays || !specs.iter().any(|it| it.is_on_subnet_of(old) && it.sends())
        });
        let mut lost_offers = false;
        for id in self.segment_ids(|_| true) {
            let segment = &self.segments[&id];
            let same = specs
                .iter()
                .position(|it| it.is_same_segment(&segment.spec));
            match same {
                _ if segment.leaving => {
                    let resumed = same.is_some_and(|position| specs[position].sends());
                    if resumed || !self.can_send_from(&segment.spec) {
                        self.segments.remove(&id);
                    }
                }
                Some(position) => self.adapt(id, specs.swap_remove(position)),
                None => {
                    self.close(id);
                    lost_offers = true;
                }
            }
        }
        for spec in specs {
            let id = self.add_segment(spec);
            self.exchange_tables(id);
        }
        self.refresh_connected();
        // They depend on the interfaces' own default routes.
        for default in Family::BOTH.map(Family::default_route) {
            if self.rib.get(&default).is_some() {
                self.reselect(default);
            }
        }
        if lost_offers {
            self.sweep_at_once();
        }
    }

    fn specs_of(&self, link: &Link) -> Vec<SegmentSpec> {
        let config = self.interface_config(link);
        let Some(config) = config.filter(|config| link.up && !config.passive) else {
            return Vec::new();
        };
        let mut config = config.clone();
        (config.summaries).retain(|summary| !self.is_suspended(summary.trunc(), link.index));
        (config.default_routes).retain(|route| self.conditions.allow(route));
        let config = Arc::new(config);
        let mut specs: Vec<SegmentSpec> = Vec::new();
        let places = link.addresses.iter().flat_map(|&address| {
            let networks = networks_of(&config, link, address);
            networks.into_iter().map(move |network| (address, network))
        });
        let has_both_kinds =
            |it: &Address| !it.is_bare() && networks_of(&config, link, *it).len() > 1;
        let shares_horizon = !config.unicast_only && link.addresses.iter().any(has_both_kinds);
        for (address, network) in places {
            let spec = SegmentSpec {
                config: config.clone(),
                interface: link.index,
                network,
                source: address.local,
                mtu: link.mtu,
                // A neighbour off the subnet is a segment of its own, which gets unicasts.
                multicast: link.multicast
                    && (network == LINK_LOCAL || network == address.network.trunc()),
                timers: self.config.timers_of(&config).clone(),
                kernel_metric: self.config.kernel_metric.unwrap_or(DEFAULT_KERNEL_METRIC),
                is_twin: false,
                shares_horizon,
                local_only: self.local_only(link, address.local),
            };
            // Neighbours know a router by its source address, so that stays (RFC 2080 section 2.5.2).
            let in_use = self.segments.values().any(|segment| {
                segment.spec.is_same_segment(&spec) && segment.spec.source == spec.source
            });
            match specs.iter_mut().find(|other| other.is_same_segment(&spec)) {
                Some(other) if in_use => *other = spec,
                Some(_) => {}
                None => specs.push(spec),
            }
        }
        let twins = Vec::from_iter(specs.iter().filter_map(SegmentSpec::twin));
        [twins, specs].concat()
    }

    /// What is delivered locally, if nothing else can be reached from this link in this family.
    fn local_only(&self, link: &Link, source: IpAddr) -> Option<Vec<IpNet>> {
        let dead_ends = match source {
            IpAddr::V4(_) => &self.dead_ends.ipv4,
            IpAddr::V6(_) => &self.dead_ends.ipv6,
        };
        let own = self.links.iter().flat_map(|it| &it.addresses);
        let delivered = self.dead_ends.delivered.iter().copied();
        (dead_ends.contains(&link.index))
            .then(|| own.map(|it| it.local.into()).chain(delivered).collect())
    }

    fn can_send_from(&self, spec: &SegmentSpec) -> bool {
        self.link(spec.interface)
            .is_some_and(|link| link.up && link.addresses.iter().any(|it| it.local == spec.source))
    }

    fn add_segment(&mut self, spec: SegmentSpec) -> SegmentId {
        self.segments_made = self.segments_made.wrapping_add(1);
        let id = SegmentId {
            interface: spec.interface,
            serial: self.segments_made,
        };
        let next_periodic = self.now + periodic_delay(&mut self.random, &spec.timers);
        self.segments.insert(id, Segment::new(spec, next_periodic));
        id
    }

    /// Asks for the neighbours' tables and sends this router's.
    pub(super) fn exchange_tables(&mut self, id: SegmentId) {
        self.ask(id);
        if let Some(segment) = self.segments.get_mut(&id) {
            segment.start_over(self.now);
        }
    }

    fn close(&mut self, id: SegmentId) {
        self.forget_neighbors(id, crate::NeighborNews::LinkDown, |_| true);
        if !self.can_send_from(&self.segments[&id].spec) {
            self.segments.remove(&id);
        } else if let Some(segment) = self.segments.get_mut(&id) {
            segment.leave();
        }
    }

    /// Carries a segment and its neighbours over to new settings.
    fn adapt(&mut self, id: SegmentId, spec: SegmentSpec) {
        let now = self.now;
        let Some(segment) = self.segments.get_mut(&id).filter(|it| it.spec != spec) else {
            return;
        };
        let old = mem::replace(&mut segment.spec, spec.clone());
        let (was, is) = (&old.config, &spec.config);
        if old.timers != spec.timers {
            let next = now + periodic_delay(&mut self.random, &spec.timers);
            segment.next_periodic.no_later_than(next);
        }
        for (&address, neighbor) in &mut segment.neighbors {
            neighbor.in_session &= is.bfd.is_some() && spec.accepts(address);
        }
        if was.demand_circuit != is.demand_circuit || old.send_mode() != spec.send_mode() {
            segment.circuit = is.demand_circuit.then(Circuit::default);
            segment.output = Default::default();
            segment.old_configs.clear();
            for neighbor in segment.neighbors.values_mut() {
                neighbor.flushed_at = now;
            }
            if old.sends() && !spec.sends() {
                let withdrawing = self.add_segment(old);
                self.segments.entry(withdrawing).and_modify(Segment::leave);
            }
            return self.exchange_tables(id);
        }
        let until = now + spec.timers.garbage_collection;
        if (&was.export, &was.summaries, was.split_horizon)
            != (&is.export, &is.summaries, is.split_horizon)
        {
            withdraw_old(segment, was, until);
        } else if was.default_routes != is.default_routes && segment.announces() {
            // Its condition may flap, so this is a triggered update like any other.
            (segment.output).note_change(now, spec.family().default_route(), false);
            remember_old(segment, was, until);
        }
        let but_for_default_routes = InterfaceConfig {
            default_routes: is.default_routes.clone(),
            ..InterfaceConfig::clone(was)
        };
        if old.source != spec.source {
            self.exchange_tables(id);
        } else if but_for_default_routes != **is {
            segment.announce(Content::Everything);
            // What was refused is not in the RIB.
            self.ask(id);
        } else if old.local_only != spec.local_only || old.shares_horizon != spec.shares_horizon {
            segment.announce(Content::Everything);
        }
    }

    fn refresh_connected(&mut self) {
        let mut connected: BTreeMap<IpNet, (Local, u32)> = BTreeMap::new();
        for link in self.links.iter().filter(|link| link.up) {
            let config = self.interface_config(link);
            for address in &link.addresses {
                let network = address.network.trunc();
                let listed = config.filter(|it| it.covers(address.local));
                let listed = listed.map(|config| (config.cost, 0));
                let unlisted = redistributed(&self.config, Redistribute::CONNECTED, network, &[]);
                let announced = listed.or(unlisted.map(|it| (it.metric, it.tag)));
                let Some((metric, tag)) = announced.filter(|_| is_routable(network)) else {
                    continue;
                };
                let local = Local {
                    origin: Origin::Connected,
                    metric,
                    tag,
                    floating: false,
                };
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

fn is_own(links: &[Link], interface: u32, address: IpAddr) -> bool {
    // A short link-local address such as fe80::1 is often another router's on the next link.
    let reused = matches!(address, IpAddr::V6(v6) if v6.segments()[..6] == [0xfe80, 0, 0, 0, 0, 0]);
    (links.iter())
        .filter(|link| link.index == interface || (link.up && !reused))
        .any(|link| link.addresses.iter().any(|own| own.local == address))
}

/// Whether the offer's traffic would come to this router itself, which has these links.
pub fn leads_here(links: &[Link], spec: &SegmentSpec, offer: &Offer) -> bool {
    [offer.path.named_next_hop, offer.path.next_hop]
        .into_iter()
        .any(|it| {
            it != offer.path.neighbor && spec.reaches(it) && is_own(links, spec.interface, it)
        })
}

/// Where the routers are that RIP speaks to from that address.
fn networks_of(config: &InterfaceConfig, link: &Link, address: Address) -> Vec<IpNet> {
    let mut own = link.addresses.iter().map(|it| it.local);
    match address.local {
        local @ IpAddr::V4(_) if !config.speaks_ipv4() || !config.covers(local) => Vec::new(),
        IpAddr::V4(_) if !can_hold_routers(address.network) => Vec::new(),
        IpAddr::V4(_) => {
            let in_a_subnet = |it| link.addresses.iter().any(|own| own.network.contains(&it));
            let is_reached = |it| address.is_bare() || config.is_onlink(it);
            let listed = config.neighbors.iter().copied();
            let listed = listed.filter(|&it| it.is_ipv4() && !in_a_subnet(it) && is_reached(it));
            let subnet = (!address.is_bare()).then(|| address.network.trunc());
            let off_subnet = listed.map(IpNet::from).filter(|&it| can_hold_routers(it));
            subnet.into_iter().chain(off_subnet).collect()
        }
        local if !config.ripng || !LINK_LOCAL.contains(&local) => Vec::new(),
        // RIPng speaks from a link-local address, but `networks` will name the global ones.
        _ if own.any(|it| it.is_ipv6() && config.covers(it)) => vec![LINK_LOCAL],
        IpAddr::V6(_) => Vec::new(),
    }
}

/// Withdraws what only `earlier` announced, now and with each periodic update until `until`.
fn withdraw_old(segment: &mut Segment, earlier: &Arc<InterfaceConfig>, until: Tick) {
    // Routes and the summary that replaces them, or the reverse, must overlap.
    if earlier.summaries != segment.spec.config.summaries {
        segment.announce(Content::Everything);
    }
    segment.announce(Content::WithdrawOld(earlier.clone()));
    remember_old(segment, earlier, until);
}

fn remember_old(segment: &mut Segment, earlier: &Arc<InterfaceConfig>, until: Tick) {
    segment.old_configs.retain(|(known, _)| known != earlier);
    segment.old_configs.insert(0, (earlier.clone(), until));
    segment.old_configs.truncate(OLD_CONFIGS);
}
