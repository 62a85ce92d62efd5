//! What the speaker tells the status API. The field names are the JSON that users see.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

/// Counts by the name of a reason. Reasons that never occurred are left out.
pub type ByReason = BTreeMap<String, u64>;

/// The RIP speaker as a whole.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Status {
    pub ipv4_routes: usize,
    pub ipv6_routes: usize,
    pub neighbors: usize,
    /// Changes to the best routes: RFC 1724's `rip2GlobalRouteChanges`.
    pub route_changes: u64,
    /// Requests answered: RFC 1724's `rip2GlobalQueries`.
    pub queries_answered: u64,
    pub draining: bool,
}

/// Which routes to list. Pages run through IPv4 and then IPv6, in order of prefix.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RouteFilter {
    /// This prefix and all inside it.
    pub within: Option<IpNet>,
    /// A value of [`Route::source`].
    pub source: Option<String>,
    pub interface: Option<String>,
}

/// One page of the RIP table. It may be empty although more follow.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RoutePage {
    pub routes: Vec<Route>,
    /// Where the next page starts; `None` on the last.
    pub next: Option<IpNet>,
}

/// One prefix of the RIP table.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Route {
    pub prefix: IpNet,
    /// `rip`, `connected`, `static`, `default`, `summary`, or `redistributed`.
    pub source: String,
    /// 16 while a lost route is being announced as unreachable.
    pub metric: u8,
    pub tag: u16,
    /// Every neighbour's offer, those in use first.
    pub offers: Vec<Offer>,
}

/// What one neighbour says of a prefix.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Offer {
    pub neighbor: IpAddr,
    pub next_hop: IpAddr,
    pub interface: String,
    /// With the interface's cost added.
    pub metric: u8,
    pub tag: u16,
    /// Whether traffic goes this way.
    pub selected: bool,
    /// `None` on a demand circuit, where routes do not time out.
    pub expires_in_ms: Option<u64>,
}

/// A router that RIP has heard.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Neighbor {
    pub address: IpAddr,
    pub interface: String,
    /// `v1`, `v2` or `ripng`.
    pub version: String,
    /// Time since its last valid update.
    pub last_update_ms: Option<u64>,
    pub routes: usize,
    pub ignored_packets: ByReason,
    pub ignored_entries: ByReason,
    pub bfd: Option<BfdSession>,
}

/// The BFD session with a neighbour.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct BfdSession {
    /// `admin-down`, `down`, `init` or `up`.
    pub state: String,
    pub transmit_interval_ms: u64,
    /// How long the neighbour may stay silent; `None` until it has been heard.
    pub detection_time_ms: Option<u64>,
    /// Times that the session was up and failed.
    pub failures: u64,
}

/// RIP on one configured interface, in one family.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Interface {
    pub name: String,
    /// `ipv4` or `ipv6`.
    pub family: String,
    /// `active`, `passive`, `disabled`, `missing`, `down`, `no-address` or `failed`.
    pub state: String,
    /// Why the state is `failed`.
    pub error: Option<String>,
    pub packets_received: u64,
    pub packets_sent: u64,
    pub send_errors: u64,
    /// Packets that the kernel dropped because the socket's buffer was full.
    pub receive_overruns: u64,
    /// RFC 1724's `rip2IfStatSentUpdates`.
    pub triggered_updates: u64,
    /// BFD's reasons start with `bfd-`.
    pub ignored_packets: ByReason,
    pub ignored_entries: ByReason,
}

/// A question for another router.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Query {
    pub router: IpAddr,
    /// The link that the router is on. A link-local address needs it.
    pub interface: Option<String>,
    /// Empty for the whole table.
    pub prefixes: Vec<IpNet>,
    /// How long to wait for the first answer.
    pub timeout_ms: u64,
}

/// One route of the answer to a [`Query`].
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct QueriedRoute {
    pub prefix: IpNet,
    /// 16 when the router has no such route.
    pub metric: u8,
    pub tag: u16,
    pub next_hop: Option<IpAddr>,
}
