//! A node's main routing table.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use anyhow::{Context, Result};
use ipnet::IpNet;
use linux::netlink::packet::{NLM_F_CREATE, NLM_F_REPLACE};
use linux::netlink::{Attribute, Attributes, Message, Raw, Socket};

use crate::{Node, wait_for, wait_until};

const HEADER_LENGTH: usize = 12;
const NEXT_HOP_HEADER_LENGTH: usize = 8;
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
        self.batch(routes.into_iter().map(|(prefix, gateway)| {
            let route = request(
                libc::RTM_NEWROUTE,
                prefix,
                libc::RTPROT_STATIC,
                libc::RT_SCOPE_UNIVERSE,
                libc::RTN_UNICAST,
            );
            (route.address(libc::RTA_GATEWAY, gateway), SET)
        }))
    }

    /// Deletes the first route to a prefix, whoever made it.
    pub fn delete_route(&self, prefix: impl ToString) -> Result<()> {
        self.delete_routes([parse_prefix(prefix)?])
    }

    pub fn delete_routes(&self, prefixes: impl IntoIterator<Item = IpNet>) -> Result<()> {
        let delete = |prefix| {
            request(
                libc::RTM_DELROUTE,
                prefix,
                0,
                libc::RT_SCOPE_NOWHERE,
                libc::RTN_UNSPEC,
            )
        };
        self.batch(prefixes.into_iter().map(|prefix| (delete(prefix), 0)))
    }

    /// Makes every address of a prefix the node's own, except where it has a longer route.
    pub fn own(&self, prefix: impl ToString) -> Result<()> {
        let route = request(
            libc::RTM_NEWROUTE,
            parse_prefix(prefix)?,
            libc::RTPROT_BOOT,
            libc::RT_SCOPE_HOST,
            libc::RTN_LOCAL,
        );
        self.batch([(route.u32(libc::RTA_OIF, LOOPBACK_INDEX), SET)])
    }

    /// Both families.
    pub fn routes(&self) -> Result<Vec<Route>> {
        Ok(self.netlink()?.dump(
            &Raw::new(libc::RTM_GETROUTE, &[0; HEADER_LENGTH]),
            Route::parse,
        )?)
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

    fn batch(&self, requests: impl IntoIterator<Item = (Raw, u16)>) -> Result<()> {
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
        let mut routes = Vec::new();
        let deleted =
            |message: Message| Route::parse(message).filter(|_| message.kind == libc::RTM_DELROUTE);
        while self.0.receive(|message| routes.extend(deleted(message)))? {}
        Ok(routes)
    }
}

impl Route {
    /// Reads a dumped route or a notification, if it is of the main table.
    pub fn parse(message: Message) -> Option<Self> {
        let &[family, length, _, _, libc::RT_TABLE_MAIN, protocol] =
            message.payload.first_chunk()?
        else {
            return None;
        };
        let anywhere = match i32::from(family) {
            libc::AF_INET => IpAddr::from(Ipv4Addr::UNSPECIFIED),
            libc::AF_INET6 => IpAddr::from(Ipv6Addr::UNSPECIFIED),
            _ => return None,
        };
        let attributes = message.attributes(HEADER_LENGTH);
        let destination = attributes.get(libc::RTA_DST).and_then(Attribute::address);
        let gateway_in = |attributes: &Attributes| attributes.get(libc::RTA_GATEWAY)?.address();
        let mut gateways = Vec::from_iter(gateway_in(&attributes));
        let mut hops = attributes
            .get(libc::RTA_MULTIPATH)
            .map_or(&[][..], |hops| hops.value);
        while let Some(&length) = hops.first_chunk() {
            let (hop, rest) = hops.split_at_checked(u16::from_ne_bytes(length).into())?;
            gateways.extend(gateway_in(&Attributes(hop.get(NEXT_HOP_HEADER_LENGTH..)?)));
            hops = rest;
        }
        Some(Self {
            prefix: IpNet::new(destination.unwrap_or(anywhere), length).ok()?,
            protocol,
            metric: attributes
                .get(libc::RTA_PRIORITY)
                .and_then(Attribute::u32)
                .unwrap_or(0),
            gateways,
        })
    }
}

pub(crate) fn family_of(prefix: IpNet) -> u8 {
    (if prefix.addr().is_ipv4() {
        libc::AF_INET
    } else {
        libc::AF_INET6
    }) as u8
}

fn parse_prefix(prefix: impl ToString) -> Result<IpNet> {
    let text = prefix.to_string();
    text.parse()
        .with_context(|| format!("{text} is not a prefix"))
}

fn request(message: u16, prefix: IpNet, protocol: u8, scope: u8, kind: u8) -> Raw {
    let (family, length, table) = (family_of(prefix), prefix.prefix_len(), libc::RT_TABLE_MAIN);
    let header: [u8; HEADER_LENGTH] = [
        family, length, 0, 0, table, protocol, scope, kind, 0, 0, 0, 0,
    ];
    Raw::new(message, &header).address(libc::RTA_DST, prefix.network())
}
