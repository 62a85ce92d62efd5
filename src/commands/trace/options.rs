//! The command line of `ripwire trace`, and the filter that it stands for.

use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use clap::ValueHint;
use clap::builder::{PossibleValue, PossibleValuesParser};
use dataplane::{TraceFilter, TraceProtocol};
use etherparse::IpNumber;
use forward::trace::MAX_SNAP_LENGTH;
use forward::{Fate, Reason};
use ipnet::IpNet;

use super::packet::protocol_name;
use super::rip;
use crate::arguments;
use crate::exit::Failure;

/// What the text is read from, and what `--pcap` keeps unless told otherwise.
const HEAD_LENGTH: usize = 256;

#[derive(clap::Subcommand)]
pub enum Subject {
    /// Show the packets that RIP sends and receives, decoded, with the reason for each that it ignores
    ///
    /// Passwords and digests are never shown.
    Rip(rip::Options),
}

#[derive(clap::Args)]
pub struct Options {
    #[command(subcommand)]
    pub subject: Option<Subject>,
    /// Only packets from or to this address or prefix
    #[arg(value_name = "PREFIX", value_parser = arguments::prefix)]
    either: Option<IpNet>,
    /// Only packets from this address or prefix
    #[arg(long, value_name = "PREFIX", value_parser = arguments::prefix)]
    from: Option<IpNet>,
    /// Only packets to this address or prefix
    #[arg(long, value_name = "PREFIX", value_parser = arguments::prefix)]
    to: Option<IpNet>,
    /// Only packets of this protocol: a name such as tcp, udp, icmp, icmp6 or arp, or IP's number for it
    #[arg(long, value_name = "NAME", value_parser = protocol)]
    protocol: Option<TraceProtocol>,
    /// Only packets from or to this TCP or UDP port, or a range such as 5060-5070
    #[arg(long, value_name = "N", value_parser = ports)]
    port: Option<RangeInclusive<u16>>,
    /// Only packets from this TCP or UDP port, or range
    #[arg(long, value_name = "N", value_parser = ports)]
    from_port: Option<RangeInclusive<u16>>,
    /// Only packets to this TCP or UDP port, or range
    #[arg(long, value_name = "N", value_parser = ports)]
    to_port: Option<RangeInclusive<u16>>,
    /// Only packets that arrive on this port, or on the ports below this interface
    #[arg(short, long, value_name = "PORT")]
    pub interface: Option<String>,
    /// Only packets that end for one of these reasons, or with one of the fates `linux` and `dropped`
    #[arg(long, value_name = "NAME", value_delimiter = ',', value_parser = reason_names())]
    #[arg(hide_possible_values = true)]
    reason: Vec<String>,
    /// End after this many packets
    #[arg(short = 'n', long, value_name = "N", value_parser = arguments::count)]
    pub count: Option<u64>,
    /// Also save the packets as they arrived, as classic pcap; `-` sends them to standard output in place of the text
    #[arg(short = 'w', long, value_name = "FILE", value_hint = ValueHint::FilePath, group = "capture")]
    pub pcap: Option<PathBuf>,
    /// Also save whole packets, before and after rewriting, with their ports and fates; `-` as for --pcap
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath, group = "capture")]
    pub pcapng: Option<PathBuf>,
    /// Save only this many bytes of each packet, or with 0 all; without it, --pcap saves 256 and --pcapng all
    #[arg(short, long, value_name = "BYTES", value_parser = snap_length, requires = "capture")]
    snap_length: Option<usize>,
}

fn reason_names() -> PossibleValuesParser {
    let fates = [Fate::Linux, Fate::Dropped].map(Fate::name);
    let reasons = Reason::ALL.iter().map(|reason| reason.name());
    PossibleValuesParser::new(reasons.chain(fates).map(PossibleValue::new))
}

