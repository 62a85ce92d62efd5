//! Everything that belongs to one set of pinned maps, and goes when they are replaced.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use aya::maps::MapError;
use dataplane::Maps;
use forward::layout::HopKind;
use linux::netlink::Raw;
use linux::netlink::route::RouteNetlinkMessage;

use crate::adjacencies::{Adjacencies, Slots, mac};
use crate::candidate::Candidate;
use crate::drops::Restraints;
use crate::explain;
use crate::flows::{Flows, Rules};
use crate::guards::Finding;
use crate::hops::Translator;
use crate::interfaces::{self, ServedMap};
use crate::meters::Meters;
use crate::netfilter::Firewall;
use crate::policy::Planner;
use crate::publisher::Publisher;
use crate::report;
use crate::route_maps::RouteMap;
use crate::stacks::{self, Plan};
use crate::tries::{Touched, Tries};
use crate::{RouteMaps, Settings};
use linux::{Family, PerFamily, Waker};
use mirror::{NeighborKey, State, StationKey};

const FLOWS_RETRY: Duration = Duration::from_secs(60);
/// How often the bridges hear which stations still send. Spanning tree never ages them faster than in 2 s.
const STATION_REFRESH: Duration = Duration::from_millis(900);

pub struct MapWriter {
    pub maps: Arc<Maps>,
    /// `None` without `accelerate_firewall`.
    pub flows: Option<Flows>,
    /// When to try again to start them.
    flows_retry: Option<Instant>,
    pub publishers: PerFamily<Publisher>,
    /// `None` once it has failed.
    route_maps: PerFamily<Option<RouteMap>>,
    /// Interfaces or nexthop objects have changed since the last publication, and perhaps the hops.
    hops_doubted: PerFamily<bool>,
    adjacencies: Adjacencies,
    stacks: stacks::Table,
    meters: Meters,
    next_station_refresh: Instant,
    /// Whether a plan has been written over what a predecessor left.
    has_planned: bool,
    served: ServedMap,
    /// Whether the lease is ours. A predecessor's is left to run until we have published.
    vouching: bool,
    /// Whether a publication may have left gateways unnamed.
    untidy: bool,
}

fn slots(maps: &Maps) -> Slots<'_> {
    Slots {
        gateways: maps.next_hops(),
        hosts: maps.hosts(),
    }
}

fn give_up_listing(error: &MapError) {
    tracing::warn!(
        "bpftool's view of the routes is no longer kept up; forwarding goes on: {error:?}"
    );
}

impl MapWriter {
    pub fn new(maps: Maps, settings: &Settings) -> Self {
        // Nobody hears of the deletion of a predecessor's connections.
        if let Err(error) = maps.remove_flows() {
            tracing::warn!("{error}");
        }
        let open = |family| RouteMap::open(&settings.pin_dir, family, settings.route_maps);
        Self {
            route_maps: PerFamily::new(|family| open(family).inspect_err(give_up_listing).ok()),
            hops_doubted: PerFamily::default(),
            adjacencies: Adjacencies::adopt(slots(&maps)),
            stacks: stacks::Table::adopt(maps.stacks()),
            meters: Meters::default(),
            next_station_refresh: Instant::now(),
            has_planned: false,
            maps: Arc::new(maps),
            flows: None,
            flows_retry: None,
            publishers: PerFamily::new(Publisher::new),
            served: ServedMap::new(),
            vouching: false,
            untidy: false,
        }
    }

    /// Call it after the interfaces have been written, since the rules are judged by what those check.
    pub fn keep_flows(&mut self, settings: &Settings, firewall: &Firewall) {
        if !settings.accelerate_firewall {
            self.flows = None;
        } else if self.flows.is_none() && self.flows_retry.is_none_or(|due| due <= Instant::now()) {
            self.flows = Flows::start(self.maps.clone())
                .inspect_err(|error| tracing::warn!("connections are left to Linux: {error}"))
                .ok();
            self.flows_retry = self.flows.is_none().then(|| Instant::now() + FLOWS_RETRY);
        }
        if let Some(flows) = &mut self.flows {
            flows.use_rules(firewall.in_force().map(|it| Rules {
                generation: it.generation,
                set: it.rules.clone(),
                interfaces: it.interfaces.clone(),
            }));
        }
    }

