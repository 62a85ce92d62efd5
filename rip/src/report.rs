//! What the router tells about itself.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::{Metric, Reason, Refusal};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RouteReport {
    pub prefix: IpNet,
    /// 16 while a lost route awaits garbage collection.
    pub metric: Metric,
    pub tag: u16,
    /// `rip`, `connected`, `static`, `summary`, or a redistributed source's name.
    pub source: String,
    /// Where a connected or redistributed route leads.
    pub interface: Option<String>,
    /// Since its metric, tag or next hops last changed.
    pub age_ms: u64,
    /// Every neighbour's offer, those in use first.
    pub offers: Vec<OfferReport>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct OfferReport {
    pub neighbor: IpAddr,
    pub interface: String,
    pub next_hop: IpAddr,
    /// With the interface's cost and offset added.
    pub metric: Metric,
    pub tag: u16,
    pub selected: bool,
    pub age_ms: u64,
    /// None on a demand circuit.
    pub expires_in_ms: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NeighborReport {
    pub address: IpAddr,
    pub interface: String,
    pub interface_index: u32,
    /// Of its last update. RIPng's is 1.
    pub version: Option<u8>,
    /// How long ago. None when all that it has sent was requests or ignored.
    pub last_update_ms: Option<u64>,
    /// How long it has sent updates without failing or falling silent. None while it is down.
    pub uptime_ms: Option<u64>,
    pub routes: usize,
    /// None unless its link is a demand circuit.
    pub circuit: Option<CircuitState>,
    #[serde(flatten)]
    pub ignored: Ignored,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum CircuitState {
    Idle,
    /// For an acknowledgement, or for the neighbour's table.
    Waiting,
    Down,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct InterfaceReport {
    pub name: String,
    /// The source addresses that RIP and RIPng speak from. Empty when passive, down or missing.
    pub addresses: Vec<IpAddr>,
    pub neighbors: usize,
    #[serde(flatten)]
    pub counters: Counters,
}

/// One interface's counters, both families together. They outlive its link.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counters {
    pub packets_received: u64,
    pub packets_sent: u64,
    /// RFC 1724's `rip2IfStatSentUpdates`.
    pub triggered_updates: u64,
    /// Requests that were answered: RFC 1724's `rip2GlobalQueries`.
    pub requests_answered: u64,
    #[serde(flatten)]
    pub ignored: Ignored,
}

/// RFC 1724's bad packets and bad routes, by reason.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ignored {
    pub ignored_packets: BTreeMap<Reason, u64>,
    pub ignored_entries: BTreeMap<Reason, u64>,
}

impl Ignored {
    pub(crate) fn count(&mut self, reason: Reason) {
        let counts = if reason.is_about_an_entry() {
            &mut self.ignored_entries
        } else {
            &mut self.ignored_packets
        };
        *counts.entry(reason).or_default() += 1;
    }
}

/// Figures for the whole router, cheap to take.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Totals {
    /// Prefixes in the RIB, lost ones included.
    pub routes: usize,
    pub neighbors: usize,
    /// RFC 1724's `rip2GlobalRouteChanges`.
    pub route_changes: u64,
    pub drained: bool,
    /// Drained, but still in the first step, in which routes are only made longer.
    pub draining: bool,
}

/// A part of a long list, in order of prefix. It may be empty although more follow.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Page<T> {
    pub routes: Vec<T>,
    /// Where the next page starts. `None` on the last.
    pub next: Option<IpNet>,
}

/// An entry of a periodic update, as its receiver will read it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Announced {
    pub prefix: IpNet,
    pub interface: String,
    pub from: IpAddr,
    pub to: Vec<IpAddr>,
    /// `v1`, `v2` or `ripng`.
    pub version: String,
    pub metric: Metric,
    pub tag: u16,
    /// None: the sender itself.
    pub next_hop: Option<IpAddr>,
    pub note: Option<Note>,
}

/// Why an announcement is not simply the route.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Note {
    Summary,
    Lost,
    /// An earlier configuration announced it.
    Withdrawn,
    /// The route leads to this link, or to this receiver.
    SplitHorizon,
    /// A rule of the export filter makes it unreachable.
    Filtered,
    Drained,
    NotForwarded,
}

/// A route that a filter refuses.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Filtered {
    pub prefix: IpNet,
    pub filter: FilterKind,
    /// None for redistribution.
    pub interface: Option<String>,
    /// Who offers it, for an import.
    pub neighbor: Option<IpAddr>,
    /// As in [`RouteReport`].
    pub source: String,
    /// As the neighbour sent it, or as it would have gone out.
    pub metric: Metric,
    pub tag: u16,
    /// Since the neighbour last offered it.
    pub age_ms: Option<u64>,
    /// In the words of the configuration.
    pub rule: String,
}

impl Filtered {
    pub fn redistributed(
        prefix: IpNet,
        source: &str,
        metric: Metric,
        tag: u16,
        refusal: Refusal<'_>,
    ) -> Self {
        Self {
            prefix,
            filter: FilterKind::Redistribute,
            interface: None,
            neighbor: None,
            source: source.to_owned(),
            metric,
            tag,
            age_ms: None,
            rule: refusal.to_string(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum FilterKind {
    Import,
    Export,
    Redistribute,
}
