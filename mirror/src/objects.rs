//! Addresses, neighbours and nexthop objects, read from their netlink messages.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;
use linux::netlink::route::address::{AddressAttribute, AddressHeader, AddressHeaderFlags};
use linux::netlink::route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourHeader,
};
use linux::netlink::{Attribute, Message};

use crate::route::NextHop;
use crate::{Address, Interface};
use linux::Family;

// `netlink-packet-route` has no types for nexthop objects. These are from `linux/nexthop.h`.
pub const NEXTHOP_HEADER_LEN: usize = 8;
const NHA_ID: u16 = 1;
const NHA_GROUP: u16 = 2;
const NHA_OIF: u16 = 5;
const NHA_GATEWAY: u16 = 6;
const NHA_ENCAP_TYPE: u16 = 7;

/// An address on a link.
#[derive(Clone, Copy)]
pub struct Assignment {
    pub ifindex: u32,
    pub address: Address,
    /// Duplicate address detection has not passed.
    pub tentative: bool,
    pub expires: bool,
}

impl Assignment {
    pub fn parse(message: Message<'_>) -> Option<Self> {
        let header = AddressHeader::parse(message.payload).ok()?;
        Family::from_header(header.family)?;
        let (mut remote, mut local) = (None, None);
        for attribute in message.after(&header).decode().flatten() {
            match attribute {
                AddressAttribute::Address(address) => remote = Some(address),
                AddressAttribute::Local(address) => local = Some(address),
                _ => {}
            }
        }
        let remote = remote?;
        let local = local.unwrap_or(remote);
        let has = |flags| header.flags.intersects(flags);
        Some(Self {
            ifindex: header.index,
            address: Address {
                local,
                network: IpNet::new(remote, header.prefix_len).ok()?.trunc(),
                host_only: u8::from(header.scope) >= libc::RT_SCOPE_HOST,
                peer: Some(remote).filter(|&remote| remote != local),
                secondary: has(AddressHeaderFlags::Secondary),
            },
            tentative: has(AddressHeaderFlags::Tentative | AddressHeaderFlags::Dadfailed),
            expires: !has(AddressHeaderFlags::Permanent),
        })
    }

    /// Adds it to its interface, or takes it away.
    pub fn apply(self, interfaces: &mut BTreeMap<u32, Interface>, present: bool) {
        let address = self.address;
        let Some(Interface { addresses, .. }) = interfaces.get_mut(&self.ifindex) else {
            return;
        };
        let place = addresses.iter().position(|old| {
            // IPv4 can hold one address with several masks or peers; IPv6 cannot.
            old.local == address.local && (old.local.is_ipv6() || old.network == address.network)
        });
        match (place, present && !self.tentative) {
            (Some(place), true) => addresses[place] = address,
            (Some(place), false) => _ = addresses.remove(place),
            (None, true) => addresses.push(address),
            (None, false) => {}
        }
        addresses.sort_by_key(|address| address.secondary);
    }
}

/// Names a neighbour.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct NeighborKey {
    pub ifindex: u32,
    pub address: IpAddr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Neighbor {
    /// The address to which Linux would send now.
    pub mac: Option<[u8; 6]>,
    /// Linux will check it at the next use, or else forget it.
    pub stale: bool,
    /// It is static or another program's, and marking it as used would take that away.
    pub is_fixed: bool,
}

impl Neighbor {
    /// Gives `None` for proxy entries, multicast groups and a bridge's stations.
    pub fn parse(message: Message<'_>) -> Option<(NeighborKey, Self)> {
        const FIXED: u16 = libc::NUD_PERMANENT | libc::NUD_NOARP;
        const LEARNED: u16 =
            libc::NUD_REACHABLE | libc::NUD_STALE | libc::NUD_DELAY | libc::NUD_PROBE;
        let header = NeighbourHeader::parse(message.payload).ok()?;
        Family::from_header(header.family)?;
        let (mut address, mut mac) = (None, None);
        let mut is_fixed = header.flags.contains(NeighbourFlags::ExtLearned);
        for attribute in message.after(&header).decode_with(header.family).flatten() {
            match attribute {
                NeighbourAttribute::Destination(NeighbourAddress::Inet(it)) => {
                    address = Some(IpAddr::V4(it))
                }
                NeighbourAttribute::Destination(NeighbourAddress::Inet6(it)) => {
                    address = Some(IpAddr::V6(it))
                }
                NeighbourAttribute::LinkLayerAddress(bytes) => mac = bytes.try_into().ok(),
                NeighbourAttribute::ExtFlags(flags) => is_fixed |= !flags.is_empty(),
                _ => {}
            }
        }
        // In the maps an IPv4-mapped neighbour would pass for the IPv4 one.
        let address = address.filter(|it| !it.is_multicast() && *it == it.to_canonical())?;
        let (ifindex, state) = (header.ifindex, u16::from(header.state));
        let neighbor = Self {
            mac: mac.filter(|_| state & (FIXED | LEARNED) != 0),
            stale: state & libc::NUD_STALE != 0,
            is_fixed: is_fixed || state & FIXED != 0,
        };
        (!header.flags.contains(NeighbourFlags::Proxy))
            .then_some((NeighborKey { ifindex, address }, neighbor))
    }
}

/// What `ip nexthop` makes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Object {
    Single(NextHop),
    /// Ids with their weights.
    Group(Vec<(u32, u16)>),
    /// A blackhole, or an entry for a bridge.
    Nowhere,
}

impl Object {
    pub fn parse(message: Message<'_>) -> Option<(u32, Self)> {
        let attributes = message.attributes(NEXTHOP_HEADER_LEN);
        let object = if let Some(group) = attributes.get(NHA_GROUP) {
            let member = |&[id @ .., low, high, _, _]: &[u8; 8]| {
                (
                    u32::from_ne_bytes(id),
                    u16::from_le_bytes([low, high]).saturating_add(1),
                )
            };
            Self::Group(group.value.as_chunks().0.iter().map(member).collect())
        } else if let Some(ifindex) = attributes.get(NHA_OIF) {
            Self::Single(NextHop {
                ifindex: ifindex.u32()?,
                gateway: attributes.get(NHA_GATEWAY).and_then(Attribute::address),
                weight: 1,
                encapsulates: attributes.get(NHA_ENCAP_TYPE).is_some(),
                dead: false,
            })
        } else {
            Self::Nowhere
        };
        Some((attributes.get(NHA_ID)?.u32()?, object))
    }
}
