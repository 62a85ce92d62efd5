//! Puts hops into words, for `route get` and for bpftool.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;

use dataplane::Maps;
use forward::layout::{
    Adjacency, Circumstances, Hashing, Hop, HopKind, Interface, ListedRoute, Policy, ReversePath,
    Shared, Snapshot, text,
};
use forward::{Ip, Ipv4, Ipv6, Reason, WideAddress, fails_in_linux, is_way_back};
use ipnet::IpNet;
use linux::Family;
use linux::netlink::Link;

use crate::Settings;
use crate::adjacencies::assigned;
use crate::capacity::is_beyond_the_program;
use crate::hops::{leaf_for_reason, ways_out};
use crate::netfilter::Firewall;
use crate::passage::{self, Gate};
use crate::policy::routing_marks;
use crate::report::{FirewallVerdict, Lookup, NextHop, RouteQuery};
use crate::tries::Tries;
use linux::netlink::mac_text;
use mirror::{NeighborKey, State, TableId};

/// The entry of `rw_routes_v4` or `rw_routes_v6` for the prefixes with this leaf.
pub fn listed(maps: &Maps, state: &State, hops: &[Hop], leaf: u16) -> Option<ListedRoute> {
    let (hop, ways) = (hops.get(usize::from(leaf))?, ways_out(hops, leaf));
    let action = match hop.kind {
        HopKind::GATEWAY => "gateway",
        HopKind::CONNECTED => "connected",
        HopKind::MULTIPATH => "multipath",
        _ if hop.is_blackhole() => Reason::Blackhole.name(),
        _ => Reason::from_stored(hop.detail).name(),
    };
    let first = ways.first();
    let gateway = first.filter(|way| way.kind == HopKind::GATEWAY);
    let gateway =
        gateway.and_then(|way| assigned(&maps.next_hops()[usize::from(way.gateway.slot)]));
    Some(ListedRoute {
        action: text(action),
        interface: text(
            &first
                .map(|way| state.link_name(way.target))
                .unwrap_or_default(),
        ),
        gateway: text(
            &gateway
                .map(|key| key.address.to_string())
                .unwrap_or_default(),
        ),
        next_hops: ways.len() as u32,
        mtu: first.and_then(own_mtu).unwrap_or(0),
    })
}

fn own_mtu(way: &Hop) -> Option<u32> {
    (way.mtu != u16::MAX).then_some(way.mtu.into())
}

pub struct Question<'a> {
    pub maps: &'a Maps,
    pub state: &'a State,
    pub settings: &'a Settings,
    pub firewall: &'a Firewall,
    pub tries: &'a Tries,
    pub query: &'a RouteQuery,
}

/// What the policy rules and their tables come to. A snapshot does not record the route.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Routing {
    leaf: u16,
    route: Option<(TableId, IpNet)>,
    prefix: Option<IpNet>,
}

/// A question, with the interfaces that it is about.
struct Inquiry<'a> {
    maps: &'a Maps,
    state: &'a State,
    firewall: &'a Firewall,
    query: &'a RouteQuery,
    destination: IpAddr,
    /// Their packets are routed alike.
    entrances: Vec<&'a Link>,
    /// The packets of the first that is served, unless the first trie routes them.
    circumstances: Option<Circumstances>,
    source_class: u16,
    routing: Routing,
}