impl Options {
    /// clap's own check for this would refuse a global flag before the protocol too.
    pub fn is_for_packets(&self) -> bool {
        [self.either, self.from, self.to]
            .iter()
            .any(Option::is_some)
            || [&self.port, &self.from_port, &self.to_port]
                .iter()
                .any(|it| it.is_some())
            || self.protocol.is_some()
            || self.interface.is_some()
            || !self.reason.is_empty()
            || self.count.is_some()
            || self.capture().is_some()
    }

    pub fn capture(&self) -> Option<&Path> {
        self.pcap.as_deref().or(self.pcapng.as_deref())
    }

    pub fn snap_length(&self) -> usize {
        self.snap_length.unwrap_or(match self.pcapng {
            Some(_) => MAX_SNAP_LENGTH,
            None => HEAD_LENGTH,
        })
    }

    /// The fast path can single out only one port.
    pub fn filter(&self, ports: Option<&[u32]>) -> Result<TraceFilter, Failure> {
        let is_wanted = |reason: &&Reason| {
            (self.reason.iter()).any(|name| name == reason.name() || name == reason.fate().name())
        };
        let reasons = Reason::ALL.iter().filter(is_wanted);
        let filter = TraceFilter {
            ifindex: ports.filter(|it| it.len() == 1).map(|it| it[0]),
            source: self.from,
            destination: self.to,
            either: self.either,
            reasons: reasons.map(|reason| reason.name().to_owned()).collect(),
            protocol: self.protocol,
            source_ports: self.from_port.clone(),
            destination_ports: self.to_port.clone(),
            either_ports: self.port.clone(),
            snap_length: self.snap_length().max(HEAD_LENGTH),
            keeps_after: self.pcapng.is_some(),
        };
        filter.check().map_err(Failure::Usage)?;
        Ok(filter)
    }
}

/// Takes every name that a trace prints.
fn protocol(text: &str) -> Result<TraceProtocol, &'static str> {
    let text = text.to_lowercase();
    let by_name = || (0..=u8::MAX).find(|&number| protocol_name(IpNumber(number)) == text);
    let number = match text.as_str() {
        "arp" => return Ok(TraceProtocol::Arp),
        "icmpv6" | "ipv6-icmp" => Some(IpNumber::IPV6_ICMP.0),
        "ospf" => Some(IpNumber::OSPFIGP.0),
        "ipip" => Some(IpNumber::IPV4.0),
        _ => text.parse().ok().or_else(by_name),
    };
    (number.map(TraceProtocol::Ip))
        .ok_or("expected a name such as tcp, udp, icmp, icmp6 or arp, or a number from 0 to 255")
}

fn ports(text: &str) -> Result<RangeInclusive<u16>, &'static str> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    (first.parse().ok().zip(last.parse().ok()))
        .map(|(first, last)| first..=last)
        .filter(|range| !range.is_empty())
        .ok_or("expected a port from 0 to 65535, or a range such as 5060-5070")
}

/// As in tcpdump, 0 stands for the most.
fn snap_length(text: &str) -> Result<usize, &'static str> {
    match text.parse().map_err(|_| "expected a number of bytes")? {
        0 => Ok(MAX_SNAP_LENGTH),
        bytes => Ok(MAX_SNAP_LENGTH.min(bytes)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn protocols_go_by_name_or_number() {
        for (text, number) in [
            ("TCP", 6),
            ("17", 17),
            ("icmp6", 58),
            ("ospf", 89),
            ("ah", 51),
        ] {
            assert_eq!(protocol(text), Ok(TraceProtocol::Ip(number)), "{text}");
        }
        assert_eq!(protocol("protocol-200"), Ok(TraceProtocol::Ip(200)));
        assert!(["256", "http", ""].iter().all(|it| protocol(it).is_err()));
    }

    #[test]
    fn ports_are_one_or_a_range() {
        assert_eq!(
            (ports("53"), ports("0-65535")),
            (Ok(53..=53), Ok(0..=65535))
        );
        assert!(
            ["65536", "9-8", "-1", "1-", "dns"]
                .iter()
                .all(|it| ports(it).is_err())
        );
    }
}
