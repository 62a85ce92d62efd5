//! What sets the two address families apart, beside their wire formats.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::RangeInclusive;

use ipnet::{IpNet, Ipv4Net, Ipv6Net};

use crate::{RIP_PORT, RIPNG_PORT};

pub const LINK_LOCAL: IpNet = IpNet::V6(Ipv6Net::new_assert(
    Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 0),
    10,
));

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    V4,
    V6,
}

impl Family {
    pub const BOTH: [Self; 2] = [Self::V4, Self::V6];

    pub fn of(address: IpAddr) -> Self {
        match address {
            IpAddr::V4(_) => Self::V4,
            IpAddr::V6(_) => Self::V6,
        }
    }

    pub fn port(self) -> u16 {
        match self {
            Self::V4 => RIP_PORT,
            Self::V6 => RIPNG_PORT,
        }
    }

    pub fn default_route(self) -> IpNet {
        match self {
            Self::V4 => Ipv4Net::default().into(),
            Self::V6 => Ipv6Net::default().into(),
        }
    }
}

/// Whether RIP may carry the prefix (RFC 2453 section 3.9.2, RFC 2080 section 2.4.2).
pub fn is_routable(prefix: IpNet) -> bool {
    // Short prefixes such as 0.0.0.0/1 begin in a special range but reach well beyond it.
    match prefix {
        IpNet::V4(prefix) => match prefix.addr().octets() {
            [0 | 127, ..] => prefix.prefix_len() < 8,
            // RFC 3927 section 2.7.
            [169, 254, ..] => prefix.prefix_len() < 16,
            [first, ..] => first < 224,
        },
        IpNet::V6(prefix) => {
            let address = prefix.addr();
            let special = address.is_multicast()
                || address.is_unicast_link_local()
                // The loopback address, and IPv4 addresses in IPv6's form.
                || (address.to_ipv4().is_some() && prefix.prefix_len() >= 96)
                || (address.is_unspecified() && prefix.prefix_len() >= 8);
            !special
        }
    }
}

/// Whether routers may meet on that IPv4 subnet, as they do on link-local ones in cloud tunnels.
pub fn can_hold_routers(network: IpNet) -> bool {
    is_routable(network) || matches!(network.addr(), IpAddr::V4(it) if it.is_link_local())
}

/// Whether a router on that network can have the address.
pub fn is_host_of(network: IpNet, address: IpAddr) -> bool {
    let reserved = address.is_ipv4()
        && network.prefix_len() < 31
        && (address == network.network() || address == network.broadcast());
    network.contains(&address) && !reserved
}

/// Where version 1 routers on the network listen.
pub fn broadcast_of(network: IpNet) -> IpAddr {
    if network.prefix_len() < 31 {
        network.broadcast()
    } else {
        Ipv4Addr::BROADCAST.into()
    }
}

/// The prefix and all inside it, which lie together in a sorted table.
pub fn inside(prefix: IpNet) -> RangeInclusive<IpNet> {
    prefix..=prefix.broadcast().into()
}
