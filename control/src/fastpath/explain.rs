//! Puts hops into words, for `route get` and for bpftool.

use std::net::IpAddr;

use dataplane::Maps;
use forward::layout::{Adjacency, Hop, HopKind, Interface, ListedRoute, Policy, text};
use forward::{Ip, Ipv4, Ipv6, Reason, WideAddress};
use ipnet::IpNet;

use super::adjacencies::tenant;
use super::hops::ways_out;
use crate::kernel::listing::mac_text;
use crate::kernel::mirror::{NeighborKey, State};
use crate::kernel::report::{Lookup, NextHop};

/// The entry of `rw_routes_v4` or `rw_routes_v6` for the prefixes with this leaf.
pub fn listed(maps: &Maps, state: &State, hops: &[Hop], leaf: u16) -> Option<ListedRoute> {
    let (hop, ways) = (hops.get(usize::from(leaf))?, ways_out(hops, leaf));
    let action = match hop.kind {
        HopKind::GATEWAY => "gateway",
        HopKind::CONNECTED => "connected",
        HopKind::MULTIPATH => "multipath",
        _ => Reason::from_stored(hop.detail).name(),
    };
    let first = ways.first();
    let gateway = first.filter(|way| way.kind == HopKind::GATEWAY);
    let gateway = gateway.and_then(|way| tenant(&maps.next_hops()[usize::from(way.gateway.slot)]));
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
    destination: IpAddr,
    prefix: Option<IpNet>,
) -> Option<Lookup> {
    let question = Question {
        maps,
        state,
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
        let interfaces = self.maps.interfaces();
        let served = interfaces
            .iter()
            .filter(|slot| slot.get(Interface::IFINDEX) != 0);
        let arrivals = served
            .map(|slot| slot.get(V::POLICY))
            .map(Policy::allows_ingress);
        let departures = ways.iter().zip(&next_hops).map(|(way, next_hop)| {
            interfaces[usize::from(way.interface)]
                .get(V::POLICY)
                .allows_egress()?;
            next_hop.mac.as_ref().map(drop).ok_or(Reason::Unresolved)
        });
        let to_linux = to_linux
            .or_else(|| all_refused(arrivals))
            .or_else(|| all_refused(departures));
        Some(Lookup {
            destination: self.destination,
            prefix: self.prefix,
            to_linux: to_linux.map(|reason| reason.name().to_owned()),
            mtu: ways.first().and_then(own_mtu),
            next_hops,
        })
    }

    fn next_hop(&self, way: &Hop) -> NextHop {
        let (gateway, mac) = if way.kind == HopKind::GATEWAY {
            let slot = &self.maps.next_hops()[usize::from(way.gateway.slot)];
            let link = slot.get(Adjacency::LINK);
            (
                tenant(slot).map(|key| key.address),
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

/// The first reason, if every one of several ways has one.
fn all_refused(ways: impl Iterator<Item = Result<(), Reason>>) -> Option<Reason> {
    ways.map(Result::err)
        .collect::<Option<Vec<_>>>()?
        .first()
        .copied()
}