impl<'a> Question<'a> {
    /// What the live snapshot does with the packets. Fails with words for the user.
    pub fn lookup(&self) -> Result<Option<Lookup>, String> {
        let (query, plan) = (self.query, self.tries.plan());
        let destination = query.destination;
        if query
            .source
            .is_some_and(|it| Family::of(it) != Family::of(destination))
        {
            return Err("the source and the destination are of different families".to_owned());
        }
        let entrances = self.entrances()?;
        let is_particular = query.ingress.is_some()
            || query.vrf.is_some()
            || query.source.is_some()
            || query.mark != 0;
        // One that no rule names stands best for the others.
        let listings = entrances.iter().filter_map(|it| plan.listing(it.index));
        let ingress = listings.min_by_key(|it| it.own_share).map(|it| it.ifindex);
        let ingress = ingress.filter(|_| is_particular && plan.needs_directory());
        let source_class = plan.class_of(query.source);
        let mark = query.mark & routing_marks(self.state, Family::of(destination));
        if mark != 0 && plan.mark_tests.is_empty() {
            return Err(
                "no firewall rule that the fast path obeys marks packets before they are routed"
                    .to_owned(),
            );
        }
        let routing_from = |ingress: Option<u32>, class| {
            self.routing(ingress.map_or(Some(1), |it| plan.search_for(it, class, mark)))
        };
        let routing = routing_from(ingress, source_class);
        let (entrances, others): (Vec<_>, Vec<_>) = entrances.into_iter().partition(|it| {
            plan.listing(it.index).is_none()
                || routing_from(Some(it.index), source_class) == routing
        });
        let differs_by_source = query.source.is_none()
            && (entrances.iter().filter(|it| plan.apart.contains(&it.index))).any(|it| {
                (1..plan.source_classes() as u16)
                    .any(|class| routing_from(Some(it.index), class) != routing)
            });
        let inquiry = Inquiry {
            maps: self.maps,
            state: self.state,
            firewall: self.firewall,
            query,
            destination,
            entrances,
            circumstances: ingress.map(|ingress| Circumstances {
                ingress,
                egress: 0,
                mark,
            }),
            source_class,
            routing,
        };
        let lookup = match destination {
            IpAddr::V4(address) => inquiry.answer::<Ipv4>(address.to_bits()),
            IpAddr::V6(_) => inquiry.answer::<Ipv6>(WideAddress::from(destination).0),
        };
        Ok(lookup.map(|lookup| Lookup {
            differs_from: others.iter().map(|it| it.name.clone()).collect(),
            differs_by_source,
            ..lookup
        }))
    }

    /// The ingress, or else the configured interfaces that are up in the VRF, or in none.
    fn entrances(&self) -> Result<Vec<&'a Link>, String> {
        let RouteQuery { ingress, vrf, .. } = self.query;
        let names = self.settings.interfaces_in(self.state);
        let links = || self.state.interfaces.values().map(|it| &it.link);
        let is_asked =
            |name: &String| name != "default" || self.state.vrfs().any(|it| it.link.name == *name);
        let wanted = (vrf.as_ref().filter(|it| is_asked(it))).map(|name| {
            let vrf = self.state.vrfs().find(|it| it.link.answers_to(name));
            vrf.ok_or_else(|| format!("there is no VRF {name:?}"))
        });
        let wanted = wanted.transpose()?;
        let is_inside = |link: &Link| self.state.vrf_of(link.index) == wanted;
        if let Some(name) = ingress {
            let link = links().find(|it| it.answers_to(name));
            let link = link.ok_or_else(|| format!("there is no interface {name:?}"))?;
            // A macvlan is served with the interface that it stands on.
            let is_known =
                names.contains(&link.name) || self.tries.plan().listing(link.index).is_some();
            return match vrf {
                Some(vrf) if !is_inside(link) => Err(format!("{name:?} is not in the VRF {vrf:?}")),
                _ if !is_known => Err(format!(
                    "{name:?} is not configured, so Linux forwards all that arrives there"
                )),
                _ => Ok(vec![link]),
            };
        }
        let is_configured =
            |it: &&Link| it.is_up() && !it.is_loopback() && names.contains(&it.name);
        let entrances = Vec::from_iter(links().filter(is_configured).filter(|it| is_inside(it)));
        match wanted {
            Some(vrf)
                if !entrances
                    .iter()
                    .any(|it| self.tries.plan().listing(it.index).is_some()) =>
            {
                Err(format!(
                    "the fast path serves no interface of the VRF {:?}",
                    vrf.link.name
                ))
            }
            _ => Ok(entrances),
        }
    }

    fn routing(&self, search: Option<u32>) -> Routing {
        let destination = self.query.destination;
        let Some(prefixes) = search.and_then(|it| self.tries.numbered(it)) else {
            let leaf = leaf_for_reason(Reason::PolicyRouting);
            return Routing {
                leaf,
                route: None,
                prefix: None,
            };
        };
        let sources = self
            .tries
            .sources(&self.state.tables[Family::of(destination)]);
        let found = prefixes.find(sources, destination.into());
        let otherwise = || {
            prefixes
                .longest_match(destination)
                .filter(|_| found.leaf != 0)
        };
        Routing {
            leaf: found.leaf,
            route: found.route,
            prefix: found.route.map(|it| it.1).or_else(otherwise),
        }
    }
}

