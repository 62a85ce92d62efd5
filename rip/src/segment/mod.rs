//! A segment is where RIP is spoken: one IPv4 subnet of a link, or a link's IPv6 side.

mod circuit;
mod dump;
mod listeners;
mod neighbor;
mod output;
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
use crate::segment_id::SegmentId;
use crate::time::{Pacer, Tick};
use crate::wire::{Body, Format};
use crate::{InterfaceConfig, Metric, NextHop, ReceiveMode, SendMode};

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
    /// All that the neighbours can reach here, while the kernel forwards none of their packets.
    pub local_only: Option<Vec<IpNet>>,
}

impl SegmentSpec {
    pub fn family(&self) -> Family {
        Family::of(self.source)
    }

    pub fn is_same_segment(&self, other: &Self) -> bool {
        (self.interface, self.network) == (other.interface, other.network)
    }

    pub fn send_mode(&self) -> SendMode {
        match self.family() {
            Family::V4 => self.config.send,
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

    /// This router's distance by way of an offer, unless the import filter refuses it.
    pub fn import(&self, prefix: IpNet, tag: u16, advertised: Metric) -> Option<Metric> {
        let metric = advertised.plus(self.config.cost.get());
        self.config.import.apply(prefix, tag, metric)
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
        let mtu = self.mtu.min(self.config.ripng_mtu.into());
        Body::new(format, mtu, demand, &self.config.keys)
    }

    /// Where a packet for the whole segment goes.
    pub fn destinations(&self) -> Vec<IpAddr> {
        let peer = self.network.prefix_len() == self.network.max_prefix_len();
        let everyone = match self.send_mode() {
            SendMode::V2 if self.multicast || !peer => self.family().group(),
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
            address: SocketAddr::new(router, self.family().port()),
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
