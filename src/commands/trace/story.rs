//! What is told of each packet.

use std::collections::HashMap;
use std::fmt;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use control::api::Client;
use control::kernel::report::RouteQuery;
use dataplane::{Engine, TraceEvent};
use forward::{Fate, Reason};
use ipnet::IpNet;
use serde::Serialize;

use super::names::Names;
use super::packet::Packet;
use crate::output::{self, FAINT, printable};

/// How long an answer of the control process is used again.
const MEMORY: Duration = Duration::from_millis(200);

/// One packet and its fate.
#[derive(Serialize)]
pub struct Story {
    time: String,
    engine: Engine,
    port: String,
    queue: u32,
    length: u32,
    #[serde(flatten)]
    packet: Packet,
    /// The route that matches the destination.
    prefix: Option<IpNet>,
    fate: &'static str,
    reason: &'static str,
    #[serde(skip)]
    cause: Reason,
    egress: Option<String>,
    next_hop: Option<IpAddr>,
    next_hop_mac: Option<String>,
    /// The rule of the firewall that drops it, or keeps it in Linux.
    rule: Option<String>,
}

impl fmt::Display for Story {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { packet, length, .. } = self;
        let clock = self.time.split(['T', 'Z']).nth(1).unwrap_or_default();
        let (port, engine) = (printable(&self.port), self.engine.name());
        write!(
            out,
            "{FAINT}{clock}{FAINT:#} {port} {engine} {packet} length {length}: "
        )?;
        if let Some(prefix) = self.prefix {
            write!(out, "matches {prefix}, ")?;
        }
        let style = output::style_of(self.cause.fate());
        let way = self.next_hop.zip(self.egress.as_deref());
        let (fate, detail) = fate_in_words(self.cause, way);
        write!(out, "{style}{fate}{style:#} {detail}")?;
        (self.rule.iter()).try_for_each(|rule| write!(out, ": {}", printable(rule)))
    }
}

/// The fate, and then where to or why. `way` is the next hop and the egress interface.
fn fate_in_words(cause: Reason, way: Option<(IpAddr, &str)>) -> (&'static str, String) {
    let why = || format!("({}: {})", cause.name(), cause.meaning());
    match (cause.fate(), way) {
        (Fate::Forwarded, Some((hop, egress))) => {
            ("forwarded", format!("to {hop} on {}", printable(egress)))
        }
        (Fate::Linux, _) => ("to Linux", why()),
        (fate, _) => (fate.name(), why()),
    }
}

fn cause_of(event: &TraceEvent) -> Reason {
    Reason::from_name(&event.reason).unwrap_or(Reason::UnsupportedRoute)
}

/// The fate as a [`Story`] words it, without what only the control process could add.
pub fn fate(event: &TraceEvent, names: &Names) -> String {
    let egress = event.egress_ifindex.map(|index| names.of(index));
    let (fate, detail) = fate_in_words(cause_of(event), event.next_hop.zip(egress.as_deref()));
    format!("{fate} {detail}")
}

/// Adds what the fast path does not know: the names of interfaces, and the prefixes of routes.
pub struct Narrator<'a> {
    control: Client,
    names: &'a Names,
    prefixes: HashMap<IpAddr, Option<IpNet>>,
    asked_since: Instant,
}

impl<'a> Narrator<'a> {
    pub fn new(control: Client, names: &'a Names) -> Self {
        Self {
            control,
            names,
            prefixes: HashMap::new(),
            asked_since: Instant::now(),
        }
    }

    pub fn tell(&mut self, event: &TraceEvent) -> Story {
        let packet = Packet::read(&event.before.bytes);
        let cause = cause_of(event);
        let is_routed = !matches!(
            cause,
            Reason::Local | Reason::NotOurMac | Reason::SpecialAddress
        );
        let destination = packet.destination.filter(|_| is_routed);
        let is_filtered = matches!(cause, Reason::Firewall | Reason::FirewallDrop);
        Story {
            rule: is_filtered.then(|| self.rule(event, &packet)).flatten(),
            time: humantime::format_rfc3339_micros(event.before.time).to_string(),
            engine: event.engine,
            port: self.names.of(event.ingress_ifindex),
            queue: event.queue,
            length: event.before.length,
            packet,
            prefix: destination.and_then(|address| self.prefix(address)),
            fate: cause.fate().name(),
            reason: cause.name(),
            cause,
            egress: event.egress_ifindex.map(|index| self.names.of(index)),
            next_hop: event.next_hop,
            next_hop_mac: event.next_hop_mac.map(linux::netlink::mac_text),
        }
    }

    fn rule(&self, event: &TraceEvent, packet: &Packet) -> Option<String> {
        let ports = packet.source_port.zip(packet.destination_port);
        let question = control::kernel::report::Packet {
            port_ifindex: event.ingress_ifindex,
            vlan: packet.vlan,
            source: packet.source?,
            destination: packet.destination?,
            protocol: packet.plain_protocol,
            ports: ports.map(Into::into),
            tcp_flags: packet.tcp_flags,
        };
        self.control.rule_for(question).ok()?
    }

    fn prefix(&mut self, destination: IpAddr) -> Option<IpNet> {
        if self.asked_since.elapsed() > MEMORY {
            self.prefixes.clear();
            self.asked_since = Instant::now();
        }
        let ask = || {
            self.control
                .route_get(RouteQuery::to(destination))
                .ok()??
                .prefix
        };
        *self.prefixes.entry(destination).or_insert_with(ask)
    }
}
