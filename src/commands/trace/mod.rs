//! `ripwire trace`: the fate of single packets.

mod packet;
mod pcap;
mod rip;

use std::collections::HashMap;
use std::fmt;
use std::io::{self, IsTerminal};
use std::net::IpAddr;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use clap::ValueHint;
use clap::builder::{PossibleValue, PossibleValuesParser};
use control::api::Client;
use control::kernel::report::RouteQuery;
use control::run_dir::{Role, RunDir};
use dataplane::{Attachment, Engine, PortStatus, TraceEvent, TraceFilter};
use forward::{Fate, Reason};
use ipnet::IpNet;
use serde::Serialize;

use self::packet::Packet;
use self::pcap::Capture;
use crate::arguments;
use crate::exit::Failure;
use crate::output::{self, FAINT, Output, printable};

/// How long an answer of the control process is used again.
const MEMORY: Duration = Duration::from_millis(200);

#[derive(clap::Subcommand)]
enum Protocol {
    /// Show the packets that RIP sends and receives, decoded, with the reason for each that it ignores
    ///
    /// Passwords and digests are never shown.
    Rip(rip::Options),
}

#[derive(clap::Args)]
pub struct Options {
    #[command(subcommand)]
    protocol: Option<Protocol>,
    /// Only packets from or to this address or prefix
    #[arg(value_name = "PREFIX", value_parser = arguments::prefix)]
    either: Option<IpNet>,
    /// Only packets from this address or prefix
    #[arg(long, value_name = "PREFIX", value_parser = arguments::prefix)]
    from: Option<IpNet>,
    /// Only packets to this address or prefix
    #[arg(long, value_name = "PREFIX", value_parser = arguments::prefix)]
    to: Option<IpNet>,
    /// Only packets that arrive on this port, or on the ports below this interface
    #[arg(short, long, value_name = "PORT")]
    interface: Option<String>,
    /// Only packets that end for one of these reasons, or with one of the fates `linux` and `dropped`
    #[arg(long, value_name = "NAME", value_delimiter = ',', value_parser = reason_names())]
    #[arg(hide_possible_values = true)]
    reason: Vec<String>,
    /// End after this many packets
    #[arg(short = 'n', long, value_name = "N", value_parser = arguments::count)]
    count: Option<u64>,
    /// Also save the packets as they arrived; `-` sends them to standard output in place of the text
    #[arg(short = 'w', long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    pcap: Option<PathBuf>,
}

fn reason_names() -> PossibleValuesParser {
    let fates = [Fate::Linux, Fate::Dropped].map(Fate::name);
    let reasons = Reason::ALL.iter().map(|reason| reason.name());
    PossibleValuesParser::new(reasons.chain(fates).map(PossibleValue::new))
}

impl Options {
    /// clap's own check for this would refuse a global flag before the protocol too.
    fn is_for_packets(&self) -> bool {
        [self.either, self.from, self.to]
            .iter()
            .any(Option::is_some)
            || self.interface.is_some()
            || !self.reason.is_empty()
            || self.count.is_some()
            || self.pcap.is_some()
    }

    /// The fast path can single out only one port.
    fn filter(&self, ports: Option<&[u32]>) -> Result<TraceFilter, Failure> {
        let prefixes = [self.either, self.from, self.to].into_iter().flatten();
        let ipv4: Vec<_> = prefixes.map(|prefix| prefix.addr().is_ipv4()).collect();
        if ipv4.contains(&true) && ipv4.contains(&false) {
            let cause = "the filter mixes IPv4 and IPv6, so no packet can match it";
            return Err(Failure::Usage(cause.into()));
        }
        let is_wanted = |reason: &&Reason| {
            (self.reason.iter()).any(|name| name == reason.name() || name == reason.fate().name())
        };
        let reasons = Reason::ALL.iter().filter(is_wanted);
        Ok(TraceFilter {
            ifindex: ports.filter(|it| it.len() == 1).map(|it| it[0]),
            source: self.from,
            destination: self.to,
            either: self.either,
            reasons: reasons.map(|reason| reason.name().to_owned()).collect(),
        })
    }
}

fn is_traced(port: &PortStatus) -> bool {
    matches!(port.attachment, Attachment::Native | Attachment::Generic)
}

/// The indices of the port of this name, or else of those that carry it.
fn ports_of(name: &str, ports: &[PortStatus]) -> Result<Vec<u32>, Failure> {
    let traced = ports.iter().filter(|port| is_traced(port));
    let carries =
        |port: &&PortStatus| port.name == name || port.interfaces.iter().any(|it| it == name);
    let found = Vec::from_iter(
        traced
            .clone()
            .filter(carries)
            .filter_map(|port| port.ifindex),
    );
    if found.is_empty() {
        let names: Vec<_> = traced.map(|port| port.name.as_str()).collect();
        return Err(Failure::Usage(format!(
            "{name:?} is not among the ports on the fast path ({})",
            names.join(", ")
        )));
    }
    Ok(found)
}

