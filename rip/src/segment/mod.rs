//! A segment is where RIP is spoken: one IPv4 subnet of a link, or a link's IPv6 side.

mod circuit;
mod dump;
mod listeners;
mod neighbor;
mod output;
mod pauses;
mod refused;
mod unicast;
mod view;

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use ipnet::IpNet;

pub use self::circuit::{Circuit, Retry};
pub use self::dump::{Content, Recipient};
pub use self::listeners::Listeners;
pub use self::neighbor::Neighbor;
pub use self::output::{Batch, Output, Source};
pub use self::unicast::{divide, pack};
pub use self::view::{Audience, Drain, View};
use crate::family::{Family, broadcast_of, is_host_of};
use crate::route::{Offer, Preference};
use crate::segment_id::SegmentId;
use crate::time::{Pacer, Tick};
use crate::wire::{Body, Format};
use crate::{
    DEFAULT_RIP_MTU, Entry, InterfaceConfig, Metric, NextHop, ReceiveMode, Refusal, SendMode,
    Subject, Timers,
};

/// A segment as the configuration and the kernel describe it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SegmentSpec {
    pub config: Arc<InterfaceConfig>,
    pub interface: u32,
    /// Where the neighbours' addresses lie.
    pub network: IpNet,
    pub source: IpAddr,
    pub mtu: u32,
    pub multicast: bool,
    pub timers: Timers,
    /// That of the offers for which the import filter states none.
    pub kernel_metric: u32,
    /// It sends version 1 beside the segment that sends version 2 on the same subnet, and leaves
    /// the neighbours to that one.
    pub is_twin: bool,
    /// A neighbour off the subnet hears the subnet's updates beside its own, from one address. So
    /// that the two agree, split horizon holds for the link as a whole.
    pub shares_horizon: bool,
    /// All that the neighbours can reach here, while the kernel forwards none of their packets.
    pub local_only: Option<Vec<IpNet>>,
}

impl SegmentSpec {
    pub fn family(&self) -> Family {
        Family::of(self.source)
    }

    pub fn is_same_segment(&self, other: &Self) -> bool {
        self.is_on_subnet_of(other) && self.is_twin == other.is_twin
    }

    pub fn is_on_subnet_of(&self, other: &Self) -> bool {
        (self.interface, self.network) == (other.interface, other.network)
    }

    /// The segment for version 1, if both versions are sent.
    pub fn twin(&self) -> Option<Self> {
        (self.family() == Family::V4 && self.config.send == SendMode::Both).then(|| Self {
            config: Arc::new(InterfaceConfig {
                send: SendMode::V1,
                bfd: None,
                ..InterfaceConfig::clone(&self.config)
            }),
            is_twin: true,
            ..self.clone()
        })
    }

    pub fn port(&self) -> u16 {
        self.config.port(self.source.is_ipv6())
    }

    /// Whether the address can be a next hop here.
    pub fn reaches(&self, address: IpAddr) -> bool {
        is_host_of(self.network, address) || self.config.is_onlink(address)
    }

    pub fn send_mode(&self) -> SendMode {
        match self.family() {
            Family::V4 if self.config.send == SendMode::Both => SendMode::V2,
            Family::V4 => self.config.send,
            Family::V6 if self.config.ripng_listens_only => SendMode::None,
            Family::V6 => SendMode::V2,
        }
    }

    pub fn sends(&self) -> bool {
        self.send_mode() != SendMode::None
    }

    pub fn receives(&self, format: Format) -> bool {
        matches!(
            (format, self.config.receive_mode()),
            (Format::Ng, _)
                | (_, ReceiveMode::Both)
                | (Format::V1, ReceiveMode::V1)
                | (Format::V2, ReceiveMode::V2)
        )
    }

    pub fn accepts(&self, neighbor: IpAddr) -> bool {
        let listed = self.config.accept_from.as_ref();
        listed.is_none_or(|listed| listed.iter().any(|it| it.contains(&neighbor)))
    }

    /// Shows a neighbour's entry to `judge` as the import filter is to see it.
    fn judge<T>(&self, from: IpAddr, entry: Entry, judge: impl FnOnce(Subject<'_>) -> T) -> T {
        let named = entry.next_hop.filter(|&it| self.reaches(it));
        judge(Subject {
            prefix: entry.prefix,
            tag: entry.tag,
            metric: entry.metric.plus(self.config.cost.get()),
            next_hops: &[self.neighbor(named.unwrap_or(from))],
            neighbor: Some(from),
        })
    }

    /// The rule of the import filter that keeps a neighbour's entry out.
    pub fn refusal(&self, from: IpAddr, entry: Entry) -> Option<Refusal<'_>> {
        self.judge(from, entry, |it| self.config.import.refusal(it))
    }

    /// Derives the rest of an offer from what the neighbour sent. Returns whether the import filter
    /// passes it. If not, its metric is infinite.
    pub fn import(&self, prefix: IpNet, offer: &mut Offer) -> bool {
        let (named, passed) = self.judge(offer.path.neighbor, offer.as_sent(prefix), |it| {
            (it.next_hops[0].address, self.config.import.apply(it))
        });
        let Some(passed) = passed else {
            offer.metric = Metric::INFINITY;
            return false;
        };
        let rewritten = (passed.next_hop).map(|it| it.named().unwrap_or(offer.path.neighbor));
        let next_hop = rewritten.filter(|&it| self.reaches(it)).unwrap_or(named);
        if next_hop != offer.path.next_hop {
            Arc::make_mut(&mut offer.path).next_hop = next_hop;
        }
        offer.metric = passed.metric;
        offer.tag = passed.new_tag.unwrap_or(offer.named_tag);
        offer.preference = Preference {
            kernel_metric: (passed.kernel_metric).map_or(self.kernel_metric, Into::into),
            is_stated: passed.kernel_metric.is_some(),
        };
        true
    }

