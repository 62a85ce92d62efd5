//! Short ways to fill in the messages of `netlink-packet-route`, which has no constructors.

use std::net::IpAddr;

use ipnet::IpNet;
use netlink_packet_route::RouteNetlinkMessage;
use netlink_packet_route::link::{LinkAttribute, LinkMessage};
use netlink_packet_route::neighbour::{NeighbourAttribute, NeighbourFlags, NeighbourMessage};
use netlink_packet_route::route::{RouteAttribute, RouteHeader, RouteMessage, RouteScope};

use crate::Family;

/// With index 0, the kernel finds the link by its name among the attributes.
pub fn link(index: u32, attributes: impl IntoIterator<Item = LinkAttribute>) -> LinkMessage {
    let mut link = LinkMessage::default();
    link.header.index = index;
    link.attributes.extend(attributes);
    link
}

pub fn neighbor(ifindex: u32, address: IpAddr) -> NeighbourMessage {
    let mut neighbor = NeighbourMessage::default();
    neighbor.header.family = Family::of(address).into();
    neighbor.header.ifindex = ifindex;
    (neighbor.attributes).push(NeighbourAttribute::Destination(address.into()));
    neighbor
}

/// Has Linux resolve or check a neighbour as if a packet were waiting for it. This also clears the
/// entry's `permanent`, `managed` and `extern_learn`.
pub fn mark_as_used(ifindex: u32, address: IpAddr) -> RouteNetlinkMessage {
    let mut neighbor = neighbor(ifindex, address);
    neighbor.header.flags = NeighbourFlags::Use;
    RouteNetlinkMessage::NewNeighbour(neighbor)
}

/// A route of the main table, of no type or protocol as yet.
pub fn route(prefix: IpNet, attributes: impl IntoIterator<Item = RouteAttribute>) -> RouteMessage {
    let mut route = RouteMessage::default();
    route.header.address_family = Family::of(prefix.addr()).into();
    route.header.destination_prefix_length = prefix.prefix_len();
    route.header.table = RouteHeader::RT_TABLE_MAIN;
    (route.attributes).push(RouteAttribute::Destination(prefix.network().into()));
    route.attributes.extend(attributes);
    route
}

/// Names a route's table by an attribute, since the header has room only for numbers up to 255.
pub fn in_table(mut route: RouteMessage, table: u32) -> RouteMessage {
    route.header.table = RouteHeader::RT_TABLE_UNSPEC;
    route.attributes.push(RouteAttribute::Table(table));
    route
}

/// Deletes the first route that matches, whatever its scope.
pub fn delete_route(mut route: RouteMessage) -> RouteNetlinkMessage {
    route.header.scope = RouteScope::NoWhere;
    RouteNetlinkMessage::DelRoute(route)
}

/// Asks for a family's routes. The kernel obeys `filter` after [`super::Socket::filter_dumps`].
pub fn dump_routes(family: Family, filter: impl FnOnce(&mut RouteHeader)) -> RouteNetlinkMessage {
    let mut routes = RouteMessage::default();
    routes.header.address_family = family.into();
    filter(&mut routes.header);
    RouteNetlinkMessage::GetRoute(routes)
}
