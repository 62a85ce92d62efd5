//! What the commands report. The field names are the JSON that users see.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

pub use crate::configuration::Change;
use crate::kernel::report as kernel;
use crate::run_dir::Holder;
use crate::speaker::report as rip;

/// A part whose process does not answer is `None`.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Status {
    /// Both processes are up and the first snapshot is live.
    pub ready: bool,
    /// The families that Linux does not forward on some interface that has an address in them.
    #[serde(default)]
    pub not_forwarded: Vec<String>,
    pub version: Option<String>,
    pub configuration: Option<PathBuf>,
    /// Whether that file no longer says what runs. `None` when the router cannot read it.
    pub file_differs: Option<bool>,
    /// The time left for `ripwire confirm`.
    pub rollback_in_ms: Option<u64>,
    pub processes: Processes,
    pub dataplane: Option<dataplane::Status>,
    pub kernel: Option<kernel::Status>,
    pub rip: Option<rip::Status>,
    /// `None` while sFlow is off.
    pub sflow: Option<Sflow>,
}

/// The counts start when sFlow is turned on.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Sflow {
    pub agent_address: Option<IpAddr>,
    pub sampling_rate: u32,
    pub polling_interval_ms: u64,
    /// These two were sent to at least one collector.
    pub packet_samples: u64,
    pub counter_samples: u64,
    /// Packet samples that found the ring full, or could be sent to no collector.
    pub samples_lost: u64,
    /// Why no packets are sampled, although they should be.
    pub error: Option<String>,
    pub collectors: Vec<SflowCollector>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SflowCollector {
    pub address: SocketAddr,
    pub datagrams: u64,
    pub send_errors: u64,
    /// The latest, if it came within a minute.
    pub error: Option<String>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Processes {
    pub supervisor: Option<Holder>,
    pub dataplane: Option<Holder>,
    pub control: Option<Holder>,
}

/// A route must meet every condition given.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct RouteFilter {
    /// This prefix and all inside it.
    pub prefix: Option<IpNet>,
    /// Only the longest match for this address, in place of `prefix`.
    pub address: Option<IpAddr>,
    pub source: Option<String>,
    pub interface: Option<String>,
    /// Without it: the VRF of `interface`, or the default one.
    pub vrf: Option<String>,
}

/// Routes in order of prefix. A page may be empty although more follow.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct RoutePage {
    pub routes: Vec<Route>,
    /// What to ask for to get the next page.
    pub next: Option<IpNet>,
}

/// A route of the kernel, of RIP, or of both.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Route {
    pub prefix: IpNet,
    /// `None` for the default VRF.
    pub vrf: Option<String>,
    pub source: String,
    /// As `ip route` says; `None` for a route that is not in the kernel.
    pub kind: Option<String>,
    pub kernel_metric: Option<u32>,
    /// `None` for a route that RIP does not carry.
    pub metric: Option<u8>,
    pub tag: Option<u16>,
    /// Since RIP's metric, tag or next hops for it last changed.
    pub age_ms: Option<u64>,
    pub next_hops: Vec<kernel::NextHop>,
    pub offers: Vec<rip::Offer>,
}

/// A configured interface.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Interface {
    pub name: String,
    /// The pattern that took it.
    pub pattern: Option<String>,
    pub description: Option<String>,
    /// `None` for the default VRF.
    pub vrf: Option<String>,
    /// `up`, `no-carrier`, `down` or `missing`.
    pub link: String,
    pub ifindex: Option<u32>,
    pub mac: Option<String>,
    pub mtu: Option<u32>,
    pub addresses: Vec<IpNet>,
    pub cost: u8,
    /// RIP's state, as in [`rip::Interface`].
    pub rip: String,
    pub rip_error: Option<String>,
    pub neighbors: usize,
    /// The port that carries it: its own, its parent's for a VLAN, or the best served of its stack's.
    pub port: Option<dataplane::PortStatus>,
    /// From the interface down to its cards.
    #[serde(default)]
    pub stack: Vec<StackDevice>,
    /// The macvlans on it that the fast path serves although the configuration does not name them.
    #[serde(default)]
    pub macvlans: Vec<String>,
    pub handoffs: Vec<kernel::Handoff>,
}

/// One device of an interface's stack.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct StackDevice {
    pub name: String,
    /// How many devices stand above it.
    pub depth: usize,
    /// As `ip link` says, or `card`.
    pub kind: String,
    /// A VLAN's identifier, a bond's mode and hash policy, or `vlan_filtering`.
    pub settings: Option<String>,
    /// `up`, `no-carrier` or `down`.
    pub link: String,
    /// A slave's `active` or `backup`, or a bridge port's state in the spanning tree.
    pub state: Option<String>,
    pub port: Option<dataplane::PortStatus>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Counters {
    /// A release before this field may still run while the command is new.
    #[serde(default)]
    pub interfaces: Vec<InterfaceCounters>,
    pub ports: Vec<PortCounters>,
    pub rip: Vec<rip::Interface>,
}

/// All that has crossed one device, on the fast path or in Linux.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct InterfaceCounters {
    pub name: String,
    pub ifindex: u32,
    pub rx_packets: u64,
    pub rx_bytes: u64,
    pub tx_packets: u64,
    pub tx_bytes: u64,
    /// Time since `clear counters`, from which the counts start.
    pub cleared_ms: Option<u64>,
}

/// The packets that arrived on one port, by the name of each [`forward::Reason`].
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct PortCounters {
    pub name: String,
    /// Those whose fate the XDP program decided.
    pub program: BTreeMap<String, u64>,
    pub workers: BTreeMap<String, u64>,
    /// Frames that the card or Linux dropped on the way in, by the link's own statistics.
    pub link_rx_dropped: u64,
    /// Likewise on the way out, with those that it refused after the XDP program redirected them.
    pub link_tx_dropped: u64,
    /// Time since `clear counters`, from which the counts start.
    pub cleared_ms: Option<u64>,
}

impl PortCounters {
    /// The program's count and the workers'.
    pub fn get(&self, reason: forward::Reason) -> [u64; 2] {
        [&self.program, &self.workers].map(|counts| counts.get(reason.name()).copied().unwrap_or(0))
    }
}

/// What a reload did.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Reloaded {
    pub changes: Vec<Change>,
    /// The keys among them that take effect only at the next `ripwire restart`.
    pub need_restart: Vec<String>,
    /// An earlier reload waited to be confirmed, and this one has confirmed it.
    #[serde(default)]
    pub rollback_cancelled: bool,
    pub rollback_in_ms: Option<u64>,
}

impl Reloaded {
    pub const CANCELLATION: &str = "the pending rollback is cancelled: a reload without `--confirm-within` confirms the one before it";
}