impl Inquiry<'_> {
    fn answer<V: Ip>(&self, address: V::Address) -> Option<Lookup> {
        let live = self.maps.snapshot::<V>().ok()??;
        let snapshot = live.view();
        let trie = match self.circumstances {
            Some(circumstances) => snapshot.trie_of_class(circumstances, self.source_class),
            None => Some(snapshot.header.trie_offset),
        };
        let hop = match trie {
            Some(trie) => snapshot
                .hop(snapshot.lookup_in::<V>(trie, address).into())
                .ok()?,
            None => Hop::linux(Reason::PolicyRouting),
        };
        let (ways, to_linux) = match hop.kind {
            _ if V::is_special(address) => (Vec::new(), Some(Reason::SpecialAddress)),
            HopKind::LINUX => (Vec::new(), Some(Reason::from_stored(hop.detail))),
            HopKind::MULTIPATH => {
                let members = (hop.target..)
                    .take(hop.detail.into())
                    .map(|index| snapshot.hop(index));
                (members.collect::<Result<_, _>>().ok()?, None)
            }
            _ => (vec![hop], None),
        };
        let next_hops: Vec<_> = ways.iter().map(|way| self.next_hop(way)).collect();
        let egresses = Vec::from_iter(ways.iter().map(|way| way.target));
        let mut lookup = Lookup {
            destination: self.destination,
            prefix: self.routing.prefix,
            table: self.routing.route.map(|(table, _)| table.0),
            differs_from: Vec::new(),
            differs_by_source: false,
            to_linux: to_linux.map(|reason| reason.name().to_owned()),
            dropped: None,
            except_from: BTreeMap::new(),
            except_towards: BTreeMap::new(),
            firewall: self.verdicts(&egresses),
            mtu: ways.first().and_then(own_mtu),
            next_hops,
        };
        self.add_crossings::<V>(&hop, &ways, &mut lookup);
        if to_linux == Some(Reason::RejectRoute) && hop.is_blackhole() {
            self.add_drops::<V>(&mut lookup);
        }
        let refusals = ways
            .iter()
            .map(|way| self.check_source::<V>(&snapshot, address, way));
        match all_refused(refusals) {
            // A gateway is resolved by the first packet that passes.
            _ if (lookup.to_linux.as_ref()).is_some_and(|it| it != Reason::Unresolved.name()) => {}
            Some(Reason::RpFilter) => {
                (lookup.to_linux, lookup.dropped) = (None, Some(Reason::RpFilter.name().to_owned()))
            }
            refusal => lookup.to_linux = refusal.map(|it| it.name().to_owned()).or(lookup.to_linux),
        }
        Some(lookup)
    }

    /// What `forward` makes of the source, if that and the ingress are given.
    fn check_source<V: Ip>(
        &self,
        snapshot: &Snapshot<'_, [u8]>,
        destination: V::Address,
        way: &Hop,
    ) -> Result<(), Reason> {
        let (Some(source), Some(_), [ingress]) =
            (self.query.source, &self.query.ingress, &self.entrances[..])
        else {
            return Ok(());
        };
        let (source, ingress) = (V::narrow(source.into()), ingress.index);
        if V::is_special(source) {
            return Err(Reason::SpecialAddress);
        }
        let slot = self.maps.served_interfaces().find(|it| it.0 == ingress);
        let policy = slot.ok_or(Reason::UnknownInterface)?.1.get(V::POLICY);
        let is_off = policy.rp_filter == ReversePath::Off as u8;
        if !V::VALIDATES_SOURCE || is_off && snapshot.header.is_foreign(V::widen(source)) {
            return Ok(());
        }
        let trie = self
            .circumstances
            .map_or(Some(snapshot.header.trie_offset), |onward| {
                let (egress, mark) = (way.target, policy.mark_of_way_back(onward.mark));
                snapshot.choose_trie::<V>(
                    Circumstances {
                        ingress,
                        egress,
                        mark,
                    },
                    destination,
                )
            });
        let leaf = snapshot.lookup_in::<V>(trie.ok_or(Reason::PolicyRouting)?, source);
        let back = snapshot.hop(leaf.into())?;
        match is_way_back(back, policy.rp_filter, ingress, snapshot, self.maps)? {
            true => Ok(()),
            false
                if fails_in_linux(leaf, back, ingress) && policy.drops(Policy::DROPS_RP_FILTER) =>
            {
                Err(Reason::RpFilter)
            }
            false => Err(Reason::ReversePath),
        }
    }

    /// Those of the firewall, for the entrances alone.
    fn verdicts(&self, egresses: &[u32]) -> Vec<FirewallVerdict> {
        let mut verdicts = self.firewall.verdicts(self.destination, egresses);
        verdicts.retain_mut(|verdict| {
            (verdict.from).retain(|name| self.entrances.iter().any(|it| it.name == *name));
            !verdict.from.is_empty()
        });
        verdicts
    }

    /// Follows a packet from each interface into a blackhole.
    fn add_drops<V: Ip>(&self, lookup: &mut Lookup) {
        let slots = HashMap::<_, _>::from_iter(self.maps.served_interfaces());
        let drop = |from: &Link| {
            let from = slots.get(&from.index).ok_or(Reason::UnknownInterface)?;
            Gate::of(self.maps, from).admits()?;
            let policy = from.get(V::POLICY);
            policy.allows_ingress()?;
            (policy.drops(Policy::DROPS_BLACKHOLE).then_some(())).ok_or(Reason::RejectRoute)
        };
        let entrances = self.entrances(&[]);
        let outcomes = Vec::from_iter(entrances.iter().map(|from| (&from.name, drop(from))));
        if outcomes.iter().any(|(_, outcome)| outcome.is_ok()) {
            lookup.to_linux = None;
            lookup.dropped = Some(Reason::Blackhole.name().to_owned());
            lookup.except_from = refused_by_name(outcomes.into_iter());
        } else if let Some(reason) = all_refused(outcomes.into_iter().map(|it| it.1)) {
            lookup.to_linux = Some(reason.name().to_owned());
        }
    }

    /// Follows a packet from each interface to each way out.
    fn add_crossings<V: Ip>(&self, hop: &Hop, ways: &[Hop], lookup: &mut Lookup) {
        let slots = HashMap::<_, _>::from_iter(self.maps.served_interfaces());
        let mut crossings = Vec::new();
        for from in self.entrances(ways) {
            let is_out_of_reach = is_beyond_the_program(hop)
                && (slots.get(&from.index))
                    .is_some_and(|it| Gate::of(self.maps, it).is_without_workers());
            for (way, next_hop) in ways.iter().zip(&lookup.next_hops) {
                let slot = |ifindex| slots.get(&ifindex).copied();
                let is_resolved = next_hop.mac.is_some();
                let outcome = self.cross::<V>(slot(from.index), slot(way.target), is_resolved);
                let outcome = outcome.and(slot(from.index).map_or(Ok(()), |from| {
                    passage::through_stack(self.maps, from, way, self.destination)
                }));
                let hashing = slot(from.index).map(|it| it.get(V::POLICY).hashing);
                let family = Family::of(self.destination);
                let is_kept = (self.firewall).leaves_to_linux(family, from.index, way.target);
                let outcome = match outcome {
                    Ok(()) | Err(Reason::Unresolved) if is_kept => Err(Reason::Firewall),
                    Ok(()) | Err(Reason::Unresolved)
                        if hop.kind == HopKind::MULTIPATH
                            && (is_out_of_reach
                                || hashing == Some(Hashing::UNKNOWN)
                                || self.circumstances.is_some_and(|it| it.mark != 0)) =>
                    {
                        Err(Reason::Multipath)
                    }
                    other => other,
                };
                crossings.push((&from.name, &next_hop.interface, outcome));
            }
        }
        let outcomes = crossings.iter().map(|crossing| crossing.2);
        if let Some(reason) = all_refused(outcomes) {
            lookup.to_linux = Some(reason.name().to_owned());
            return;
        }
        lookup.except_from = refused_by_name(crossings.iter().map(|&(from, _, it)| (from, it)));
        lookup.except_towards = refused_by_name(crossings.iter().map(|&(_, to, it)| (to, it)));
    }

    /// The way out counts only on a router with one arm.
    fn entrances(&self, ways: &[Hop]) -> Vec<&Link> {
        let (ways_out, others): (Vec<_>, Vec<_>) = (self.entrances.iter().copied())
            .partition(|it| ways.iter().any(|way| way.target == it.index));
        if others.is_empty() { ways_out } else { others }
    }

    /// The steps of `forward` that depend on the interfaces, in their order.
    fn cross<V: Ip>(
        &self,
        from: Option<&Shared<Interface>>,
        to: Option<&Shared<Interface>>,
        is_resolved: bool,
    ) -> Result<(), Reason> {
        let from = from.ok_or(Reason::UnknownInterface)?;
        let (ingress, policy) = (Gate::of(self.maps, from), from.get(V::POLICY));
        ingress.admits()?;
        policy.allows_ingress()?;
        let to = to.ok_or(Reason::EgressNotServed)?;
        if std::ptr::eq(from, to) && policy.sends_redirects() {
            return Err(Reason::SameInterface);
        }
        to.get(V::POLICY).allows_egress()?;
        // Ahead of its turn, since it lasts, and the neighbour is resolved by the first packet.
        ingress.leads_to(Gate::of(self.maps, to))?;
        is_resolved.then_some(()).ok_or(Reason::Unresolved)
    }

    fn next_hop(&self, way: &Hop) -> NextHop {
        let (gateway, mac) = if way.kind == HopKind::GATEWAY {
            let slot = &self.maps.next_hops()[usize::from(way.gateway.slot)];
            let link = slot.get(Adjacency::LINK);
            (
                assigned(slot).map(|key| key.address),
                link.is_resolved().then_some(link.mac),
            )
        } else {
            let key = NeighborKey {
                ifindex: way.target,
                address: self.destination,
            };
            (
                None,
                self.state
                    .neighbors
                    .get(&key)
                    .and_then(|neighbor| neighbor.mac),
            )
        };
        // A snapshot holds shares of the flows, rounded. The weights behind them read better.
        let routes = (self.routing.route.iter())
            .flat_map(|(table, prefix)| self.state.table_of(prefix).routes_in(*table, prefix));
        let mut hops = routes.flat_map(|route| self.state.next_hops(route).into_owned());
        let weight = hops.find(|hop| (hop.ifindex, hop.gateway) == (way.target, gateway));
        NextHop {
            interface: self.state.link_name(way.target),
            gateway,
            weight: weight.map_or(1, |hop| hop.weight),
            mac: mac.map(mac_text),
        }
    }
}

/// The reason, if every one of several ways has one. What holds for all traffic to a destination
/// says more than what holds for one entrance, and so comes first.
fn all_refused(ways: impl Iterator<Item = Result<(), Reason>>) -> Option<Reason> {
    let reasons = ways.map(Result::err).collect::<Option<Vec<_>>>()?;
    (reasons.into_iter())
        .min_by_key(|it| matches!(it, Reason::UnknownInterface | Reason::SameInterface))
}

/// The names of which every outcome is a refusal.
fn refused_by_name<'a>(
    outcomes: impl Iterator<Item = (&'a String, Result<(), Reason>)>,
) -> BTreeMap<String, String> {
    let mut by_name = BTreeMap::<_, Vec<_>>::new();
    for (name, outcome) in outcomes {
        by_name.entry(name).or_default().push(outcome);
    }
    let refused = |(name, outcomes): (&String, Vec<_>)| {
        Some((
            name.clone(),
            all_refused(outcomes.into_iter())?.name().to_owned(),
        ))
    };
    by_name.into_iter().filter_map(refused).collect()
}
