//! What the status API shows of the fast path.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Status {
    /// Whether this process has a snapshot of each family in the pinned maps.
    pub live: bool,
    /// Whether every change that the kernel has announced is in force on the fast path.
    pub settled: bool,
    pub ipv4: Snapshot,
    pub ipv6: Snapshot,
    /// RIP routes that should be in the kernel.
    pub installed_routes: usize,
    /// Those among them that the kernel refuses, or whose place another route holds.
    pub refused_routes: usize,
    pub netlink_overflows: u64,
    /// Differences from the kernel that the steady comparison has found and mended.
    #[serde(default)]
    pub corrections: u64,
    /// Traffic that is left to Linux, and why.
    pub handoffs: Vec<Handoff>,
    /// The rules that the fast path skips, as the configuration allows.
    #[serde(default)]
    pub bypassed: Vec<String>,
    /// `None` without `accelerate_firewall`.
    #[serde(default)]
    pub firewall: Option<Firewall>,
    /// Likewise.
    #[serde(default)]
    pub flows: Option<FlowStatus>,
    /// The packets that the fast path could drop but leaves to Linux, and why.
    #[serde(default)]
    pub undropped: Vec<String>,
}

/// One family's compiled table.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Snapshot {
    /// Counts this process's publications.
    pub generation: u64,
    pub prefixes: usize,
    pub next_hops: usize,
    pub bytes: usize,
    /// Why bpftool does not show these routes by prefix. `None` when it does.
    #[serde(default)]
    pub unlisted: Option<String>,
}

/// How far the fast path stands in for nftables.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Firewall {
    /// False while the rules are read or compiled, and what they concern goes to Linux.
    pub in_force: bool,
    /// How often this process has put compiled rules in force.
    pub compilations: u64,
    pub classifier_bytes: usize,
    pub pairs: Vec<FirewallPairs>,
}

/// What holds from each of some interfaces to each of some others.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FirewallPairs {
    pub family: String,
    pub from: Vec<String>,
    pub to: Vec<String>,
    /// `plain`, `classified`, `partly_classified`, `flows` or `linux`.
    pub treatment: String,
    /// The rules that keep packets from being classified.
    pub obstacles: Vec<String>,
}

/// What the rules do to the packets for one destination.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FirewallVerdict {
    pub from: Vec<String>,
    /// `dropped`, `depends`, `flows` or `linux`.
    pub verdict: String,
    pub rule: String,
}

/// The table of accelerated connections.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct FlowStatus {
    /// Connections with a direction on the fast path.
    pub accelerated: usize,
    /// Those in the table that conntrack sends no events for.
    pub polled: usize,
    /// How many it can grow to hold.
    pub capacity: usize,
    pub bytes: usize,
    /// These three count from the table's making.
    pub added: u64,
    /// Looks at a busy flow that left it to Linux.
    pub refused: u64,
    pub event_overflows: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FlowFilter {
    /// At either end, before or after translation.
    pub address: Option<IpAddr>,
    pub limit: usize,
}

impl FlowFilter {
    /// The highest limit.
    pub const LONGEST: usize = 10_000;
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct FlowList {
    /// `None` without `accelerate_firewall`.
    pub table: Option<FlowStatus>,
    pub flows: Vec<Flow>,
    /// Whether more match than the limit.
    pub truncated: bool,
}

/// One direction of a connection, as its packets arrive.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Flow {
    pub protocol: String,
    pub source: SocketAddr,
    pub destination: SocketAddr,
    /// What the fast path writes instead.
    pub translated_source: Option<SocketAddr>,
    pub translated_destination: Option<SocketAddr>,
    pub ingress: Option<String>,
    pub egress: Option<String>,
    pub accelerated: bool,
    /// Since the fast path last had a packet of the connection.
    pub idle_ms: Option<u64>,
    /// What keeps it in Linux.
    pub cause: Option<String>,
}

/// A traced packet, to ask the rules about.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Packet {
    pub port_ifindex: u32,
    pub vlan: Option<u16>,
    pub source: IpAddr,
    pub destination: IpAddr,
    /// `None` in a fragment, and behind extension headers.
    pub protocol: Option<u8>,
    pub ports: Option<[u16; 2]>,
    pub tcp_flags: Option<u8>,
}

/// A reason why some traffic does not take the fast path.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Handoff {
    /// The name under which the packets are counted.
    pub reason: String,
    /// `None` stands for every interface.
    pub interface: Option<String>,
    /// Only the traffic through this member of its bridge or bond is concerned.
    pub member: Option<String>,
    /// `ipv4` or `ipv6`. `None` stands for both.
    pub family: Option<String>,
    pub cause: String,
    pub remedy: String,
    #[serde(default)]
    pub extent: Extent,
}

/// How much of its interface's traffic a [`Handoff`] concerns.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Extent {
    #[default]
    All,
    Arriving,
    Leaving,
    /// The packets that its cause describes.
    Some,
}

/// What a router that is not running would have in its [`Status`].
pub struct Survey {
    pub firewall: Vec<FirewallPairs>,
    pub handoffs: Vec<Handoff>,
    pub bypassed: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NextHop {
    pub interface: String,
    /// `None` on a connected network.
    pub gateway: Option<IpAddr>,
    pub weight: u16,
    /// The neighbour's address, where it is resolved.
    pub mac: Option<String>,
}

/// The packets that `route get` asks about.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RouteQuery {
    pub destination: IpAddr,
    pub source: Option<IpAddr>,
    pub ingress: Option<String>,
    pub vrf: Option<String>,
    pub mark: u32,
}

impl RouteQuery {
    pub fn to(destination: IpAddr) -> Self {
        Self {
            destination,
            source: None,
            ingress: None,
            vrf: None,
            mark: 0,
        }
    }
}

/// What the live snapshot does with one destination.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lookup {
    pub destination: IpAddr,
    /// The prefix that matches.
    pub prefix: Option<IpNet>,
    /// The routing table that has it.
    #[serde(default)]
    pub table: Option<u32>,
    /// The interfaces whose packets policy rules route differently.
    #[serde(default)]
    pub differs_from: Vec<String>,
    /// No source was given, and policy rules route some differently.
    #[serde(default)]
    pub differs_by_source: bool,
    /// Why packets go to Linux. `None` when the fast path forwards or drops them.
    pub to_linux: Option<String>,
    /// Why the fast path drops them.
    #[serde(default)]
    pub dropped: Option<String>,
    /// On the fast path: the interfaces whose packets go to Linux all the same, with the reasons.
    #[serde(default)]
    pub except_from: BTreeMap<String, String>,
    /// Likewise, the interfaces of those next hops that only Linux can send to.
    #[serde(default)]
    pub except_towards: BTreeMap<String, String>,
    /// With `accelerate_firewall`: the rules that do more than accept its packets.
    #[serde(default)]
    pub firewall: Vec<FirewallVerdict>,
    pub next_hops: Vec<NextHop>,
    /// The route's own MTU.
    pub mtu: Option<u32>,
}
