//! One way to number networks: network N is `10.0.N.0/24` and `fd00:N::/64`, in decimal digits.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use anyhow::Result;
use ipnet::IpNet;

use crate::{End, Node, Port, Veth};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    V4,
    V6,
}

impl Family {
    pub const BOTH: [Self; 2] = [Self::V4, Self::V6];

    pub fn of(address: IpAddr) -> Self {
        if address.is_ipv4() {
            Self::V4
        } else {
            Self::V6
        }
    }

    /// `10.0.NETWORK.HOST` or `fd00:NETWORK::HOST`.
    pub fn address(self, network: u8, host: u8) -> IpAddr {
        let digits =
            |n: u8| u16::from(n / 100) << 8 | u16::from(n / 10 % 10) << 4 | u16::from(n % 10);
        match self {
            Self::V4 => Ipv4Addr::new(10, 0, network, host).into(),
            Self::V6 => Ipv6Addr::new(0xfd00, digits(network), 0, 0, 0, 0, 0, digits(host)).into(),
        }
    }

    /// The same with its prefix length, for [`Port::add_address`].
    pub fn on_link(self, network: u8, host: u8) -> IpNet {
        IpNet::new_assert(
            self.address(network, host),
            if self == Self::V4 { 24 } else { 64 },
        )
    }

    pub fn network(self, network: u8) -> IpNet {
        self.on_link(network, 0)
    }

    /// Up to 131,072 prefixes, in order, from 10.128.0.0/9 or fd80::/12.
    pub fn many_prefixes(self, count: u32) -> Vec<IpNet> {
        let prefix = |n: u32| match self {
            Self::V4 => IpNet::new_assert(Ipv4Addr::from(0x0a80_0000 | n << 6).into(), 26),
            Self::V6 => IpNet::new_assert(
                Ipv6Addr::from(0xfd80 << 112 | u128::from(n) << 80).into(),
                48,
            ),
        };
        assert!(count <= 1 << 17, "{count} prefixes do not fit");
        (0..count).map(prefix).collect()
    }

    /// The prefix of a default route.
    pub fn everything(self) -> IpNet {
        IpNet::new_assert(self.address(0, 0), 0).trunc()
    }
}

impl fmt::Display for Family {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.pad(if *self == Self::V4 { "IPv4" } else { "IPv6" })
    }
}

/// Links two nodes as hosts 1 and 2 of a network, in both families.
pub fn join(network: u8, first: End, second: End) -> Result<(Port, Port)> {
    Veth::default().join(network, first, second)
}

/// Joins a router, as host 1, and the `eth0` of `host`, as host 2 with default routes.
pub fn attach_host(network: u8, router: End, host: &Node) -> Result<(Port, Port)> {
    Veth::default().attach_host(network, router, host)
}

impl Veth {
    /// As [`join`].
    pub fn join(self, network: u8, first: End, second: End) -> Result<(Port, Port)> {
        let ports = self.link(first, second)?;
        for family in Family::BOTH {
            ports.0.add_address(family.on_link(network, 1))?;
            ports.1.add_address(family.on_link(network, 2))?;
        }
        Ok(ports)
    }

    /// As [`attach_host`].
    pub fn attach_host(self, network: u8, router: End, host: &Node) -> Result<(Port, Port)> {
        let ports = self.join(network, router, (host, "eth0"))?;
        for family in Family::BOTH {
            host.add_route(family.everything(), family.address(network, 1))?;
        }
        Ok(ports)
    }
}
