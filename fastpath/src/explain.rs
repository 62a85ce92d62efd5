//! Puts hops into words, for `route get` and for bpftool.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;

use dataplane::Maps;
use forward::layout::{
    Adjacency, Hashing, Hop, HopKind, Interface, ListedRoute, Policy, Shared, text,
};
use forward::{Ip, Ipv4, Ipv6, Reason, WideAddress};
use ipnet::IpNet;
use linux::Family;
use linux::netlink::Link;

use crate::Settings;
use crate::adjacencies::assigned;
use crate::hops::ways_out;
use crate::netfilter::Firewall;
use crate::passage::{self, Gate};
use crate::report::{Lookup, NextHop};
use linux::netlink::mac_text;
use mirror::{NeighborKey, State};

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

/// What the live snapshot does with a destination. `prefix` is the longest match, which a snapshot does not record.
pub fn lookup(
    maps: &Maps,
    state: &State,
    settings: &Settings,
    firewall: &Firewall,
    destination: IpAddr,
    prefix: Option<IpNet>,
) -> Option<Lookup> {
    let question = Question {
        maps,
        state,
        settings,
        firewall,
        destination,
        prefix,
    };
    match destination {
        IpAddr::V4(address) => question.answer::<Ipv4>(address.to_bits()),
        IpAddr::V6(_) => question.answer::<Ipv6>(WideAddress::from(destination).0),
    }
}

struct Question<'a> {
    maps: &'a Maps,
    state: &'a State,
    settings: &'a Settings,
    firewall: &'a Firewall,
    destination: IpAddr,
    prefix: Option<IpNet>,
}

impl Question<'_> {
    fn answer<V: Ip>(&self, address: V::Address) -> Option<Lookup> {
        let live = self.maps.snapshot::<V>().ok()??;
        let snapshot = live.view();
        let hop = snapshot.hop(snapshot.lookup::<V>(address).into()).ok()?;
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
            prefix: self.prefix,
            to_linux: to_linux.map(|reason| reason.name().to_owned()),
            dropped: None,
            except_from: BTreeMap::new(),
            except_towards: BTreeMap::new(),
            firewall: self.firewall.verdicts(self.destination, &egresses),
            mtu: ways.first().and_then(own_mtu),
            next_hops,
        };
        self.add_crossings::<V>(&ways, hop.kind == HopKind::MULTIPATH, &mut lookup);
        if to_linux == Some(Reason::RejectRoute) && hop.is_blackhole() {
            self.add_drops::<V>(&mut lookup);
        }
        Some(lookup)
    }

    /// Follows a packet from each interface into a blackhole.
    fn add_drops<V: Ip>(&self, lookup: &mut Lookup) {
        let slots = HashMap::<_, _>::from_iter(passage::served(self.maps));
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
    fn add_crossings<V: Ip>(&self, ways: &[Hop], is_multipath: bool, lookup: &mut Lookup) {
        let slots = HashMap::<_, _>::from_iter(passage::served(self.maps));
        let mut crossings = Vec::new();
        for from in self.entrances(ways) {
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
                        if is_multipath && hashing == Some(Hashing::UNKNOWN) =>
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

    /// The configured interfaces that are up. The way out counts only on a router with one arm.
    fn entrances(&self, ways: &[Hop]) -> Vec<&Link> {
        let links = self.state.interfaces.values().map(|it| &it.link);
        let names = self.settings.interfaces_in(self.state);
        let (ways_out, others): (Vec<_>, Vec<_>) = links
            .filter(|it| it.is_up() && !it.is_loopback() && names.contains(&it.name))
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
        let routes = self
            .prefix
            .iter()
            .flat_map(|prefix| self.state.table_of(prefix).routes(prefix));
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
