//! Addresses, neighbours and nexthop objects, read from their netlink messages.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;
use linux::netlink::{Attribute, Message};

use crate::route::NextHop;
use crate::{Address, Interface};
use linux::Family;

/// The sizes of `struct ifaddrmsg`, `struct ndmsg` and `struct nhmsg`.
pub const ADDRESS_HEADER_LEN: usize = 8;
pub const NEIGHBOR_HEADER_LEN: usize = 12;
pub const NEXTHOP_HEADER_LEN: usize = 8;

const NDA_FLAGS_EXT: u16 = 15;
const NTF_EXT_LEARNED: u8 = 0x10;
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
        let &[family, length, flags, scope] = message.payload.first_chunk()?;
        Family::numbered(family)?;
        let attributes = message.attributes(ADDRESS_HEADER_LEN);
        let address = |kind| attributes.get(kind).and_then(Attribute::address);
        let remote = address(libc::IFA_ADDRESS)?;
        let local = address(libc::IFA_LOCAL).unwrap_or(remote);
        let has = |flag: u32| u32::from(flags) & flag != 0;
        Some(Self {
            ifindex: message.u32_at(4)?,
            address: Address {
                local,
                network: IpNet::new(remote, length).ok()?.trunc(),
                host_only: scope >= libc::RT_SCOPE_HOST,
                peer: Some(remote).filter(|&remote| remote != local),
                secondary: has(libc::IFA_F_SECONDARY),
            },
            tentative: has(libc::IFA_F_TENTATIVE | libc::IFA_F_DADFAILED),
            expires: !has(libc::IFA_F_PERMANENT),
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
    pub hands_off: bool,
}

impl Neighbor {
    /// Gives `None` for proxy entries, multicast groups and a bridge's stations.
    pub fn parse(message: Message<'_>) -> Option<(NeighborKey, Self)> {
        const FIXED: u16 = libc::NUD_PERMANENT | libc::NUD_NOARP;
        const LEARNED: u16 =
            libc::NUD_REACHABLE | libc::NUD_STALE | libc::NUD_DELAY | libc::NUD_PROBE;
        let &[family, .., s0, s1, flags, _] =
            message.payload.first_chunk::<NEIGHBOR_HEADER_LEN>()?;
        Family::numbered(family).filter(|_| flags & libc::NTF_PROXY == 0)?;
        let state = u16::from_ne_bytes([s0, s1]);
        let attributes = message.attributes(NEIGHBOR_HEADER_LEN);
        let address = attributes
            .get(libc::NDA_DST)?
            .address()
            .filter(|a| !a.is_multicast())?;
        // In the maps an IPv4-mapped neighbour would pass for the IPv4 one.
        if address != address.to_canonical() {
            return None;
        }
        let mac = attributes
            .get(libc::NDA_LLADDR)
            .and_then(|mac| mac.value.try_into().ok());
        let more_flags = attributes
            .get(NDA_FLAGS_EXT)
            .and_then(Attribute::u32)
            .unwrap_or(0);
        let neighbor = Self {
            mac: mac.filter(|_| state & (FIXED | LEARNED) != 0),
            stale: state & libc::NUD_STALE != 0,
            hands_off: state & FIXED != 0 || flags & NTF_EXT_LEARNED != 0 || more_flags != 0,
        };
        Some((
            NeighborKey {
                ifindex: message.u32_at(4)?,
                address,
            },
            neighbor,
        ))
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
