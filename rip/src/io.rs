//! What goes into the state machine and what comes out.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::Reason;

pub const RIP_PORT: u16 = 520;
pub const RIPNG_PORT: u16 = 521;
pub const RIP_GROUP: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 9);
pub const RIPNG_GROUP: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 9);

/// A reading of both clocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Now {
    /// `CLOCK_MONOTONIC`. It drives every timer, and saved state relies on its
    /// being the same clock in the next process.
    pub uptime: Duration,
    /// Seconds since 1970, for key lifetimes and the first sequence number. It may step.
    pub unix_time: u64,
}

/// A network interface as the kernel has it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Link {
    pub index: u32,
    pub name: String,
    /// Up, and with carrier.
    pub up: bool,
    pub mtu: u32,
    /// Without multicast, updates go to the peer of a point-to-point address.
    pub multicast: bool,
    /// Those that can be sent from, so no tentative ones. Primary addresses come first.
    pub addresses: Vec<Address>,
}

/// The links, by index, whose arriving packets of each family the kernel does not forward.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct DeadEnds {
    pub ipv4: Vec<u32>,
    pub ipv6: Vec<u32>,
    /// What the machine delivers to itself, besides the addresses of its links.
    pub delivered: Vec<IpNet>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address {
    pub local: IpAddr,
    /// What the address makes reachable: its subnet, or the peer's on a point-to-point link.
    pub network: IpNet,
}

impl Address {
    /// An IPv4 address with neither a subnet nor a peer.
    pub fn is_bare(self) -> bool {
        self.local.is_ipv4() && self.network == self.local.into()
    }
}

impl From<IpNet> for Address {
    /// An ordinary address such as 192.0.2.1/24.
    fn from(address: IpNet) -> Self {
        Self {
            local: address.addr(),
            network: address.trunc(),
        }
    }
}

/// A UDP datagram that arrived on the RIP or RIPng port.
#[derive(Clone, Copy, Debug)]
pub struct Datagram<'a> {
    pub interface: u32,
    pub source: SocketAddr,
    /// From the IP header.
    pub destination: IpAddr,
    /// In IPv4, the TTL.
    pub hop_limit: u8,
    pub payload: &'a [u8],
}

/// A UDP datagram to send from the RIP or RIPng port.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Transmit {
    pub interface: u32,
    pub source: IpAddr,
    pub destination: SocketAddr,
    /// It must go straight to its destination, whatever route the kernel has for that.
    pub on_link: bool,
    pub payload: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct NextHop {
    pub interface: u32,
    pub address: IpAddr,
}

/// A route from outside RIP.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Imported {
    /// As [`Redistribute::source`](crate::Redistribute::source) names it.
    pub source: Arc<str>,
    /// Where the kernel sends the prefix's traffic. An unspecified address stands for whoever is
    /// at the far end of a point-to-point link. A gateway's other addresses may follow.
    pub gateways: Vec<NextHop>,
    /// The kernel prefers RIP's route, so this one serves only while no neighbour offers any.
    pub floating: bool,
    /// In place of `floating`, for an offer whose filter states a kernel metric: this route yields
    /// to a lower one.
    pub kernel_metric: u32,
    /// It is a blackhole or the like.
    pub discards: bool,
}

/// What the kernel's FIB should hold for a prefix from now on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RouteChange {
    pub prefix: IpNet,
    /// Nothing: remove the route, if there is one.
    pub forwarding: Option<Forwarding>,
    /// If the import filter states one.
    pub kernel_metric: Option<u32>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Forwarding {
    /// Sorted, distinct and never empty. Several next hops share the traffic (ECMP).
    Via(Vec<NextHop>),
    /// The route of a summary.
    Discard,
}

/// Events for the log and for BFD.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// A router sent its first update or asked for BFD, or was restored from saved state.
    NeighborAdded(NextHop),
    /// It was forgotten: silent for long, or its link is gone.
    NeighborRemoved(NextHop),
    /// A packet or an entry was ignored. These come at a limited rate.
    Ignored {
        from: NextHop,
        reason: Reason,
        /// How many went unreported since the last one.
        suppressed: u64,
    },
    /// The interface has fallen silent, because no key's send lifetime covers the present.
    NoSendKey { interface: u32 },
    /// The multicast has begun to leave out routes whose gateway is on the link.
    RoutesByUnicast { interface: u32 },
}
