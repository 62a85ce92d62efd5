//! One of the kernel's tables in pages, for the status API.

use ipnet::IpNet;
use linux::netlink::mac_text;

use super::report::{self, RouteFilter, RoutePage};
use linux::Family;
use mirror::Protocol;
use mirror::{NeighborKey, NextHop, Route, State, TableId};

/// A page ends at whichever limit comes first, so that it delays other work by a millisecond or so.
const ROUTES_PER_PAGE: usize = 1000;
const PREFIXES_PER_PAGE: usize = 20_000;

/// The routes of the prefixes that follow `after`.
pub fn page(state: &State, id: TableId, filter: &RouteFilter, after: Option<IpNet>) -> RoutePage {
    let protocol = filter.protocol.as_deref().map(Protocol::named);
    let on_interface = |name: &String, route: &Route| {
        let named = |hop: &NextHop| {
            state
                .link(hop.ifindex)
                .is_some_and(|link| link.name == *name)
        };
        state.next_hops(route).iter().any(named)
    };
    let selected = |route: &&Route| {
        (id == TableId::MAIN || !is_for_this_machine(route))
            && protocol.is_none_or(|protocol| protocol == Some(route.protocol))
            && filter
                .interface
                .as_ref()
                .is_none_or(|name| on_interface(name, route))
    };
    let within = filter.prefix.map(|prefix| prefix.trunc());
    let start = after.max(within).unwrap_or_default();
    let entries = Family::BOTH.into_iter().flat_map(|family| {
        let table = &state.tables[family];
        let entries = table.get(id).iter_from(&start, after != Some(start));
        entries.map(|(prefix, &id)| (prefix, table.pool().get(id)))
    });
    let inside = |(prefix, _): &(IpNet, _)| within.is_none_or(|within| within.contains(prefix));
    let mut page = RoutePage::default();
    for (seen, (prefix, routes)) in entries.take_while(inside).enumerate() {
        page.routes
            .extend(routes.iter().filter(selected).map(|route| {
                report::Route {
                    prefix,
                    kind: route.kind_name().to_owned(),
                    protocol: route.protocol.to_string(),
                    metric: route.metric,
                    next_hops: state
                        .next_hops(route)
                        .iter()
                        .map(|hop| next_hop(state, hop))
                        .collect(),
                }
            }));
        if page.routes.len() >= ROUTES_PER_PAGE || seen >= PREFIXES_PER_PAGE {
            page.next = Some(prefix);
            break;
        }
    }
    page
}

/// What a VRF's table holds in place of the table `local`, and `ip route show vrf` leaves out too.
fn is_for_this_machine(route: &Route) -> bool {
    use libc::{RTN_ANYCAST, RTN_BROADCAST, RTN_LOCAL, RTN_MULTICAST};
    route.protocol == Protocol::KERNEL
        && matches!(
            route.kind,
            RTN_LOCAL | RTN_BROADCAST | RTN_ANYCAST | RTN_MULTICAST
        )
}

fn next_hop(state: &State, hop: &NextHop) -> report::NextHop {
    let key = hop.gateway.map(|address| NeighborKey {
        ifindex: hop.ifindex,
        address,
    });
    report::NextHop {
        interface: state.link_name(hop.ifindex),
        gateway: hop.gateway,
        weight: hop.weight,
        mac: key
            .and_then(|key| state.neighbors.get(&key)?.mac)
            .map(mac_text),
    }
}
