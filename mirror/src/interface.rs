//! A link with its addresses.

use std::net::IpAddr;

use ipnet::IpNet;
use linux::netlink::Link;

use crate::TableId;

/// A link with its usable addresses.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Interface {
    pub link: Link,
    /// Primary addresses first. Tentative and duplicate IPv6 addresses are left out.
    pub addresses: Vec<Address>,
}

/// A VRF device, which has the interfaces that belong to it routed by its table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Vrf<'a> {
    pub link: &'a Link,
    pub table: TableId,
}

impl<'a> Vrf<'a> {
    /// `None` for any other kind of link.
    pub fn of(link: &'a Link) -> Option<Self> {
        let table = link
            .vrf_table
            .filter(|_| link.kind.as_deref() == Some("vrf"));
        table.map(|table| Self {
            link,
            table: TableId(table),
        })
    }
}

/// One of the router's own addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Address {
    pub local: IpAddr,
    /// The network that it reaches, without host bits: the peer's, where there is a peer.
    pub network: IpNet,
    pub peer: Option<IpAddr>,
    /// A further IPv4 address in a subnet, or a temporary IPv6 address.
    pub secondary: bool,
    /// Of `scope host`: it is valid only inside this machine.
    pub host_only: bool,
}

impl Address {
    /// Whether it is the kind that IPv6 gives every link, in use or not.
    pub fn is_link_local(&self) -> bool {
        matches!(self.local, IpAddr::V6(own) if own.is_unicast_link_local())
    }
}
