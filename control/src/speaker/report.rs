//! What the speaker tells the status API. The field names are the JSON that users see.

use std::collections::BTreeMap;
use std::fmt;
use std::net::IpAddr;
use std::time::SystemTime;

use ipnet::IpNet;
pub use rip::{Entry as QueriedRoute, OfferReport as Offer, RouteReport as Route};
use serde::{Deserialize, Serialize};

/// Counts by the name of a reason. Reasons that never occurred are left out.
pub type ByReason = BTreeMap<String, u64>;

/// RIP as a whole, with the figures of the default VRF.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Status {
    /// Prefixes in the table, with the lost ones that are still announced as unreachable.
    pub routes: usize,
    pub neighbors: usize,
    /// Changes to the best routes: RFC 1724's `rip2GlobalRouteChanges`.
    pub route_changes: u64,
    /// Requests answered: RFC 1724's `rip2GlobalQueries`.
    pub queries_answered: u64,
    pub draining: bool,
    /// The other VRFs that RIP runs in.
    #[serde(default)]
    pub vrfs: Vec<VrfStatus>,
}

/// RIP in one VRF, with the figures of [`Status`].
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct VrfStatus {
    pub name: String,
    pub table: u32,
    pub routes: usize,
    pub neighbors: usize,
    pub route_changes: u64,
    pub queries_answered: u64,
}

impl VrfStatus {
    pub(crate) fn of(name: String, table: mirror::TableId, status: &Status) -> Self {
        Self {
            name,
            table: table.0,
            routes: status.routes,
            neighbors: status.neighbors,
            route_changes: status.route_changes,
            queries_answered: status.queries_answered,
        }
    }
}

/// Which routes to list. Pages run through IPv4 and then IPv6, in order of prefix.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RouteFilter {
    /// This prefix and all inside it.
    pub within: Option<IpNet>,
    /// A value of [`Route::source`].
    pub source: Option<String>,
    pub interface: Option<String>,
    /// Without it: the VRF of `interface`, or the default one.
    pub vrf: Option<String>,
}

/// One page of the RIP table. It may be empty although more follow.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RoutePage {
    pub routes: Vec<Route>,
    /// Where the next page starts; `None` on the last.
    pub next: Option<IpNet>,
}

/// A router that RIP has heard.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Neighbor {
    pub address: IpAddr,
    pub interface: String,
    /// `None` for the default VRF.
    pub vrf: Option<String>,
    /// `v1`, `v2` or `ripng`; `unknown` until it has sent an update.
    pub version: String,
    /// Time since its last valid update.
    pub last_update_ms: Option<u64>,
    /// How long it has sent updates without failing or falling silent. `None` while it is down.
    pub uptime_ms: Option<u64>,
    pub routes: usize,
    pub ignored_packets: ByReason,
    pub ignored_entries: ByReason,
    pub bfd: Option<BfdSession>,
    pub demand_circuit: Option<DemandCircuit>,
}

/// The demand circuit that a neighbour is on.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct DemandCircuit {
    /// `idle`, `waiting` for an acknowledgement or an answer, or `down`.
    pub state: String,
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
    /// `None` only from a control process of the first release.
    pub last_change: Option<BfdChange>,
    pub last_failure: Option<BfdChange>,
}

/// When and why a BFD session changed its state.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct BfdChange {
    pub age_ms: u64,
    /// The name of a [`bfd::Cause`].
    pub cause: String,
}

/// RIP on one configured interface, both families together.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Interface {
    pub name: String,
    /// `None` for the default VRF.
    pub vrf: Option<String>,
    /// `active`, `passive`, `missing`, `down`, `no-address` or `failed`.
    pub state: String,
    /// Why the state is `failed`, or what else RIP cannot do here.
    pub error: Option<String>,
    /// The addresses that RIP and RIPng speak from.
    pub addresses: Vec<IpAddr>,
    pub neighbors: usize,
    pub packets_received: u64,
    pub packets_sent: u64,
    pub send_errors: u64,
    /// Packets that the kernel dropped because the socket's buffer was full.
    pub receive_overruns: u64,
    /// RFC 1724's `rip2IfStatSentUpdates`.
    pub triggered_updates: u64,
    /// Time since `clear counters`, from which the counts start.
    pub cleared_ms: Option<u64>,
    /// BFD's reasons start with `bfd_`.
    pub ignored_packets: ByReason,
    pub ignored_entries: ByReason,
}

/// A question for another router.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Query {
    pub router: IpAddr,
    /// The link that the router is on. A link-local address needs it.
    pub interface: Option<String>,
    /// Without it: the VRF of `interface`, or the default one.
    pub vrf: Option<String>,
    /// Empty for the whole table.
    pub prefixes: Vec<IpNet>,
    /// How long to wait for the first answer.
    pub timeout_ms: u64,
}

/// A part of what one VRF's router knows.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Selection {
    /// Without it: the VRF of the scope's interface, or the default one.
    pub vrf: Option<String>,
    pub scope: rip::Scope,
}

/// Such as ` inside 10.0.0.0/8 on eth0`.
impl fmt::Display for Selection {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts = [
            ("inside", self.scope.prefix.map(|it| it.to_string())),
            ("of", self.scope.neighbor.map(|it| it.to_string())),
            ("on", self.scope.interface.clone()),
            ("in the VRF", self.vrf.clone()),
        ];
        (parts.into_iter().filter_map(|(word, it)| Some((word, it?))))
            .try_for_each(|(word, value)| write!(out, " {word} {value}"))
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct FilteredPage {
    pub page: rip::Page<rip::Filtered>,
    /// The interfaces whose import filter refuses more than is remembered.
    pub incomplete: Vec<String>,
}

/// One packet of a trace.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Traced {
    pub time: SystemTime,
    /// Those before it that found the reader too slow.
    pub missed: u64,
    pub packet: rip::TracedPacket,
}