pub fn run(options: &Options, run_dir: &RunDir, out: &mut Output) -> Result<()> {
    if let Some(Protocol::Rip(own)) = &options.protocol {
        if options.is_for_packets() {
            let cause =
                "`trace rip` takes its options after `rip`, as in `ripwire trace rip -i eth0`";
            return Err(Failure::Usage(cause.into()).into());
        }
        return rip::run(own, run_dir, out);
    }
    super::reach(Role::Dataplane, run_dir)?;
    let dataplane = dataplane::Client::new(run_dir.path());
    let ports = dataplane.status()?.ports;
    let chosen = (options.interface.as_ref())
        .map(|name| ports_of(name, &ports))
        .transpose()?;
    let mut trace = dataplane.trace(options.filter(chosen.as_deref())?)?;
    let mut capture = options.pcap.as_deref().map(Capture::create).transpose()?;
    let is_silent = capture.as_ref().is_some_and(Capture::is_standard_output);
    let mut narrator = Narrator::new(run_dir, &ports);
    let is_unseen = |port: &&PortStatus| port.ifindex.is_some() && !is_traced(port);
    for port in ports
        .iter()
        .filter(is_unseen)
        .filter(|_| options.interface.is_none())
    {
        super::warn(format_args!(
            "{} is left to Linux, so what arrives there is not traced",
            port.name
        ));
    }
    if io::stderr().is_terminal() {
        output::aside(format_args!("{FAINT}tracing; Ctrl-C ends it{FAINT:#}"));
    }

    let mut left = options.count.unwrap_or(u64::MAX);
    while left > 0 {
        let event = trace
            .next_event()
            .map_err(|_| Failure::NotRunning("the dataplane process has ended the trace".into()))?;
        if (chosen.as_ref()).is_some_and(|it| !it.contains(&event.ingress_ifindex)) {
            continue;
        }
        left -= 1;
        match capture.as_mut().map(|capture| capture.add(&event)) {
            Some(Err(cause)) if cause.kind() == io::ErrorKind::BrokenPipe => break,
            written => written.transpose().context("cannot write the capture")?,
        };
        if is_silent {
            continue;
        }
        let story = narrator.tell(&event);
        match out.wants_json {
            true => out.compact(&story),
            false => out.text(story),
        }
        out.line("");
        if !out.flush() {
            break;
        }
    }
    Ok(())
}

/// One packet and its fate.
#[derive(Serialize)]
struct Story {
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
        let Self {
            packet,
            length,
            reason,
            ..
        } = self;
        let clock = self.time.split(['T', 'Z']).nth(1).unwrap_or_default();
        let (port, engine) = (printable(&self.port), self.engine.name());
        write!(
            out,
            "{FAINT}{clock}{FAINT:#} {port} {engine} {packet} length {length}: "
        )?;
        if let Some(prefix) = self.prefix {
            write!(out, "matches {prefix}, ")?;
        }
        let (style, meaning) = (output::style_of(self.cause.fate()), self.cause.meaning());
        match (self.cause.fate(), self.next_hop, &self.egress) {
            (Fate::Forwarded, Some(hop), Some(egress)) => {
                write!(
                    out,
                    "{style}forwarded{style:#} to {hop} on {}",
                    printable(egress)
                )
            }
            (Fate::Linux, ..) => write!(out, "{style}to Linux{style:#} ({reason}: {meaning})"),
            _ => write!(out, "{style}{}{style:#} ({reason}: {meaning})", self.fate),
        }?;
        (self.rule.iter()).try_for_each(|rule| write!(out, ": {}", printable(rule)))
    }
}

/// Adds what the fast path does not know: the names of interfaces, and the prefixes of routes.
struct Narrator {
    control: Client,
    names: HashMap<u32, String>,
    prefixes: HashMap<IpAddr, Option<IpNet>>,
    asked_since: Instant,
}

impl Narrator {
    fn new(run_dir: &RunDir, ports: &[PortStatus]) -> Self {
        let control = Client::new(run_dir);
        let vlans = control.interfaces().into_iter().flatten();
        let names = (ports.iter().map(|port| (port.ifindex, port.name.clone())))
            .chain(vlans.map(|interface| (interface.ifindex, interface.name)))
            .filter_map(|(index, name)| Some((index?, name)));
        Self {
            names: names.collect(),
            control,
            prefixes: HashMap::new(),
            asked_since: Instant::now(),
        }
    }

    fn tell(&mut self, event: &TraceEvent) -> Story {
        let packet = Packet::read(&event.frame);
        let cause = Reason::from_name(&event.reason).unwrap_or(Reason::UnsupportedRoute);
        let is_routed = !matches!(
            cause,
            Reason::Local | Reason::NotOurMac | Reason::SpecialAddress
        );
        let destination = packet.destination.filter(|_| is_routed);
        let is_filtered = matches!(cause, Reason::Firewall | Reason::FirewallDrop);
        Story {
            rule: is_filtered.then(|| self.rule(event, &packet)).flatten(),
            time: humantime::format_rfc3339_micros(event.time).to_string(),
            engine: event.engine,
            port: self.name(event.ingress_ifindex),
            queue: event.queue,
            length: event.length,
            packet,
            prefix: destination.and_then(|address| self.prefix(address)),
            fate: cause.fate().name(),
            reason: cause.name(),
            cause,
            egress: event.egress_ifindex.map(|index| self.name(index)),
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

    fn name(&self, ifindex: u32) -> String {
        (self.names.get(&ifindex).cloned()).unwrap_or_else(|| format!("#{ifindex}"))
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
