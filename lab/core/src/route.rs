//! A node's main routing table.

use std::net::IpAddr;

use anyhow::{Context, Result};
use ipnet::IpNet;
use linux::Family;
use linux::netlink::packet::Parseable;
use linux::netlink::packet::{NLM_F_CREATE, NLM_F_REPLACE};
use linux::netlink::route::RouteNetlinkMessage::{self, GetRoute, NewRoute};
use linux::netlink::route::route::{
    RouteAddress, RouteAttribute, RouteHeader, RouteMessage, RouteProtocol, RouteScope, RouteType,
};
use linux::netlink::{Message, Socket, request};

use crate::{Node, wait_for, wait_until};

const LOOPBACK_INDEX: u32 = 1;
const SET: u16 = NLM_F_CREATE | NLM_F_REPLACE;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    pub prefix: IpNet,
    /// Such as 189 for RIP.
    pub protocol: u8,
    pub metric: u32,
    /// None for a connected network or a discard route.
    pub gateways: Vec<IpAddr>,
}

// Prefixes and addresses may be given as text or as values.
impl Node {
    /// Adds or replaces a route of protocol `static`.
    pub fn add_route(&self, prefix: impl ToString, gateway: impl ToString) -> Result<()> {
        self.add_routes([(parse_prefix(prefix)?, gateway.to_string().parse()?)])
    }

    /// The same for many routes at once.
    pub fn add_routes(&self, routes: impl IntoIterator<Item = (IpNet, IpAddr)>) -> Result<()> {
        self.batch(
            (routes.into_iter()).map(|(prefix, gateway)| Route::change(prefix, Some(gateway))),
        )
    }

    /// Deletes the first route to a prefix, whoever made it.
    pub fn delete_route(&self, prefix: impl ToString) -> Result<()> {
        self.delete_routes([parse_prefix(prefix)?])
    }

    pub fn delete_routes(&self, prefixes: impl IntoIterator<Item = IpNet>) -> Result<()> {
        self.batch(prefixes.into_iter().map(|it| Route::change(it, None)))
    }

    /// Makes every address of a prefix the node's own, except where it has a longer route.
    pub fn own(&self, prefix: impl ToString) -> Result<()> {
        let mut route =
            request::route(parse_prefix(prefix)?, [RouteAttribute::Oif(LOOPBACK_INDEX)]);
        route.header.protocol = RouteProtocol::Boot;
        route.header.scope = RouteScope::Host;
        route.header.kind = RouteType::Local;
        self.batch([(NewRoute(route), SET)])
    }

    /// Both families.
    pub fn routes(&self) -> Result<Vec<Route>> {
        Ok(self
            .netlink()?
            .dump(&GetRoute(RouteMessage::default()), Route::parse)?)
    }

    /// The best route to exactly this prefix.
    pub fn route(&self, prefix: impl ToString) -> Result<Option<Route>> {
        let prefix = parse_prefix(prefix)?;
        Ok(self
            .routes()?
            .into_iter()
            .filter(|route| route.prefix == prefix)
            .min_by_key(|route| route.metric))
    }

    pub fn wait_for_route(&self, prefix: impl ToString) -> Result<Route> {
        let prefix = parse_prefix(prefix)?;
        wait_for(&format!("{} has a route to {prefix}", self.name()), || {
            self.route(prefix)
        })
    }

    pub fn wait_for_no_route(&self, prefix: impl ToString) -> Result<()> {
        let prefix = parse_prefix(prefix)?;
        wait_until(&format!("{} has no route to {prefix}", self.name()), || {
            Ok(self.route(prefix)?.is_none())
        })
    }

    fn batch(&self, requests: impl IntoIterator<Item = (RouteNetlinkMessage, u16)>) -> Result<()> {
        let outcome: Result<(), _> = self.netlink()?.batch(requests)?.into_iter().collect();
        outcome.with_context(|| format!("cannot change a route in {}", self.name()))
    }
}

/// Notes the routes that are deleted in a node from now on.
pub struct Deletions(Socket);

impl Deletions {
    pub fn watch(node: &Node) -> Result<Self> {
        let socket = node.netlink()?;
        socket.subscribe(libc::RTNLGRP_IPV4_ROUTE)?;
        socket.subscribe(libc::RTNLGRP_IPV6_ROUTE)?;
        Ok(Self(socket))
    }

    /// Those since the last call.
    pub fn take(&mut self) -> Result<Vec<Route>> {
        self.take_with(Route::parse)
    }

    /// The same, and not only from the main table.
    pub fn take_from_every_table(&mut self) -> Result<Vec<Route>> {
        self.take_with(|message| Some(Route::parse_with_table(message)?.0))
    }

    fn take_with(&mut self, parse: fn(Message) -> Option<Route>) -> Result<Vec<Route>> {
        let mut routes = Vec::new();
        let deleted =
            |message: Message| parse(message).filter(|_| message.kind == libc::RTM_DELROUTE);
        while self.0.receive(|message| routes.extend(deleted(message)))? {}
        Ok(routes)
    }
}

impl Route {
    /// The request, with its flags, that sets a static route. Without a gateway it deletes one.
    pub fn change(prefix: IpNet, gateway: Option<IpAddr>) -> (RouteNetlinkMessage, u16) {
        let Some(gateway) = gateway else {
            return (request::delete_route(request::route(prefix, [])), 0);
        };
        let mut route = request::route(prefix, [RouteAttribute::Gateway(gateway.into())]);
        route.header.protocol = RouteProtocol::Static;
        route.header.kind = RouteType::Unicast;
        (NewRoute(route), SET)
    }

    /// Reads a dumped route or a notification, if it is of the main table.
    pub fn parse(message: Message) -> Option<Self> {
        let (route, table) = Self::parse_with_table(message)?;
        (table == RouteHeader::RT_TABLE_MAIN).then_some(route)
    }

    fn parse_with_table(message: Message) -> Option<(Self, u8)> {
        let RouteMessage {
            header, attributes, ..
        } = RouteMessage::parse(message.payload).ok()?;
        let mut destination = Family::from_header(header.address_family)?.unspecified();
        let (mut metric, mut gateways) = (0, Vec::from_iter(gateway_in(&attributes)));
        for attribute in &attributes {
            match attribute {
                RouteAttribute::Destination(address) => destination = ip_address(address)?,
                RouteAttribute::Priority(number) => metric = *number,
                RouteAttribute::MultiPath(hops) => {
                    gateways.extend(hops.iter().filter_map(|hop| gateway_in(&hop.attributes)))
                }
                _ => {}
            }
        }
        let route = Self {
            prefix: IpNet::new(destination, header.destination_prefix_length).ok()?,
            protocol: header.protocol.into(),
            metric,
            gateways,
        };
        Some((route, header.table))
    }
}

fn gateway_in(attributes: &[RouteAttribute]) -> Option<IpAddr> {
    attributes.iter().find_map(|attribute| match attribute {
        RouteAttribute::Gateway(address) => ip_address(address),
        _ => None,
    })
}

fn ip_address(address: &RouteAddress) -> Option<IpAddr> {
    match *address {
        RouteAddress::Inet(address) => Some(address.into()),
        RouteAddress::Inet6(address) => Some(address.into()),
        _ => None,
    }
}

fn parse_prefix(prefix: impl ToString) -> Result<IpNet> {
    let text = prefix.to_string();
    text.parse()
        .with_context(|| format!("{text} is not a prefix"))
}