    pub fn is_live(&self) -> bool {
        self.vouching
    }

    /// Whether the snapshots, and bpftool's view of them, are up to date.
    pub fn is_settled(&self) -> bool {
        self.publishers.0.iter().all(Publisher::is_settled)
            && !self.route_maps.0.iter().flatten().any(RouteMap::is_busy)
    }

    pub fn write_interfaces(
        &mut self,
        state: &State,
        candidates: &[Candidate<'_>],
        restraints: &Restraints,
        planner: &Planner,
        firewall: &Firewall,
        findings: &mut Vec<Finding>,
    ) {
        let metered = self.meters.write(&self.maps, state, candidates);
        let served = interfaces::write(
            self.maps.interfaces(),
            candidates,
            &metered,
            restraints,
            planner,
            firewall,
            findings,
        );
        let slot_of = |ifindex| Some(served.get(&ifindex)?.slot);
        let plan = Plan::new(state, candidates, slot_of, findings);
        let is_replanned = plan != *self.plan() || !self.has_planned;
        if is_replanned {
            self.stacks.write(self.maps.stacks(), &plan, state);
            (self.adjacencies.plan, self.has_planned) = (plan, true);
        }
        let is_served_anew = served != self.served;
        if is_served_anew {
            self.served = served;
            self.doubt_hops();
        }
        if is_served_anew || is_replanned {
            (self.adjacencies).update_all(slots(&self.maps), state, &self.served);
        }
    }

    pub fn plan(&self) -> &Plan {
        &self.adjacencies.plan
    }

    /// Follows the stations that have come to a bridge, moved or gone.
    pub fn write_stations(&mut self, state: &State, keys: &[StationKey]) {
        let read = keys.iter().filter(|key| self.plan().reads(key));
        let macs = HashSet::<_>::from_iter(read.map(|key| key.mac));
        if macs.is_empty() {
            return;
        }
        (self.stacks).write(self.maps.stacks(), &self.adjacencies.plan, state);
        let neighbors = state.neighbors.iter();
        let moved = neighbors.filter(|(_, it)| it.mac.is_some_and(|mac| macs.contains(&mac)));
        self.write_neighbors(state, &Vec::from_iter(moved.map(|(&key, _)| key)));
    }

    /// The requests that keep the bridges from forgetting the stations whose frames they have not seen.
    pub fn collect_heard(&mut self, state: &State) -> Vec<(Raw, u16)> {
        if Instant::now() < self.next_station_refresh {
            return Vec::new();
        }
        self.next_station_refresh = Instant::now() + STATION_REFRESH;
        self.stacks.collect_used(self.maps.stacks(), state)
    }

    pub fn configure_route_maps(&mut self, setting: RouteMaps) {
        self.route_maps
            .0
            .iter_mut()
            .flatten()
            .for_each(|map| map.configure(setting));
    }

    pub fn report(&self, family: Family) -> report::Snapshot {
        let failed = || Some("its map could not be written".to_owned());
        report::Snapshot {
            unlisted: (self.route_maps[family].as_ref()).map_or_else(failed, RouteMap::why_off),
            ..self.publishers[family].report()
        }
    }

    /// Says that hops may have changed although their routes have not.
    pub fn doubt_hops(&mut self) {
        self.hops_doubted = PerFamily([true; 2]);
        self.publishers
            .0
            .iter_mut()
            .for_each(Publisher::note_change);
    }

    pub fn note_prefixes(&mut self, family: Family, touched: Touched) {
        self.publishers[family].note_change();
        if let Some(map) = &mut self.route_maps[family] {
            match touched {
                Touched::These(prefixes) => map.note(prefixes),
                Touched::Everything => map.start_afresh(),
            }
        }
    }

    /// Hands every packet to Linux until the family's next snapshot is live.
    pub fn distrust(&mut self, family: Family) {
        self.publishers[family].distrust();
        if self.vouching {
            self.give_up_lease();
        }
    }

    /// Writes a little of what bpftool shows. Returns whether there is more to do at once.
    pub fn list_routes(&mut self, state: &State, tries: &PerFamily<Tries>) -> bool {
        let mut more = false;
        for family in Family::BOTH {
            let (publisher, prefixes) = (&self.publishers[family], tries[family].first());
            if let Some(map) = &mut self.route_maps[family] {
                map.fit(prefixes.trie.len());
            }
            let ready = |map: &&mut RouteMap| map.is_busy() && publisher.is_current();
            let Some(map) = self.route_maps[family].as_mut().filter(ready) else {
                continue;
            };
            let sources = tries[family].sources(&state.tables[family]);
            let following = |after, count| prefixes.following(sources, after, count);
            let describe = |prefix| {
                explain::listed(
                    &self.maps,
                    state,
                    publisher.hops(),
                    prefixes.trie.get(prefix)?,
                )
            };
            match map.step(following, describe).inspect_err(give_up_listing) {
                Ok(()) => more |= map.is_busy(),
                Err(_) => self.route_maps[family] = None,
            }
        }
        more
    }

    pub fn write_neighbors(&mut self, state: &State, keys: &[NeighborKey]) {
        for &key in keys {
            self.adjacencies
                .update(slots(&self.maps), state, &self.served, key);
        }
    }

    pub fn collect_used(&self, state: &State) -> Vec<(RouteNetlinkMessage, u16)> {
        self.adjacencies.collect_used(slots(&self.maps), state)
    }

    /// Publishes what is due, and takes or gives up the lease accordingly.
    pub fn publish(&mut self, state: &State, tries: &mut PerFamily<Tries>, waker: &Waker) {
        for family in Family::BOTH {
            let (table, publisher) = (&state.tables[family], &mut self.publishers[family]);
            let due = publisher.poll();
            if !table.is_complete() {
                publisher.distrust();
            } else if due {
                let adjacency = &mut |key| {
                    self.adjacencies
                        .gateway(slots(&self.maps), key, || mac(state, key))
                };
                let hops = Translator {
                    family,
                    state,
                    served: &self.served,
                    adjacency,
                }
                .table();
                if std::mem::take(&mut self.hops_doubted[family]) && hops != publisher.hops() {
                    self.route_maps[family]
                        .iter_mut()
                        .for_each(RouteMap::note_all);
                }
                let own = tries[family].own(table);
                publisher.publish(&self.maps, waker, own, hops, &mut tries[family]);
                self.untidy = true;
            }
        }
        match (
            self.vouching,
            self.publishers.0.iter().all(Publisher::is_live),
        ) {
            (false, true) => {
                self.vouching = true;
                self.renew_lease();
                tracing::info!("the fast path has the kernel's routes");
            }
            (true, false) => self.give_up_lease(),
            _ => {}
        }
    }

    pub fn renew_lease(&self) {
        if self.vouching {
            self.maps.renew_lease();
        }
    }

    /// Hands every packet to Linux at once.
    pub fn give_up_lease(&mut self) {
        self.vouching = false;
        self.maps.end_lease();
    }

    /// Frees the gateways that no snapshot names any more.
    pub fn tidy(&mut self) {
        if self.vouching && self.untidy {
            let hops = self.publishers.0.iter().flat_map(Publisher::hops);
            let gateways = hops.filter(|hop| hop.kind == HopKind::GATEWAY);
            let named: HashSet<u16> = gateways.map(|hop| hop.gateway.slot).collect();
            self.untidy = self
                .adjacencies
                .sweep_gateways(slots(&self.maps), |slot| named.contains(&slot));
        }
    }
}