    pub fn format(&self) -> Format {
        match self.send_mode() {
            SendMode::V1 => Format::V1,
            _ => Format::newest(self.family()),
        }
    }

    pub fn empty_body(&self, recipient: Option<Recipient>) -> Body {
        let format = recipient.map_or(self.format(), |recipient| recipient.format);
        let demand = self.config.demand_circuit && recipient.is_none();
        let mtu = match self.family() {
            Family::V4 => (self.mtu.max(DEFAULT_RIP_MTU.into())).min(self.config.rip_mtu.into()),
            Family::V6 => self.mtu.min(self.config.ripng_mtu.into()),
        };
        Body::new(format, mtu, demand, &self.config.keys)
    }

    /// Where a packet for the whole segment goes.
    pub fn destinations(&self) -> Vec<IpAddr> {
        let peer = self.network.prefix_len() == self.network.max_prefix_len();
        let everyone = match self.send_mode() {
            SendMode::V2 if self.multicast || !peer => self.config.group(self.source.is_ipv6()),
            _ if peer => self.network.addr(),
            _ => broadcast_of(self.network),
        };
        let listed = self.config.neighbors.iter().copied();
        let mut destinations: Vec<_> = listed.filter(|&it| is_host_of(self.network, it)).collect();
        if !self.config.unicast_only && !destinations.contains(&everyone) {
            destinations.push(everyone);
        }
        destinations
    }

    /// How to send an update to one router.
    pub fn unicast_to(&self, router: IpAddr) -> Recipient {
        Recipient {
            address: SocketAddr::new(router, self.port()),
            source: self.source,
            format: self.format(),
            on_link: true,
        }
    }

    pub fn view<'a>(
        &'a self,
        segment: SegmentId,
        neighbors: &'a BTreeMap<IpAddr, Neighbor>,
        drain: Drain,
    ) -> View<'a> {
        View {
            neighbors,
            config: &self.config,
            segment,
            network: self.network,
            source: self.source,
            audience: Audience::Others,
            is_twin: self.is_twin,
            shares_horizon: self.shares_horizon,
            now: Tick::ZERO,
            garbage_collection: self.timers.garbage_collection,
            drain,
            local_only: self.local_only.as_deref(),
        }
    }

    pub fn neighbor(&self, address: IpAddr) -> NextHop {
        NextHop {
            interface: self.interface,
            address,
        }
    }
}

#[derive(Debug)]
pub struct Segment {
    pub spec: SegmentSpec,
    pub neighbors: BTreeMap<IpAddr, Neighbor>,
    pub listeners: Listeners,
    pub output: Output,
    pub circuit: Option<Circuit>,
    pub next_periodic: Tick,
    /// Earlier configurations, and until when their withdrawals are repeated.
    pub old_configs: Vec<(Arc<InterfaceConfig>, Tick)>,
    /// It only withdraws what it announced, and is then dropped.
    pub leaving: bool,
    pub lacks_key: bool,
    pub requests: Pacer,
    pub refused: refused::Refused,
}

impl Segment {
    pub fn new(spec: SegmentSpec, next_periodic: Tick) -> Self {
        Self {
            circuit: spec.config.demand_circuit.then(Circuit::default),
            spec,
            neighbors: BTreeMap::new(),
            listeners: Listeners::default(),
            output: Output::default(),
            next_periodic,
            old_configs: Vec::new(),
            leaving: false,
            lacks_key: false,
            requests: Pacer::default(),
            refused: Default::default(),
        }
    }

    pub fn announces(&self) -> bool {
        self.spec.sends() && !self.leaving && !self.circuit.as_ref().is_some_and(Circuit::is_down)
    }

    pub fn has_routers(&self) -> bool {
        self.neighbors.values().any(|neighbor| neighbor.accepted)
            || (self.spec.is_twin && self.listeners.iter().next().is_some())
    }

    pub fn announce(&mut self, content: Content) {
        if self.announces() {
            self.output.announce(content);
        }
    }

    /// Sends the whole table to a router that may have none of it.
    pub fn start_over(&mut self, now: Tick) {
        if let Some(circuit) = &mut self.circuit {
            if !circuit.start_over(now) {
                return;
            }
            self.output = Output::default();
        }
        self.announce(Content::Everything);
    }

    pub fn leave(&mut self) {
        self.output = Output::default();
        self.announce(Content::WithdrawAll);
        self.leaving = true;
        if let Some(circuit) = &mut self.circuit {
            circuit.answered(Tick::NEVER);
        }
    }

    pub fn has_left(&self) -> bool {
        let settled = |circuit: &Circuit| circuit.may_send() || circuit.is_down();
        self.leaving
            && self.output.update_due() == Tick::NEVER
            && self.circuit.as_ref().is_none_or(settled)
    }

    pub fn update_due(&self) -> Tick {
        match &self.circuit {
            Some(circuit) if !circuit.may_send() => Tick::NEVER,
            _ => self.output.update_due(),
        }
    }

    pub fn deadline(&self) -> Tick {
        let retry = self
            .circuit
            .as_ref()
            .map_or(Tick::NEVER, Circuit::retry_due);
        let output = self.update_due().min(self.output.answer_due());
        self.next_periodic.min(retry).min(output)
    }
}
