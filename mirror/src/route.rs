//! A kernel route, read straight from its netlink message.
//!
//! `netlink-packet-route` takes nearly four times the instructions for a plain route, and the steady
//! comparison reads a full table over and over.

use std::hash::{DefaultHasher, Hasher};
use std::net::IpAddr;

use ipnet::IpNet;
use linux::netlink::route::route::{RouteFlags, RouteHeader, RouteNextHopFlags};
use linux::netlink::{Attribute, Attributes, Message};

use crate::{Protocol, TableId};
use linux::Family;

const RTA_NH_ID: u16 = 30;
const RTAX_MTU: u16 = 2;
/// Where `rta_expires` lies in `struct rta_cacheinfo`.
const EXPIRES: std::ops::Range<usize> = 8..12;

/// A route and where it belongs.
#[derive(Clone, Debug)]
pub struct Entry {
    pub table: TableId,
    pub prefix: IpNet,
    pub route: Route,
}

/// A route without its prefix, so that many prefixes can share it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Route {
    /// An `RTN_*` value.
    pub kind: u8,
    pub protocol: Protocol,
    pub metric: u32,
    pub tos: u8,
    /// The sources for which an IPv6 route holds.
    pub source: Option<IpNet>,
    pub preferred_source: Option<IpAddr>,
    pub mtu: Option<u32>,
    pub expires: bool,
    /// The nexthop object that stands in place of `next_hops`.
    pub object: Option<u32>,
    pub next_hops: Vec<NextHop>,
    /// A digest of the rest, which forwarding ignores but which tells two IPv4 routes apart.
    pub rest: u64,
    /// A notification may have meant another route of its prefix, which is being read again.
    pub unsure: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct NextHop {
    pub ifindex: u32,
    pub gateway: Option<IpAddr>,
    pub weight: u16,
    pub encapsulates: bool,
    pub dead: bool,
}

impl NextHop {
    pub fn same_way(&self, other: &Self) -> bool {
        (self.ifindex, self.gateway, self.encapsulates)
            == (other.ifindex, other.gateway, other.encapsulates)
    }

    fn read(&mut self, attribute: Attribute<'_>, rest: &mut Rest) {
        match attribute.kind {
            libc::RTA_OIF => self.ifindex = attribute.u32().unwrap_or(0),
            libc::RTA_GATEWAY => self.gateway = attribute.address(),
            libc::RTA_VIA => {
                let value = attribute.value.get(2..).unwrap_or_default();
                self.gateway = Attribute { value, ..attribute }.address();
            }
            libc::RTA_ENCAP | libc::RTA_ENCAP_TYPE => {
                self.encapsulates = true;
                rest.add(attribute.value);
            }
            libc::RTA_FLOW => rest.add(attribute.value),
            _ => {}
        }
    }

    fn flagged(flags: u8, rest: &mut Rest) -> Self {
        let flags = RouteNextHopFlags::from_bits_retain(flags);
        if flags.contains(RouteNextHopFlags::Onlink) {
            rest.add(&[RouteNextHopFlags::Onlink.bits()]);
        }
        Self {
            weight: 1,
            dead: flags.contains(RouteNextHopFlags::Dead),
            ..Self::default()
        }
    }
}

/// Accumulates [`Route::rest`], at no cost for the usual route, which has nothing more.
#[derive(Default)]
struct Rest(u64);

impl Rest {
    fn add(&mut self, bytes: &[u8]) {
        let mut hasher = DefaultHasher::new();
        hasher.write_u64(self.0);
        hasher.write(bytes);
        self.0 = hasher.finish();
    }
}

impl Entry {
    /// Gives `None` for other families, and for cached exceptions.
    pub fn parse(message: Message<'_>) -> Option<Self> {
        let header = RouteHeader::parse(message.payload).ok()?;
        let family = Family::from_header(header.address_family)?;
        if header.flags.contains(RouteFlags::Cloned) {
            return None;
        }
        let mut table = TableId(header.table.into());
        let mut route = Route {
            kind: header.kind.into(),
            protocol: Protocol(header.protocol.into()),
            metric: 0,
            tos: header.tos,
            source: None,
            preferred_source: None,
            mtu: None,
            expires: false,
            object: None,
            next_hops: Vec::new(),
            rest: 0,
            unsure: false,
        };
        let mut rest = Rest(u8::from(header.scope).into());
        let mut only_hop = NextHop::flagged(header.flags.bits() as u8, &mut rest);
        let mut destination = family.unspecified();
        for attribute in message.after(&header) {
            match attribute.kind {
                libc::RTA_DST => destination = attribute.address()?,
                libc::RTA_SRC => {
                    route.source =
                        IpNet::new(attribute.address()?, header.source_prefix_length).ok()
                }
                libc::RTA_TABLE => table = TableId(attribute.u32()?),
                libc::RTA_PRIORITY => route.metric = attribute.u32()?,
                libc::RTA_PREFSRC => route.preferred_source = attribute.address(),
                libc::RTA_MULTIPATH => route.next_hops = multipath(attribute.value, &mut rest),
                libc::RTA_CACHEINFO => route.expires = attribute.value.get(EXPIRES)? != [0; 4],
                libc::RTA_METRICS => {
                    route.mtu = attribute.nested().get(RTAX_MTU).and_then(Attribute::u32);
                    rest.add(attribute.value);
                }
                RTA_NH_ID => route.object = attribute.u32(),
                _ => only_hop.read(attribute, &mut rest),
            }
        }
        if route.object.is_some() {
            // The next hops given with it are a courtesy, and change along with the object.
            route.next_hops = Vec::new();
        } else {
            route.rest = rest.0;
            if route.next_hops.is_empty() && only_hop.ifindex != 0 {
                route.next_hops = vec![only_hop];
            }
        }
        let prefix = IpNet::new(destination, header.destination_prefix_length).ok()?;
        Some(Self {
            table,
            prefix,
            route,
        })
    }
}

/// Reads a run of `struct rtnexthop`, each followed by attributes.
fn multipath(mut bytes: &[u8], rest: &mut Rest) -> Vec<NextHop> {
    let mut hops = Vec::new();
    while let Some(&[l0, l1, flags, extra_weight, ifindex @ ..]) = bytes.first_chunk::<8>()
        && let len = usize::from(u16::from_ne_bytes([l0, l1]))
        && let Some(attributes) = bytes.get(8..len)
    {
        let mut hop = NextHop {
            ifindex: u32::from_ne_bytes(ifindex),
            weight: u16::from(extra_weight) + 1,
            ..NextHop::flagged(flags, rest)
        };
        Attributes(attributes).for_each(|attribute| hop.read(attribute, rest));
        hops.push(hop);
        bytes = bytes.get(len.next_multiple_of(4)..).unwrap_or_default();
    }
    hops
}

impl Route {
    /// Whether both compete for one place among their prefix's routes.
    pub fn ties_with(&self, other: &Self) -> bool {
        (self.metric, self.tos, self.source) == (other.metric, other.tos, other.source)
    }

    /// Whether it holds for only some of the packets to its prefix.
    pub fn is_selective(&self) -> bool {
        self.tos != 0 || self.source.is_some()
    }

    /// The name that `ip route` gives its type.
    pub fn kind_name(&self) -> &'static str {
        const NAMES: [&str; 10] = [
            "none",
            "unicast",
            "local",
            "broadcast",
            "anycast",
            "multicast",
            "blackhole",
            "unreachable",
            "prohibit",
            "throw",
        ];
        NAMES
            .get(usize::from(self.kind))
            .copied()
            .unwrap_or("other")
    }
}
