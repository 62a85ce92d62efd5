//! What the kernel thread tells the status API.

pub use fastpath::report::{
    Extent, Firewall, FirewallPairs, Flow, FlowFilter, FlowList, FlowStatus, Handoff, Lookup,
    NextHop, Packet, RouteQuery, Snapshot, Status, Survey,
};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

/// Which kernel routes to list. A route must meet every condition given.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RouteFilter {
    /// This prefix and all inside it.
    pub prefix: Option<IpNet>,
    /// A protocol's name or number.
    pub protocol: Option<String>,
    pub interface: Option<String>,
}

/// Some routes in order of prefix, IPv4 first. A page may be empty although more follow.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RoutePage {
    pub routes: Vec<Route>,
    pub next: Option<IpNet>,
}

/// A route of the kernel's main table, or of a VRF's.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Route {
    pub prefix: IpNet,
    /// `unicast`, `blackhole` and so on, as `ip route` says.
    pub kind: String,
    pub protocol: String,
    pub metric: u32,
    pub next_hops: Vec<NextHop>,
}
